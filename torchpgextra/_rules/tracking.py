"""The exchange for any local rule that follows the corrected gradient c = ∇h + u.

Each agent keeps a running mean z of c. At an exchange, with L = I − W,

    x ← x − Lx,    z ← z − Lz,    u ← u − η·Lz.

So Σu stays zero, and the agents' c become equal. The local rule drives them to zero, which is then
the optimum of the sum, however the agents precondition and however many steps each takes.
"""

import math

from torch import Tensor

from .._engine.options import RuleOptions
from .._engine.workspace import Workspace
from .._tensors.blocks import blocks

_SHORTEST_MEMORY = 10  # of z, in steps
_LARGEST_EIGENVALUE = 1.2  # of L; beyond it, agents overshoot each other after local steps
_GAIN, _GAIN_WITH_LOCAL_STEPS = 0.3, 0.7  # η


class Tracker:
    """A `momentum` of c, if the local rule has one, is mixed like z, and may serve as z."""

    def __init__(self, work: Workspace, options: RuleOptions, momentum: Tensor | None) -> None:
        self._work, self._momentum = work, momentum
        shared = momentum if options.local_steps == 1 else None
        self.mean = work.layout.allocate() if shared is None else shared
        self._weight = 1 / max(_SHORTEST_MEMORY, 2 * options.local_steps)
        # L = mixing·𝓛, since 𝓛 = (I − W)/2.
        self._mixing = min(2.0, _LARGEST_EIGENVALUE / (options.coupling or 1.0))
        needs_inbox = work.gossip.keeps_copy and not work.gossip.is_compressed
        self._inbox = work.layout.allocate() if needs_inbox else work.lap
        self._disagreement = work.lap

    def mix_(self, point: Tensor, outer_momentum: float = 0.0) -> None:
        """Subtract Lx from `point`.

        After local steps, also add `outer_momentum` times the change in x̂ − Lx̂ since the last
        exchange.
        """
        work, gossip = self._work, self._work.gossip
        point.sub_(work.lap, alpha=self._mixing)
        if outer_momentum:
            for columns, change in gossip.changes(work.x):
                change.sub_(work.lap[:, columns] - gossip.sent_lap[:, columns], alpha=self._mixing)
                point[:, columns].add_(change, alpha=outer_momentum)

    def exchange(self, absent: float) -> None:
        """Gossip z, after the step's reduction. It overwrites `work.trial`.

        `absent` ranks have run out of batches. Their z is stale, so they are left out, and their
        duals go on standing for their data.
        """
        work = self._work
        sent = work.gradient.fill_(math.nan) if work.is_relaying else self.mean
        # Where x̂ is kept, 𝓛x̂ is needed until `commit`.
        out, inbox = (work.trial, self._inbox) if work.gossip.keeps_copy else (work.lap, work.trial)
        work.gossip.laplacian(sent, out, inbox, skip_nan=absent > 0)
        self._disagreement = out

    def commit(self, local_steps: float) -> None:
        """Write the exchange's outcome. `local_steps` is the mean over agents."""
        work = self._work
        work.gossip.commit(work.x, work.lap)
        share = min(1.0, math.log2(max(local_steps, 1.0)) / 4)
        gain = _GAIN + share * (_GAIN_WITH_LOCAL_STEPS - _GAIN)
        means = [self.mean]
        if self._momentum is not None and self._momentum is not self.mean:
            means.append(self._momentum)
        for disagreement, u, *others in blocks(self._disagreement, work.u, *means):
            u.sub_(disagreement, alpha=gain * self._mixing)
            for mean in others:
                mean.sub_(disagreement, alpha=self._mixing)

    def observe(self, corrected: Tensor) -> None:
        """Take this step's c into z."""
        if self.mean is not self._momentum:
            self.mean.lerp_(corrected, self._weight)

    def memory(self) -> dict[str, Tensor]:
        return {} if self.mean is self._momentum else {"mean_gradient": self.mean}
