"""Recipes whose loss depends on the model through z = row·w + b."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import results
from ..common.dataset import Fit
from ..common.errors import UserError
from ..results.folder import Folder
from .base import Problem, RunRecord, SeparationState, Setup
from .existence import ExistenceTest
from .families import FAMILIES
from .rows import BatchedRows, pooled_moments
from .separation import Coefficients, prove_no_minimiser


class Linear(Problem):
    """The optimiser sees centred columns of like size, whatever units the penalty applies to.

    That is a change of variables, w = unit·v, so the objective stays what it was.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        shards, penalty = setup.dataset.shards, setup.settings.penalty
        self._family = FAMILIES[setup.settings.recipe]
        self._centre, deviation = pooled_moments(setup)
        # The free intercept does a constant column's work, so its weight stays at 0.
        size = np.where(deviation > 0, np.sqrt(deviation**2 + penalty.l2), np.inf)
        self._unit = setup.tensor(1 / size)[:, None]
        self._rows = BatchedRows(setup, self._centre)

        offsets = [np.zeros(len(s.target)) if s.offset is None else s.offset for s in shards]
        self._baseline = self._null_intercept(offsets)
        self._target = self._rows.arrange([shard.target for shard in shards])
        shift = self._rows.arrange(offsets) + self._baseline
        self._shift: Tensor | None = shift[:, None] if shift.any() else None
        if self._family.kind == "real":
            self._target, self._shift = self._target - shift, None

        outputs = len(setup.dataset.classes) if self._family.kind == "classes" else 1
        start = torch.zeros(len(self._centre), outputs, dtype=torch.float64)
        self._weights = self.variable(start, self._unit.expand_as(start))
        self._intercept = self.variable(start.new_zeros(outputs))
        self._may_lack_minimiser = self._family.kind != "real" and not (penalty.l1 or penalty.l2)

    def _null_intercept(self, offsets: list[np.ndarray]) -> float:
        """The null model's intercept. Subtracting it keeps the stopping test on the weights."""
        setup = self.setup
        target = sum(shard.target.sum() for shard in setup.dataset.shards)
        if self._family.kind == "real":
            return float(setup.world.total([target - sum(map(np.sum, offsets))])[0]) / setup.rows
        if self._family.kind != "count":
            return 0.0
        with np.errstate(over="ignore"):
            events, exposure = setup.world.total([target, sum(np.exp(o).sum() for o in offsets)])
        if not events:
            raise UserError(
                "Every count is 0, so the problem has no solution. Check data.target.", shared=True
            )
        if not 0 < exposure < math.inf:
            raise UserError(
                "exp(data.offset) is out of range. An offset is a logarithm; for a column of "
                "times or populations use data.exposure.",
                shared=True,
            )
        return math.log(events / exposure)

    def data_loss(self, iteration: int) -> Callable[[], Tensor]:
        def closure() -> Tensor:
            z = self._rows.predict(self._weights * self._unit, self._intercept)
            if self._shift is not None:
                z = z + self._shift
            return self._rows.per_agent(self._family.loss(z, self._target))

        return closure

    def check_separation(self) -> None:
        if not self._may_lack_minimiser:
            return
        model = self._in_shard_units(self.mean(self._weights), self.mean(self._intercept))
        seen = self.separation.model
        earlier = None if seen is None else (seen[0].numpy(), seen[1].numpy())
        proof = prove_no_minimiser(self.setup, self._family, model, earlier)
        self.separation = SeparationState([torch.from_numpy(part) for part in model], proof)

    def why_unreliable(self) -> str | None:
        if not self._may_lack_minimiser or self.separation.proof:
            return self.separation.proof
        unit = self._unit[:, 0].cpu().numpy()
        return ExistenceTest(
            self.setup, self._family, self._centre, unit, *self._model()
        ).why_unreliable()

    def report(self, folder: Folder, record: RunRecord) -> list[str]:
        weights, intercept = self._model()
        fit = Fit(self.setup.settings.recipe, weights, intercept, self.objective(), **vars(record))
        return results.write(
            folder.path, self.setup.dataset, fit, self.setup.world, writer=folder.writer
        )

    def _model(self) -> Coefficients:
        return self._in_shard_units(*(values[0].numpy(force=True) for values in self.parameters))

    def _in_shard_units(self, weights: np.ndarray, intercept: np.ndarray) -> Coefficients:
        weights = weights * self._unit.cpu().numpy() + 0.0  # no negative zeros
        intercept = intercept + self._baseline - self._centre @ weights
        if self._family.kind == "classes":
            intercept -= intercept.mean()  # only differences between classes matter
        return weights, intercept
