"""A sum of scalars over gloo in a few hops, where its own all_reduce takes two for each rank.

Partial sums go up a wide tree, the few ranks at its top swap theirs, and the total comes down.
Terms are added in the order of the ranks, so the total has the same bits everywhere and in every
run.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .mailbox import Mailbox

RADIX = 32
# Swapping saves a hop, but its messages grow with the square of the ranks.
_MOST_AT_TOP = 4


class Node(NamedTuple):
    """A rank's place in the tree."""

    rank: int
    children: list[int]
    parent: int | None
    top: list[int]  # the ranks that swap, if this is one of them


def node(rank: int, size: int) -> Node:
    children: list[int] = []
    stride = 1
    while size > _MOST_AT_TOP * stride:
        span = stride * RADIX
        if rank % span:
            return Node(rank, children, rank - rank % span, [])
        children += range(rank + stride, min(rank + span, size), stride)
        stride = span
    return Node(rank, children, None, list(range(0, size, stride)))


def hops(size: int) -> int:
    """The messages, one after another, that a sum over so many ranks takes."""
    if size <= _MOST_AT_TOP:
        return int(size > 1)
    return 2 + hops(-(-size // RADIX))


def tree_sum(scalars: Tensor, node: Node, mailbox: Mailbox) -> Tensor:
    """The sum over all ranks of a vector on the host."""
    above = [peer for peer in node.top if peer != node.rank]
    if node.parent is not None:
        above = [node.parent]
    mailbox.expect(node.children + above)
    own = _added([scalars, *map(mailbox.receive, node.children)])
    mailbox.send(own, above)
    if node.parent is None:
        total = _added([own if peer == node.rank else mailbox.receive(peer) for peer in node.top])
    else:
        total = mailbox.receive(node.parent)
    mailbox.send(total, node.children[::-1])  # the last have the most ranks below them
    mailbox.flush()
    return total


def _added(terms: list[Tensor]) -> Tensor:
    """From left to right. The order of a library's sum may depend on the processor."""
    if len(terms) == 1:
        return terms[0]
    with np.errstate(all="ignore"):
        return torch.from_numpy(functools.reduce(np.add, map(Tensor.numpy, terms)))
