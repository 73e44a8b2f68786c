"""The ergodic averages, and the restarts from them at which β changes.

The restart tests and the ratio of movements are adapted from PDLP (arXiv 2501.07018).
"""

import math

import torch
from torch import Tensor

from .._linesearch.auto_beta import steps_at
from .._linesearch.backtracking import Linesearch, Steps
from ._coupling import length
from ._iteration import Algorithm1, Iterate
from ._problem import Point
from ._residual import Residual

# After the last restart the convergence theorem applies as it stands.
_MOST_RESTARTS = 1000
_ENOUGH_DECAY, _SOME_DECAY, _LONGEST_SHARE = 0.2, 0.8, 0.36
_LARGEST_CHANGE, _CAUTIOUS_CHANGE = 100.0, 4.0
_STILL = 10  # roundings
_LARGEST_DRIFT = 1e15


class Epoch:
    """The iterations since `start`, and their averages as in Remark 3.5."""

    def __init__(self, start: Point) -> None:
        self.start = start
        self.iterations = 0
        self.weight = self._extra_weight = 0.0
        # Sums of offsets from a nearby point keep their digits in float32.
        self._anchor = start
        self._u, self._v = torch.zeros_like(start.u), torch.zeros_like(start.v)

    def add(self, before: Point, after: Iterate) -> None:
        point, (_, tau, theta) = after.point, after.steps
        if self.iterations == 0:
            # τ₁θ₁u⁰ + τ₁ū¹ = τ₁(1 + θ₁)u¹
            self._anchor, self._extra_weight = point, tau * theta
        else:
            self._u.add_(torch.lerp(before.u, point.u, 1 + theta).sub_(self._anchor.u), alpha=tau)
            self._v.add_(point.v - self._anchor.v, alpha=tau)
        self.iterations += 1
        self.weight += tau

    def averages(self) -> tuple[Tensor, Tensor]:
        return (
            self._anchor.u + self._u / (self.weight + self._extra_weight),
            self._anchor.v + self._v / self.weight,
        )


class Restarts:
    """Decides when to start afresh, from where, and with which β."""

    def __init__(self, method: Algorithm1, rule: Linesearch, first: Steps) -> None:
        self._method, self._rule = method, rule
        self._first_cap = self._cap(first)
        self._count = 0
        self._at_start = self._previous = math.inf

    def consider(
        self, epoch: Epoch, now: Iterate, found: Residual, iterations: int
    ) -> tuple[Point, Steps] | None:
        if self._count == _MOST_RESTARTS:
            return None
        typical = Steps(now.steps.beta, epoch.weight / epoch.iterations)
        best, error = now.point, self._error(now.point, typical)
        average = self._method.problem.at(*epoch.averages())
        # Along a steady drift the two tie, and the last iterate is the further on.
        if (average_error := self._error(average, typical)) < 0.99 * error:
            best, error = average, average_error
        previous, self._previous = self._previous, error
        if not (
            error <= _ENOUGH_DECAY * self._at_start
            or previous < error <= _SOME_DECAY * self._at_start
            or epoch.iterations >= _LONGEST_SHARE * iterations
        ):
            return None
        cap = self._balanced_cap(epoch, best, typical, found)
        cap = min(max(cap, self._first_cap / _LARGEST_DRIFT), self._first_cap * _LARGEST_DRIFT)
        steps = steps_at(cap, cap, self._rule, self._method.rough_coupling)
        self._count += 1
        self._at_start, self._previous = self._error(best, steps), math.inf
        return best, steps

    def _cap(self, steps: Steps) -> float:
        return steps.beta * self._rule.cap(steps.beta, self._method.rough_coupling)

    def _error(self, point: Point, steps: Steps) -> float:
        """The forces left at `point`, in the metric ‖u‖² + ‖v‖²/β of the iteration."""
        problem, tau, sigma = self._method.problem, steps.tau, steps.primal
        in_u = length(problem.prox_g(point.u - tau * point.k_v, tau) - point.u)
        in_v = length(problem.prox_f(point.v + sigma * point.ascent, sigma) - point.v)
        return math.hypot(in_u, in_v / math.sqrt(steps.beta)) / tau

    def _balanced_cap(self, epoch: Epoch, end: Point, typical: Steps, found: Residual) -> float:
        """The cap on βτ that gives u and v equal shares of the distance, as far as H allows."""
        change = self._change(epoch.start, end, math.sqrt(typical.beta), found)
        cap = self._cap(typical)
        if self._method.problem.h is not None and typical.primal < 0.9 * cap:
            # H holds βτ below its cap, so a larger β would only shorten τ.
            return min(cap * change, 1.5 * typical.primal)
        return cap * change

    def _change(self, start: Point, end: Point, ratio: float, found: Residual) -> float:
        """The factor on `ratio` = √β, which should be the distance left in v over that in u."""
        eps = self._method.problem.eps
        size_u, size_v = length(end.u), length(end.v)
        in_u, in_v = length(end.u - start.u), length(end.v - start.v)
        if in_u > _STILL * eps * size_u and in_v > _STILL * eps * size_v:
            return _limited(math.sqrt(in_v / in_u / ratio), _LARGEST_CHANGE)
        # One variable stood still. Favour whichever is further from its condition, and the more
        # boldly if their sizes say the same.
        cautious = _limited(math.sqrt((found.in_v + eps) / (found.in_u + eps)), _CAUTIOUS_CHANGE)
        bold = _limited(size_v / size_u / ratio, _LARGEST_CHANGE) if size_u and size_v else 1.0
        return bold if 1 < cautious < bold or bold < cautious < 1 else cautious


def _limited(factor: float, limit: float) -> float:
    return 1.0 if math.isnan(factor) else min(max(factor, 1 / limit), limit)
