"""Operators on a matrix's spectrum. As in torch.linalg, axes before the last two are a batch."""

import math

import torch
from torch import Tensor

from ._arguments import bounds, single, weights
from ._operator import Operator, indicator, norms, slack, widened


class NuclearNorm(Operator):
    """f(X) = weight·(the sum of X's singular values), which makes X low in rank."""

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = single("weight", weights("weight", weight))

    def _prox_(self, rows: Tensor, step: float) -> None:
        matrices, poison = _finite_matrices(self, rows)
        left, singular, right = torch.linalg.svd(matrices, full_matrices=False)
        shrunk = (singular.unsqueeze(-2) - step * self.weight).clamp_(min=0)
        rows.copy_((left * shrunk) @ right + poison)

    def _value(self, rows: Tensor) -> Tensor:
        matrices, poison = _finite_matrices(self, rows)
        return self.weight * torch.linalg.svdvals(matrices).sum() + poison.sum()


class SpectralBox(Operator):
    """The constraint that X is symmetric, with all eigenvalues between lower and upper.

    The default is the positive semidefinite cone. A bound that is None or infinite is no bound.
    """

    def __init__(self, lower: float | None = 0.0, upper: float | None = None) -> None:
        low, high = bounds(lower, upper)
        self.lower, self.upper = single("lower", low), single("upper", high)

    def _prox_(self, rows: Tensor, step: float) -> None:
        matrices, poison = _finite_matrices(self, rows, square=True)
        matrices = _symmetric(matrices)
        values, vectors = torch.linalg.eigh(matrices)
        values = values.unsqueeze(-2)
        clamped = values.clamp(self.lower, self.upper)
        rebuilt = _symmetric((vectors * clamped) @ vectors.mT)
        # A feasible matrix keeps its exact entries, zeros included.
        feasible = (clamped == values).all(-1, keepdim=True)
        rows.copy_(torch.where(feasible, matrices, rebuilt) + poison)

    def _value(self, rows: Tensor) -> Tensor:
        matrices, poison = _finite_matrices(self, rows, square=True)
        allowed = norms(slack(rows) * matrices, (-2, -1)) + poison
        values = torch.linalg.eigvalsh(_symmetric(matrices)).unsqueeze(-2)
        between = (values - values.clamp(self.lower, self.upper)).abs() <= allowed
        return indicator(between & ((matrices - matrices.mT).abs() <= allowed))


def _finite_matrices(owner: Operator, rows: Tensor, square: bool = False) -> tuple[Tensor, Tensor]:
    """Matrices that LAPACK accepts, and what to add to each result: NaN if it had any, or 0."""
    if rows.ndim < 3 or (square and rows.shape[-1] != rows.shape[-2]):
        raise ValueError(
            f"{owner!r} acts on {'square ' if square else ''}matrices, got a parameter of shape "
            f"{tuple(rows.shape[1:])}. Give it only to those, through a parameter group or "
            "register_prox."
        )
    matrices = widened(rows)
    broken = matrices.isnan().any(dim=(-2, -1), keepdim=True)
    return matrices.masked_fill(broken, 0), torch.where(broken, math.nan, 0.0)


def _symmetric(matrices: Tensor) -> Tensor:
    half = matrices / 2
    return half + half.mT
