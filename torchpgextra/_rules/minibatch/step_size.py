"""The step for mini-batches, from running means of what the reductions show.

One batch's curvature is too erratic to backtrack on, and says nothing of the gradient's noise. So
the step is the least of three limits: what the momentum can bear at the mean curvature, what
keeps the noise's cost near the loss's own scatter, and a slow growth. None depends on the scale
of h or of x. This is a heuristic, with no proof.
"""

import math
from typing import NamedTuple

# Of step × curvature: in the mean, on a single batch, and the least that noise may ask for.
# On a quadratic, agents that disagree begin to oscillate at 4.7.
_STABLE, _UNSAFE, _CAUTIOUS = 4.5, 15.0, 0.5
_SCATTER = 4.0
_GROWTH = 1.02
_SHORTEST_MEMORY = 20
_PATIENCE = 50
# A loss that nears zero flattens out, and would invite ever longer steps.
_WARM_UP, _HEADROOM = 500, 2.0


class Sample(NamedTuple):
    """What one step showed."""

    loss: float
    curvature: float  # of this batch's loss, along the move
    scatter: float  # how far the agents' losses jumped when the batch changed
    noise: float  # an agent's mean ‖∇h − momentum‖²


class StepSize(NamedTuple):
    step: float = 0.0
    samples: int = 0
    mean: Sample = Sample(0.0, 0.0, 0.0, 0.0)
    idle: int = 0  # steps whose loss was above the running mean
    ceiling: float = 0.0

    def after(self, step: float, sample: Sample) -> "StepSize":
        """The state that follows a step of length `step`."""
        weight = 1 / min(self.samples + 1, _SHORTEST_MEMORY + self.samples / 3)
        pairs = zip(self.mean, sample, strict=True)
        mean = Sample(*(old + weight * (new - old) for old, new in pairs))
        idle = self.idle + (sample.loss > mean.loss)
        ceiling = max(self.ceiling, _HEADROOM * step) if self.samples < _WARM_UP else self.ceiling
        flatness = 1 / mean.curvature if mean.curvature else math.inf
        quiet = _SCATTER * mean.scatter / mean.noise if mean.noise else math.inf
        annealed = max(quiet, _CAUTIOUS * flatness) / math.sqrt(1 + idle / _PATIENCE)
        step = min(_GROWTH * step, ceiling, _STABLE * flatness, annealed)
        return StepSize(step, self.samples + 1, mean, idle, ceiling)


def is_safe(step: float, curvature: float) -> bool:
    return step * curvature <= _UNSAFE
