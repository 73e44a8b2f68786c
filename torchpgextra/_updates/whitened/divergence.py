"""Where the loss began, and whether it stays far above that, whatever a single batch does."""

import warnings
from typing import NamedTuple

import numpy as np

_WINDOW = 8  # batches


class LossLevel(NamedTuple):
    """Arrays with an entry for each local agent. All are zero before its first batch."""

    batches: np.ndarray
    limit: np.ndarray  # twice the highest loss of the first window, for a positive loss
    lowest: np.ndarray  # in the window so far
    level: np.ndarray  # the lowest loss of the last whole window

    @property
    def to_gain(self) -> np.ndarray:
        """The first losses, or a later one that is higher. Infinite if zero is no lower bound."""
        return np.where(self.level > 0, np.maximum(self.limit / 2, self.level), np.inf)

    def share_gained(self, loss: np.ndarray) -> np.ndarray:
        """Of `to_gain`, at this loss. Zero if that is infinite."""
        return np.where(np.isfinite(self.to_gain), np.clip(1 - loss / self.to_gain, 0, 1), 0.0)

    def after(self, loss: np.ndarray, counts: np.ndarray) -> "LossLevel":
        position, is_first = self.batches % _WINDOW, self.batches < _WINDOW
        lowest = np.where(position == 0, loss, np.minimum(self.lowest, loss))
        limit = loss + np.maximum(abs(loss), 2 * (loss - lowest))
        limit = np.where(self.batches == 0, limit, np.maximum(self.limit, limit))
        limit = np.where(is_first, limit, self.limit)
        level = np.where(is_first | (position == _WINDOW - 1), lowest, self.level)
        return LossLevel(*np.where(counts, [self.batches + 1, limit, lowest, level], self))


def warn_of_divergence(level: float, limit: float) -> None:
    warnings.warn(
        f"Training seems to diverge: the loss has stayed above {level:.3g} for {_WINDOW} batches, "
        f"and began well below {limit:.3g}. Unless the data have become harder, go back to a "
        "checkpoint, and lower the groups' lr (a factor, 1.0 by default) or local_steps. Check too "
        "that the closure's gradient is that of its loss.",
        RuntimeWarning,
        stacklevel=1,
    )
