"""The exchange for any local update that follows the corrected gradient c = ∇h + u.

Each agent adds c/H to z at every step. At an exchange after K steps, with L = I − W,

    x ← x − Lx,    u ← u − η·Lz,    z ← max(1/2, 1 − K/H)·(z − Lz).

So Σu stays zero, and the agents' c become equal. The local update drives them to zero, which is
then the optimum of the sum, however the agents precondition and however many steps each takes.
"""

from collections.abc import Callable

from torch import Tensor

from .._engine.gossip import Received
from .._engine.options import locality
from .._engine.parts import Parts
from .._engine.saved import Saved
from .._updates.base import LocalUpdate
from .edits import Edits

_SHORTEST_MEMORY = 10  # of z, in steps
_LARGEST_EIGENVALUE = 4 / 3  # of L, as on a ring; beyond it, agents overshoot each other
_GAIN, _GAIN_WITH_LOCAL_STEPS, _GAIN_AFTER_WAITING = 0.35, 0.8, 0.9  # η
_OUTER_MOMENTUM = 0.6  # with many local steps
# z changes slowly, so it may travel at only one exchange in so many: without local steps or a
# momentum, and with local steps at two bits.
_SEND_EVERY, _SEND_EVERY_AT_TWO_BITS = 4, 2


class Tracker:
    """Without local steps, the update's momentum of c serves as z, if it has one."""

    def __init__(self, parts: Parts, update: LocalUpdate) -> None:
        self._parts, self._momentum, options = parts, update.momentum, parts.options
        own = update.momentum if options.local_steps == 1 else None
        self.mean = parts.layout.allocate() if own is None else own
        self._weight = 1 / max(_SHORTEST_MEMORY, 2 * options.local_steps)
        # L = mixing·𝓛, since 𝓛 = (I − W)/2.
        self._mixing = min(2.0, _LARGEST_EIGENVALUE / (options.coupling or 1.0))
        has_outer = update.takes_outer_momentum and parts.transport.size > 1
        self._outer_momentum = has_outer * _OUTER_MOMENTUM * locality(options.local_steps)
        # As if z had waited already, since local steps drift furthest before there is a dual.
        self.unsent_at_first = int(options.local_steps > 1 and options.compression == 2)
        self.edits = Edits(parts.layout, is_watching=self._outer_momentum > 0)

    def mix(self, point: Received, rows: list[Tensor]) -> None:
        """Subtract Lx̂ from the parameters.

        After local steps, also add a share of the change in x̂ − Lx̂ since the last exchange.
        """
        layout, gossip = self._parts.layout, self._parts.gossip
        if not self._outer_momentum:
            for columns, lap in point.laps():
                layout.add_(rows, columns, lap * -self._mixing)
            return
        shares = self.edits.are_unedited().to(layout.dtype) * self._outer_momentum
        for columns, own, lap in point.blocks():
            change = own - gossip.sent[:, columns]
            change.sub_(lap - gossip.sent_lap[:, columns], alpha=self._mixing)
            layout.add_(rows, columns, change.mul_(shares).sub_(lap, alpha=self._mixing))

    def exchange(
        self, local_steps: float, waited: int, shortened: Callable[[Tensor], Tensor]
    ) -> Callable[[], None] | None:
        """Gossip z, `shortened`, if that is due, and return what then writes u and z.

        `local_steps` is the mean over agents, and `waited` the exchanges since z was last sent.
        """
        options = self._parts.options
        if local_steps > 1:
            every = _SEND_EVERY_AT_TWO_BITS if options.compression == 2 else 1
            gain = _GAIN + locality(local_steps) * (_GAIN_WITH_LOCAL_STEPS - _GAIN)
        elif self._momentum is None:
            every, gain = _SEND_EVERY, _GAIN_AFTER_WAITING
        else:
            every, gain = 1, _GAIN
        if waited < every:
            return None
        received = self._parts.gossip.send(shortened(self.mean))
        decay = max(0.5, 1 - self._weight * options.local_steps * waited)

        def commit() -> None:
            for columns, lap in received.laps():
                self._parts.dual.ascend(-gain * self._mixing, lap, columns)
                self.mean[:, columns].sub_(lap, alpha=self._mixing)
            if self.mean is not self._momentum:  # which decays by itself
                self.mean.mul_(decay)

        return commit

    def observe(self, corrected: Tensor) -> None:
        """Take this step's c into z."""
        if self.mean is not self._momentum:
            self.mean.add_(corrected, alpha=self._weight)

    def saved(self) -> dict[str, Saved]:
        if self.mean is self._momentum:
            return self.edits.saved()
        # All sites must be sent the same, and one with a momentum and no local steps has no z.
        shared = self._parts.layout.shared_part(self.mean) if self._momentum is None else None
        return self.edits.saved() | {"mean_gradient": Saved(self.mean, for_newcomer=shared)}
