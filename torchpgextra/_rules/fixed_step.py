"""Classical PG-EXTRA: Algorithm 3 with βτ = σ, τ = 1/σ and no linesearch."""

import math
from typing import NamedTuple

import torch

from .._engine.options import RuleOptions
from .._engine.stats import START_WIDTH, StartStats
from .._engine.step_rule import StepReport, StepRule
from .._linesearch.backtracking import Steps
from .._tensors.blocks import blocks, products, total
from ..errors import DivergenceError, NonFiniteError

# A convergent run's steps stay within a modest factor of its first ones.
_BLOW_UP = 1e8


class NonFiniteOrDivergenceError(NonFiniteError, DivergenceError):
    """Without a linesearch, a bad batch cannot be told from a step that was too long."""


class FixedStepRecord(NamedTuple):
    started: bool = False
    first_scale: float = 0.0


class FixedStep(StepRule):
    """`local_start` takes u⁰ = −τ(I − W)x, so that the first step ignores the neighbours."""

    step_is_measured = False

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return options.fixed_step is not None

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return START_WIDTH + 1

    def fresh(self) -> FixedStepRecord:
        return FixedStepRecord()

    def advance(self, record: FixedStepRecord) -> tuple[FixedStepRecord, StepReport]:
        work, step = self._work, self._options.fixed_step
        assert step is not None
        tau = 1 / step
        work.begin(gossip=True)
        local = work.start_stats(self._not_finite if record.started else None)
        shift = -2 * tau if self._options.local_start and not record.started else 0.0
        work.descend(step, 2 * tau + shift)
        work.apply_final_prox(step)
        moved = total(products((trial - x,) * 2) for trial, x in blocks(work.trial, work.x))
        # A neighbour's NaN is that neighbour's to report.
        is_own = StartStats(*local).lap2.isfinite()
        work.require(moved[0].isfinite() | ~is_own, self._not_finite)
        *sums, moved2 = work.sum(torch.cat([local, moved]).sum(1)).tolist()
        start = StartStats(*sums)
        motion = start.motion(step, tau, moved2)
        # Next to the solution the first residual says nothing of the problem's scale.
        first = record.first_scale or max(motion.residual, motion.size)
        if not math.isfinite(moved2) or motion.residual > _BLOW_UP * first:
            raise DivergenceError(f"PGExtra diverged: {self._advice}")
        work.u.add_(work.lap, alpha=tau + shift)
        work.layout.load(work.trial)
        work.accept()
        return FixedStepRecord(True, first), StepReport(Steps(step * step, tau), 0, motion, start)

    @property
    def _advice(self) -> str:
        return (
            f"lr={self._options.fixed_step:g} is too long for this problem. Lower it and start "
            "again, or use PGExtraLS, which finds the step by itself."
        )

    def _not_finite(self, who: str) -> Exception:
        return NonFiniteOrDivergenceError(
            f"The loss, its gradient or the prox's result is not finite on {who}. Unless the "
            f"data or the prox is at fault, PGExtra diverged: {self._advice}"
        )
