"""Record everything that a rank hands to its process groups."""

import contextlib
from typing import NamedTuple
from unittest import mock

import torch
import torch.distributed as dist

# Every function of torch.distributed that communicates ends in one of these methods.
OPERATIONS = [
    name
    for name in dir(dist.ProcessGroup)
    if name.strip("_").startswith(
        ("send", "recv", "all", "reduce", "broadcast", "gather", "scatter", "barrier", "monitored")
    )
]


class Call(NamedTuple):
    operation: str
    peer: int | None  # a global rank
    bytes: int


@contextlib.contextmanager
def spying():
    calls = []

    def recording(name, original):
        def record(group, *args, **kwargs):
            peer = dist.get_global_rank(group, args[1]) if name in ("send", "recv") else None
            calls.append(Call(name, peer, _bytes(args)))
            return original(group, *args, **kwargs)

        return record

    with contextlib.ExitStack() as patches:
        for name in OPERATIONS:
            replacement = recording(name, getattr(dist.ProcessGroup, name))
            patches.enter_context(mock.patch.object(dist.ProcessGroup, name, replacement))
        yield calls


def _bytes(value):
    if isinstance(value, list | tuple):
        return sum(map(_bytes, value))
    return value.nbytes if isinstance(value, torch.Tensor) else 0
