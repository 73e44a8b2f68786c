"""The training path: a local update at every step, and an exchange at every K-th.

    c = ∇h + u  →  the update proposes x⁺  →  at an exchange, mix x and move u  →  commit

`PGExtraLS` on mini-batches and `GossipOptimizer` differ only in the update.
"""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engine.given_gradients import GivenGradients
from .._engine.gossip import Received
from .._engine.gradient_checks import not_repeatable
from .._engine.options import RuleOptions, locality
from .._engine.parts import Parts
from .._engine.point import not_finite
from .._engine.saved import Saved
from .._engine.stats import StartStats
from .._engine.step_rule import Proposal, Step, StepReport, StepRule
from .._linesearch.backtracking import Steps
from .._tensors import blocks
from .._updates.base import Inputs, LocalUpdate, Move, Outcome, Start
from .._updates.wrapped import Wrapped
from ..errors import NonFiniteError
from .hand_clipping import ClippingWatch
from .outliers import GradientPeaks, Outliers
from .slow_mixing import SlowMixing
from .stand_in import StandIn
from .tracking import Tracker

# With fewer agents a wrapped Adam's steps are little too short, and on very unlike data longer ones
# can swing a small site out of the fit.
_LEAST_POOLED = 4


class LocalStepsRecord(NamedTuple):
    update: Any  # the update's own
    unsent: int = 0  # exchanges since z was last sent
    outliers: int = 0  # how many a warning has named
    slow_mixing: SlowMixing = SlowMixing()


