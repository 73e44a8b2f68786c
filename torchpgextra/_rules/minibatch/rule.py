"""The rule for a closure that keeps changing: a preconditioned local step inside `Tracker`.

With c = ∇h + u, its running mean m, a preconditioner P and a step σ, which is found by probing,

    x⁺ = prox(x − Lx − lr·σ·P·(b·m⁺ + (1 − b)·c)),    m⁺ = b·m + (1 − b)·c,

where Lx is zero between exchanges. It is a heuristic; docs/method.md says what is known.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engine.gradient_checks import not_repeatable
from ..._engine.options import GroupOptions, RuleOptions
from ..._engine.stats import START_WIDTH, StartStats
from ..._engine.step_rule import StepReport, StepRule
from ..._engine.workspace import Workspace
from ..._linesearch.backtracking import Steps, no_step_found
from ..stand_in import StandIn
from ..tracking import Tracker, locality
from .divergence import LossLevel, warn_of_divergence
from .edits import Edits
from .first_steps import FirstSteps
from .gradient_norm import GradientNorm
from .local_step import MOST_HALVINGS, LocalStep
from .step_size import POOLED, StepSize

CALM = 20  # steps in which the closure must stay the same to count as fixed
_CHECK_EVERY = 16  # steps, while it keeps changing
# With many local steps. Outer momentum lengthens the moves, so they aim at less curvature.
_OUTER_MOMENTUM, _CAUTION = 0.6, 0.25
_LEAST_WEIGHT = 0.01  # a site with no rows must still move, or its prox would be rounded away
# A model this small has h checked at every x⁺. A larger one, once it has left h's domain.
_SMALL = 1 << 12
_MORE_SCALARS = 10


class MiniBatchRecord(NamedTuple):
    steps: int = 0
    calm: int = 0  # steps for which no local agent's closure has changed
    closure_is_fixed: bool = False  # on every rank, at the last exchange
    has_options: bool = False  # whether any rank had one that Algorithm 3 does not know
    has_left_domain: bool = False
    is_diverging: bool = False
    first_steps: FirstSteps = FirstSteps()


class _Scalars(NamedTuple):
    """Each local agent's own numbers. The names are those of a saved state."""

    step_size: StepSize
    gradient_norm: GradientNorm
    loss_level: LossLevel
    edits: Edits


_KINDS = StepSize, GradientNorm, LossLevel, Edits


