"""The accelerated iteration: Anderson's method on a NIDS-style map, inside a safeguard.

The map takes a point z before the prox and a dual u, with a step σ and τ = 1/(σ‖𝓛‖):

    x = prox(z),   u⁺ = u + τ·𝓛(2x − z − σ·(∇h(x) + u)),   z⁺ = x − σ·(∇h(x) + u⁺).

It has the fixed points of Algorithm 3 and costs one gradient and one gossip round, but allows
four times the step, because the neighbours see the gradient's effect at once.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engine.options import RuleOptions
from ..._engine.stats import START_WIDTH, TRIAL_WIDTH, StartStats, TrialStats
from ..._engine.step_rule import StepReport, StepRule
from ..._engine.stopping import Motion
from ..._engine.workspace import Workspace
from ..._linesearch.backtracking import LOSS_ROUNDINGS, Steps
from ..algorithm3.rule import Algorithm3, Algorithm3Record
from .anderson import History
from .safeguard import Measurement, Safeguard

# The dual residual counts more than the primal: it is small, yet the slowest to fall.
_DUAL_WEIGHT = 1.25
_MOST_REJECTIONS = 8
_OWN = 3  # scalars of this rule's own: the residual's two parts, and a projection of Σu
_NOISE = 0.2  # a typical rounding error, in units of eps
_HARMLESS_DRIFT = 1e-13


class AcceleratedRecord(NamedTuple):
    plain: Algorithm3Record = Algorithm3Record()
    safeguard: Safeguard = Safeguard()


class _Candidate(NamedTuple):
    """An evaluation of the map. Its vectors have a primal and a dual half, in the units of x."""

    start: StartStats
    stats: TrialStats
    measurement: Measurement
    dual_step: Tensor  # u⁺ less the present u
    output: Tensor  # the change in the map's output
    residual: Tensor
    change: Tensor  # in the residual
    sums: np.ndarray


class Accelerated(StepRule):
    # Extrapolation magnifies rounding, which in float32 would soon break Σu = 0.
    needs_float64 = True

    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        self._plain = Algorithm3(work, options)  # the unaccelerated iteration
        self.step_is_measured = self._plain.step_is_measured
        self._history = History(options.history, 2 * work.x.numel(), work.layout.device)
        self._residual = torch.zeros_like(self._history.outputs[0])
        self._lap = work.layout.allocate()
        # What float32 parameters round away, at x and at the trial. Short steps add up in it.
        self._remainder, self._trial_remainder = work.layout.allocate(), work.layout.allocate()
        self._is_coarse = work.layout.eps > torch.finfo(torch.float64).eps
        # A fixed direction onto which Σu is projected, to see whether it drifts.
        self._probe = torch.arange(1, work.layout.entries + 1).to(work.u).square_().cos_()

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return options.history > 0

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return START_WIDTH + TRIAL_WIDTH + _OWN + 3 + 2 * options.history

    def fresh(self) -> AcceleratedRecord:
        return AcceleratedRecord()

    def restarted(self, record: AcceleratedRecord) -> AcceleratedRecord:
        plain, guard = record
        if not guard.plain_steps:
            plain = self._plain.resumed_at(plain, guard.step / 2)
        return AcceleratedRecord(self._plain.restarted(plain), guard.restarted())

    def rejoined(self, record: AcceleratedRecord) -> AcceleratedRecord:
        return AcceleratedRecord(self._plain.rejoined(record.plain), record.safeguard.rejoined())

    def memory(self, record: AcceleratedRecord) -> dict[str, tuple[Tensor, bool]]:
        history = self._history
        return self._plain.memory(record.plain) | {
            "remainder": (self._remainder, True),
            "residual": (self._residual, True),
            "past_outputs": (history.outputs, True),
            "past_residuals": (history.residuals, True),
            "normal_equations": (history.normal_equations, True),
        }

    def advance(self, record: AcceleratedRecord) -> tuple[AcceleratedRecord, StepReport]:
        plain, guard = record
        if guard.plain_steps:
            return self._plain_step(plain, guard)
        self._work.begin(gossip=False)
        start = self._work.start_stats()
        for rejections in range(_MOST_REJECTIONS):
            candidate = self._evaluate(guard, start)
            if not candidate.measurement.convex:
                self._work.check_closure_unchanged()
            if guard.accepts(candidate.measurement):
                return self._accept(plain, guard, candidate, rejections)
            guard = guard.after_rejecting(candidate.measurement)
        return self._plain_step(self._plain.resumed_at(plain, guard.step / 2), guard.fallen_back())

    def _plain_step(
        self, plain: Algorithm3Record, guard: Safeguard
    ) -> tuple[AcceleratedRecord, StepReport]:
        plain, report = self._plain.advance(plain)
        guard = guard.after_plain_step(report.steps.primal)
        return AcceleratedRecord(plain, guard), report

    def _evaluate(self, guard: Safeguard, local_start: Tensor) -> _Candidate:
        work, history, step = self._work, self._history, guard.step
        weights = history.weights(guard.entries) if guard.entries > 0 else np.zeros(0)
        back, dual_back = self._halves(history.combination(weights))
        last_output = torch.add(work.x, work.gradient + work.u, alpha=-step).add_(self._remainder)
        z = last_output.sub_(back)
        work.trial.copy_(z)
        work.apply_prox(step, self._trial_remainder if self._is_coarse else None)
        work.evaluate_trial(differentiate=True)

        # With u lowered by dual_back/σ, the primal residual before gossip.
        x = work.trial + self._trial_remainder if self._is_coarse else work.trial
        slack = torch.add(x, work.trial_gradient + work.u, alpha=-step).add_(dual_back).sub_(z)
        work.transport.gossip(x + slack, self._lap, z)
        pull = self._lap.div_(self._options.coupling or 1.0)
        dual_step, primal = pull - dual_back, slack - pull
        residual = torch.cat([primal, pull.mul(_DUAL_WEIGHT)]).view(-1)
        output = torch.cat([primal.sub_(back), dual_step]).view(-1)
        change = residual - self._residual
        shares = [
            torch.cat([local_start, work.trial_stats()]).sum(1),
            torch.stack([slack, pull]).square_().sum((1, 2)),
            work.u.mv(self._probe).sum(0, keepdim=True),
            history.products(max(guard.entries, 0), output, change, residual),
        ]
        sums, common = self._summed(shares, weights)
        if common is not weights:
            dual_step = pull - self._halves(history.combination(common))[1]
            self._halves(output)[1].copy_(dual_step)

        scalars = sums[: START_WIDTH + TRIAL_WIDTH + _OWN].tolist()
        start, stats = StartStats(*scalars[:START_WIDTH]), TrialStats(*scalars[START_WIDTH:-_OWN])
        measurement = self._measured(step, start, stats, *scalars[-_OWN:])
        products = sums[len(scalars) :]
        return _Candidate(start, stats, measurement, dual_step, output, residual, change, products)

    def _halves(self, vector: Tensor) -> tuple[Tensor, ...]:
        return vector.view(2, *self._lap.shape).unbind()

    def _summed(self, shares: list[Tensor], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of `shares`, and the first rank's weights: `weights` itself if they are equal.

        Hosts with different LAPACKs solve for slightly different weights, and Σu would drift.
        """
        work, rank = self._work, self._work.transport.rank
        if rank is None:
            return work.sum(torch.cat(shares)), weights
        offered = torch.from_numpy(weights * (rank == 0)).to(self._lap.device, non_blocking=True)
        sums = work.sum(torch.cat([*shares, offered]))
        sums, common = np.split(sums, [len(sums) - len(weights)])
        return sums, weights if np.array_equal(common, weights) else common

    def _measured(
        self,
        step: float,
        start: StartStats,
        stats: TrialStats,
        slack2: float,
        pull2: float,
        imbalance: float,
    ) -> Measurement:
        eps = stats.eps / self._work.transport.size
        size, push = math.sqrt(start.x2), step * math.sqrt(start.gradient2)
        finite = math.isfinite(stats.rise + stats.moved2 + slack2 + pull2)
        resolved = stats.moved2 > (LOSS_ROUNDINGS * eps * (size + push)) ** 2
        curved = resolved and stats.curvature > 0
        # Convexity puts the gap between zero and the curvature.
        rounding = LOSS_ROUNDINGS * eps * (start.magnitude + start.x2 / step + size * push / step)
        return Measurement(
            residual=math.sqrt(slack2 + _DUAL_WEIGHT**2 * pull2) if finite else math.inf,
            lipschitz=stats.gradient_change2 / stats.curvature if finite and curved else 0.0,
            above_rounding=resolved or pull2 > max(slack2, (4 * eps * (size + push)) ** 2),
            convex=not finite or -rounding <= stats.gap <= stats.curvature + rounding,
            primal2=slack2,
            dual2=pull2,
            imbalance=imbalance,
            harmless=_HARMLESS_DRIFT * ((size + push) / step + math.sqrt(start.u2)),
        )

    def _accept(
        self, plain: Algorithm3Record, guard: Safeguard, candidate: _Candidate, rejections: int
    ) -> tuple[AcceleratedRecord, StepReport]:
        work, options, step = self._work, self._options, guard.step
        start, measurement = candidate.start, candidate.measurement
        motion = Motion(
            step=step,
            residual=measurement.residual,
            moved=math.sqrt(candidate.stats.moved2),
            size=math.sqrt(start.x2),
            push=step * math.sqrt(start.gradient2),
            disagreement=2 * options.coupling * math.sqrt(measurement.dual2),
        )
        # An entry needs a residual before it, and one that differs from it.
        grows = guard.entries >= 0 and candidate.sums[2] > 1e-280
        if grows:
            noise = _NOISE * work.layout.eps * (motion.size + motion.push)
            self._history.append(
                guard.entries, candidate.output, candidate.change, candidate.sums, noise
            )
        self._residual.copy_(candidate.residual)
        work.u.add_(candidate.dual_step, alpha=1 / step)
        work.accept()
        self._remainder, self._trial_remainder = self._trial_remainder, self._remainder
        guard = guard.after_accepting(measurement, grows)
        plain = plain._replace(gossiped=False)
        if guard.plain_steps:
            plain = self._plain.resumed_at(plain, step / 2)
        beta = options.beta or (step * step * options.coupling or 1.0)
        report = StepReport(Steps(beta, step / beta), rejections, motion, start)
        return AcceleratedRecord(plain, guard), report
