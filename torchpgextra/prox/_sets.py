"""Projections on to convex sets. They work in float64, so that float32 results are feasible."""

import torch
from torch import Tensor

from .._checks import number
from ._arguments import Dim, Values, axes, dims, finite, single, weights
from ._operator import Operator, indicator, norms, slack, widened

# Each pass leaves a rounding error of the last; this many span the whole range of float64.
_MOST_PASSES = 48


class _VectorSet(Operator):
    """A set of vectors: the whole parameter is one, or each slice along `dim` is."""

    dim: tuple[int, ...] | None = None

    def _project(self, vectors: Tensor) -> Tensor:
        raise NotImplementedError

    def _contains(self, vectors: Tensor, tolerance: float) -> Tensor:
        raise NotImplementedError

    def _prox_(self, rows: Tensor, step: float) -> None:
        view, vectors = self._vectors(rows)
        view.copy_(self._project(vectors).view(view.shape))

    def _value(self, rows: Tensor) -> Tensor:
        return indicator(self._contains(self._vectors(rows)[1], slack(rows)))

    def _vectors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """A view of `rows` with the vectors' axes last, and a copy with those axes made one."""
        inner = axes(self.dim, rows)
        outer = rows.ndim - len(inner)
        view = rows if self.dim is None else rows.movedim(inner, tuple(range(outer, rows.ndim)))
        return view, widened(view).reshape(*view.shape[:outer], -1)


class _Ball(_VectorSet):
    def __init__(self, radius: float = 1.0, *, dim: Dim = None) -> None:
        self.radius = single("radius", weights("radius", radius))
        self.dim = dims(dim)


class L2Ball(_Ball):
    """The constraint ‖x‖₂ ≤ radius, on the whole parameter or on each slice along `dim`."""

    def _project(self, vectors: Tensor) -> Tensor:
        # In units of the largest entry, the squares neither overflow nor vanish.
        unit = vectors.abs().amax(-1, keepdim=True).clamp_(min=torch.finfo(vectors.dtype).tiny)
        scaled = vectors / unit
        lengths = scaled.square().sum(-1, keepdim=True).sqrt_()
        return torch.where(lengths * unit <= self.radius, vectors, scaled * (self.radius / lengths))

    def _contains(self, vectors: Tensor, tolerance: float) -> Tensor:
        # vector_norm adds its squares one by one, so its own error grows with their number.
        tolerance += vectors.shape[-1] * torch.finfo(torch.float64).eps
        return norms(vectors, (-1,)) <= self.radius * (1 + tolerance)


class L1Ball(_Ball):
    """The constraint ‖x‖₁ ≤ radius, on the whole parameter or on each slice along `dim`."""

    def _project(self, vectors: Tensor) -> Tensor:
        sizes = vectors.abs()
        shrunk = _on_to_simplex(sizes, self.radius) if self.radius else sizes * 0
        # Adding 0 turns −0 into 0.
        outside = shrunk.copysign(vectors) + 0
        return torch.where(sizes.sum(-1, keepdim=True) <= self.radius, vectors, outside)

    def _contains(self, vectors: Tensor, tolerance: float) -> Tensor:
        return vectors.abs().sum(-1) <= self.radius * (1 + tolerance)


class Simplex(_VectorSet):
    """The constraint x ≥ 0 and Σx = total, on the whole parameter or each slice along `dim`."""

    def __init__(self, total: float = 1.0, *, dim: Dim = None) -> None:
        self.total = number("total", total, "It is what the entries sum to.")
        self.dim = dims(dim)

    def _project(self, vectors: Tensor) -> Tensor:
        return _on_to_simplex(vectors, self.total)

    def _contains(self, vectors: Tensor, tolerance: float) -> Tensor:
        return (vectors >= 0).all(-1) & ((vectors.sum(-1) / self.total - 1).abs() <= tolerance)


class HalfSpace(Operator):
    """The constraint ⟨normal, x⟩ ≤ offset."""

    def __init__(self, normal: Values, offset: float = 0.0) -> None:
        self.normal = finite("normal", normal)
        self.offset = single("offset", finite("offset", offset))
        if not torch.as_tensor(self.normal != 0).any():
            raise ValueError("normal must not be zero: it points out of the half-space.")

    def _prox_(self, rows: Tensor, step: float) -> None:
        points, normal, offset = self._in_unit_form(rows)
        for _ in range(_MOST_PASSES):
            heights = (points * normal).sum(1, keepdim=True)
            projected = points - heights * normal + offset * normal
            points = torch.where(heights <= offset, points, projected)
            # From far away, cancellation can leave the projection outside the set.
            if not (self._violation(points, normal, offset, slack(points) / 2) > 0).any():
                break
        rows.copy_(points.view(rows.shape))

    def _value(self, rows: Tensor) -> Tensor:
        return indicator(self._violation(*self._in_unit_form(rows), slack(rows)) <= 0)

    def _in_unit_form(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points = widened(rows)
        normal = (points.new_zeros(rows.shape[1:]) + self._fitted(self.normal, points)).flatten()
        length = norms(normal, (0,))
        return points.reshape(len(rows), -1), normal / length, self.offset / length

    @staticmethod
    def _violation(points: Tensor, normal: Tensor, offset: Tensor, tolerance: float) -> Tensor:
        terms = points * normal
        return terms.sum(1) - offset - (tolerance * terms.abs()).sum(1)


def _on_to_simplex(vectors: Tensor, total: float) -> Tensor:
    # The projection ignores a common shift, and entries far below the top end at zero.
    shifted = (vectors - vectors.amax(-1, keepdim=True)).clamp_(min=-2 * total)
    counts = torch.arange(1, vectors.shape[-1] + 1, device=vectors.device)
    levels = shifted.sort(descending=True).values.cumsum_(-1).sub_(total).div_(counts)
    projected = shifted.sub_(levels.amax(-1, keepdim=True)).clamp_(min=0)
    return projected.div_(projected.sum(-1, keepdim=True) / total)
