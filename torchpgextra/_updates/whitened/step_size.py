"""Each agent's step σ, steered by the curvature that its probes show. A heuristic, with no proof.

Along a move, q is the share of the predicted decrease that curvature takes back; the batch's loss
is least at q = 1/2. σ starts short, grows while q is small and the move does not fit its own batch
too well, and is then annealed.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._engine.options import locality

# Of σ over the parameters' root mean square. A pretrained model with a new head starts on a
# plateau, where q alone would let σ grow until it wipes out the weights.
_LONGEST_STEP = 0.15
# Smaller weights count as this large there, or they would take hundreds of steps to grow.
_LEAST_SCALE = 0.03
# Long steps make large parameters, which must not in turn allow longer steps without end.
_HEADROOM = 1.25
_TARGET, _FAR = 0.22, 0.02  # of q
# A network's curvature rises to meet a shorter step, so steering q down can shrink σ without end.
# It is therefore held until q passes this.
_UNSTABLE = 0.6
_UNSAFE = 2.0  # the q of a single move
# Of the first losses, what one move may take off its own batch's. With a small batch and a wide
# model, a longer move fits noise, which q cannot see.
_MOST_DECREASE = 0.04
# One step corrects this power of the error in σ: 2/t of it at step t, and at least the gain.
_GAIN, _EARLY_GAIN, _MOST_GROWTH = 0.05, 2.0, 2.0
_PROBE_WEIGHT = 0.25  # in the running means
_DRIFT = 3.0  # how much unlike data shorten local steps
_SEARCH, _ANNEALING = 300, 200  # steps


class Probe(NamedTuple):
    """What a move along the direction showed, for each local agent."""

    start: np.ndarray  # h before the move
    middle: np.ndarray
    end: np.ndarray
    given: np.ndarray  # ⟨g, Δ⟩, with g as the closure gave it
    predicted: np.ndarray  # ⟨c, Δ⟩, with the prox's subgradient in c


class StepSize(NamedTuple):
    """Arrays with an entry for each local agent. All are zero before its first step."""

    step: np.ndarray
    peak: np.ndarray
    age: np.ndarray  # steps taken
    searched: np.ndarray  # steps in which q was not far below its target
    scale: np.ndarray  # of an entry of x, when q last was that far below
    # Running means, for a σ of 1: h's second derivative over 2, and the three slopes.
    curvature: np.ndarray
    predicted: np.ndarray
    given: np.ndarray
    measured: np.ndarray
    drift: np.ndarray  # the agents' mean of ‖u‖²/‖∇h‖²: how much of a gradient the others undo

    def started(self, scale: np.ndarray, entries: int, counts: np.ndarray) -> "StepSize":
        """At the start of a step. The first is about as long as `scale`, an entry of x."""
        share = min(max(entries, 1) ** -0.5, _LONGEST_STEP)
        step = np.where(self.step > 0, self.step, share * scale * counts)
        return self._replace(step=step, peak=np.maximum(self.peak, step), age=self.age + counts)

    def length(self, local_steps: float) -> np.ndarray:
        """σ, annealed, and shortened where agents with unlike data would drift apart."""
        apart = 1 + _DRIFT * (np.sqrt(local_steps) - 1) * self.drift**2
        return self.step / _annealing(self.age) / apart

    def after_probe(
        self, probe: Probe, length: np.ndarray, rounding: np.ndarray, counts: np.ndarray
    ) -> tuple["StepSize", np.ndarray]:
        """Also returns the factor that makes this move safe."""
        start, middle, end, given, predicted = probe
        # Far along a loss that grows linearly, only the rise shows that the move was too long.
        bend = np.maximum(2 * abs(start + end - 2 * middle), (end - start) * (given < 0))
        bend = np.maximum(bend - rounding, 0)
        measured = 4 * middle - 3 * start - end
        measured = np.where(measured * given > 0, measured, given)
        slope = np.maximum.reduce([abs(predicted), abs(given), self.predicted * length])
        most = _UNSAFE * slope * np.fmax(self.measured / self.given, 1)
        if (is_first := self.given == 0).any():
            most = np.where(is_first, np.maximum(most, _UNSAFE * abs(measured)), most)
        is_inside = np.isfinite(bend)
        safety = np.where(is_inside, np.where(bend > most, np.maximum(most / bend, 0.1), 1.0), 0.5)
        sample = (
            np.array([np.minimum(bend, 2 * most) / length, predicted, given, measured]) / length
        )
        means = np.array([self.curvature, self.predicted, self.given, self.measured])
        moved = means + _PROBE_WEIGHT * (abs(sample) - means)
        means = np.where(counts & is_inside & (length > 0), moved, means)
        size = self._replace(
            curvature=means[0], predicted=means[1], given=means[2], measured=means[3]
        )
        return size, np.where(counts, safety, 1.0)

    def after_leaving(self, has_left: np.ndarray) -> "StepSize":
        """After a move that left h's domain."""
        return self._replace(step=np.where(has_left, self.step / 2, self.step))

    def steered(
        self,
        local_steps: int,
        rate: float,
        scale: np.ndarray,
        loss: np.ndarray,
        counts: np.ndarray,
    ) -> "StepSize":
        """After a move at this `rate`. `loss` is what the averaged agents have to gain."""
        # Clipping in the closure shrinks the gradient's slopes, but not the measured one.
        clipping = np.where(self.measured > 0, self.given / self.measured, 1.0)
        q = clipping * self.curvature / self.predicted * self.length(1)
        # Local steps add up, so they must bear less curvature than one alone. They count at their
        # full length, or the curvature would rise until it had undone their shortening.
        q_taken = q * (1 + locality(local_steps)) * min(rate, 1.0)
        excess = self.length(local_steps) * self.predicted / clipping / (_MOST_DECREASE * loss)
        scale = np.maximum(scale, _LEAST_SCALE)
        is_far = (q < _FAR) | (self.scale == 0)
        trusted = np.where(is_far, scale, self.scale)
        ceiling = _LONGEST_STEP * np.minimum(scale, _HEADROOM * trusted)
        ceiling = ceiling * _annealing(np.minimum(self.age, _SEARCH))
        ceiling = np.where(self.searched < _SEARCH, ceiling, np.minimum(ceiling, self.peak))
        gain = np.clip(_EARLY_GAIN / self.age, _GAIN, 1)
        growth = np.minimum(_TARGET / q, 1 / excess) ** gain
        grown = np.minimum(self.step * np.minimum(growth, _MOST_GROWTH), ceiling)
        # A loss that happens to be near zero must not take σ with it.
        too_long = np.maximum(q_taken / _UNSTABLE, np.minimum(excess, 8))
        step = np.maximum(grown, self.step) / too_long.clip(1, 1e6) ** _GAIN
        counts = counts & (self.predicted > 0)
        return self._replace(
            step=np.where(counts, step, self.step),
            searched=self.searched + (counts & ~is_far),
            scale=np.where(counts, trusted, self.scale),
        )

    def to_average(self) -> dict[str, np.ndarray]:
        """What an exchange averages, but for `drift`. An agent that has not started adds 0."""
        own = self._replace(step=np.log(self.step), peak=np.log(self.peak))._asdict()
        own = {"started": 1.0, **own}
        del own["drift"]
        return {name: np.where(self.step > 0, value, 0.0) for name, value in own.items()}

    def adopted(self, means: Mapping[str, float]) -> "StepSize":
        """The mean state of the agents that have started."""
        if not means["started"]:
            return self
        ones = np.ones_like(self.step)
        size = StepSize(*(means[name] / means["started"] * ones for name in self._fields))
        step, peak = np.exp(size.step), np.exp(size.peak)
        # Agents that swing apart have larger gradients, which must not earn them longer steps.
        # So the drift falls no faster than 1/√t.
        earlier = self.drift * size.age / (size.age + means["local_steps"] / 2)
        return size._replace(step=step, peak=peak, drift=np.maximum(means["drift"], earlier))


def _annealing(age: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + age / _ANNEALING)
