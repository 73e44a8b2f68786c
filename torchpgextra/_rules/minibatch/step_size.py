"""Each agent's step, steered by the curvature that its probes show. A heuristic, with no proof."""

from typing import NamedTuple

import numpy as np

_FIRST_STEP = 1e-4
_WILD = 3.0  # a gradient's norm over its running mean
_LOW, _HIGH = 0.25, 0.5  # of the curvature's share of the predicted decrease
_GAIN, _GROWTH = 0.05, 1.1
_SEARCH, _ANNEALING = 500, 200  # steps

POOLED = 7


class StepSize(NamedTuple):
    """Arrays with an entry for each local agent. All are zero before its first step."""

    count: np.ndarray  # type: ignore[assignment]
    step: np.ndarray
    ceiling: np.ndarray
    age: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray
    gradient_norm: np.ndarray

    @property
    def length(self) -> np.ndarray:
        return self.step / np.sqrt(1 + self.count / _ANNEALING)

    @property
    def probes(self) -> np.ndarray:
        every = np.select([self.count <= 16, self.count <= 128], [1, 4], 8)
        return (np.round(self.count) - 1) % every == 0

    def after_gradient(self, norm: np.ndarray) -> tuple["StepSize", np.ndarray]:
        """Count a step, and return the factor that clips its gradient."""
        usual = np.where(self.gradient_norm > 0, self.gradient_norm, norm)
        with np.errstate(all="ignore"):
            clipping = np.where(norm > _WILD * usual, _WILD * usual / norm, 1.0)
            usual = np.where(norm > 0, usual + 0.05 * (norm * clipping - usual), usual)
        step = np.where(self.step > 0, self.step, _FIRST_STEP)
        return self._replace(count=self.count + 1, step=step, gradient_norm=usual), clipping

    def after_probe(
        self, losses: tuple[np.ndarray, ...], slope: np.ndarray, eps: float, is_usual: np.ndarray
    ) -> "StepSize":
        start, middle, end = losses
        with np.errstate(all="ignore"):
            second = 2 * abs(start + end - 2 * middle) - 8 * eps * abs(start)
            curvature = np.maximum(second, 0) / self.length**2
        is_finite = np.isfinite(curvature)
        weight = (self.probes & is_usual & is_finite) * np.where(self.count <= 128, 0.25, 0.125)
        return self._replace(
            step=np.where(is_finite, self.step, self.step / 2),
            curvature=self.curvature
            + weight * (np.where(is_finite, curvature, 0) - self.curvature),
            slope=self.slope + weight * (abs(slope) - self.slope),
        )

    def steered(self, factor: float) -> "StepSize":
        share = self.step * self.curvature / (self.slope + 1e-300) + 1e-9
        taken = share * factor * self.length / self.step + 1e-300
        change = (np.maximum(_LOW / share, 1) * np.minimum(_HIGH / taken, 1)) ** _GAIN
        step = self.step * np.where(self.slope > 0, change.clip(0.5, _GROWTH), 1.0)
        age = self.age + (share > _LOW / 10)
        ceiling = np.where(age < _SEARCH, np.maximum(self.ceiling, step), self.ceiling)
        return self._replace(step=np.minimum(step, ceiling), ceiling=ceiling, age=age)

    def pooled(self) -> np.ndarray:
        """What an exchange sums, as `POOLED` × agents."""
        logs = np.log(np.maximum([self.step, self.ceiling], 1e-300))
        return np.stack(
            [np.ones_like(self.step), *logs, self.count, self.age, self.curvature, self.slope]
        )

    def adopted(self, sums: np.ndarray) -> "StepSize":
        step, ceiling, count, age, curvature, slope = np.outer(
            sums[1:] / sums[0], np.ones_like(self.step)
        )
        return StepSize(
            count, np.exp(step), np.exp(ceiling), age, curvature, slope, self.gradient_norm
        )
