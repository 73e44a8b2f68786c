"""Notice parameters that were changed between steps, as by a rollback to a saved model.

The outer momentum would take such a change for progress, and carry on along it.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

_SAMPLED = 1 << 12  # entries. An edit that misses them all is too small to matter.


class Edits(NamedTuple):
    """Arrays with an entry for each local agent. Values decide, so a resumed run sees no edit."""

    checksum: np.ndarray  # of x where the last step ended, or 0
    is_edited: np.ndarray  # since the last exchange

    def at_start(self, x: Tensor) -> "Edits":
        differs = (self.checksum != 0) & (self.checksum != _checksum(x))
        return self._replace(is_edited=np.maximum(self.is_edited, differs))

    def at_end(self, x: Tensor, exchanges: bool) -> "Edits":
        return Edits(_checksum(x), self.is_edited * (not exchanges))


def _checksum(x: Tensor) -> np.ndarray:
    return x[:, :: x.shape[1] // _SAMPLED | 1].double().abs().sum(1).cpu().numpy()
