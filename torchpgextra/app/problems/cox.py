"""Cox regression with Efron's ties. Each site is a stratum, so no risk set spans two sites."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..common.dataset import Inference, Shard, dense
from ..common.errors import UserError
from .base import Setup
from .information import Information
from .regression import Regression
from .separation import Coefficients, Separation
from .whitening import Whitening


@dataclass(frozen=True)
class RiskSets:
    """An entry for each event of a shard that is in order of falling time.

    The event's term of the loss is `weight`·log(Σ risk up to `last` − `fraction`·Σ risk of its
    tied events), less its own weighted z. With row weights this is R's form of Efron's rule.
    """

    row: np.ndarray
    last: np.ndarray  # the last row that is still at risk
    tie: np.ndarray  # equal for events at one time: the number of the first of them
    fraction: np.ndarray  # 0, 1/d, 2/d, ... for d tied events
    weight: np.ndarray  # the tied events' mean

    @classmethod
    def of(cls, shard: Shard) -> "RiskSets":
        assert shard.time is not None
        row = np.flatnonzero(shard.target)
        last = np.searchsorted(-shard.time, -shard.time[row], "right") - 1
        tie = np.searchsorted(last, last)
        count = np.bincount(tie)[tie]
        weight = np.bincount(tie, shard.row_weights[row])[tie] / count
        return cls(row, last, tie, (np.arange(len(row)) - tie) / count, weight)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Efron's sum of the rows × columns `values` over each event's risk set."""
        tied = np.zeros((len(self.row), values.shape[1]))
        np.add.at(tied, self.tie, values[self.row])
        return np.cumsum(values, axis=0)[self.last] - self.fraction[:, None] * tied[self.tie]