class MiniBatch(StepRule):
    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        self._local = LocalStep(work)
        self._tracker = Tracker(work, options, self._local.momentum)
        self._stand_in = StandIn(work, self._tracker.mean)
        self._tables = [
            torch.zeros(work.layout.rows, len(kind._fields), dtype=torch.float64, device="cpu")
            for kind in _KINDS
        ]
        self._local_steps = options.local_steps if work.transport.size > 1 else 1

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return False  # `Automatic` decides from step to step

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return START_WIDTH + POOLED + _MORE_SCALARS

    def fresh(self) -> MiniBatchRecord:
        return MiniBatchRecord()

    def taking_over(self, record: MiniBatchRecord, has_changed: bool) -> MiniBatchRecord:
        calm = 0 if has_changed else CALM - 2
        return MiniBatchRecord(record.steps, calm, first_steps=record.first_steps)

    def after_exact_step(self, record: MiniBatchRecord, start: StartStats) -> MiniBatchRecord:
        """Follow a step of Algorithm 3, during which the momentum's buffer is free."""
        first_steps = record.first_steps.after(self._work, start, self._local.momentum)
        return record._replace(first_steps=first_steps)

    def portable(self) -> dict[str, Tensor]:
        tables = dict(zip(_Scalars._fields, self._tables, strict=True))
        return self._tracker.memory() | self._local.portable() | tables

    def memory(self, record: MiniBatchRecord) -> dict[str, tuple[Tensor, bool]]:
        return {
            name: (own, True) for name, own in (self.portable() | self._local.private()).items()
        }

    # The scalars' formulas divide by zero in branches that `np.where` then drops.
    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def advance(self, record: MiniBatchRecord) -> tuple[MiniBatchRecord, StepReport | None]:
        work = self._work
        work.release_trial_gradient()
        if record.first_steps.holds_origin:
            self._local.momentum.zero_()
        record = record._replace(first_steps=FirstSteps(2))
        if work.is_relaying:
            return self._relay(record)
        self._stand_in.end()
        work.begin(gossip=work.exchanges_now)
        if not record.steps:
            work.check_repeatable(not_repeatable)
        start = StartStats(*work.start_stats().cpu().numpy())
        calm = record.calm
        if work.is_current:
            calm = 0 if start.jump2.any() else min(calm + 1, CALM)
        scalars, is_kept, backtracks = self._propose(self._read(), start)
        is_guarded = (
            record.has_left_domain or bool(backtracks.any()) or work.layout.entries <= _SMALL
        )
        # The next step's loss at this point will show whether the closure has changed.
        evaluates = is_guarded or calm > 0 or record.steps % _CHECK_EVERY == 0
        if evaluates:
            backtracks = backtracks + self._local.evaluate_inside_domain()
        if has_left := bool(backtracks.any()):
            scalars = scalars._replace(step_size=scalars.step_size.after_leaving(backtracks > 0))
        scalars = self._noting_the_end(scalars, has_left)
        has_left |= record.has_left_domain
        record = record._replace(steps=record.steps + 1, calm=calm, has_left_domain=has_left)
        report = None
        if work.exchanges_now:
            record, scalars, report = self._exchange(record, scalars, start, backtracks)
        else:
            if (is_stuck := backtracks >= MOST_HALVINGS).any():
                work.require(
                    torch.from_numpy(~is_stuck).to(work.x.device), lambda _: no_step_found()
                )
            work.raise_own_fault()
            work.is_writing = True
        self._local.commit(is_kept)
        self._tracker.observe(work.gradient)
        self._write(scalars)
        work.accept_parameters(evaluates)
        return record, report

    def _relay(self, record: MiniBatchRecord) -> tuple[MiniBatchRecord, StepReport | None]:
        """A step for a rank that has run out of batches, at the others' length."""
        work, scalars, report = self._work, self._read(), None
        following = partial(self._stand_in.following, own_lr=self._factor)
        work.groups = [group._replace(lr=following(group.lr)) for group in work.groups]
        self._stand_in.begin()
        start, ones = StartStats(*work.start_stats().cpu().numpy()), np.ones(work.layout.rows)
        length = scalars.step_size.length(self._local_steps) * self._small_site_factor
        self._local.find_direction(clipping=ones, weight=0 * ones)
        self._local.descend(length)
        scalars = scalars._replace(edits=self._mix(scalars.edits))
        self._local.load(length, scalars.gradient_norm.recent)
        scalars = self._noting_the_end(scalars, was_halved=False)
        record = record._replace(calm=0)
        if work.exchanges_now:
            record, scalars, report = self._exchange(record, scalars, start, 0 * ones)
        else:
            work.raise_own_fault()
        self._local.commit(is_kept=ones)
        self._tracker.observe(work.gradient)
        self._write(scalars)
        work.accept_parameters(were_evaluated=False)
        return record, report

    def _propose(self, old: _Scalars, start: StartStats) -> tuple[_Scalars, np.ndarray, np.ndarray]:
        """Move the parameters to x⁺, and change no state.

        Also returns whose c should be remembered, and whose probe left h's domain.
        """
        work, local, is_outside = self._work, self._local, np.zeros_like(start.loss)
        norm, has_gradient = np.sqrt(start.gradient2), start.gradient2 > 0
        norms, clipping, weight = old.gradient_norm.after(norm, has_dual=start.u2 > 0)
        scale = self._scale(start)
        size = old.step_size.started(scale, work.layout.entries, has_gradient)
        length = size.length(self._local_steps)
        local.find_direction(clipping, weight)
        is_early = norms.seen * self._local_steps <= 128
        every = np.where(norms.seen <= 4, 1, np.where(is_early, 4, 8))
        if (probes := has_gradient & (clipping == 1) & (norms.seen % every == 0)).any():
            probe = local.probe(start.loss, length)
            size, safety = size.after_probe(probe, length, self._rounding(start), probes)
            length, is_outside = length * safety, 1.0 * (probes & ~np.isfinite(probe.end))
        length = length * self._small_site_factor
        local.descend(length)
        edits = self._mix(old.edits)
        local.load(length, norms.recent)
        target = 1 - _CAUTION * locality(self._local_steps)
        taken = size.length(self._local_steps) * min(self._factor, 1.0)
        size = size.steered(taken, scale, target, has_gradient)
        level = old.loss_level.after(start.loss, has_gradient)
        return _Scalars(size, norms, level, edits), weight > 0, is_outside

    def _mix(self, edits: Edits) -> Edits:
        """At an exchange, mix the trial point. Returns `edits`, brought up to date."""
        work, outer_momentum = self._work, None
        if self._local_steps > 1:
            edits = edits.at_start(work.x)
            outer_momentum = _OUTER_MOMENTUM * locality(self._local_steps) * (1 - edits.is_edited)
        if work.exchanges_now:
            self._tracker.mix_(work.trial, outer_momentum)
        return edits

    def _noting_the_end(self, scalars: _Scalars, was_halved: bool) -> _Scalars:
        work = self._work
        if self._local_steps == 1:
            return scalars
        if was_halved or self._local.has_prox:
            work.layout.gather(work.layout.params, work.trial)
        return scalars._replace(edits=scalars.edits.at_end(work.trial, work.exchanges_now))

    def _exchange(
        self, record: MiniBatchRecord, scalars: _Scalars, local: StartStats, backtracks: np.ndarray
    ) -> tuple[MiniBatchRecord, _Scalars, StepReport]:
        """Sum the scalars, gossip the mean gradient, and write the dual."""
        work, options, agents = self._work, self._options, self._work.transport.size
        size, norms, levels, _ = scalars
        pooled = np.vstack(
            [
                size.pooled(),
                np.where(local.u2 < norms.recent**2, local.u2 / norms.recent**2, local.u2 > 0),
                levels.level,
                levels.limit,
                backtracks,
                backtracks >= MOST_HALVINGS,
            ]
        )
        own = np.vstack([*local, pooled * (not work.is_relaying)]).sum(1)
        extra = [
            work.is_relaying,
            options.local_steps,
            # Weight decay has no objective that an exact rule could minimise.
            record.calm < CALM or any(group.weight_decay for group in work.groups),
            options.saves_traffic or any(group != GroupOptions() for group in work.groups),
            self._factor * (not work.is_relaying),
        ]
        sums = work.sum(torch.from_numpy(own), [work.layout.rows * value for value in extra])
        start, others = StartStats(*sums[:START_WIDTH].tolist()), sums[-_MORE_SCALARS:].tolist()
        drift, level, limit, all_backtracks, stuck = others[: -len(extra)]
        absent, local_steps, changing, with_options, factors = others[-len(extra) :]
        if stuck:
            raise no_step_found()
        self._tracker.exchange()
        present = max(agents - absent, 1)
        self._stand_in.others_lr = factors / present
        if level > limit and not record.is_diverging:
            warn_of_divergence(level / present, limit / present)

        work.is_writing = True
        self._tracker.commit(local_steps / agents)
        size = size.adopted(sums[START_WIDTH:-_MORE_SCALARS], drift / present)
        record = record._replace(
            # Batches with no gradient at all say nothing of the next ones.
            closure_is_fixed=not changing and start.gradient2 > 0,
            has_options=with_options > 0,
            is_diverging=record.is_diverging or level > limit,
        )
        length = size.length(local_steps / agents if agents > 1 else 1)
        steps = Steps(1.0, float(length[0]) * factors / present)
        disagreement = 2 * math.sqrt(start.lap2 / start.x2) if start.x2 else 0.0
        report = StepReport(steps, int(all_backtracks), None, start, consensus_error=disagreement)
        return record, scalars._replace(step_size=size), report

    @property
    def _factor(self) -> float:
        return max(group.lr for group in self._work.groups)

    @property
    def _small_site_factor(self) -> np.ndarray:
        """A factor on local steps. A small site's loss is too flat to stop it from running off."""
        weights = np.clip(self._work.objective.weights or 1.0, _LEAST_WEIGHT, 1.0)
        return weights ** (locality(self._local_steps) / 2)

    def _scale(self, start: StartStats) -> np.ndarray:
        """The size of an entry of x. At zero, of a move that would undo the whole loss."""
        guess = np.where(start.magnitude > 0, start.magnitude / np.sqrt(start.gradient2), 1.0)
        norm = np.where(start.x2 > 0, np.sqrt(start.x2), np.nan_to_num(guess, posinf=1.0))
        return norm / math.sqrt(max(self._work.layout.entries, 1))

    def _rounding(self, start: StartStats) -> np.ndarray:
        """What the rounding of h and of x may put into a second difference of h.

        Under autocast it must be a typical error and not a bound, or no curvature would show.
        """
        layout = self._work.layout
        of_loss = self._work.objective.eps + 2 * layout.eps + 16 * torch.finfo(layout.dtype).eps
        of_x = 4 * layout.eps * np.sqrt(start.x2 * start.gradient2 / max(layout.entries, 1))
        return of_loss * start.magnitude + of_x

    def _read(self) -> _Scalars:
        size, norms, levels, edits = (table.numpy().T.copy() for table in self._tables)
        return _Scalars(StepSize(*size), GradientNorm(*norms), LossLevel(*levels), Edits(*edits))

    def _write(self, scalars: _Scalars) -> None:
        for table, fields in zip(self._tables, scalars, strict=True):
            table.numpy().T[:] = fields
