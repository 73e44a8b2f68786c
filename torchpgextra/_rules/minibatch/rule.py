"""The rule for a closure that keeps changing: a preconditioned local step inside `Tracker`.

With c = ∇h + u, its running mean m, a preconditioner P and a step σ, which is found by probing,

    x⁺ = prox(x − Lx − lr·σ·P·(b·m⁺ + (1 − b)·c)),    m⁺ = b·m + (1 − b)·c,

where Lx is zero between exchanges. It is a heuristic; docs/method.md says what is known.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engine.gradient_checks import not_repeatable
from ..._engine.options import GroupOptions, RuleOptions
from ..._engine.stats import START_WIDTH, StartStats
from ..._engine.step_rule import StepReport, StepRule
from ..._engine.workspace import Workspace
from ..._linesearch.backtracking import Steps
from ..._tensors.blocks import blocks, products, total
from ..tracking import Tracker
from .preconditioner import Preconditioner
from .step_size import POOLED, StepSize

CALM = 20  # steps in which the closure must stay the same to count as fixed
_CHECK_EVERY = 16  # steps, while it keeps changing
_OUTER_MOMENTUM = 0.7
_MOST_PUSH = 10.0  # a subgradient's norm, over that of the gradient
_SHORTEST_STEP = 1e-30  # a user's prox need not accept zero


class MiniBatchRecord(NamedTuple):
    steps: int = 0
    calm: int = 0  # steps for which no local agent's closure has changed
    closure_is_fixed: bool = False  # on every rank, at the last exchange
    has_options: bool = False  # whether any rank had one that Algorithm 3 does not know


class MiniBatch(StepRule):
    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        self._momentum = work.layout.allocate()
        self._tracker = Tracker(work, options, self._momentum)
        self._preconditioner = Preconditioner(work.layout)
        shape = work.layout.rows, len(StepSize._fields)
        self._sizes = torch.zeros(shape, dtype=torch.float64, device="cpu")

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return False  # `Automatic` decides from step to step

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return START_WIDTH + POOLED + 5

    def fresh(self) -> MiniBatchRecord:
        return MiniBatchRecord()

    def taking_over(self, record: MiniBatchRecord, has_changed: bool) -> MiniBatchRecord:
        return MiniBatchRecord(record.steps, calm=0 if has_changed else CALM - 2)

    def portable(self) -> dict[str, Tensor]:
        return self._tracker.memory() | {
            "momentum": self._momentum,
            "second_moments": self._preconditioner.moments,
            "step_size": self._sizes,
        }

    def advance(self, record: MiniBatchRecord) -> tuple[MiniBatchRecord, StepReport | None]:
        work = self._work
        work.release_trial_gradient()
        if work.is_relaying:
            return self._relay(record)
        work.begin(gossip=work.exchanges_now)
        if not record.steps:
            work.check_repeatable(not_repeatable)
        start = StartStats(*work.start_stats().cpu().numpy())
        calm = record.calm
        if work.is_current:
            calm = 0 if start.jump2.any() else min(calm + 1, CALM)
        size = self._propose(StepSize(*self._sizes.numpy().T.copy()), start)
        # The next step's loss at this point will show whether the closure has changed.
        evaluates = calm > 0 or record.steps % _CHECK_EVERY == 0
        if evaluates:
            work.evaluate_trial(differentiate=False)
        record, report = record._replace(steps=record.steps + 1, calm=calm), None
        if work.exchanges_now:
            record, size, report = self._exchange(record, size, start)
        else:
            work.raise_own_fault()
            work.is_writing = True
        self._commit(size)
        work.accept_parameters(evaluates)
        return record, report

    def _relay(self, record: MiniBatchRecord) -> tuple[MiniBatchRecord, StepReport]:
        """An exchange for a rank that has no batch. It follows its neighbours."""
        work = self._work
        work.begin_without_batch(gossip=True)
        start = StartStats(*work.start_stats().cpu().numpy())
        self._tracker.mix_(work.trial.copy_(work.x))
        work.apply_prox(_SHORTEST_STEP)
        size = StepSize(*self._sizes.numpy().T.copy())
        record, size, report = self._exchange(record._replace(calm=0), size, start)
        self._sizes.copy_(torch.from_numpy(np.stack(size, 1)))
        work.accept_parameters(were_evaluated=False)
        return record, report

    def _propose(self, size: StepSize, start: StartStats) -> StepSize:
        """Move the parameters to x⁺, and leave c in `work.gradient`. No state is changed."""
        work = self._work
        size, clipping = size.after_gradient(np.sqrt(start.gradient2))
        torch.addcmul(work.u, work.gradient, self._column(clipping), out=work.gradient)
        prox_steps = self._preconditioner.direction(
            work.gradient, self._momentum, work.groups, size.count, out=work.trial
        )
        length = size.length
        if size.probes.any():
            size = self._probed(size, prox_steps * length, start, is_usual=clipping == 1)
        self._move(length, prox_steps, size)
        return size.steered(max(group.lr for group in work.groups))

    def _probed(
        self, size: StepSize, prox_steps: np.ndarray, start: StartStats, is_usual: np.ndarray
    ) -> StepSize:
        """Measure h's curvature along the whole move, from its values at both ends and halfway.

        Values alone are used, since the closure may have clipped its gradient.
        """
        work, layout = self._work, self._work.layout
        points = list(zip(layout.params, layout.parts(work.x), strict=True))

        def to_end() -> None:
            for (param, x), direction in zip(points, layout.columns(work.trial), strict=True):
                param.copy_(direction.mul(self._column(-size.length)).view_as(x).add_(x))
            layout.prox_(None, np.maximum(prox_steps, _SHORTEST_STEP))

        def to_middle() -> None:
            for param, x in points:
                param.lerp_(x.to(param.dtype), 0.5)

        end, middle = (work.probe(move).cpu().numpy() for move in (to_end, to_middle))
        slope = total(products(pair) for pair in blocks(work.gradient, work.trial))[0]
        losses = start.loss, middle, end
        return size.after_probe(losses, slope.cpu().numpy(), work.objective.eps, is_usual)

    def _move(self, length: np.ndarray, prox_steps: np.ndarray, size: StepSize) -> None:
        """Turn the direction in `work.trial` into x⁺, and load it."""
        work, layout = self._work, self._work.layout
        lengths = self._column(length)
        for out, x, group in zip(
            layout.columns(work.trial), layout.columns(work.x), work.groups, strict=True
        ):
            if group.weight_decay:
                out.add_(x, alpha=group.weight_decay)
            torch.addcmul(x, out, lengths, value=-group.lr, out=out)
        if work.exchanges_now:
            has_outer = self._options.local_steps > 1 and work.transport.size > 1
            self._tracker.mix_(work.trial, _OUTER_MOMENTUM * has_outer)
        work.load_trial()
        if any(prox is not None for prox in layout.proxes):
            steps = prox_steps * np.outer([group.lr for group in work.groups], length)
            self._apply_proxes(np.maximum(steps, _SHORTEST_STEP), size)

    def _apply_proxes(self, steps: np.ndarray, size: StepSize) -> None:
        """Also add each prox's subgradient to c, which is then zero at the solution."""
        work, layout = self._work, self._work.layout
        work.apply_final_prox(steps)
        for index, (param, prox) in enumerate(zip(layout.params, layout.proxes, strict=True)):
            if prox is not None:
                corrected, after = (layout.columns(v)[index] for v in (work.gradient, work.trial))
                pushed = param.reshape(layout.rows, -1).double() - after
                # A constraint's push over a very short step would swamp everything else.
                limit = corrected.norm(dim=1) + self._column(size.gradient_norm)[:, 0]
                gain = torch.minimum(
                    torch.from_numpy(1 / steps[index]).to(pushed),
                    _MOST_PUSH * limit / pushed.norm(dim=1),
                )
                corrected.add_(pushed.mul_(gain.nan_to_num_(0).unsqueeze(1)))
        work.load_trial()

    def _exchange(
        self, record: MiniBatchRecord, size: StepSize, local: StartStats
    ) -> tuple[MiniBatchRecord, StepSize, StepReport]:
        """Sum the scalars, gossip the mean gradient, and write the dual."""
        work, options, agents = self._work, self._options, self._work.transport.size
        pooled = size.pooled() * (not work.is_relaying)
        own = torch.from_numpy(np.concatenate([np.stack(local), pooled]).sum(1))
        extra = [
            work.is_relaying,
            options.local_steps,
            # Weight decay has no objective that an exact rule could minimise.
            record.calm < CALM or any(group.weight_decay for group in work.groups),
            options.saves_traffic or any(group != GroupOptions() for group in work.groups),
            max(group.lr for group in work.groups) * (not work.is_relaying),
        ]
        sums = work.sum(own, [work.layout.rows * value for value in extra])
        start = StartStats(*sums[:START_WIDTH].tolist())
        absent, local_steps, changing, with_options, factors = sums[-len(extra) :].tolist()
        self._tracker.exchange(absent)

        work.is_writing = True
        self._tracker.commit(local_steps / agents)
        size = size.adopted(sums[START_WIDTH : START_WIDTH + POOLED])
        # Batches with no gradient at all say nothing of the next ones.
        is_fixed = not changing and start.gradient2 > 0
        record = record._replace(closure_is_fixed=is_fixed, has_options=with_options > 0)
        steps = Steps(1.0, float(size.length[0]) * factors / max(agents - absent, 1))
        disagreement = 2 * math.sqrt(start.lap2 / start.x2) if start.x2 else 0.0
        return record, size, StepReport(steps, 0, None, start, consensus_error=disagreement)

    def _commit(self, size: StepSize) -> None:
        work, layout = self._work, self._work.layout
        for momentum, corrected, group in zip(
            layout.columns(self._momentum), layout.columns(work.gradient), work.groups, strict=True
        ):
            momentum.lerp_(corrected, 1 - group.momentum)
        self._tracker.observe(work.gradient)
        self._preconditioner.commit()
        self._sizes.copy_(torch.from_numpy(np.stack(size, 1)))

    def _column(self, by_agent: np.ndarray) -> Tensor:
        return torch.from_numpy(by_agent).to(self._work.x).unsqueeze(1)