class Cox(Regression):
    def __init__(self, setup: Setup) -> None:
        shards = [_by_falling_time(shard) for shard in setup.dataset.shards]
        setup = replace(setup, dataset=replace(setup.dataset, shards=shards))
        self._risk_sets = [RiskSets.of(shard) for shard in shards]
        if not setup.world.total([sum(len(sets.row) for sets in self._risk_sets)])[0]:
            raise UserError("No row has an event. Check data.target.", shared=True)
        super().__init__(setup, 1)
        if not self._penalised:
            self._separation = Separation(setup, "survival", _gains)

        def joined(name: str, shifts: Sequence[int] | None = None) -> Tensor:
            parts = [getattr(sets, name) for sets in self._risk_sets]
            if shifts is None:
                return setup.tensor(np.concatenate(parts))
            moved = [part + shift for part, shift in zip(parts, shifts, strict=False)]
            return setup.tensor(np.concatenate(moved), torch.int64)

        # All local agents' events in one vector, with rows numbered as `_predict` gives them.
        rows, agents = self._rows, np.arange(len(shards))
        events = [len(sets.row) for sets in self._risk_sets]
        self._row, self._last = joined("row", rows.starts), joined("last", rows.starts)
        self._tie = joined("tie", np.cumsum([0, *events]).tolist())
        self._fraction, self._tie_weight = joined("fraction"), joined("weight")
        self._event_owner = setup.tensor(np.repeat(agents, events), torch.int64)
        self._row_weight = rows.arrange([shard.row_weights for shard in shards])
        self._offset = rows.arrange([_offset(shard) for shard in shards])
        sizes = [len(shard.target) for shard in shards]
        owner = rows.arrange([np.full(size, agent) for agent, size in enumerate(sizes)])
        self._owner = owner.long()
        self._strides = [
            (stride, (owner[stride:] == owner[:-stride]))
            for stride in (1 << power for power in range(max(max(sizes) - 1, 0).bit_length()))
        ]

    def data_loss(self, iteration: int) -> Callable[[], Tensor]:
        agents = len(self._risk_sets)
        zeros, share = self._offset.new_zeros(agents), self.setup.agents / self.setup.weight

        def closure() -> Tensor:
            z = self._predict(zeros[:, None])[:, 0] + self._offset
            top = zeros.scatter_reduce(0, self._owner, z.detach(), "amax", include_self=False)
            z = z - top[self._owner]
            at_risk = risk = self._row_weight * z.exp()
            # A running sum within each agent, by doubling. One cumsum over all agents would leave
            # the rounding of a large site in the sums of the next.
            for stride, same_agent in self._strides:
                at_risk = at_risk + functional.pad(
                    at_risk[:-stride].where(same_agent, 0), (stride, 0)
                )
            own = risk[self._row]
            tied = torch.zeros_like(own).index_add(0, self._tie, own)[self._tie]
            losses = self._tie_weight * (at_risk[self._last] - self._fraction * tied).log()
            losses = losses - (self._row_weight * z)[self._row]
            return share * zeros.index_add(0, self._event_owner, losses)

        return closure

    def _coefficients(self, values: Sequence[np.ndarray]) -> Coefficients:
        return self._in_shard_units(values[0]), np.zeros(1)

    def _informative_rows(self) -> tuple[list[Shard], list[np.ndarray]]:
        """Rows that are censored before their site's first event are in no risk set."""
        shards = [
            shard.take(slice(sets.last.max(initial=-1) + 1))
            for shard, sets in zip(self.setup.dataset.shards, self._risk_sets, strict=True)
        ]
        return shards, [_mean(shard) for shard in shards]

    def _strata(self, whitening: Whitening) -> list[tuple[Shard, RiskSets, np.ndarray]]:
        """Each site that has events, with its whitened rows."""
        return [
            (shard, sets, (dense(shard.features) - centre) @ whitening.matrix[:, whitening.kept])
            for shard, centre, sets in zip(*self._informative_rows(), self._risk_sets, strict=True)
            if len(sets.row)
        ]

    def _pool_information(self, whitening: Whitening) -> Information:
        weights, _ = self._model()

        def derivatives(
            shard: Shard, sets: RiskSets, rows: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            z = (shard.features @ weights)[:, 0] + _offset(shard)
            risk = shard.row_weights * np.exp(z - z.max())
            total = sets.sums(risk[:, None])
            means = sets.sums(risk[:, None] * rows) / total
            # Each row's expected number of events is its risk times the hazard that it has met.
            jumps = sets.weight / total[:, 0]
            hazard = np.cumsum(np.bincount(sets.last, jumps, len(z))[::-1])[::-1]
            hazard[sets.row] -= np.bincount(sets.tie, sets.fraction * jumps)[sets.tie]
            expected = risk * hazard
            hessian = (expected * rows.T) @ rows - (sets.weight * means.T) @ means
            return (expected - shard.row_weights * shard.target) @ rows, hessian

        with np.errstate(all="ignore"):  # risks underflow when there is no minimiser
            parts = (derivatives(*stratum) for stratum in self._strata(whitening))
            return Information.pool(parts, len(whitening.kept), self.setup.weight, self.setup.world)

    def _newton_move(self, whitening: Whitening, step: np.ndarray) -> float:
        return float(max((np.ptp(rows @ step) for *_, rows in self._strata(whitening)), default=0))

    def _infer(self, whitening: Whitening, information: Information) -> Inference:
        factor = self.setup.dataset.encoding.scaling.factor
        jacobian = factor[:, None] * whitening.matrix[:, whitening.kept]
        std_errors = information.std_errors(jacobian, 1)
        std_errors[~jacobian.any(axis=1)] = np.nan
        return Inference(np.vstack([[np.nan], std_errors]))


def _by_falling_time(shard: Shard) -> Shard:
    assert shard.time is not None
    return shard.take(np.argsort(-shard.time, kind="stable"))


def _offset(shard: Shard) -> np.ndarray:
    return np.zeros(len(shard.target)) if shard.offset is None else shard.offset


def _mean(shard: Shard) -> np.ndarray:
    """Measured from the first row, so that it is exact for a term that is constant at the site."""
    if not len(shard.target):
        return np.zeros(shard.features.shape[1])
    rows = dense(shard.features)
    return rows[0] + np.average(rows - rows[0], axis=0, weights=shard.weights)


def _gains(shard: Shard, z: np.ndarray) -> np.ndarray:
    """An event is harmed by any row at risk with a larger z, and helped by one with a smaller."""
    sets, z = RiskSets.of(shard), z[:, 0]
    extremes = (np.maximum.accumulate(z), np.minimum.accumulate(z))
    return np.concatenate([z[sets.row] - extreme[sets.last] for extreme in extremes])
