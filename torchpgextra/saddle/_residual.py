"""How far a point is from a saddle point, judged without the iteration's own steps.

Short steps make any iteration look settled. So each variable takes a test step that is long enough
for forces of the problem's own size to move it by its own length; the residual is the fraction of
that length that it does move. It depends on neither β nor the units of u, v and the objective.
"""

import bisect
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._coupling import length
from ._problem import Point, Prox, SaddleProblem

_PERTURBATION = 1e-3
_GROWTH = 1.1
_FLOOR = 16  # roundings
_PATIENCE = 500
_LENGTH_OF_ZERO = 1e-20
_ENDLESS = 1e50


class Residual(NamedTuple):
    in_u: float
    in_v: float

    @property
    def worst(self) -> float:
        return max(self) if math.isfinite(sum(self)) else math.inf


class StoppingTest:
    """Decides whether a run has converged. With `tol` = 0 it never has."""

    def __init__(self, problem: SaddleProblem, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self._iterations = [0]
        self._reached_floor = math.inf
        self._peaks = [(length(problem.start.u), length(problem.start.v))]

    def judge(self, point: Point, iteration: int) -> tuple[Residual, Point | None]:
        """The residual, and the solution if there is one yet."""
        problem, tol = self._problem, self._tol
        sizes = size_u, size_v = length(point.u), length(point.v)
        peak_u, peak_v = self._peaks[-1]
        self._iterations.append(iteration)
        self._peaks.append((max(peak_u, size_u), max(peak_v, size_v)))
        found = _test_steps(problem, point, *sizes)[0]
        if tol == 0 or self._growing(sizes, iteration):
            return found, None
        if found.worst <= _FLOOR * problem.eps:
            self._reached_floor = min(self._reached_floor, iteration)
        if found.worst <= tol:
            return found, point
        # A variable that tends to zero takes the other's typical force with it, and the other's
        # residual never falls. Then zero itself passes.
        zero_u = found.in_u <= tol or size_u <= tol * peak_u
        zero_v = found.in_v <= tol or size_v <= tol * peak_v
        for in_u, in_v in sorted({(zero_u, False), (False, zero_v), (zero_u, zero_v)}):
            if in_u or in_v:
                u = torch.zeros_like(point.u) if in_u else point.u
                v = torch.zeros_like(point.v) if in_v else point.v
                try:
                    at_zero, end_u, end_v = _test_steps(problem, problem.at(u, v), *sizes)
                except ValueError:  # h may refuse zero, as torch.distributions do
                    continue
                if at_zero.worst <= tol:
                    # The test steps' ends, unlike zero, are sure to be feasible.
                    return at_zero, problem.at(end_u if in_u else u, end_v if in_v else v)
        return found, None

    def hopeless(self, iteration: int) -> bool:
        """Whether the residual has long been mere rounding, with `tol` lower still."""
        return iteration > 2 * self._reached_floor + _PATIENCE

    def _growing(self, sizes: tuple[float, float], iteration: int) -> bool:
        """With no saddle point the iterates run away, and any error looks small beside them."""
        halfway = self._peaks[bisect.bisect_right(self._iterations, iteration // 2) - 1]
        return any(size > _GROWTH * peak for size, peak in zip(sizes, halfway, strict=True))


def _test_steps(
    problem: SaddleProblem, point: Point, unit_u: float, unit_v: float
) -> tuple[Residual, Tensor, Tensor]:
    on_u, on_v = problem.k.norm * length(point.v), problem.k.norm * length(point.u)
    perturbed = problem.smooth(point.v * (1 - _PERTURBATION))
    if point.smooth is not None and perturbed is not None:
        stiffness = length(perturbed.gradient - point.smooth.gradient) / _PERTURBATION
        on_v += length(point.smooth.gradient) + (stiffness if math.isfinite(stiffness) else 0)
    in_u, u = _test_step(problem.prox_g, point.u, -point.k_v, on_u, unit_u)
    in_v, v = _test_step(problem.prox_f, point.v, point.ascent, on_v, unit_v)
    return Residual(in_u, in_v), u, v


def _test_step(
    prox: Prox, x: Tensor, force: Tensor, typical_force: float, unit: float
) -> tuple[float, Tensor]:
    if not math.isfinite(typical_force + unit):
        return math.inf, x
    unit = unit or _LENGTH_OF_ZERO
    limits = torch.finfo(x.dtype)
    step = unit / typical_force if typical_force else min(math.sqrt(limits.max), _ENDLESS)
    step = min(max(step, limits.tiny), limits.max)
    try:
        moved = prox(x + step * force, step)
    except torch.linalg.LinAlgError:
        # A prox that factorises I + step·A can fail at a step far longer than the iteration's.
        return math.inf, x
    return length(moved - x) / unit, moved
