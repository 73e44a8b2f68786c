"""Test whether the point that a run has reached is near a finite minimiser.

With no penalty, a logistic, softmax or Poisson loss may fall for ever along some direction. Its
gradient vanishes there too, so a small residual proves nothing. A minimiser exists exactly when
the gradient is zero for some strictly positive fitted probabilities (or means). If a Newton step
changes no row's z by as much as 1/2, the linearised probabilities after it are such a set.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special

from ..common.dataset import dense
from .base import Setup
from .families import Family
from .separation import CAUSES, REMEDY

_MOST_UNKNOWNS = 3000  # the Hessian is dense
_CHUNK_ROWS = 2048
_RANK_TOLERANCE = 1e-13


@dataclass(frozen=True)
class ExistenceTest:
    setup: Setup
    family: Family
    centre: np.ndarray
    unit: np.ndarray
    weights: np.ndarray
    intercept: np.ndarray

    def why_unreliable(self) -> str | None:
        """Collective. The Hessian is summed over the sites only if the first test cannot tell."""
        if self._no_row_is_near_certain():
            return None
        if self.weights.size > _MOST_UNKNOWNS:
            return (
                "With no penalty, the model fits some rows almost perfectly: the problem may have "
                f"no solution, which is not checked beyond {_MOST_UNKNOWNS:,} weights. {REMEDY}"
            )
        if self._longest_newton_move() < 0.5:
            return None
        return (
            "The loss still falls as the coefficients grow. Unless the run stopped too early "
            f"(tol, max_iter), the problem has no solution: {CAUSES[self.family.kind]}. {REMEDY}"
        )

    def _no_row_is_near_certain(self) -> bool:
        """Under separation, some fitted values are no further from 0 or 1 than the gradient is."""
        gradient = np.zeros((len(self.centre) + 1, self.weights.shape[1]))
        least = np.inf
        for shard in self.setup.dataset.shards:
            fitted, error = self._fitted(shard.features, shard.target, shard.offset)
            room = np.minimum(fitted, 1 - fitted) if self.family.kind == "binary" else fitted
            least = min(least, room.min(initial=np.inf))
            total = error.sum(0)
            gradient[:-1] += self.unit[:, None] * (
                shard.features.T @ error - np.outer(self.centre, total)
            )
            gradient[-1] += total
        size = np.linalg.norm(self.setup.world.total(gradient))
        return all(self.setup.world.gather([bool(least > 1e3 * size + 1e-10)]))

    def _longest_newton_move(self) -> float:
        world, outputs = self.setup.world, self.weights.shape[1]
        empty = np.zeros((len(self.centre) + 1,) * 2)
        spread, axes = np.linalg.eigh(
            world.total(sum((rows.T @ rows for rows, _, _ in self._chunks()), empty))
        )
        # Directions that change no row's z are harmless; the rest are made orthonormal.
        seen = spread > _RANK_TOLERANCE * spread[-1]
        basis = axes[:, seen] / np.sqrt(spread[seen])
        size = basis.shape[1]
        gradient, hessian = np.zeros((outputs, size)), np.zeros((outputs, size, outputs, size))
        for rows, fitted, error in self._chunks():
            rows = rows @ basis
            gradient += error.T @ rows
            weighted = fitted[:, :, None] * rows[:, None, :]
            for output in range(outputs):
                hessian[output, :, output] += weighted[:, output].T @ rows
            if self.family.kind != "count":
                hessian -= np.tensordot(weighted, weighted, (0, 0))
        hessian = world.total(hessian).reshape(outputs * size, -1)
        if outputs > 1:  # adding one number to every class's z changes nothing either
            hessian += np.kron(np.full((outputs, outputs), 1 / outputs), np.eye(size))
        curvature, directions = np.linalg.eigh(hessian)
        gradient = world.total(gradient).ravel()
        longest = np.inf
        if curvature[0] > _RANK_TOLERANCE * (curvature[-1] if self.family.kind == "count" else 1):
            step = (directions @ (gradient @ directions / curvature)).reshape(outputs, size)
            moves = (np.abs(rows @ (basis @ step.T)).max() for rows, _, _ in self._chunks())
            longest = max(moves, default=0.0)
        return max(world.gather([float(longest)]))

    def _chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some standardised rows with a column of ones, their fitted values and their errors."""
        for shard in self.setup.dataset.shards:
            for start in range(0, len(shard.target), _CHUNK_ROWS):
                part = slice(start, start + _CHUNK_ROWS)
                table = dense(shard.features[part])
                offset = None if shard.offset is None else shard.offset[part]
                rows = np.column_stack([(table - self.centre) * self.unit, np.ones(len(table))])
                yield rows, *self._fitted(table, shard.target[part], offset)

    def _fitted(
        self, table: np.ndarray, target: np.ndarray, offset: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        z = table @ self.weights + self.intercept + (0 if offset is None else offset[:, None])
        if self.family.kind == "classes":
            fitted = scipy.special.softmax(z, axis=1)
            return fitted, fitted - (target[:, None] == np.arange(z.shape[1]))
        fitted = np.exp(z) if self.family.kind == "count" else scipy.special.expit(z)
        return fitted, fitted - target[:, None]
