"""Gossip and sums over torch.distributed: one agent per rank."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._tensors.blocks import blocks
from ..topology import Topology
from . import mailbox, tree
from .collectives import (
    communicating,
    disconnect,
    finish,
    finish_collective,
    finish_watching,
    gather_json,
    resolved,
    wire_backend,
    wire_device,
)
from .compression import Quantizer
from .transport import Transport
from .watchdog import watchdog_of

# A tiny model receives from more neighbours at once, while their extra buffers fit in this.
_EXTRA_INBOX_BYTES = 4096
# A shorter message is on the wire too briefly for its sender to die halfway through.
_LONG_BYTES = 2**18
# Keeps gossip apart from the user's own messages on gloo. NCCL has no tags.
_GOSSIP_TAG = 0x7066


Wave = list[tuple[int, float]]  # neighbours, each with its edge's weight


class _Plan(NamedTuple):
    """How messages of one size travel."""

    waves: list[Wave]
    inboxes: list[Tensor]  # beyond those that the caller lends
    staging: list[Tensor]  # the message and the inboxes on the wire's device, if that is another


class DistributedTransport(Transport):
    """Exchanges with a few neighbours at a time (a wave), so that two buffers serve any number."""

    def __init__(
        self, topology: Topology, group: dist.ProcessGroup | None, timeout: float, reduction: str
    ) -> None:
        rank = dist.get_rank(group)
        super().__init__(topology, rank, len(topology.neighbours(rank)))
        self._group, self._timeout, self._reduction = group, timeout, reduction
        self._node = tree.node(rank, topology.size)
        self._plans: dict[Any, _Plan] = {}
        self._is_gloo = False  # until `connect`

    def setup(self, device: torch.device) -> dict[str, Any]:
        return {"the backend": wire_backend(device, self._group), "reduction": self._reduction}

    def connect(self, device: torch.device) -> None:
        # The process group may be a new one, with another backend.
        self._plans, self._is_gloo = {}, wire_backend(device, self._group) == "gloo"
        if not self._is_gloo:
            # NCCL needs every rank in a group's first call, and a wave holds only some.
            self._reduce(torch.zeros(1, device=device))

    def gather(self, note: Any) -> list[Any]:
        purpose = "step" if isinstance(note, dict) else None
        with watchdog_of(resolved(self._group)).exchanging(is_last=True):
            return gather_json(note, self._group, self._timeout, purpose)

    def disconnect(self) -> None:
        disconnect(self._group)

    def _reduce(self, scalars: Tensor) -> Tensor:
        what = f"The reduction of the step's scalars on rank {self.rank}"
        # Other backends choose among trees and rings themselves.
        if self._is_gloo and self._reduction == "auto":
            scalars = scalars.cpu()
            with self._exchanging(what, is_last=True, is_capped=False):
                return tree.tree_sum(scalars, self._node, self._mailbox(mailbox.SUM, scalars))
        scalars = scalars.to(wire_device(scalars.device, self._group))
        with self._exchanging(what, is_last=True):
            work = dist.all_reduce(scalars, group=self._group, async_op=True)
            finish_collective(work, self._timeout)
        return scalars

    def broadcast(self, tensor: Tensor, source: int) -> None:
        message = tensor.to(wire_device(tensor.device, self._group)).contiguous()
        (sender,) = self._global_ranks([(source, 0.0)])
        with self._exchanging("Sending the model to new ranks", is_last=True):
            # Every backend can send bytes, but not every dtype.
            raw = message.view(-1).view(torch.uint8)
            finish([dist.broadcast(raw, sender, self._group, async_op=True)], self._timeout)
        tensor.copy_(message)

    def total(self, tensor: Tensor) -> Tensor:
        message = tensor.to(wire_device(tensor.device, self._group), copy=True)
        with self._exchanging("Summing the duals of all ranks", is_last=True):
            finish([dist.all_reduce(message, group=self._group, async_op=True)], self._timeout)
        return message.to(tensor.device)

    def _exchange(
        self, x: Tensor, out: Tensor, scratch: Tensor
    ) -> contextlib.AbstractContextManager[None]:
        def add_flow(inbox: Tensor, weight: float) -> None:
            for own, theirs, result in blocks(x, inbox, out):
                flow = theirs.sub_(own).mul_(-weight / 2)
                if inbox is not out:
                    result.add_(flow)

        return self._in_waves(x, [out, scratch], add_flow)

    @contextlib.contextmanager
    def _exchange_compressed(
        self, message: Tensor, quantizer: Quantizer, out: Tensor
    ) -> Iterator[None]:
        def add_flow(inbox: Tensor, weight: float) -> None:
            pairs = zip(quantizer.decode(message), quantizer.decode(inbox), strict=True)
            for (columns, own), (_, theirs) in pairs:
                flow = own.sub_(theirs).mul_(weight / 2)
                out[:, columns].add_(flow)

        out.zero_()
        with self._in_waves(message, [], add_flow):
            yield

    @contextlib.contextmanager
    def _in_waves(
        self, message: Tensor, lent: list[Tensor], receive: Callable[[Tensor, float], None]
    ) -> Iterator[None]:
        """Swap `message` with every neighbour. Only the first wave uses the first inbox."""
        plan = self._plan(message, len(lent))
        first, *later = plan.waves
        inboxes = [*lent, *plan.inboxes]
        sent = plan.staging[0].copy_(message) if plan.staging else message

        def collect(wait: Callable[[], None], wave: Wave, inboxes: list[Tensor]) -> None:
            with self._talking_to(wave, is_last=wave is plan.waves[-1]):
                wait()
            for slot, ((_, weight), inbox) in enumerate(zip(wave, inboxes, strict=False)):
                receive(inbox.copy_(plan.staging[1 + slot]) if plan.staging else inbox, weight)

        wait = self._post(sent, first, plan.staging[1:] or inboxes)
        yield
        collect(wait, first, inboxes)
        for wave in later:
            collect(self._post(sent, wave, plan.staging[1:] or inboxes[1:]), wave, inboxes[1:])

    def _post(self, message: Tensor, wave: Wave, inboxes: list[Tensor]) -> Callable[[], None]:
        """Start a wave. The function returned waits until the inboxes are full."""
        is_short = self._is_gloo and message.nbytes <= mailbox.LONGEST
        with self._talking_to(wave, is_last=False):
            if is_short:
                return self._mailbox(mailbox.GOSSIP, message).swap(_peers(wave), inboxes)
            peers, tag = self._global_ranks(wave), _GOSSIP_TAG if message.is_cpu else 0
            # Receives go first: gloo fails those when a peer dies, but can forget a send.
            operations = [
                dist.P2POp(dist.irecv, inbox, peer, self._group, tag)
                for peer, inbox in zip(peers, inboxes, strict=False)
            ]
            operations += [dist.P2POp(dist.isend, message, to, self._group, tag) for to in peers]
            works = dist.batch_isend_irecv(operations)
        if self._is_gloo and message.nbytes >= _LONG_BYTES:
            return lambda: finish_watching(works, self._timeout, peers, self._group)
        # A deadline would block the host on a GPU. The next reduction's covers this too.
        return lambda: finish(works, self._timeout if message.is_cpu else None)

    def _mailbox(self, kind: int, message: Tensor) -> mailbox.Mailbox:
        return mailbox.Mailbox(resolved(self._group), kind, message, self._timeout)

    def _global_ranks(self, wave: Wave) -> list[int]:
        return [dist.get_global_rank(resolved(self._group), peer) for peer in _peers(wave)]

    def _talking_to(self, wave: Wave, is_last: bool) -> contextlib.AbstractContextManager[None]:
        peers = " and ".join(f"rank {peer}" for peer in _peers(wave))
        what = f"The gossip exchange of rank {self.rank} with {peers}"
        return self._exchanging(what, is_last, is_capped=not self._is_gloo)

    @contextlib.contextmanager
    def _exchanging(self, what: str, is_last: bool, is_capped: bool = True) -> Iterator[None]:
        """Every post and wait goes through this, for the watchdog to count."""
        with (
            watchdog_of(resolved(self._group)).exchanging(is_last),
            communicating(what, self._timeout, self._group, in_step=True, is_capped=is_capped),
        ):
            yield

    def _plan(self, message: Tensor, lent: int) -> _Plan:
        key = message.shape, message.dtype, message.device
        if key not in self._plans:
            extra = _EXTRA_INBOX_BYTES // max(1, message.nbytes)
            waves = schedule(self.topology, extra)[self.rank or 0]
            widest = max(map(len, waves))
            inboxes = [torch.empty_like(message) for _ in range(2 - lent + min(extra, widest - 1))]
            wire = wire_device(message.device, self._group)
            staging = [
                torch.empty(message.shape, dtype=key[1], device=wire, pin_memory=message.is_cuda)
                for _ in range(0 if wire == message.device else 1 + widest)
            ]
            self._plans[key] = _Plan(waves, inboxes, staging)
        return self._plans[key]


def _peers(wave: Wave) -> list[int]:
    return [neighbour for neighbour, _ in wave]


def schedule(topology: Topology, extra_inboxes: int) -> list[list[Wave]]:
    """For each agent, its waves of (neighbour, weight).

    Both ends of an edge have it in the same numbered wave and take their waves in order, so no
    exchange waits on a later one. An agent's first wave has a buffer more than the others,
    because the buffer for the result is still free.
    """
    waves: list[dict[int, Wave]] = [{} for _ in range(topology.size)]
    for (i, j), weight in zip(topology.edges.tolist(), topology.weights.tolist(), strict=True):
        for number in itertools.count():
            room = extra_inboxes + (2 if number == 0 else 1)
            if all(len(waves[end].get(number, ())) < room for end in (i, j)):
                waves[i].setdefault(number, []).append((j, weight))
                waves[j].setdefault(number, []).append((i, weight))
                break
    return [[own[number] for number in sorted(own)] for own in waves]
