"""Take back a run's first two steps if a wild batch spoilt them.

They are Algorithm 3's, since nobody knows yet that the closure changes, and it fits any batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.stats import StartStats
from ..._engine.workspace import Workspace

_WILD, _FAR = 5.0, 2.0  # ratios of the two steps' gradients and parameters, in norm


class FirstSteps(NamedTuple):
    taken: int = 0
    x2: float = 0.0  # at the start of the first
    gradient2: float = 0.0
    checksum: float = 0.0  # of the local x after it

    @property
    def holds_origin(self) -> bool:
        return self.taken == 1

    def after(self, work: Workspace, start: StartStats, origin: Tensor) -> "FirstSteps":
        """After an accepted step, whose start is in `work.trial`. `origin` is otherwise zero."""
        if self.taken == 0:
            origin.copy_(work.trial)
            return FirstSteps(1, start.x2, start.gradient2, _checksum(work.x))
        if self.taken == 1:
            if start.jump2 and self.gradient2 and start.gradient2:
                self._repair(work, start, origin)
            origin.zero_()
        return FirstSteps(2)

    def _repair(self, work: Workspace, start: StartStats, origin: Tensor) -> None:
        ratio, layout = start.gradient2 / self.gradient2, work.layout
        has_strayed = ratio > _WILD**2 or 0 < _FAR**2 * self.x2 < start.x2
        if has_strayed or ratio < _WILD**-2:
            work.u.zero_()
        # Parameters that the user has set between the steps stay, as do the outputs of a prox.
        if has_strayed and _checksum(work.trial) == self.checksum:
            for param, part, prox in zip(
                layout.params, layout.parts(origin), layout.proxes, strict=True
            ):
                if prox is None:
                    param.copy_(part)
            work.is_current = False


def _checksum(x: Tensor) -> float:
    return float(torch.linalg.vector_norm(x))
