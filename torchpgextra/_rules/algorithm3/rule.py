"""Algorithm 3 of the paper: one gossip round, then a linesearch."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._engine.gradient_checks import not_repeatable
from ..._engine.options import RuleOptions
from ..._engine.step_rule import StepReport, StepRule
from ..._engine.workspace import Workspace
from ..._linesearch.auto_beta import BetaEpoch, steps_at
from ..._linesearch.backtracking import Steps, Trial
from .exact_zeros import ZeroCorrection
from .search import MOST_SCALARS, Iteration, Search, SearchResult

_MANY_BACKTRACKS = 3


class Algorithm3Record(NamedTuple):
    steps: Steps = Steps(0.0, 0.0)  # zero before the first step
    epoch: BetaEpoch = BetaEpoch()
    needs_gradient: bool = False  # whether values of h are too coarse for the test
    gossiped: bool = False  # whether the last accepted trial's exchange left 𝓛x
    moved: bool = True
    correction: ZeroCorrection = ZeroCorrection()
    first_loss: float = 0.0  # |h| at the start of the run


class Algorithm3(StepRule):
    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        self.step_is_measured = options.beta is None or not options.coupling
        self._trial_lap = None
        if not options.capped and options.coupling:
            self._trial_lap = work.layout.allocate(), work.layout.allocate()

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return True

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return MOST_SCALARS

    def fresh(self) -> Algorithm3Record:
        return Algorithm3Record()

    def restarted(self, record: Algorithm3Record) -> Algorithm3Record:
        return record._replace(gossiped=False)

    def rejoined(self, record: Algorithm3Record) -> Algorithm3Record:
        return self.resumed_at(record, record.steps.primal) if record.steps.tau else record

    def memory(self, record: Algorithm3Record) -> dict[str, tuple[Tensor, bool]]:
        return {} if self._trial_lap is None else {"lap": (self._work.lap, record.gossiped)}

    def resumed_at(self, record: Algorithm3Record, primal_step: float) -> Algorithm3Record:
        """The record with which to take over from another rule."""
        steps, epoch = self._steps_for(primal_step), BetaEpoch(record.epoch.changes // 2)
        return Algorithm3Record(steps, epoch, first_loss=record.first_loss)

    def advance(self, record: Algorithm3Record) -> tuple[Algorithm3Record, StepReport]:
        work, options = self._work, self._options
        correction = record.correction
        if correction.radius:
            record = self.restarted(record)
        work.begin(
            gossip=not record.gossiped, message=correction.message if correction.radius else None
        )
        if not record.steps.tau and options.beta is None and not work.reuse:
            work.check_repeatable(not_repeatable)
        search = Search(work, options, record.needs_gradient, self._trial_lap, record.first_loss)
        last = record.steps
        if not last.tau:
            last = self._first_steps(search)
        elif self._trial_lap is not None and not record.gossiped:
            search.start_stats()  # a step opens with one gossip round and one reduction
        found = self._iterate(search, last, record.moved)
        if self._trial_lap is not None:
            work.lap, self._trial_lap = self._trial_lap[0], (work.lap, self._trial_lap[1])
        return self._concluded(record, last, found)

    def _iterate(self, search: Search, last: Steps, moved: bool) -> SearchResult:
        """The box of Algorithm 3. `work.lap` holds 𝓛x, and `last` holds β, τ₋ and θ₋."""
        work, beta = self._work, last.beta
        # Dual update: u ← u + τ₋·𝓛x. It is written last, so that a failed step changes nothing.
        dual_update = last.tau
        # First trial: τ = min(√(δ_K / (β‖𝓛‖)), τ₋·√(1 + γθ₋)).
        first = self._first_trial(last, moved)

        def trial_point(tau: float) -> None:
            """x⁺ = prox_βτf(x − βτ·(∇h(x) + u + τ·𝓛x)), with the updated u."""
            work.descend(beta * tau, pull=dual_update + tau)
            work.apply_prox(beta * tau)

        def test(trial: Trial, tau: float) -> Any:
            """τ·(h(x⁺) − h(x) − ⟨∇h(x), x⁺ − x⟩) ≤ δ_L/(2β)·‖x⁺ − x‖². If not, τ ← ρτ."""
            return self._options.linesearch.passes(trial, tau, beta)

        found = search.backtrack(Iteration(beta, first, trial_point, test))
        work.u.add_(work.lap, alpha=dual_update)
        work.accept()
        return found

    def _concluded(
        self, record: Algorithm3Record, last: Steps, found: SearchResult
    ) -> tuple[Algorithm3Record, StepReport]:
        options, start = self._options, found.start
        used = Steps(last.beta, found.tau, found.tau / last.tau)
        motion = start.motion(used.primal, used.tau, found.moved2)
        epoch, steps, correction = record.epoch, used, record.correction._replace(radius=0.0)
        adapts = options.finds_beta and options.coupling
        if adapts and not motion.lost_in_rounding(self._work.layout.eps):
            pulled = (used.primal * used.tau) ** 2 * start.lap2
            epoch, steps = epoch.after(
                used, options.linesearch, options.coupling, found.moved2, pulled
            )
            correction = correction.after(motion)
        after = Algorithm3Record(
            steps,
            epoch,
            found.needs_gradient,
            gossiped=self._trial_lap is not None,
            moved=found.moved2 > 0,
            correction=correction,
            first_loss=record.first_loss or start.magnitude,
        )
        suspicious = found.backtracks >= _MANY_BACKTRACKS
        return after, StepReport(used, found.backtracks, motion, start, suspicious)

    def _first_steps(self, search: Search) -> Steps:
        options = self._options
        start = search.start_stats()
        if options.beta is not None and (options.tau0 or options.coupling):
            cap = options.linesearch.cap(options.beta, options.coupling)
            return Steps(options.beta, options.tau0 or cap)
        steps = self._steps_for(search.calibrated_step(start))
        return steps._replace(tau=min(steps.tau, options.tau0 or steps.tau))

    def _steps_for(self, primal_step: float) -> Steps:
        options = self._options
        if options.beta is None:
            return steps_at(primal_step, primal_step, options.linesearch, options.coupling)
        cap = options.linesearch.cap(options.beta, options.coupling)
        return Steps(options.beta, min(cap, primal_step / options.beta))

    def _first_trial(self, last: Steps, moved: bool) -> float:
        options = self._options
        if options.capped and options.coupling:
            return options.linesearch.first_trial(last, options.coupling)
        # With no cap, a test that cannot fail would let τ grow until it overflows.
        longest = torch.finfo(torch.float32).max ** 0.8 / last.beta
        return min(options.linesearch.first_trial(last, None), longest) if moved else last.tau
