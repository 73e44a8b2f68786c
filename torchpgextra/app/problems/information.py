"""The pooled gradient and Hessian at the fitted model, and the standard errors that follow.

They are taken in whitened coordinates, where the Hessian is well conditioned.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..common.world import World

_SINGULAR = 1e-13


@dataclass(frozen=True)
class Information:
    """Of the summed loss. The unknowns are ordered by output, then by coordinate."""

    gradient: np.ndarray
    root: np.ndarray | None  # root @ root.T is the Hessian's inverse; None if it has none

    @classmethod
    def pool(
        cls, parts: Iterable[tuple[np.ndarray, np.ndarray]], size: int, scale: float, world: World
    ) -> "Information":
        """Collective. `parts` are gradients and Hessians, and `scale` is a usual curvature."""
        sums = np.zeros((size + 1, size))
        for gradient, hessian in parts:
            sums[0] += gradient
            sums[1:] += hessian
        sums = world.total(sums)
        if not np.isfinite(sums).all():
            return cls(sums[0], None)
        curvature, directions = np.linalg.eigh(sums[1:])
        if any(world.gather([bool((curvature <= _SINGULAR * scale).any())])):
            return cls(sums[0], None)
        return cls(sums[0], directions / np.sqrt(curvature))

    def newton_step(self) -> np.ndarray:
        assert self.root is not None
        return -self.root @ (self.gradient @ self.root)

    def std_errors(self, jacobian: np.ndarray, outputs: int) -> np.ndarray:
        """Of `jacobian` times each output's unknowns, as its rows × outputs."""
        assert self.root is not None
        blocks = np.split(self.root, outputs)
        return np.column_stack([np.linalg.norm(jacobian @ block, axis=1) for block in blocks])