class LocalSteps(StepRule):
    """Without an `update`, it is the script's own optimiser."""

    def __init__(self, parts: Parts, update: LocalUpdate | None = None) -> None:
        super().__init__(parts)
        if update is None:
            assert isinstance(parts.objective, GivenGradients)
            # Agents that step alone for long would only drift further apart on longer steps.
            agents = parts.transport.size if parts.transport.size >= _LEAST_POOLED else 1
            pooled = agents ** (1 - locality(parts.options.local_steps))
            update = Wrapped(parts.objective, parts.dual.u, pooled)
        self._update, self._tracker = update, Tracker(parts, update)
        self._clipping = ClippingWatch(parts.layout, update.clipping_remedy)
        self._peaks = GradientPeaks(parts)
        self._stand_in: StandIn | None = None
        self._others_rate: float | None = None  # the mean at the last exchange
        self._unchecked: Tensor | None = None  # the sum of the norms that nobody has looked at

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return options.is_wrapped

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return 36

    def fresh(self) -> LocalStepsRecord:
        return LocalStepsRecord(self._update.fresh(), self._tracker.unsent_at_first)

    def rejoined(self, record: LocalStepsRecord) -> LocalStepsRecord:
        return LocalStepsRecord(record.update, record.unsent)

    def saved(self, record: LocalStepsRecord) -> dict[str, Saved]:
        return self._tracker.saved() | self._update.saved() | self._peaks.saved()

    def propose(self, record: LocalStepsRecord, step: Step, is_first: bool = False) -> Proposal:
        """`is_first` asks for a check that the closure is one function throughout the step."""
        parts, point = self._parts, self._parts.point
        is_measured = step.exchanges or self._update.needs_start
        if is_measured:
            point.read()
        sending = (
            parts.gossip.sending_point(point.x) if step.exchanges else contextlib.nullcontext()
        )
        with sending as received:
            self._differentiate(step)
        if is_first and not step.is_idle:
            point.check_repeatable(not_repeatable)
        start = self._measured(received) if is_measured else None
        corrected = point.gradient.add_(parts.dual.u) if step.has_gradient else None
        inputs = Inputs(
            corrected,
            step.groups,
            start,
            norm=None if is_measured or corrected is None else self._screened(corrected),
            mix=partial(self._tracker.mix, received) if received else None,
            has_batch=not step.is_idle,
            followed_rate=self._others_rate if step.is_idle else None,
        )
        self._tracker.edits.look()
        point.has_moved = is_measured  # any other update moves only when it is committed
        is_finite = start is None or np.isfinite([*start.stats[:2], start.stats.loss]).all()
        propose = partial(self._update.propose, record.update, inputs)
        move = parts.reducer.attempt(propose) if is_finite else None
        if received is not None and start is not None:
            return self._exchange(record, step, received, start.stats, move, corrected)
        parts.reducer.raise_own_fault()
        assert move is not None
        outcome = move.conclude(None)

        def commit() -> None:
            norms = inputs.norm if start is None else np.sqrt(start.stats.gradient2)
            if norms is not None:
                self._peaks.observe(norms)
            self._commit(step, outcome, corrected)

        return Proposal(record._replace(update=outcome.record), None, commit)

    def _exchange(
        self,
        record: LocalStepsRecord,
        step: Step,
        received: Received,
        local: StartStats,
        move: Move | None,
        corrected: Tensor | None,
    ) -> Proposal:
        """Average the scalars, and gossip z. With no `move`, the reduction says what failed."""
        parts, rows, agents = self._parts, self._parts.layout.rows, self._parts.transport.size
        parts.gossip.release(received)
        if self._unchecked is not None:
            parts.reducer.check(~self._unchecked.isfinite().flatten(), _was_not_finite)
            self._unchecked = None
        outliers = Outliers(parts, self._peaks, np.sqrt(local.gradient2), step.is_idle)
        own = {
            "present": 1,
            "rate": self._update.rate(step.groups),
            **outliers.to_sum(),
            **(move.scalars if move else {}),
        }
        counted = [
            np.broadcast_to(value, rows).sum() * (not step.is_idle) for value in own.values()
        ]
        sums = parts.reducer.sum(
            start=torch.from_numpy(np.stack(local).sum(1)),
            local_steps=rows * parts.options.local_steps,
            unsent=rows * record.unsent,
            of_those_with_batches=torch.tensor(counted, dtype=torch.float64, device="cpu"),
        )
        assert move is not None
        totals = dict(zip(own, sums["of_those_with_batches"].tolist(), strict=True))
        means = {name: value / max(totals["present"], 1) for name, value in totals.items()}
        means["local_steps"] = sums["local_steps"] / agents
        outcome = move.conclude(means)
        waited = round(sums["unsent"] / agents) + 1
        start = StartStats(*sums["start"].tolist())
        named = outliers.compare(totals, record.outliers)
        mixing = record.slow_mixing.after(start, parts.transport.topology, means["local_steps"])
        write_dual = self._tracker.exchange(means["local_steps"], waited, outliers.shortened)

        def commit() -> None:
            parts.gossip.commit(received)
            if write_dual is not None:
                write_dual()
            outliers.commit()
            self._others_rate = means["rate"]
            self._commit(step, outcome, corrected)

        report = StepReport(
            Steps(1.0, outcome.length * means["rate"]),
            round(totals.get("backtracks", 0)),
            None,
            start,
            consensus_error=2 * math.sqrt(start.lap2 / start.x2) if start.x2 else 0.0,
        )
        after = LocalStepsRecord(outcome.record, 0 if write_dual else waited, named, mixing)
        return Proposal(after, report, commit)

    def _commit(self, step: Step, outcome: Outcome, corrected: Tensor | None) -> None:
        if corrected is not None:
            self._tracker.observe(corrected)  # first, since some optimisers overwrite it
        outcome.commit()
        self._tracker.edits.commit(step.exchanges)
        self._parts.point.accept(outcome.loss)
        if self._parts.transport.size > 1 and not step.is_idle:
            self._clipping.after_step(step.next_exchanges)

    def _differentiate(self, step: Step) -> None:
        parts, point = self._parts, self._parts.point
        if step.has_gradient and not step.is_idle:
            self._stand_in = None
            point.differentiate()
            self._clipping.look()
            return
        point.go_without_batch()
        if step.has_gradient:
            self._stand_in = self._stand_in or StandIn(
                self._tracker.mean, parts.dual.u, parts.layout.shared
            )
            self._stand_in.next_gradient(point.gradient)

    def _measured(self, received: Received | None) -> Start:
        """The step's one wait for the device."""
        parts, point = self._parts, self._parts.point
        stats = point.stats(parts.dual.u, received.lap2() if received else None).cpu()
        point.check_finite(stats)
        evaluate: Callable[[], Tensor] = partial(parts.objective.evaluate, None)
        return Start(point.x, parts.dual.u, StartStats(*stats.numpy()), point.is_current, evaluate)

    def _screened(self, corrected: Tensor) -> Tensor:
        """‖c‖. Where a look would wait, a c that is not finite counts as zero, and fails later."""
        norm = self._parts.layout.norms(corrected)
        if blocks.is_on_host(corrected):
            if not (is_finite := np.isfinite(norm.numpy()).ravel()).all():
                self._parts.reducer.check(torch.from_numpy(~is_finite), not_finite)
            return norm
        self._unchecked = norm if self._unchecked is None else self._unchecked + norm
        corrected.masked_fill_(norm.mul(0).isnan(), 0)
        return norm.nan_to_num(0, 0)


def _was_not_finite(who: str) -> Exception:
    return NonFiniteError(
        f"A gradient was not finite on {who} in a local step since the last exchange, and was "
        "taken as zero. Check the data for NaN and infinity."
    )
