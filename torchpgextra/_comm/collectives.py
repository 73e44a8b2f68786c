"""Careful use of torch.distributed: the right device, a deadline, and no pickles."""

import contextlib
import json
import queue
import threading
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ..errors import CommunicationError

DEFAULT_TIMEOUT = 300.0
CPU = torch.device("cpu")
_NEVER_SENT = 0x7067
_LOOK_EVERY = 2.0  # seconds
_LONGEST_WAIT = 1e9  # seconds; a deadline much later than this overflows, and passes at once


def has_process_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def wire_device(device: torch.device, group: dist.ProcessGroup | None) -> torch.device:
    """Where data that lives on `device` must be for the group's backend to send it."""
    backends = dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))
    # gloo lists CUDA among its devices, but cannot send or receive there.
    if backends.get(device.type, "gloo") != "gloo":
        return device
    if "cpu" in backends:
        return CPU
    kind = next(iter(backends))
    return torch.device(kind, torch.get_device_module(kind).current_device())


@contextlib.contextmanager
def communicating(
    what: str, timeout: float, group: dist.ProcessGroup | None = None
) -> Iterator[None]:
    """Turn the backend's errors into one that says which exchange failed."""
    try:
        yield
    except CommunicationError:
        raise
    except RuntimeError as error:
        disconnect(group)
        raise CommunicationError(
            f"{what} failed: a peer has died, is cut off, or did not answer within "
            f"timeout={timeout:g} s. Restart all ranks from a checkpoint; raise `timeout` if a "
            f"healthy step can take that long. The backend said: {error}"
        ) from error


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


def gather_json(
    value: Any, group: dist.ProcessGroup | None = None, timeout: float = DEFAULT_TIMEOUT
) -> list[Any]:
    """Every rank's `value`, in rank order. JSON, because unpickling would run a peer's code."""
    text = json.dumps(value).encode()
    if not has_process_group():
        return [json.loads(text)]
    device = wire_device(CPU, group)

    def gather(own: torch.Tensor) -> list[torch.Tensor]:
        own = own.to(device)
        parts = [torch.empty_like(own) for _ in range(dist.get_world_size(group))]
        with communicating("Comparing notes with all ranks", timeout, group):
            finish([dist.all_gather(parts, own, group=group, async_op=True)], timeout)
        return [part.cpu() for part in parts]

    longest = max(int(length) for length in gather(torch.tensor([len(text)], device=CPU)))
    padded = torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8)
    return [json.loads(part.numpy().tobytes()) for part in gather(padded)]
