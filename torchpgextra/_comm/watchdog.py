"""Notice that one rank waits in a step while another has gone on to a collective.

That is how unequal numbers of steps end, and neither wait would finish before the timeout. A wait
over gloo cannot be polled, so a thread looks on. It uses the group's store, and only while its
rank has been waiting for some time.

Each rank counts the optimisers' exchanges that it has finished, and the other operations on the
group since then. A rank that waits in a collective publishes both counts. If a rank that waits in
the next exchange has issued fewer operations, it has skipped that collective.
"""

import atexit
import contextlib
import ctypes
import json
import secrets
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch.distributed as dist
from torch.distributed import distributed_c10d

from ..errors import CommunicationError
from .collectives import CPU, STEP_EQUALLY, backends_of, disconnect, gather_json, resolved

_TICK = 0.3  # seconds
_TICKS_TO_READ = 3  # for which a verdict is published before the connections close
_COLLECTIVES = ("all_", "barrier", "broadcast", "gather", "monitored_barrier", "reduce", "scatter")
_WAITING, _VERDICT = "torchpgextra/waiting", "torchpgextra/verdict"

_WATCHDOGS: "weakref.WeakKeyDictionary[dist.ProcessGroup, Watchdog]" = weakref.WeakKeyDictionary()


class _Wait(NamedTuple):
    exchanges: int
    operations: int
    collective: str | None  # its name, or None in an exchange
    on_world: bool = False


def watchdog_of(group: dist.ProcessGroup) -> "Watchdog":
    if group not in _WATCHDOGS:
        _WATCHDOGS[group] = Watchdog(group)
    return _WATCHDOGS[group]


class Watchdog:
    """Shared by all optimisers on a group, and ends with it."""

    def __init__(self, group: dist.ProcessGroup) -> None:
        self._group, self._stepping_thread = weakref.ref(group), threading.get_ident()
        # A script's own collectives mostly run on all ranks, whatever the optimiser's group.
        groups = {group, resolved(None)} if _is_gloo(group) else set()
        self._watched = [weakref.ref(found) for found in groups if _is_gloo(found)]
        self._exchanges = 0
        self._accounted = 0  # operations up to the last exchange, and those of the present one
        self._in_exchange: _Wait | None = None
        self._verdict: str | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="torchpgextra-watchdog", daemon=True)
        if self._watched:
            self._thread.start()
            atexit.register(self._end)

    @contextlib.contextmanager
    def exchanging(self, is_last: bool) -> Iterator[None]:
        """Post or wait for messages of an exchange. With `is_last` that finishes it."""
        others = self._issued() - self._accounted
        self._stepping_thread = threading.get_ident()
        self._in_exchange = _Wait(self._exchanges, others, None)
        try:
            yield
            self._accounted = self._issued() - (0 if is_last else others)
            self._exchanges += is_last
        except CommunicationError as error:
            if self._verdict is None:
                raise
            raise CommunicationError(self._verdict) from error.__cause__
        finally:
            self._in_exchange = None

    def _issued(self) -> int:
        groups: Any = filter(None, (watched() for watched in self._watched))
        return sum(group._get_backend(CPU)._get_sequence_number_for_group() for group in groups)

    def _end(self) -> None:
        # A thread that comes back from torch while the interpreter exits aborts the process.
        self._stop.set()
        self._thread.join(2)

    def _run(self) -> None:
        # Without a store, as when its host has gone, the timeout remains.
        with contextlib.suppress(RuntimeError, ValueError, KeyError):
            while self._sleep():
                wait = self._wait()
                if wait is not None and self._lasts(wait):
                    self._follow(wait)
        atexit.unregister(self._end)

    def _sleep(self) -> bool:
        return not self._stop.wait(_TICK) and self._group() is not None

    def _lasts(self, wait: _Wait) -> bool:
        return self._sleep() and self._wait() == wait

    def _wait(self) -> _Wait | None:
        """What the stepping thread is waiting in, if anything."""
        if (wait := self._in_exchange) is not None:
            return wait
        if (found := _collective_of(self._stepping_thread)) is None:
            return None
        name, group = found
        if not any(group is watched() for watched in self._watched):
            return None
        others = self._issued() - self._accounted
        return _Wait(self._exchanges, others, name, on_world=group is not self._group())

    def _follow(self, wait: _Wait) -> None:
        """Compare notes with the other ranks for as long as `wait` lasts."""
        store = distributed_c10d._get_process_group_store(self._live_group())
        rank = dist.get_rank(self._live_group())
        verdicts, waits = _Notice(store, _VERDICT), _Notice(store, _WAITING)
        verdict = None
        while verdict is None:
            if wait.collective is not None:
                waits.write([rank, wait.exchanges, wait.operations, wait.collective])
            if not self._lasts(wait):
                return
            verdict = verdicts.read()
            if verdict is None and wait.collective is None and (theirs := waits.read()):
                peer, exchanges, operations, collective = theirs
                if exchanges == wait.exchanges and operations > wait.operations:
                    verdict = (
                        f"Rank {rank} waits in a step for rank {peer}, which has taken fewer and "
                        f"gone on to {collective}. {STEP_EQUALLY} Or rank {rank} failed in a local "
                        "step, and waits to say so at the next exchange."
                    )
        self._announce(verdict, wait, verdicts)

    def _announce(self, verdict: str, wait: _Wait, verdicts: "_Notice") -> None:
        self._verdict = verdict
        if wait.collective is not None and self._wait() == wait:
            _raise_on_return(self._stepping_thread, verdict)
        with contextlib.suppress(RuntimeError):
            for _ in range(_TICKS_TO_READ):
                verdicts.write(verdict)
                self._sleep()
        disconnect(self._live_group())
        if wait.on_world:
            disconnect(None)

    def _live_group(self) -> dist.ProcessGroup:
        if (group := self._group()) is None:
            raise ValueError("The process group has been destroyed.")
        return group


class _Notice:
    """A key of the store. Only what is written from now on counts: a store outlives a restart."""

    def __init__(self, store: dist.Store, key: str) -> None:
        self._store, self._key = store, key
        self._seen = self._fetch()

    def write(self, value: Any) -> None:
        self._store.set(self._key, json.dumps([secrets.token_hex(4), value]))

    def read(self) -> Any:
        """The value, if it has been written since the last look."""
        seen, self._seen = self._seen, self._fetch()
        return None if self._seen == seen else json.loads(self._seen)[1]

    def _fetch(self) -> bytes:
        return self._store.get(self._key) if self._store.check([self._key]) else b""


def _is_gloo(group: dist.ProcessGroup) -> bool:
    return backends_of(group).get("cpu") == "gloo"


def _collective_of(thread: int) -> tuple[str, dist.ProcessGroup | None] | None:
    """The name and group of the collective that `thread` is in.

    The counts alone would not do: they take in a script's own sends and receives.
    """
    frame = sys._current_frames().get(thread)
    while frame is not None:
        code, name = frame.f_code, None
        if code is gather_json.__code__:
            name = frame.f_locals["purpose"] or "a collective"
        elif frame.f_globals is vars(distributed_c10d) and code.co_name.startswith(_COLLECTIVES):
            name = f"dist.{code.co_name}"
        if name is not None:
            return name, frame.f_locals.get("group") or dist.group.WORLD
        frame = frame.f_back
    return None


def _raise_on_return(thread: int, message: str) -> None:
    """Replace the error that `thread` gets from its collective, which would blame the network."""

    class UnequalStepsError(CommunicationError):
        def __init__(self, *_: object) -> None:
            super().__init__(message)

    error = ctypes.py_object(UnequalStepsError)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), error)
