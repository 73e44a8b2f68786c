"""The graphical lasso: tr(SΘ) − log det Θ, with penalties on Θ's entries off the diagonal."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import results
from ..common.dataset import Fit, dense
from ..common.errors import UserError
from ..results.folder import Folder
from .base import Problem, RunRecord, Setup
from .rows import pooled_moments

_MOST_ENTRIES = 20_000_000  # of all the local agents' matrices


class Covariance(Problem):
    """The optimiser sees the precision of the standardised columns, and starts from I."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        shards, terms, penalty = setup.dataset.shards, setup.dataset.terms, setup.settings.penalty
        if len(shards) * len(terms) ** 2 > _MOST_ENTRIES:
            raise UserError(
                f"{len(terms):,} columns are too many for recipe=covariance: a process holds at "
                f"most {_MOST_ENTRIES:,} entries (agents × columns²). Choose with data.features.",
                shared=True,
            )
        centre, deviation = pooled_moments(setup)
        if constant := [term for term, size in zip(terms, deviation, strict=True) if not size]:
            raise UserError(
                f"The problem has no solution: a constant column has infinite precision. Leave "
                f"out {', '.join(constant)} with data.exclude.",
                shared=True,
            )
        standardised = ((dense(shard.features) - centre) / deviation for shard in shards)
        scatter = np.stack([rows.T @ rows for rows in standardised])
        if not (penalty.l1 or penalty.l2):
            spread = np.linalg.eigvalsh(setup.world.total(scatter.sum(0)))
            if any(setup.world.gather([bool(spread[0] < 1e-13 * spread[-1])])):
                raise UserError(
                    "The problem has no solution: some columns are combinations of others, so the "
                    "covariance has no inverse. Add a penalty, such as penalty.l1=0.1.",
                    shared=True,
                )
        share = setup.agents / setup.rows
        self._scatter = setup.tensor(share * scatter)
        self._share = setup.tensor([share * shard.features.shape[0] for shard in shards])
        self._unit = setup.tensor(1 / np.outer(deviation, deviation))
        self._log_det_of_units = float(-2 * np.log(deviation).sum())
        identity = setup.tensor(np.eye(len(terms)))
        self._precision = self.variable(identity, self._unit * (1 - identity))

    def data_loss(self, iteration: int) -> Callable[[], Tensor]:
        def closure() -> Tensor:
            precision = (self._precision + self._precision.mT) / 2
            factor, failed = torch.linalg.cholesky_ex(precision)
            log_det = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1)
            losses = (self._scatter * precision).sum((1, 2)) - self._share * log_det
            return torch.where(failed == 0, losses, torch.inf)

        return lambda: closure() - self._share * self._log_det_of_units

    def report(self, folder: Folder, record: RunRecord) -> list[str]:
        precision = (self._precision[0] * self._unit).numpy(force=True)
        symmetric = (precision + precision.T) / 2 + 0.0
        fit = Fit("covariance", symmetric, np.empty(0), self.objective(), **vars(record))
        return results.write(
            folder.path, self.setup.dataset, fit, self.setup.world, writer=folder.writer
        )
