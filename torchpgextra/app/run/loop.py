"""Step the optimiser; every so often, synchronise with the other ranks, record and save."""

import dataclasses
import signal
import time
from typing import Any

import torch

from ...errors import CommunicationError, PGExtraError
from ..problems import Problem, SeparationState
from .checkpoints import Checkpoints
from .exits import Stopped
from .metrics import Line, MetricsWriter, ProgressBar, from_columns, to_columns
from .optimizer import Optimizer, as_user_error, has_just_exchanged, raise_for_all

# Often enough to answer Ctrl-C, and seldom enough to cost nothing beside the optimiser's messages.
_SECONDS_BETWEEN_SYNCS = 0.25
# After this many iterations, and each time that they double, ask whether there is a solution.
_FIRST_CHECK = 100
_TOTALS = ("iteration", "gossip_rounds", "reductions", "closure_calls", "bytes_sent")


class Loop:
    """Clocks decide when ranks synchronise and save, but never what they compute.

    Ranks synchronise only straight after an exchange, so that nothing is sent in between.
    """

    def __init__(self, problem: Problem, optimizer: Optimizer, checkpoints: Checkpoints) -> None:
        self._problem, self._optimizer, self._checkpoints = problem, optimizer, checkpoints
        self._settings, self._world = problem.setup.settings, problem.setup.world
        self.history: list[Line] = []
        self._pending: list[Line] = []  # lines whose loss is still this process's share
        self._saved_at = time.monotonic()

    @property
    def iteration(self) -> int:
        return len(self.history) + len(self._pending)

    @property
    def converged(self) -> bool:
        return self._problem.full_batch and self._optimizer.converged(self._settings.tol)

    @property
    def finished(self) -> bool:
        no_minimiser = self._problem.separation.proof is not None
        return self.converged or no_minimiser or self.iteration >= self._settings.max_iter

    def save(self) -> None:
        self._write()
        self._checkpoints.confirm()

    def _write(self) -> None:
        state = {
            "parameters": [values.detach() for values in self._problem.parameters],
            "optimizer": self._optimizer.state_dict(),
            "metrics": to_columns(self.history),
            "pending": to_columns(self._pending),
            "evidence": vars(self._problem.separation),
        }
        self._checkpoints.write(self.iteration, state)
        self._saved_at = time.monotonic()

    def restore(self, state: dict[str, Any]) -> None:
        with as_user_error("The checkpoint does not fit", self._world), torch.no_grad():
            for values, saved in zip(self._problem.parameters, state["parameters"], strict=True):
                values.copy_(saved)
            self._optimizer.load_state_dict(state["optimizer"])
        self.history = from_columns(state["metrics"])
        self._pending = from_columns(state.get("pending", {}))
        self._problem.separation = SeparationState(**state["evidence"])

    def restart(self, optimizer: Optimizer) -> None:
        """Go on from the parameters with a new optimiser. The history's totals keep counting."""
        self._optimizer = optimizer

    def run(self, recorder: MetricsWriter, progress: ProgressBar, signals: list[int]) -> None:
        """Go on until `finished`, and save."""
        interval = 1
        while not self.finished:
            started, next_check = time.monotonic(), _next_check(self.iteration)
            try:
                self._advance(min(self.iteration + interval, next_check))
            except CommunicationError:
                raise
            except PGExtraError as error:
                # The step left no trace, so what came before it is worth keeping. But a rank that
                # fails between exchanges has taken fewer steps than the others.
                if len(set(self._world.gather([self.iteration]))) == 1:
                    self._synchronise(recorder, signals, started)
                    self.save()
                raise_for_all(error, self._world)
            stop, save, interval = self._synchronise(recorder, signals, started)
            progress.show(self.history[-1])
            if self.iteration >= next_check:
                self._problem.check_separation()
            if stop or save or self._is_due:
                self.save()
            if stop:
                raise Stopped(
                    f"Stopped by {signal.Signals(stop).name}; iteration {self.iteration} is saved. "
                    f"To resume, run the same command with output={self._checkpoints.output}",
                    stop,
                )
        if self._pending:  # from a checkpoint between exchanges
            self._synchronise(recorder, signals, time.monotonic())
        self.save()

    @property
    def _is_due(self) -> bool:
        every = self._settings.checkpoint.iterations
        return every is not None and self.iteration % every == 0

    def _advance(self, until: int) -> None:
        """Step to the end, or to the first exchange from `until` on or with a checkpoint due."""
        while True:
            self._step()
            may_synchronise = self._world.simulated or has_just_exchanged(self._optimizer)
            if self.finished or (may_synchronise and (self.iteration >= until or self._is_due)):
                return
            if self._is_due:
                self._write()

    def _step(self) -> None:
        if self._settings.schedule.decay:
            factor = self._settings.schedule.factor(self.iteration, self._settings.max_iter)
            for group in self._optimizer.param_groups:
                group.update(lr=factor, initial_lr=1.0)
        smooth = self._problem.smooth_part(self.iteration)
        nonsmooth = self._problem.nonsmooth_part()
        losses = self._optimizer.step(smooth if self._world.simulated else lambda: smooth()[0])
        info = self._optimizer.info
        line = {field.name: getattr(info, field.name) for field in dataclasses.fields(info)}
        if earlier := self.iteration + 1 - info.iteration:  # steps before a restart
            line |= {name: line[name] + self.history[earlier - 1][name] for name in _TOTALS}
        loss = float(losses.detach().sum()) + nonsmooth
        self._pending.append({"iteration": self.iteration + 1, "loss": loss} | line)

    def _synchronise(
        self, recorder: MetricsWriter, signals: list[int], started: float
    ) -> tuple[int, bool, int]:
        """Pool the pending losses. Return any rank's signal, whether to save, the next interval."""
        now, seconds = time.monotonic(), self._settings.checkpoint.seconds
        lines, self._pending = self._pending, []
        affordable = len(lines) * min(_SECONDS_BETWEEN_SYNCS, seconds) / max(now - started, 1e-6)
        note = (
            [line["loss"] for line in lines],
            max(signals, default=0),
            now - self._saved_at >= seconds,
            max(1, min(int(affordable), 8 * len(lines))),
        )
        losses, stops, saves, intervals = zip(*self._world.gather([note]), strict=True)
        for line, shares in zip(lines, zip(*losses, strict=True), strict=True):
            line["loss"] = sum(shares) / self._problem.setup.agents
        self.history += lines
        with self._world.sharing_errors():
            recorder.add(lines)
        self._checkpoints.confirm()
        return max(stops), any(saves), min(intervals)


def _next_check(iteration: int) -> int:
    return _FIRST_CHECK << (iteration // _FIRST_CHECK).bit_length()
