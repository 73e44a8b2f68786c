"""The direction of a step: entries of at most about 1, whatever the scale of the loss."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._engine.options import GroupOptions
from ..._tensors.layout import Layout

_BLOCK = 64
_MEMORY = 0.999  # of the second moments
_POLYNOMIAL, _ITERATIONS = (3.4445, -4.775, 2.0315), 4
_TINY = 1e-30


class Preconditioner:
    """Matrices are whitened in blocks of rows. Vectors are scaled as by Adam."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        shapes = [param.shape[layout.simulated :] for param in layout.params]
        self._matrices = [
            (shape[0], shape[1:].numel())
            if len(shape) > 1 and min(shape[0], shape[1:].numel()) > 1
            else None
            for shape in shapes
        ]
        self._counts = [
            max(1, shape.numel()) if matrix is None else math.ceil(min(matrix) / _BLOCK)
            for shape, matrix in zip(shapes, self._matrices, strict=True)
        ]
        self.moments = torch.zeros(
            layout.rows, sum(self._counts), dtype=layout.dtype, device=layout.device
        )
        self._next = self.moments.clone()

    def direction(
        self,
        corrected: Tensor,
        momentum: Tensor,
        groups: Sequence[GroupOptions],
        count: np.ndarray,
        out: Tensor,
    ) -> np.ndarray:
        """Write it into `out`. Returns each parameter's and agent's prox step, for a step of 1."""
        layout = self._layout
        weight = (
            torch.from_numpy((1 - _MEMORY) / (1 - _MEMORY ** np.maximum(count, 1)))
            .to(out)
            .unsqueeze(1)
        )
        prox_steps = np.zeros((len(groups), layout.rows))
        moments = self._next.copy_(self.moments).split(self._counts, 1)
        for index, (c, m, d) in enumerate(
            zip(*map(layout.columns, (corrected, momentum, out)), strict=True)
        ):
            moment, matrix, beta = moments[index], self._matrices[index], groups[index].momentum
            if not c.numel():
                continue
            if layout.proxes[index] is not None:
                torch.lerp(c, m, beta, out=d)
                moment.lerp_(c.square().mean(1, keepdim=True).expand_as(moment), weight)
                level = torch.maximum(moment[:, :1], d.square().mean(1, keepdim=True))
                metric = level.rsqrt().nan_to_num_(0, 0)
                d.mul_(metric)
                prox_steps[index] = (1 - beta) * metric[:, 0].cpu().numpy()
                continue
            torch.lerp(c, m, beta * beta, out=d)
            if matrix is None:
                d.div_(moment.lerp_(c.square(), weight).sqrt().add_(_TINY)).clamp_(-1, 1)
            else:
                _whiten_(d.unflatten(1, matrix), c.unflatten(1, matrix), moment, weight)
        return prox_steps

    def commit(self) -> None:
        self.moments.copy_(self._next)


def _whiten_(matrix: Tensor, corrected: Tensor, moments: Tensor, weight: Tensor) -> None:
    if matrix.shape[1] > matrix.shape[2]:
        matrix, corrected = matrix.mT, corrected.mT
    count = moments.shape[1]
    pieces = zip(
        matrix.tensor_split(count, 1),
        corrected.tensor_split(count, 1),
        moments.split(1, 1),
        strict=True,
    )
    for block, c, moment in pieces:
        moment.lerp_(c.square().mean((1, 2)).unsqueeze(1), weight)
        scaled = block / block.norm(dim=(1, 2), keepdim=True).add_(_TINY)
        gram = scaled @ scaled.mT
        gram /= gram.norm(dim=(1, 2), keepdim=True).add_(_TINY)
        for _ in range(_ITERATIONS):
            factor = torch.baddbmm(gram, gram, gram, beta=_POLYNOMIAL[1], alpha=_POLYNOMIAL[2])
            factor.diagonal(0, 1, 2).add_(_POLYNOMIAL[0])
            scaled, gram = factor @ scaled, factor @ gram @ factor
        level = block.square().mean((1, 2))
        target = (level / torch.maximum(moment[:, 0], level).add_(_TINY)).sqrt()
        gain = target / scaled.square().mean((1, 2)).sqrt().add_(_TINY)
        block.copy_(scaled.mul_(gain.view(-1, 1, 1)))
