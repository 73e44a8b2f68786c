"""The scalars that a step measures, and that its reductions sum over the agents."""

import math
from typing import Any, NamedTuple

from .stopping import Motion


class StartStats(NamedTuple):
    """Of the point that a step starts from. Floats summed over agents, or arrays by agent."""

    x2: Any  # ‖x‖²
    gradient2: Any  # ‖∇h(x)‖²
    lap2: Any  # ‖𝓛x‖², where 𝓛 = (I − W)/2 is the graph's Laplacian
    u2: Any
    loss: Any  # h(x)
    magnitude: Any  # |h(x)|
    jump2: Any  # the squared change of h at x since the last step: 0 if the closure is the same

    def motion(self, step: float, tau: float, moved2: float) -> Motion:
        return Motion(
            step=step,
            residual=math.sqrt(moved2 + (step * tau) ** 2 * self.lap2),
            moved=math.sqrt(moved2),
            size=math.sqrt(self.x2),
            push=step * math.sqrt(self.gradient2),
            disagreement=2 * math.sqrt(self.lap2),
        )


class TrialStats(NamedTuple):
    """Of a trial point x⁺ = x + Δ, in the same form."""

    moved2: Any  # ‖Δ‖²
    slope: Any  # ⟨∇h(x), Δ⟩
    curvature: Any  # ⟨∇h(x⁺) − ∇h(x), Δ⟩; NaN without ∇h(x⁺)
    gradient_change2: Any  # ‖∇h(x⁺) − ∇h(x)‖², likewise
    coupled: Any  # ⟨Δ, 𝓛Δ⟩, where the trial was gossiped
    rise: Any  # h(x⁺) − h(x); not finite outside h's domain
    eps: Any  # the relative rounding error of h; a sum over agents, like the rest

    @property
    def gap(self) -> Any:
        return self.rise - self.slope


START_WIDTH, TRIAL_WIDTH = len(StartStats._fields), len(TrialStats._fields)
