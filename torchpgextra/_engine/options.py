"""The optimiser's arguments, checked, as the step rules read them."""

from dataclasses import dataclass, field

from .._linesearch.backtracking import Linesearch


@dataclass(frozen=True)
class RuleOptions:
    linesearch: Linesearch = field(default_factory=Linesearch)
    by_min: bool = False  # whether agents backtrack alone (Subroutine 5), not on their sum
    beta: float | None = None  # None is automatic
    tau0: float | None = None
    coupling: float = 0.0  # an upper bound on ‖𝓛‖
    capped: bool = True  # whether τ is capped by `coupling`, or the test measures 𝓛 itself
    full_batch: bool = False
    history: int = 0  # the length of the acceleration's history
    fixed_step: float | None = None  # PGExtra's σ
    local_start: bool = False  # whether PGExtra's first step ignores the neighbours

    @property
    def finds_beta(self) -> bool:
        # A new β would lengthen τ, which gamma=0 rules out.
        return self.beta is None and self.linesearch.gamma > 0

    @property
    def may_reset_dual(self) -> bool:
        """False for a run that must give the published iterates."""
        return self.fixed_step is None and (self.history > 0 or self.beta is None)
