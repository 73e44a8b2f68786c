"""The exchange for any local rule that follows the corrected gradient c = ∇h + u.

Each agent adds c/H to z at every step. At an exchange after K steps, with L = I − W,

    x ← x − Lx,    u ← u − η·Lz,    z ← (1 − K/H)·(z − Lz).

So Σu stays zero, and the agents' c become equal. The local rule drives them to zero, which is then
the optimum of the sum, however the agents precondition and however many steps each takes.
"""

import math

import numpy as np
from torch import Tensor

from .._engine.options import RuleOptions
from .._engine.workspace import Workspace
from .._tensors.blocks import blocks

_SHORTEST_MEMORY = 10  # of z, in steps
_LARGEST_EIGENVALUE = 4 / 3  # of L, as on a ring; beyond it, agents overshoot each other
_GAIN, _GAIN_WITH_LOCAL_STEPS, _GAIN_AFTER_WAITING = 0.35, 0.8, 0.9  # η


def locality(local_steps: float) -> float:
    """From 0 with an exchange at every step, to 1 with 16 local steps or more."""
    return min(1.0, math.log2(max(local_steps, 1.0)) / 4)


class Tracker:
    """A `momentum` of c, if the local rule has one, is mixed like z, and may serve as z."""

    def __init__(self, work: Workspace, options: RuleOptions, momentum: Tensor | None) -> None:
        self._work, self._momentum = work, momentum
        shared = momentum if options.local_steps == 1 else None
        self.mean = work.layout.allocate() if shared is None else shared
        self._local_steps = options.local_steps
        self._weight = 1 / max(_SHORTEST_MEMORY, 2 * options.local_steps)
        # L = mixing·𝓛, since 𝓛 = (I − W)/2.
        self._mixing = min(2.0, _LARGEST_EIGENVALUE / (options.coupling or 1.0))
        needs_inbox = work.gossip.keeps_copy and not work.gossip.is_compressed
        self._inbox = work.layout.allocate() if needs_inbox else work.lap
        self._disagreement = work.lap

    def mix_(self, point: Tensor, outer_momentum: np.ndarray | None = None) -> None:
        """Subtract Lx from `point`.

        After local steps, also add each agent's `outer_momentum` times the change in x̂ − Lx̂ since
        the last exchange.
        """
        work, gossip = self._work, self._work.gossip
        point.sub_(work.lap, alpha=self._mixing)
        if outer_momentum is not None:
            factors = point.new_tensor(outer_momentum).unsqueeze(1)
            for columns, change in gossip.changes(work.x):
                change.sub_(work.lap[:, columns] - gossip.sent_lap[:, columns], alpha=self._mixing)
                point[:, columns].addcmul_(change, factors)

    def exchange(self) -> None:
        """Gossip z, after the step's reduction. It overwrites `work.trial`."""
        work = self._work
        # Where x̂ is kept, 𝓛x̂ is needed until `commit`.
        out, inbox = (work.trial, self._inbox) if work.gossip.keeps_copy else (work.lap, work.trial)
        work.gossip.laplacian(self.mean, out, inbox)
        self._disagreement = out

    def commit(self, local_steps: float, exchanges: int = 1) -> None:
        """Write the exchange's outcome. `local_steps` is the mean over agents.

        `exchanges` is the number of them since z was last sent, or 0 if it was not sent now.
        """
        work, momentum = self._work, self._momentum
        work.gossip.commit(work.x, work.lap)
        if not exchanges:
            return
        share = locality(local_steps)
        gain = _GAIN + share * (_GAIN_WITH_LOCAL_STEPS - _GAIN)
        if exchanges > 1:
            gain = _GAIN_AFTER_WAITING
        decay = max(0.0, 1 - self._weight * self._local_steps * exchanges)
        vectors = self._disagreement, work.u, self.mean, self.mean if momentum is None else momentum
        for disagreement, u, mean, own in blocks(*vectors):
            u.sub_(disagreement, alpha=gain * self._mixing)
            mean.sub_(disagreement, alpha=self._mixing)
            if self.mean is not momentum:  # which decays by itself
                mean.mul_(decay)
                if momentum is not None:
                    own.sub_(disagreement, alpha=(1 - share / 2) * self._mixing)

    def observe(self, corrected: Tensor) -> None:
        """Take this step's c into z."""
        if self.mean is not self._momentum:
            self.mean.add_(corrected, alpha=self._weight)

    def memory(self) -> dict[str, Tensor]:
        return {} if self.mean is self._momentum else {"mean_gradient": self.mean}
