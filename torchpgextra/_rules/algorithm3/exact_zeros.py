"""Exact zeros on every agent.

Under an l1 penalty many duals are optimal, and u tends to the edge of that set. There an agent's
entry sits right at the prox's threshold, so it only approaches the zero that its neighbours hold.
Exaggerating such entries in one gossip round moves u inside the set, and keeps Σu = 0.
It happens finitely often, and does nothing where no entry is nearly zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.stopping import Motion
from ..._tensors.blocks import blocks

_FIRST_LEVEL, _LAST_LEVEL, _PROGRESS = 1e-2, 1e-12, 10.0
# A generous guess at the distance to go, in residuals per iteration so far.
_DISTANCE_FACTOR = 0.6


class ZeroCorrection(NamedTuple):
    iterations: int = 0
    level: float = _FIRST_LEVEL  # the relative distance at which the next one is due
    radius: float = 0.0  # of the entries to exaggerate now; zero when none is due

    def after(self, motion: Motion) -> "ZeroCorrection":
        distance = self._gain * motion.residual
        if self.level > _LAST_LEVEL and 0 < distance < self.level * motion.size:
            return ZeroCorrection(self.iterations + 1, distance / motion.size / _PROGRESS, distance)
        return ZeroCorrection(self.iterations + 1, self.level)

    def message(self, x: Tensor, out: Tensor) -> Tensor:
        for own, result in blocks(x, out):
            nearness = (1 - own.abs() / self.radius).clamp_(min=0).nan_to_num_(0)
            torch.addcmul(own, own, nearness, value=self._gain, out=result)
        return out

    @property
    def _gain(self) -> float:
        return 1 + _DISTANCE_FACTOR * self.iterations
