"""The local update for a closure that keeps changing.

With c = ∇h + u, its running mean m, a preconditioner P and a step σ, which is found by probing,

    x⁺ = prox(x − lr·σ·P·(b·m⁺ + (1 − b)·c)),    m⁺ = b·m + (1 − b)·c.

It is a heuristic; docs/method.md says what is known.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._engine.objective import Objective
from ..._engine.options import GroupOptions, locality
from ..._engine.saved import Saved, saved_columns
from ..._engine.stats import StartStats
from ..._linesearch.backtracking import no_step_found
from ..base import Inputs, LocalUpdate, Move, Outcome
from .divergence import LossLevel, warn_of_divergence
from .gradient_norm import GradientNorm
from .move import MOST_HALVINGS, MoveInPlace, column
from .preconditioner import Preconditioner
from .step_size import StepSize

FIXED_AFTER = 20  # steps in which the closure must stay the same to count as fixed
_FIRST_PROBES, _PROBE_EVERY = 4, 8  # steps
_CHECK_EVERY = 2 * _PROBE_EVERY  # while the closure keeps changing
_LEAST_WEIGHT = 0.01  # a site with no rows must still move, or its prox would be rounded away
# A model this small has h checked at every x⁺. A larger one, once it has left h's domain.
_SMALL = 1 << 12
# The scalars' formulas divide by zero in branches that `np.where` then drops.
_quietly = np.errstate(divide="ignore", invalid="ignore", over="ignore")


class WhitenedRecord(NamedTuple):
    steps: int = 0
    unchanged: int = 0  # steps for which no local agent's closure has changed
    closure_is_fixed: bool = False  # for every agent, at the last exchange
    has_options: bool = False  # whether any agent had one that Algorithm 3 does not know
    has_left_domain: bool = False
    is_diverging: bool = False


class _Scalars(NamedTuple):
    """Each local agent's own numbers."""

    step_size: StepSize
    gradient_norm: GradientNorm
    loss_level: LossLevel


_KINDS: tuple[Any, ...] = StepSize, GradientNorm, LossLevel


