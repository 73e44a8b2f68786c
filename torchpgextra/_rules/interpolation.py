"""Notice a small model that fits every batch exactly, so that all batches' gradients vanish.

Algorithm 3 then converges although the batches change, which the mini-batch rule's normalised
steps never do. It gets a turn when the gradient has collapsed, and keeps it while that goes on.
"""

from typing import NamedTuple

MOST_ENTRIES = 1 << 12  # a larger model that overfits is better left to the mini-batch rule
_COLLAPSE, _RETRY = 1e-5, 1e-2  # of ‖∇h‖², since the start and since a failed turn
_WINDOW, _PROGRESS = 30, 0.7  # ‖∇h‖², summed over so many steps, must fall by this factor


class Interpolation(NamedTuple):
    seen: int = 0
    threshold: float = 0.0
    steps: int = 0  # of Algorithm 3's turn; zero outside one
    window: float = 0.0
    last_window: float = 0.0

    def after_mini_batch(self, gradient2: float) -> "Interpolation":
        if not gradient2:
            return self
        if self.seen < 3:  # the least of the first few, since one may be wild
            threshold = min(self.threshold or gradient2, _COLLAPSE * gradient2)
            return Interpolation(self.seen + 1, threshold)
        return Interpolation(self.seen, self.threshold, int(gradient2 < self.threshold))

    def after_exact_step(self, gradient2: float, is_at_rounding: bool) -> "Interpolation":
        window = self.window + gradient2
        if self.steps % _WINDOW:
            return self._replace(steps=self.steps + 1, window=window)
        if self.last_window and window > _PROGRESS * self.last_window and not is_at_rounding:
            return Interpolation(self.seen, _RETRY * min(self.threshold, window / _WINDOW))
        return self._replace(steps=self.steps + 1, window=0.0, last_window=window)
