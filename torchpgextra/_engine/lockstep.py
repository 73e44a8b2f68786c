"""Keep a rank in step with the others, whatever is done to it between steps or during one."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch.distributed as dist
from torch import Tensor

from .._comm import handshake
from .._comm.reducer import Reducer, ResyncRequested
from ..errors import CommunicationError, PGExtraError, StateError
from .engine import Engine

PROTOCOL_VERSION = 2  # of what ranks send each other

Describe = Callable[[], dict[str, Any]]  # gives what all ranks must share


class Lockstep:
    """Ranks shake hands before their first step, and again only when one of them has changed."""

    def __init__(self) -> None:
        self.needs_handshake = True
        self.must_restart = False  # whether this rank's problem was changed
        self._agreed: Reducer | None = None  # how the other ranks expect this one to open a step
        self._world: weakref.ref[Any] | None = None  # the process group in which they expect it
        self._is_half_written = False

    def step(self, engine: Engine, closure: Callable[[], Any], describe: Describe) -> Tensor:
        with self._detecting_partial_write(engine):
            if engine.work.transport.rank is None:
                return self._step(engine, closure, describe)
            if self._world is None or self._world() is not dist.group.WORLD:
                self._forget_handshake()
                self._world = weakref.ref(dist.group.WORLD)
            with self._disconnecting_on_failure(engine):
                return self._step(engine, closure, describe)

    def state_was_loaded(self) -> None:
        self.needs_handshake, self._is_half_written = True, False

    def check_whole(self) -> None:
        if self._is_half_written:
            raise StateError(
                "The last step was interrupted while it was writing the state, which would now "
                "lead to a wrong answer. Load the last checkpoint on every rank. To stop cleanly "
                "on a signal, set a flag in its handler and save between steps."
            )

    def _step(self, engine: Engine, closure: Callable[[], Any], describe: Describe) -> Tensor:
        transport, was_moved = engine.work.transport, self.must_restart or engine.was_moved()
        if not (self.needs_handshake or was_moved):
            with contextlib.suppress(ResyncRequested):
                return engine.step(closure)
        elif self._agreed is not None:
            traffic = transport.traffic
            self._agreed.request_resync()
            transport.traffic = traffic
        self._handshake(engine, describe, was_moved)
        return engine.step(closure)

    def _handshake(self, engine: Engine, describe: Describe, was_moved: bool) -> None:
        self._forget_handshake()
        record, work = engine.record, engine.work
        # Runs that have both converged share their residual, but hardly their dual.
        marks = [*record.steps, record.convergence.residual, record.largest_dual]
        notes = work.transport.gather(
            {
                "setup": describe(),
                "protocol": [PROTOCOL_VERSION, work.reducer.length],
                "rank": work.transport.rank or 0,
                "history": {"iteration": record.iteration, "marks": marks},
                "dual": [0.0, 0.0, 0.0] if record.iteration else handshake.dual_projections(work.u),
                "moved": was_moved,
            }
        )
        handshake.check_setups([note["setup"] for note in notes])
        handshake.check_protocols([note["protocol"] for note in notes])
        handshake.check_ranks([note["rank"] for note in notes])
        handshake.check_histories([note["history"] for note in notes])
        handshake.check_starting_duals([note["dual"] for note in notes], work.layout.eps)
        if any(note["moved"] for note in notes):
            engine.restart()
        self._agreed, self.needs_handshake, self.must_restart = work.reducer, False, False

    def _forget_handshake(self) -> None:
        self._agreed, self.needs_handshake = None, True

    @contextlib.contextmanager
    def _disconnecting_on_failure(self, engine: Engine) -> Iterator[None]:
        """Disconnect after a failure that the others cannot know of, such as Ctrl-C."""
        work = engine.work
        work.reducer.all_ranks_know = False
        try:
            yield
        except BaseException as error:
            # The step's own errors follow from reduced scalars, so every rank raises them.
            is_common = isinstance(error, PGExtraError) and not isinstance(
                error, CommunicationError
            )
            if not (is_common or work.reducer.all_ranks_know):
                self._forget_handshake()
                work.transport.disconnect()
            raise

    @contextlib.contextmanager
    def _detecting_partial_write(self, engine: Engine) -> Iterator[None]:
        """Only an interrupt can come between the dual's update and the end of the step."""
        iteration, dual_version = engine.record.iteration, engine.work.u._version
        try:
            yield
        except BaseException:
            is_unfinished = engine.record.iteration == iteration
            self._is_half_written = is_unfinished and engine.work.u._version != dual_version
            raise
