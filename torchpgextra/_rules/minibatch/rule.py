"""The iteration for a closure that keeps changing: PG-EXTRA with momentum on the local gradient.

With m the running mean of ∇h, a step σ from `StepSize`, and τ tied to it by στ‖𝓛‖ = 0.65,

    x⁺ = prox(x − σ·((1 − b²)·∇h(x) + b²·m + u + 2τ·𝓛x)),    u⁺ = u + τ·𝓛x.

It takes over from Algorithm 3 when the loss at the point where a step ended keeps differing from
the next step's, and hands back when that stops. So a fixed function still converges exactly.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.options import RuleOptions
from ..._engine.stats import START_WIDTH, StartStats, TrialStats
from ..._engine.step_rule import StepReport, StepRule
from ..._engine.workspace import Workspace
from ..._linesearch.backtracking import Steps, no_step_found
from ..._tensors.blocks import blocks, products, total
from ..algorithm3.rule import Algorithm3, Algorithm3Record
from .step_size import Sample, StepSize, is_safe

_MOMENTUM = 0.85
_MIXING = 0.65
_GAP_ROUNDINGS = 8.0
# Two changes within so many steps start the rule, and so many steps without one end it.
_CALM = 20


class MiniBatchRecord(NamedTuple):
    plain: Algorithm3Record = Algorithm3Record()
    calm: int = _CALM  # steps since the closure last changed
    size: StepSize = StepSize()  # its step is zero while Algorithm 3 runs


class MiniBatch(StepRule):
    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        self._plain = Algorithm3(work, options)
        self.step_is_measured = self._plain.step_is_measured
        self._momentum = work.layout.allocate()

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return options.finds_beta and not options.full_batch

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return Algorithm3.most_scalars(options)

    def fresh(self) -> MiniBatchRecord:
        return MiniBatchRecord()

    def restarted(self, record: MiniBatchRecord) -> MiniBatchRecord:
        return record._replace(plain=self._plain.restarted(record.plain))

    def memory(self, record: MiniBatchRecord) -> dict[str, tuple[Tensor, bool]]:
        momentum = self._momentum, record.size.samples > 0
        return self._plain.memory(record.plain) | {"momentum": momentum}

    def advance(self, record: MiniBatchRecord) -> tuple[MiniBatchRecord, StepReport]:
        plain, calm, size = record
        if size.step:
            size, report = self._advance(size)
        else:
            plain, report = self._plain.advance(plain)
        changed = report.start.jump2 > 0
        if changed and calm < _CALM and not size.step:
            plain, size = self._plain.restarted(plain), StepSize(report.steps.primal)
        calm = 0 if changed else min(calm + 1, _CALM)
        if calm == _CALM and size.step:
            plain, size = self._plain.resumed_at(plain, size.step), StepSize()
        return MiniBatchRecord(plain, calm, size), report

    def _advance(self, size: StepSize) -> tuple[StepSize, StepReport]:
        work, options = self._work, self._options
        work.release_trial_gradient()
        work.begin(gossip=True)
        momentum = self._momentum if size.samples else work.gradient
        left_domain = False
        for backtracks, step in enumerate(options.linesearch.shrinking(size.step)):
            tau = _MIXING / (step * options.coupling) if options.coupling else step
            sums = work.sum(self._try(step, tau, momentum).sum(1)).tolist()
            start, stats = StartStats(*sums[:START_WIDTH]), TrialStats(*sums[START_WIDTH + 1 :])
            motion = start.motion(step, tau, stats.moved2)
            curvature = self._curvature(start, stats)
            if left_domain and motion.lost_in_rounding(work.layout.eps):
                break
            left_domain = math.isinf(curvature)
            if is_safe(step, curvature):
                noise = sums[START_WIDTH] / work.transport.size
                sample = Sample(start.loss, curvature, math.sqrt(start.jump2), noise)
                self._accept(tau, momentum)
                report = StepReport(Steps(step / tau, tau), backtracks, motion, start)
                return size.after(step, sample), report
        raise no_step_found()

    def _try(self, step: float, tau: float, momentum: Tensor) -> Tensor:
        """The local `StartStats`, noise and `TrialStats`.

        A large model's step is bound by memory, so one sweep does all that it can.
        """
        work = self._work

        def descend(*block: Tensor) -> Tensor:
            trial, x, gradient, lap, u, m = block
            ahead = torch.lerp(gradient, m, _MOMENTUM**2, out=trial)
            ahead.add_(u).add_(lap, alpha=2 * tau)
            squares = ((vector, vector) for vector in (x, gradient, lap, u, m, ahead))
            found = products(*squares, (gradient, m), (gradient, ahead))
            torch.add(x, ahead, alpha=-step, out=trial)
            return found

        vectors = work.trial, work.x, work.gradient, work.lap, work.u, momentum
        found = total(descend(*block) for block in blocks(*vectors))
        _, gradient2, _, _, momentum2, ahead2, overlap, slope = found
        start = work.start_stats(norms=found[:4])
        noise = (gradient2 - 2 * overlap + momentum2).clamp_(min=0)
        work.apply_prox(step)
        work.evaluate_trial(differentiate=False)
        if all(prox is None for prox in work.layout.proxes):
            stats = work.trial_stats_from(torch.stack([step * step * ahead2, -step * slope]))
        else:
            stats = work.trial_stats()
        return torch.cat([start, noise.unsqueeze(0), stats])

    def _curvature(self, start: StartStats, stats: TrialStats) -> float:
        if not math.isfinite(stats.gap + stats.moved2):
            return math.inf
        rounding = _GAP_ROUNDINGS * stats.eps / self._work.transport.size * start.magnitude
        # The parameters' rounding can swallow a short move, but no more than all of it.
        swallowed = self._work.layout.eps * math.sqrt(start.x2 * start.gradient2)
        bend = max(abs(stats.gap) - rounding - min(swallowed, abs(stats.slope)), 0.0)
        return 2 * bend / stats.moved2 if stats.moved2 else 0.0

    def _accept(self, tau: float, momentum: Tensor) -> None:
        work = self._work
        for out, m, gradient, u, lap in blocks(
            self._momentum, momentum, work.gradient, work.u, work.lap
        ):
            torch.lerp(gradient, m, _MOMENTUM, out=out)
            u.add_(lap, alpha=tau)
        work.accept()
