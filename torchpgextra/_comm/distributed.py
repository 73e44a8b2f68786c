"""Gossip and sums over torch.distributed: one agent per rank."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._tensors.blocks import blocks
from ..topology import Topology
from .collectives import (
    communicating,
    disconnect,
    finish,
    finish_watching,
    gather_json,
    wire_device,
)
from .transport import Transport

# A tiny model receives from more neighbours at once, while their extra buffers fit in this.
_EXTRA_INBOX_BYTES = 4096
# A shorter message is on the wire too briefly for its sender to die halfway through.
_LONG_BYTES = 2**18
# Keeps gossip apart from the user's own messages on gloo. NCCL has no tags.
_GOSSIP_TAG = 0x7066


class DistributedTransport(Transport):
    """Exchanges with a few neighbours at a time (a wave), so that two buffers serve any number."""

    def __init__(self, topology: Topology, group: dist.ProcessGroup | None, timeout: float) -> None:
        rank = dist.get_rank(group)
        super().__init__(topology, rank, len(topology.neighbours(rank)))
        self._group, self._timeout = group, timeout
        self._prepared_for: Any = None
        self._waves: list[list[tuple[int, float]]] = []
        self._extra_inboxes: list[Tensor] = []
        self._staging: list[Tensor] = []

    def gather(self, note: Any) -> list[Any]:
        return gather_json(note, self._group, self._timeout)

    def disconnect(self) -> None:
        disconnect(self._group)

    def _reduce(self, scalars: Tensor) -> Tensor:
        scalars = scalars.to(wire_device(scalars.device, self._group))
        what = f"The reduction of the step's scalars on rank {self.rank}"
        with communicating(what, self._timeout, self._group):
            finish([dist.all_reduce(scalars, group=self._group, async_op=True)], self._timeout)
        return scalars

    @contextlib.contextmanager
    def _exchange(self, x: Tensor, out: Tensor, scratch: Tensor) -> Iterator[None]:
        self._prepare(x)
        message = self._staging[0].copy_(x) if self._staging else x
        first, *later = self._waves
        inboxes = [out, scratch, *self._extra_inboxes]
        works = self._post(message, first, inboxes)
        yield
        self._collect(works, first, inboxes, x, out)
        for wave in later:
            self._collect(self._post(message, wave, inboxes[1:]), wave, inboxes[1:], x, out)

    def _post(self, message: Tensor, wave: list[tuple[int, float]], inboxes: list[Tensor]) -> Any:
        peers, tag = self._global_ranks(wave), _GOSSIP_TAG if message.is_cpu else 0
        # Receives go first: gloo fails those when a peer dies, but can forget a send.
        operations = [
            dist.P2POp(dist.irecv, inbox, peer, self._group, tag)
            for peer, inbox in zip(peers, self._staging[1:] or inboxes, strict=False)
        ]
        operations += [dist.P2POp(dist.isend, message, peer, self._group, tag) for peer in peers]
        with self._talking_to(wave):
            return dist.batch_isend_irecv(operations)

    def _collect(
        self,
        works: list[dist.Work],
        wave: list[tuple[int, float]],
        inboxes: list[Tensor],
        x: Tensor,
        out: Tensor,
    ) -> None:
        on_host = x.is_cpu if not self._staging else self._staging[0].is_cpu
        with self._talking_to(wave):
            if on_host and x.nbytes >= _LONG_BYTES:
                finish_watching(works, self._timeout, self._global_ranks(wave), self._group)
            else:
                # A deadline would block the host on a GPU. The next reduction's covers this too.
                finish(works, self._timeout if on_host else None)
        for slot, ((_, weight), inbox) in enumerate(zip(wave, inboxes, strict=False)):
            if self._staging:
                inbox.copy_(self._staging[1 + slot])
            for own, theirs, result in blocks(x, inbox, out):
                flow = theirs.sub_(own).mul_(-weight / 2)
                if inbox is not out:
                    result.add_(flow)

    def _global_ranks(self, wave: list[tuple[int, float]]) -> list[int]:
        group = self._group or dist.group.WORLD
        assert group is not None
        return [dist.get_global_rank(group, neighbour) for neighbour, _ in wave]

    def _talking_to(self, wave: list[tuple[int, float]]) -> Any:
        peers = " and ".join(f"rank {neighbour}" for neighbour, _ in wave)
        what = f"The gossip exchange of rank {self.rank} with {peers}"
        return communicating(what, self._timeout, self._group)

    def _prepare(self, x: Tensor) -> None:
        if self._prepared_for == (x.shape, x.dtype, x.device):
            return
        self._prepared_for = x.shape, x.dtype, x.device
        spares = _EXTRA_INBOX_BYTES // max(1, x.nbytes)
        self._waves = schedule(self.topology, spares)[self.rank or 0]
        widest = max(map(len, self._waves))
        self._extra_inboxes = [torch.empty_like(x) for _ in range(min(spares, widest - 1))]
        wire = wire_device(x.device, self._group)
        if wire.type != "cpu":
            # NCCL needs every rank in a group's first call, and a wave holds only some.
            self._reduce(torch.zeros(1, device=wire))
        staged = 0 if wire == x.device else 1 + widest
        self._staging = [
            torch.empty(x.shape, dtype=x.dtype, device=wire, pin_memory=x.is_cuda)
            for _ in range(staged)
        ]


def schedule(topology: Topology, spares: int) -> list[list[list[tuple[int, float]]]]:
    """For each agent, its waves of (neighbour, weight).

    Both ends of an edge have it in the same numbered wave and take their waves in order, so no
    exchange waits on a later one. An agent's first wave has a buffer more than the others,
    because the buffer for the result is still free.
    """
    waves: list[dict[int, list[tuple[int, float]]]] = [{} for _ in range(topology.size)]
    for (i, j), weight in zip(topology.edges.tolist(), topology.weights.tolist(), strict=True):
        for number in itertools.count():
            room = spares + (2 if number == 0 else 1)
            if all(len(waves[end].get(number, ())) < room for end in (i, j)):
                waves[i].setdefault(number, []).append((j, weight))
                waves[j].setdefault(number, []).append((i, weight))
                break
    return [[own[number] for number in sorted(own)] for own in waves]
