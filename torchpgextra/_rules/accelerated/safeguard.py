"""When to trust the acceleration, which step it takes, and when the plain iteration takes over.

The step changes finitely often, and the residual must keep halving. Otherwise the plain iteration
gets a stretch twice as long as its last one, and after a few such stretches it goes on for good.
So either the residual tends to zero, or the paper's theorem applies.
"""

import math
from typing import NamedTuple

# Thresholds on σ times the local Lipschitz constant: short, stable, ideal, long, refused.
# The map alone is stable below 2; extrapolation copes with somewhat more.
_SLACK, _STABLE, _AIM, _TIGHT, _UNSAFE = 0.8, 1.8, 2.0, 4.0, 8.0
_MOST_GROWTH, _LONGEST_LEAP, _MOST_SHRINKING = 8.0, 1e3, 10.0
_FIRST_WINDOW, _WINDOW_GROWTH = 4.0, 1.3
_MOST_CHANGES = 60
_LARGEST_RATIO = 10.0  # dual over primal residual at which σ is too long for the dual step
_TOLERATED = 2.0  # an extrapolated point's residual over the best one
_FIRST_PATIENCE, _FIRST_FALLBACK, _MOST_FALLBACKS = 300, 10, 10


class Measurement(NamedTuple):
    """What one evaluation of the map showed."""

    residual: float  # infinite outside h's domain
    lipschitz: float  # ‖Δ∇h‖² / ⟨Δ∇h, Δx⟩, a lower bound on the local Lipschitz constant
    above_rounding: bool  # whether Δx or the dual residual is more than rounding
    convex: bool
    primal2: float  # the squares of the residual's two parts
    dual2: float
    imbalance: float  # a fixed projection of Σu
    harmless: float  # how far that may move in a step


class Window(NamedTuple):
    """The iterations since σ was last reconsidered."""

    length: int = 0
    lipschitz: float = 0.0
    residual_ratio: float = 0.0  # the sum of log(dual residual / primal residual)


class Safeguard(NamedTuple):
    step: float = 0.0
    entries: int = -1  # appended to the history; -1 until there is a residual to start from
    best: float = math.inf  # the least residual since the history began
    changes: int = 0
    window: Window = Window()
    goal: float = math.inf  # of residual/√σ, which is comparable between steps
    waited: int = 0
    fallbacks: int = 0
    imbalance: float = 0.0
    plain_steps: float = 1  # plain iterations to go; the first one finds the scale of h

    def accepts(self, seen: Measurement) -> bool:
        if self.entries > 0:
            # Each entry of the history combines earlier ones, so rounding can grow and shift Σu.
            drifts = abs(seen.imbalance - self.imbalance) > seen.harmless
            return seen.residual <= _TOLERATED * self.best and not drifts
        return math.isfinite(seen.residual) and self.step * seen.lipschitz <= _UNSAFE

    def after_rejecting(self, seen: Measurement) -> "Safeguard":
        if self.entries > 0:
            return self._replace(entries=0)
        aim = _AIM / seen.lipschitz if seen.lipschitz else 0.0
        return self._with_step(max(aim, self.step / _MOST_SHRINKING))

    def after_accepting(self, seen: Measurement, appended: bool) -> "Safeguard":
        level = seen.residual / math.sqrt(self.step)
        now = self._replace(
            entries=max(self.entries + appended, 0),
            best=min(self.best, seen.residual) if self.entries > 0 else seen.residual,
            imbalance=seen.imbalance,
            goal=level / 2 if level < self.goal else self.goal,
            waited=0 if level < self.goal else self.waited + 1,
        )
        stalled = now.waited > _FIRST_PATIENCE * 2**self.fallbacks
        if stalled or not seen.convex or self.changes > _MOST_CHANGES:
            return now.fallen_back()
        return now._adapted(seen) if seen.above_rounding else now

    def after_plain_step(self, primal_step: float) -> "Safeguard":
        return self._replace(step=2 * primal_step, plain_steps=self.plain_steps - 1)

    def fallen_back(self) -> "Safeguard":
        last = self.fallbacks >= _MOST_FALLBACKS
        rest = math.inf if last else _FIRST_FALLBACK * 2**self.fallbacks
        return Safeguard(self.step, fallbacks=self.fallbacks + 1, plain_steps=rest)

    def restarted(self) -> "Safeguard":
        return Safeguard(self.step, fallbacks=self.fallbacks, plain_steps=max(self.plain_steps, 1))

    def rejoined(self) -> "Safeguard":
        """σ has been tuned already, so its next changes need not come as fast as the first."""
        return Safeguard(
            self.step, changes=min(self.changes, 4), plain_steps=min(self.plain_steps, 1)
        )

    def _adapted(self, seen: Measurement) -> "Safeguard":
        if self.fallbacks:
            # Extrapolation has failed once, so keep to steps at which the map alone is stable.
            seen = seen._replace(lipschitz=seen.lipschitz * _TIGHT / _STABLE)
        if self.step * seen.lipschitz > _TIGHT:
            return self._with_step(_AIM / seen.lipschitz)
        ratio = (seen.dual2 + 1e-6 * seen.primal2) / (seen.primal2 + 1e-6 * seen.dual2 or 1.0)
        window = Window(
            self.window.length + 1,
            max(self.window.lipschitz, seen.lipschitz),
            self.window.residual_ratio + math.log(ratio or 1.0) / 2,
        )
        if window.length < _FIRST_WINDOW * _WINDOW_GROWTH**self.changes:
            return self._replace(window=window)
        residual_ratio = math.exp(window.residual_ratio / window.length)
        if residual_ratio > _LARGEST_RATIO:
            return self._with_step(self.step / 4)
        if self.step * window.lipschitz < _SLACK and residual_ratio < 1:
            room = _AIM / (self.step * window.lipschitz) if window.lipschitz else _MOST_GROWTH
            # After a wild start, extrapolation can leave the step far behind the curvature.
            leap = min(room / _MOST_GROWTH**2, _LONGEST_LEAP)
            return self._with_step(self.step * max(min(room, _MOST_GROWTH), leap))
        return self._replace(window=Window())

    def _with_step(self, step: float) -> "Safeguard":
        return self._replace(step=step, entries=-1, changes=self.changes + 1, window=Window())
