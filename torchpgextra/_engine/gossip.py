"""What travels between neighbours: whole vectors, or compressed ones."""

import contextlib
import zlib
from collections.abc import Iterator

from torch import Tensor

from .._comm.compression import Quantizer
from .._comm.transport import Transport
from .._tensors.blocks import blocks
from .._tensors.layout import Layout
from .options import RuleOptions


class Gossip:
    """Keeps x̂, which is x as the neighbours last received it, and 𝓛x̂, where a rule needs them.

    A compressed message holds x − x̂. Its rounding error is part of the next difference, so x̂
    tends to x as the steps shrink, and nothing is lost.
    """

    def __init__(self, layout: Layout, transport: Transport, options: RuleOptions) -> None:
        self._transport = transport
        bits = options.compression if transport.size > 1 else None
        self.keeps_copy = bits is not None or options.local_steps > 1
        self.has_copy = False
        self._quantizer: Quantizer | None = None
        if self.keeps_copy:
            self.sent, self.sent_lap = layout.allocate(), layout.allocate()
        if bits is not None:
            self._quantizer = Quantizer(bits, self.sent)
            self._point_message = self._quantizer.new_message()
            self._other_message = self._quantizer.new_message()

    @property
    def is_compressed(self) -> bool:
        return self._quantizer is not None

    @contextlib.contextmanager
    def sending_point(self, x: Tensor, lap: Tensor, scratch: Tensor) -> Iterator[None]:
        """Send x while the block runs, and leave in `lap` the 𝓛x̂ that will hold after `commit`."""
        if self._quantizer is None:
            with self._transport.gossiping(x, lap, scratch):
                yield
            return
        self._quantizer.encode(x, self._point_message, minus=self.sent)
        with self._transport.gossiping_compressed(self._point_message, self._quantizer, lap):
            yield
        lap.add_(self.sent_lap)

    def next_sent(self, x: Tensor, out: Tensor) -> Tensor:
        """The x̂ that will hold after `commit`; in `out`, unless it is x itself."""
        if self._quantizer is None:
            return x
        for columns, difference in self._quantizer.decode(self._point_message):
            out[:, columns] = difference.add_(self.sent[:, columns])
        return out

    def changes(self, x: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """What `commit` will add to x̂, a few columns at a time."""
        if self._quantizer is not None:
            yield from self._quantizer.decode(self._point_message)
            return
        first = 0
        for new, old in blocks(x, self.sent):
            yield slice(first, first := first + new.shape[1]), new - old

    def commit(self, x: Tensor, lap: Tensor) -> None:
        """Keep the outcome of `sending_point`, once the step can no longer fail."""
        if self.keeps_copy:
            self.set_copy(self.next_sent(x, self.sent), lap)

    def set_copy(self, x: Tensor, lap: Tensor | None) -> None:
        """Take x as known to the neighbours. A `lap` of None is zero."""
        self.sent.copy_(x)
        if lap is None:
            self.sent_lap.zero_()
        else:
            self.sent_lap.copy_(lap)
        self.has_copy = True

    def laplacian(self, vector: Tensor, out: Tensor, scratch: Tensor) -> None:
        """Leave 𝓛·vector in `out`. 𝓛 acts on the rounded values, so the rows sum to zero."""
        if self._quantizer is None:
            self._transport.gossip(vector, out, scratch)
            return
        self._quantizer.encode(vector, self._other_message)
        message = self._other_message
        with self._transport.gossiping_compressed(message, self._quantizer, out):
            pass

    def memory(self, is_started: bool) -> dict[str, tuple[Tensor, bool]]:
        if not self.keeps_copy:
            return {}
        is_live = self.has_copy and is_started
        return {"sent": (self.sent, is_live), "sent_lap": (self.sent_lap, is_live)}


def digests(x: Tensor) -> list[int]:
    """A checksum of each local agent's row, to see whether all agents start alike."""
    found = [0] * len(x)
    for (block,) in blocks(x):
        rows = block.cpu().contiguous().numpy()
        found = [zlib.crc32(row, so_far) for row, so_far in zip(rows, found, strict=True)]
    return found
