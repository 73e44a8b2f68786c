"""One iteration of Algorithm 1, with a linesearch or with fixed steps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linesearch.auto_beta import calibrate
from .._linesearch.backtracking import LOSS_ROUNDINGS, Linesearch, Steps, Trial
from ..errors import LinesearchError
from ._coupling import inner, length
from ._problem import Point, SaddleProblem

# While v stands still, test (27) passes any τ. This many times the cap keeps τ finite.
_LONGEST_UNCAPPED = 1e4
_NO_STEP = (
    "The linesearch found no step, however short. Likely causes: h is not smooth (move such terms "
    "into prox_f), is not the same function on every call, or is not finite on the domain of F; "
    "or prox_g or prox_f returns values that are not finite."
)


class Iterate(NamedTuple):
    point: Point
    steps: Steps
    backtracks: int = 0


class Algorithm1:
    """`coupling` is ‖K‖² if the user gave it; `rule` is None for fixed steps."""

    def __init__(
        self, problem: SaddleProblem, rule: Linesearch | None, coupling: float | None
    ) -> None:
        self.problem, self.rule, self.coupling = problem, rule, coupling
        # Good enough to choose steps by, though not to vouch for them. K = 0 allows any.
        self.rough_coupling = coupling or problem.k.norm**2 or 1.0

    def advance(self, point: Point, last: Steps) -> Iterate:
        problem, rule = self.problem, self.rule
        u = problem.prox_g(point.u.sub(point.k_v, alpha=last.tau), last.tau)
        half = point._replace(u=u, k_u=problem.k.apply(u))
        ascent, push = half.ascent, half.k_u - point.k_u
        tried = half

        def attempt(tau: float) -> Point:
            return self._move_v(half, ascent.add(push, alpha=tau / last.tau), last.beta * tau)

        def measure(tau: float) -> Trial:
            nonlocal tried
            tried = attempt(tau)
            return self._trial(half, tried, self.coupling is None)

        if rule is None:
            return Iterate(attempt(last.tau), last)
        first = rule.first_trial(last, self.coupling)
        first = min(first, _LONGEST_UNCAPPED * rule.cap(last.beta, self.rough_coupling))
        if problem.h is None and self.coupling is not None:
            tau, backtracks, tried = first, 0, attempt(first)
        else:
            try:
                tau, _, backtracks = rule.search(first, last.beta, measure)
            except LinesearchError:
                raise LinesearchError(_NO_STEP) from None
        return Iterate(tried, Steps(last.beta, tau, tau / last.tau), backtracks)

    def step_for_h(self, point: Point, guess: float, rule: Linesearch) -> float:
        """A step in v that suits the curvature of H here."""
        return calibrate(
            guess,
            rule,
            lambda step: self._trial(point, self._move_v(point, point.ascent, step), False),
        )

    def _move_v(self, point: Point, direction: Tensor, step: float) -> Point:
        problem = self.problem
        v = problem.prox_f(point.v + step * direction, step)
        return Point(point.u, v, point.k_u, problem.k.adjoint(v), problem.smooth(v))

    def _trial(self, old: Point, new: Point, with_coupling: bool) -> Trial:
        change = new.v - old.v
        moved, coupled = length(change), None
        if with_coupling:
            # The difference of the two images is free, but for a short move it is all rounding.
            short = moved < LOSS_ROUNDINGS * self.problem.eps * length(old.v)
            image = length(self.problem.k.adjoint(change) if short else new.k_v - old.k_v)
            coupled = image * image
        if old.smooth is None or new.smooth is None:
            return Trial(0.0, 0.0, 0.0, moved * moved, coupled)
        (before, slope), (after, new_slope) = old.smooth, new.smooth
        gap = after - before - inner(slope, change)
        curvature = inner(new_slope - slope, change)
        if not math.isfinite(gap + curvature):
            return Trial(math.nan, math.nan, 0.0, moved * moved, coupled)
        if not 0 <= gap <= curvature:
            # No convex H allows this, so H lost digits by cancellation. Its gradient knows better.
            gap = curvature / 2
        curvature -= 2 * self.problem.eps * inner(torch.abs(slope), torch.abs(change))
        noise = LOSS_ROUNDINGS * self.problem.eps * (abs(before) + abs(after))
        return Trial(gap, curvature, noise, moved * moved, coupled)
