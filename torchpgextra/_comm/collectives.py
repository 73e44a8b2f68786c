"""Careful use of torch.distributed: the right device, a deadline, and no pickles."""

import collections
import contextlib
import json
import math
import queue
import threading
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ..errors import CommunicationError, MismatchError

DEFAULT_TIMEOUT = 300.0
CPU = torch.device("cpu")
_NEVER_SENT = 0x7067
_LOOK_EVERY = 2.0  # seconds
_LONGEST_WAIT = 1e9  # seconds; a deadline much later than this overflows, and passes at once
_LAST_COLLECTIVES: collections.deque[Any] = collections.deque(maxlen=4)

STEP_EQUALLY = (
    "All ranks must call step equally often (with local_steps, reach as many exchanges). Where "
    "their numbers of batches differ, put the loop inside "
    "`with torch.distributed.algorithms.Join([opt]):`."
)


def has_process_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def resolved(group: dist.ProcessGroup | None) -> dist.ProcessGroup:
    """`group`, or the group of all ranks."""
    if (found := group or dist.group.WORLD) is None:
        raise ValueError("The process group has been destroyed.")
    return found


def backends_of(group: dist.ProcessGroup | None) -> dict[str, str]:
    """The group's backend for each type of device."""
    return dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))


def wire_device(device: torch.device, group: dist.ProcessGroup | None) -> torch.device:
    """Where data that lives on `device` must be for the group's backend to send it."""
    backends = backends_of(group)
    # gloo lists CUDA among its devices, but cannot send or receive there.
    if backends.get(device.type, "gloo") != "gloo":
        return device
    if "cpu" in backends:
        return CPU
    kind = next(iter(backends))
    return torch.device(kind, torch.get_device_module(kind).current_device())


def wire_backend(device: torch.device, group: dist.ProcessGroup | None) -> str:
    """The backend that sends data which lives on `device`."""
    return backends_of(group)[wire_device(device, group).type]


@contextlib.contextmanager
def communicating(
    what: str,
    timeout: float,
    group: dist.ProcessGroup | None = None,
    *,
    in_step: bool = False,
    is_capped: bool = True,
) -> Iterator[None]:
    """Turn the backend's errors into one that says which exchange failed.

    The group's own timeout caps ours, except on gloo's sends and receives: `is_capped=False`.
    """
    try:
        yield
    except CommunicationError:
        raise
    except RuntimeError as error:
        limit, setting = f"timeout={timeout:g} s", "`timeout`"
        if is_capped and (cap := _own_timeout(group)) < timeout:
            limit = f"the process group's own timeout of {cap:g} s, which caps {limit}"
            setting = "the timeout given to init_process_group or new_group"
        # A peer that has run out of batches and ended looks just like one that died.
        has_left = in_step and "timed out" not in str(error).lower()
        hint = f"Or the peer has run out of batches. {STEP_EQUALLY} " if has_left else ""
        disconnect(group)
        raise CommunicationError(
            f"{what} failed: a peer has ended or died, is cut off, or did not answer within "
            f"{limit}. Restart all ranks from a checkpoint; raise {setting} if a healthy step can "
            f"take that long. {hint}The backend said: {error}"
        ) from error


def _own_timeout(group: dist.ProcessGroup | None) -> float:
    """In seconds. torch has no public way to ask."""
    with contextlib.suppress(RuntimeError, ValueError, AttributeError):
        devices = map(torch.device, backends_of(group))
        options = [resolved(group)._get_backend(device).options for device in devices]
        return min(own._timeout.total_seconds() for own in options)
    return math.inf


def disconnect(group: dist.ProcessGroup | None) -> None:
    """Close this rank's gloo connections, so that ranks waiting on it fail now as well."""
    # torch raises ValueError for a group that has been destroyed.
    with contextlib.suppress(RuntimeError, ValueError):
        if wire_device(CPU, group) != CPU:
            return
        # gloo has no call for this, but closes all of a group's sockets when a receive times out.
        for peer in dist.get_process_group_ranks(group or dist.group.WORLD):
            if peer != dist.get_rank():
                with contextlib.suppress(RuntimeError):
                    finish([_listen(peer, group)], 0.001)


def _listen(peer: int, group: dist.ProcessGroup | None) -> dist.Work | None:
    """Ask gloo for a message that never comes. It raises at once if the connection is closed."""
    return dist.irecv(torch.empty(1, device=CPU), peer, group, tag=_NEVER_SENT)


def finish(works: Iterable[dist.Work | None], timeout: float | None) -> None:
    for work in works:
        if work is not None and timeout is None:
            work.wait()
        elif work is not None and timeout is not None:
            # torch counts whole milliseconds, and takes zero for no deadline.
            work.wait(timedelta(seconds=min(max(timeout, 0.001), _LONGEST_WAIT)))


def finish_watching(
    works: list[dist.Work], timeout: float, peers: list[int], group: dist.ProcessGroup | None
) -> None:
    """`finish` for long messages over gloo, which never fails one that a peer's death cut short.

    Its wait can be neither polled nor cancelled, so another thread waits while this one watches.
    """
    outcome: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def wait() -> None:
        try:
            finish(works, timeout)
        except Exception as error:
            outcome.put(error)
        else:
            outcome.put(None)

    threading.Thread(target=wait, daemon=True).start()
    while True:
        with contextlib.suppress(queue.Empty):
            if (error := outcome.get(timeout=_LOOK_EVERY)) is not None:
                raise error
            return
        for peer in peers:
            _listen(peer, group)


def finish_collective(work: dist.Work | None, timeout: float) -> None:
    """`finish` for a collective, whose tensors are then kept for a while.

    gloo's thread lets go of them just after the wait returns. If it is their last holder it needs
    the GIL, and if the interpreter is exiting by then, the process aborts.
    """
    _LAST_COLLECTIVES.append(work)
    finish([work], timeout)


def gather_json(
    value: Any,
    group: dist.ProcessGroup | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    purpose: str | None = None,
) -> list[Any]:
    """Every rank's `value`, in rank order. JSON, because unpickling would run a peer's code.

    A dictionary may be given a `purpose`, to notice a rank that is gathering for another.
    """
    text = json.dumps(value if purpose is None else value | {"purpose": purpose}).encode()
    if not has_process_group():
        return [json.loads(text)]
    device = wire_device(CPU, group)

    def gather(own: torch.Tensor) -> list[torch.Tensor]:
        own = own.to(device)
        parts = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
        with communicating("Comparing notes with all ranks", timeout, group):
            finish_collective(dist.all_gather(parts, own, group=group, async_op=True), timeout)
        return [part.cpu() for part in parts]

    longest = max(int(length) for length in gather(torch.tensor([len(text)], device=CPU)))
    padded = torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8)
    notes = [json.loads(part.numpy().tobytes()) for part in gather(padded)]
    for rank, note in enumerate(notes if purpose is not None else ()):
        theirs = note.pop("purpose", purpose) if isinstance(note, dict) else "another exchange"
        if theirs != purpose:
            raise MismatchError(
                f"Rank {rank} is in {theirs} while rank {dist.get_rank(group)} is in {purpose}. "
                f"{STEP_EQUALLY}"
            )
    return notes
