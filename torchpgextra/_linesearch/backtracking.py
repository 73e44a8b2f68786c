"""The step-size rule and the linesearch's test, on plain numbers.

The optimiser and `solve_saddle` both use them. With Δ = x⁺ − x, a trial at τ passes when

    τ·(h(x⁺) − h(x) − ⟨∇h(x), Δ⟩) ≤ δ_L/(2β)·‖Δ‖².

When ‖K‖ is unknown τ has no cap, the left side gains τ²/2·‖K*Δ‖², and δ_L becomes δ_K + δ_L.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import number
from ..errors import LinesearchError

# Differences of h within this many roundings of h are noise.
LOSS_ROUNDINGS = 100.0

_SMALLEST_SHRINK = 1e-30
_SUSPICIOUS_SHRINK = 1e-3


class Steps(NamedTuple):
    """What the last iteration used: β, the dual step τ, and θ = τ over the τ before."""

    beta: float
    tau: float
    theta: float = 1.0

    @property
    def primal(self) -> float:
        return self.beta * self.tau


class Trial(NamedTuple):
    """What one trial measured: floats summed over agents, or arrays with an entry per agent."""

    gap: Any  # h(x⁺) − h(x) − ⟨∇h(x), Δ⟩; not finite if x⁺ is outside h's domain
    curvature: Any  # ⟨∇h(x⁺) − ∇h(x), Δ⟩ less its rounding error; NaN without ∇h(x⁺)
    noise: Any  # how much of `gap` rounding could explain
    moved: Any  # ‖Δ‖²
    coupled: Any = None  # ‖K*Δ‖², when ‖K‖ is unknown
    vetoes: float = 0.0  # agents that insist on a shorter step, whatever the sum says


class Accepted(NamedTuple):
    tau: float
    trial: Trial
    backtracks: int


@dataclass(frozen=True)
class Linesearch:
    rho: float = 0.5
    gamma: float = 0.99
    delta_k: float = 0.5
    delta_l: float = 0.49

    def __post_init__(self) -> None:
        for name, default in [("rho", 0.5), ("gamma", 0.99), ("delta_k", 0.5), ("delta_l", 0.49)]:
            remedy = f"Leave it at {default} unless you are studying the method."
            value = number(name, getattr(self, name), remedy, high=1.0, allow_low=name == "gamma")
            object.__setattr__(self, name, value)
        if self.delta_k + self.delta_l >= 1:
            raise ValueError(
                f"delta_k + delta_l must be below 1 for the method to converge, got "
                f"{self.delta_k} + {self.delta_l}. Lower one of them."
            )

    def cap(self, beta: float, coupling: float | None) -> float:
        """The longest τ allowed when ‖K‖² is `coupling`."""
        return math.sqrt(self.delta_k / (beta * coupling)) if coupling else math.inf

    def first_trial(self, last: Steps, coupling: float | None) -> float:
        grown = last.tau * math.sqrt(1 + self.gamma * last.theta)
        return min(self.cap(last.beta, coupling), grown)

    def unresolved(self, trial: Trial, primal_step: float) -> Any:
        """Whether both sides of the test are lost in the rounding of h."""
        allowed = self.delta_l / (2 * primal_step) * trial.moved
        return (abs(trial.gap) <= trial.noise) & (allowed <= trial.noise)

    def gap(self, trial: Trial, primal_step: float) -> Any:
        """The gap, or where rounding hides it half the curvature, its value for a quadratic."""
        return np.where(self.unresolved(trial, primal_step), trial.curvature / 2, trial.gap)

    def passes(self, trial: Trial, tau: float, beta: float) -> Any:
        with np.errstate(all="ignore"):
            spent, share = tau * self.gap(trial, beta * tau), self.delta_l
            if trial.coupled is not None:
                spent, share = spent + tau * tau / 2 * trial.coupled, share + self.delta_k
            excess = spent - share / (2 * beta) * trial.moved
        return np.isfinite(excess) & (excess <= 0)

    def measured(
        self, measure: Callable[[bool], Trial], primal_step: float, with_gradient: bool = False
    ) -> Trial:
        """`measure(with_gradient)`, taken again with ∇h(x⁺) if values alone cannot decide."""
        trial = measure(with_gradient)
        if not with_gradient and np.any(
            self.unresolved(trial, primal_step) & np.isnan(trial.curvature)
        ):
            return measure(True)
        return trial

    def shrinking(self, tau: float) -> Iterator[float]:
        """τ, ρτ, ρ²τ, ..., down to 1e-30 of τ."""
        smallest = max(tau * _SMALLEST_SHRINK, 1e-300)
        while tau > smallest:
            yield tau
            tau *= self.rho

    def search(
        self,
        first: float,
        beta: float,
        measure: Callable[[float], Trial],
        refused: int = 0,
        excusable: float = 0.0,
        test: Callable[[Trial, float], Any] | None = None,
    ) -> Accepted:
        """The first τ from `first` down whose `measure(τ)` passes, after the `refused` longest.

        A gap up to `excusable` may be rounding inside h, and does not show a faulty closure.
        `test(trial, τ)` is `passes` by default.
        """
        rejected, test = None, test or functools.partial(self.passes, beta=beta)
        for backtracks, tau in enumerate(self.shrinking(first)):
            if backtracks < refused:
                if backtracks == refused - 1 and tau * self.rho < first * _SUSPICIOUS_SHRINK:
                    rejected = measure(tau)
                continue
            trial = measure(tau)
            if test(trial, tau) and not trial.vetoes:
                failed = rejected is not None and not rejected.gap <= excusable
                shrunk = failed and tau < first * _SUSPICIOUS_SHRINK
                if shrunk and self.passed_only_by_rounding(trial, rejected, self.rho, beta * tau):
                    break
                return Accepted(tau, trial, backtracks)
            rejected = trial
        raise no_step_found()

    def passed_only_by_rounding(
        self, trial: Trial, rejected: Any, shrinking: float, primal_step: float
    ) -> bool:
        """Whether trials failed until rounding hid the gap, though ∇h shows no curvature."""
        if not self.unresolved(trial, primal_step) or rejected.gap <= rejected.noise:
            return False
        return not rejected.gap * shrinking**2 <= 16 * trial.curvature


def no_step_found() -> LinesearchError:
    return LinesearchError(
        "The linesearch found no step, however short. Likely causes: the closure is not the "
        "same function on every call within a step (draw the batch outside it, and update "
        "a carried state such as an RNN's after the step); its gradient "
        "is not that of the loss it returns (clipping, scaling, detach); the loss is not "
        "smooth (move such terms into a prox); the loss is not finite next to the current "
        "point (start further inside its domain); or it has no minimiser (add a penalty)."
    )