class Whitened(LocalUpdate):
    """`local_steps` are those taken apart from other agents, and so 1 for a lone agent.

    `agents` is the number whose moves are averaged, which takes out some of the batches' noise.
    """

    momentum: Tensor  # of c, with the proxes' subgradients
    takes_outer_momentum = True
    clipping_remedy = "Remove it: PGExtraLS bounds its own steps, and cuts a wild gradient itself."

    def __init__(
        self, objective: Objective, local_steps: int, saves_traffic: bool, agents: int = 1
    ) -> None:
        self._objective, self._layout = objective, objective.layout
        self._local_steps, self._saves_traffic = local_steps, saves_traffic
        self._locality = locality(local_steps)
        # Between exchanges an agent goes on from its own noisy point, where the others are no help.
        self._averaged = agents ** (1 - self._locality)
        self.momentum = self._layout.allocate()
        self._preconditioner = Preconditioner(self._layout)
        self._tables = [
            torch.zeros(self._layout.rows, len(kind._fields), dtype=torch.float64, device="cpu")
            for kind in _KINDS
        ]

    def fresh(self) -> WhitenedRecord:
        return WhitenedRecord()

    def rate(self, groups: Sequence[GroupOptions]) -> float:
        return max(group.lr for group in groups)

    def saved(self) -> dict[str, Saved]:
        shared = self._layout.shared_part(self.momentum)
        found = {"momentum": Saved(self.momentum, for_newcomer=shared)}
        found |= self._preconditioner.saved()
        for name, kind, table in zip(_Scalars._fields, _KINDS, self._tables, strict=True):
            # A newcomer that gets no second moments must also start their weights afresh.
            found |= saved_columns(name, table, kind._fields, follows_shards=kind is GradientNorm)
        return found | ({"mean_subgradient": Saved(self._subgradient)} if self._has_prox else {})

    @_quietly
    def propose(self, record: WhitenedRecord, inputs: Inputs) -> Move:
        assert inputs.start is not None
        assert inputs.corrected is not None
        start, is_compared = inputs.start.stats, inputs.start.is_compared
        corrected, own_rate = inputs.corrected, self.rate(inputs.groups)
        if not inputs.has_batch:
            groups = [group._replace(lr=inputs.lr(group.lr, own_rate)) for group in inputs.groups]
            shared = self._layout.shared_params  # a stand-in has nothing for the others
            groups[shared:] = [group._replace(lr=0.0) for group in groups[shared:]]
            inputs = inputs._replace(groups=groups)
        move, scalars, is_kept, backtracks = self._move(self._read(), inputs)
        loss, unchanged = None, record.unchanged if inputs.has_batch else 0
        if inputs.has_batch:
            if is_compared:
                unchanged = 0 if start.jump2.any() else min(unchanged + 1, FIXED_AFTER)
            is_guarded = record.has_left_domain or backtracks.any() or self._is_small
            # The next step's loss at this point will show whether the closure has changed.
            is_due = not record.steps or (record.steps + 1) % _CHECK_EVERY == 0
            if is_guarded or unchanged or is_due:
                loss, halvings = move.evaluate_inside_domain()
                backtracks = backtracks + halvings
        scalars = scalars._replace(step_size=scalars.step_size.after_leaving(backtracks > 0))
        record = record._replace(
            steps=record.steps + inputs.has_batch,
            unchanged=unchanged,
            has_left_domain=record.has_left_domain or bool(backtracks.any()),
        )
        if not is_kept.all():
            for vector in (corrected, *move.pushes.values()):
                vector.mul_(column(is_kept, vector))
        own = self._to_average(record, scalars, inputs.groups, start, backtracks)

        def conclude(means: Mapping[str, float] | None) -> Outcome:
            if np.any((means or own)["is_stuck"]):
                raise no_step_found()
            after, new, length = record, scalars, 0.0
            if means is not None:
                after, new, length = self._adopted(record, scalars, means)
            return Outcome(after, partial(self._commit, inputs, move, new), length, loss)

        return Move(own, conclude)

    def _move(
        self, old: _Scalars, inputs: Inputs
    ) -> tuple[MoveInPlace, _Scalars, np.ndarray, np.ndarray]:
        """Move the parameters to x⁺. Also returns whose c counts, and whose probe left h's domain.

        On a stand-in, the step keeps its length and nothing is learnt.
        """
        assert inputs.start is not None
        assert inputs.corrected is not None
        layout, start, corrected = self._layout, inputs.start.stats, inputs.corrected
        has_gradient = (start.gradient2 > 0) & inputs.has_batch
        norms, clipping, weight = old.gradient_norm.after(
            np.sqrt(start.gradient2) * has_gradient, has_dual=(start.u2 > 0) & inputs.has_batch
        )
        scale = self._scale(start)
        size = old.step_size.started(scale, layout.site_entries, has_gradient)
        length, is_outside = size.length(self._local_steps), np.zeros_like(scale)
        if (clipping < 1).any():
            corrected.mul_(column(clipping, corrected))
        with layout.editing() as rows:
            direction = self._preconditioner.direction(
                corrected,
                self.momentum,
                self._subgradient if self._has_prox else None,
                inputs.groups,
                column(weight, corrected),
                out=rows,
            )
        move = MoveInPlace(layout, inputs.start, corrected, inputs.groups, direction)
        is_due = (norms.seen <= _FIRST_PROBES) | (norms.seen % _PROBE_EVERY == 0)
        if (probes := has_gradient & (clipping == 1) & is_due).any():
            probe = move.probe(length)
            size, safety = size.after_probe(probe, length, self._rounding(start), probes)
            length, is_outside = length * safety, 1.0 * (probes & ~np.isfinite(probe.end))
        length = length * self._small_site_factor
        move.descend(length, inputs.mix)
        move.apply_proxes(length, norms.recent)
        level = old.loss_level.after(start.loss, has_gradient)
        to_gain, rate = self._averaged * level.to_gain, self.rate(inputs.groups)
        size = size.steered(self._local_steps, rate, scale, to_gain, has_gradient)
        is_kept = (weight > 0) | (not inputs.has_batch)
        return move, _Scalars(size, norms, level), is_kept, is_outside

    def _to_average(
        self,
        record: WhitenedRecord,
        scalars: _Scalars,
        groups: Sequence[GroupOptions],
        start: StartStats,
        backtracks: np.ndarray,
    ) -> dict[str, Any]:
        size, norms, levels = scalars
        drift = np.where(start.u2 < norms.recent**2, start.u2 / norms.recent**2, start.u2 > 0)
        if 1 < record.steps <= self._local_steps:
            # There is no dual yet, but on unlike data each agent has fitted its own at once.
            drift = np.maximum(drift, levels.share_gained(start.loss))
        return size.to_average() | {
            "drift": drift,
            "level": levels.level,
            "limit": levels.limit,
            "backtracks": backtracks,
            "is_stuck": backtracks >= MOST_HALVINGS,
            # Weight decay has no objective that an exact rule could minimise.
            "changes": record.unchanged < FIXED_AFTER or any(g.weight_decay for g in groups),
            "has_gradient": start.gradient2 > 0,
            "has_options": self._saves_traffic or any(g != GroupOptions() for g in groups),
        }

    @_quietly
    def _adopted(
        self, record: WhitenedRecord, scalars: _Scalars, means: Mapping[str, float]
    ) -> tuple[WhitenedRecord, _Scalars, float]:
        """After an exchange. Also returns the next step's length."""
        is_diverging = means["level"] > means["limit"]
        if is_diverging and not record.is_diverging:
            warn_of_divergence(means["level"], means["limit"])
        record = record._replace(
            # Batches with no gradient at all say nothing of the next ones.
            closure_is_fixed=not means["changes"] and means["has_gradient"] > 0,
            has_options=means["has_options"] > 0,
            is_diverging=record.is_diverging or is_diverging,
        )
        size = scalars.step_size.adopted(means)
        return record, scalars._replace(step_size=size), float(size.length(means["local_steps"])[0])

    def _commit(self, inputs: Inputs, move: MoveInPlace, scalars: _Scalars) -> None:
        assert inputs.corrected is not None
        layout, weights = self._layout, [1 - group.momentum for group in inputs.groups]
        if inputs.mix is not None and self._locality:
            # On unlike data, much of the momentum points where mixing has just taken x back from.
            kept = column(1 - self._locality * scalars.step_size.drift, self.momentum)
            for vector in (self.momentum, self._subgradient) if self._has_prox else [self.momentum]:
                layout.shared_part(vector).mul_(kept)
        for index, pushed in move.pushes.items():
            layout.columns(self._subgradient)[index].lerp_(pushed, weights[index])
        torch._foreach_lerp_(
            layout.columns(self.momentum), layout.columns(inputs.corrected), weights
        )
        move.direction.commit()
        for table, fields in zip(self._tables, scalars, strict=True):
            table.numpy().T[:] = fields

    def _read(self) -> _Scalars:
        size, norms, levels = (table.numpy().T.copy() for table in self._tables)
        return _Scalars(StepSize(*size), GradientNorm(*norms), LossLevel(*levels))

    @cached_property
    def _subgradient(self) -> Tensor:
        """The subgradients' share of the momentum. The direction leaves it out."""
        return self._layout.allocate()

    @property
    def _has_prox(self) -> bool:
        return any(prox is not None for prox in self._layout.proxes)

    @property
    def _is_small(self) -> bool:
        return self._layout.site_entries <= _SMALL

    @property
    def _small_site_factor(self) -> np.ndarray:
        """A factor on local steps. A small site's loss is too flat to stop it from running off."""
        weights = np.clip(self._objective.weights or 1.0, _LEAST_WEIGHT, 1.0)
        return weights ** (self._locality / 2)

    def _scale(self, start: StartStats) -> np.ndarray:
        """The size of an entry of x. At zero, of a move that would undo the whole loss."""
        guess = np.where(start.magnitude > 0, start.magnitude / np.sqrt(start.gradient2), 1.0)
        norm = np.where(start.x2 > 0, np.sqrt(start.x2), np.nan_to_num(guess, posinf=1.0))
        return norm / math.sqrt(max(self._layout.site_entries, 1))

    def _rounding(self, start: StartStats) -> np.ndarray:
        """What the rounding of h and of x may put into a second difference of h.

        Under autocast it must be a typical error and not a bound, or no curvature would show.
        """
        layout = self._layout
        of_loss = self._objective.eps + 2 * layout.eps + 16 * torch.finfo(layout.dtype).eps
        of_x = 4 * layout.eps * np.sqrt(start.x2 * start.gradient2 / max(layout.site_entries, 1))
        return of_loss * start.magnitude + of_x
