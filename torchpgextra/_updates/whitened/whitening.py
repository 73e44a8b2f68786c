"""Even out a matrix's singular values, a block of rows at a time, at a bounded cost for each entry.

A block B becomes Q·B, where Q ≈ (B·Bᵀ)^(−1/2) comes from the small Gram matrix. A block with few
columns becomes B·Q instead, with Q from Bᵀ·B.
"""

import math

import torch
from torch import Tensor

_SIDE = 128  # of a Gram matrix, at most
# A layer with both sides above 512 runs at a CPU's full speed, so the cost would show.
_WIDE, _SIDE_IF_WIDE = 512, 32
_MOST_ENTRIES = 1 << 18  # of a block with few columns
# Two Newton–Schulz rounds, s ← a·s + b·s³ + c·s⁵, take each singular value in [0.025, 1] to about
# 1 ± 1/2. They are minimax fits, as in Polar Express (arXiv:2505.16932), but for s times 0.85. So
# s = 1 ends low: a dominant direction has the most curvature, and would hold the step down.
_FIRST, _SECOND = (6.5544, -13.5806, 7.2096), (3.2153, -2.4112, 0.5013)


def block_height(rows: int, columns: int) -> int:
    """The rows in each block of a matrix, but for the last, which may have fewer."""
    if columns <= _SIDE:
        most = _MOST_ENTRIES // columns
    else:
        most = _SIDE_IF_WIDE if min(rows, columns) > _WIDE else _SIDE
    return math.ceil(rows / math.ceil(rows / most))


def whiten_(matrices: list[Tensor], heights: list[int]) -> None:
    """Each is agents × rows × columns, with a whole number of blocks of its height.

    All blocks must have the same shorter side. Their Gram matrices are inverted in one batch.
    """
    blocks = [m.reshape(-1, h, m.shape[2]) for m, h in zip(matrices, heights, strict=True)]
    grams = [torch.bmm(b.mT, b) if _is_tall(b) else torch.bmm(b, b.mT) for b in blocks]
    whiteners = whitener(torch.cat(grams)).split(list(map(len, grams)))
    for matrix, block, q in zip(matrices, blocks, whiteners, strict=True):
        whitened = torch.bmm(block, q) if _is_tall(block) else torch.bmm(q, block)
        matrix.copy_(whitened.view(matrix.shape))


def whitener(gram: Tensor) -> Tensor:
    """For each Gram matrix B·Bᵀ of a batch, the symmetric Q that whitens B and keeps its norm."""
    tiny = torch.finfo(gram.dtype).tiny
    # Dividing by the trace first keeps the squares in range.
    unit = gram / _trace(gram).clamp_(min=tiny)
    square = unit.bmm(unit)
    # A close bound on the largest eigenvalue, which the first round takes as 1.
    top = torch.linalg.vector_norm(square, dim=(1, 2), keepdim=True).clamp_(min=tiny).sqrt_()
    gram = unit / top
    first = _polynomial(gram, square.div_(top.square()), *_FIRST)
    gram = torch.bmm(first.bmm(gram), first, out=gram)
    q = torch.bmm(first, _polynomial(gram, gram.bmm(gram), *_SECOND), out=gram)
    norm2 = torch.bmm(q, unit, out=first).mul_(q).sum((1, 2), keepdim=True)
    return q.mul_(norm2.clamp_(min=0.01).rsqrt_())


def _is_tall(blocks: Tensor) -> bool:
    return blocks.shape[1] > blocks.shape[2]


def _polynomial(gram: Tensor, square: Tensor, a: float, b: float, c: float) -> Tensor:
    """a + b·gram + c·square, which is written over `square`."""
    square.mul_(c).add_(gram, alpha=b).diagonal(0, 1, 2).add_(a)
    return square


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, 1, 2).sum(1).view(-1, 1, 1)
