"""What a rank steps on after it has run out of batches under `Join`.

A gradient of zero would make the others forget its data, and standing still would slow the model.
"""

import torch
from torch import Tensor

from .._engine.workspace import Workspace

# At each step. What all agents' gradients share is soon out of date. How this agent's differs from
# the others' lasts longer, but a constant gradient would push for ever.
_SHARED_DECAY, _DECAY = 0.97, 0.995


class StandIn:
    """`mean` is the running mean of ∇h + u. The rest lives only while the rank waits."""

    def __init__(self, work: Workspace, mean: Tensor) -> None:
        self._work, self._mean = work, mean
        self._parts: tuple[Tensor, Tensor] | None = None
        self.others_lr: float | None = None  # this rank's own scheduler has stopped

    def begin(self) -> None:
        """`Workspace.begin`, with the stand-in as the gradient."""
        work = self._work
        work.begin_without_batch(gossip=work.exchanges_now)
        shared, own = self._parts = self._parts or (self._mean.clone(), -work.u)
        torch.add(shared.mul_(_SHARED_DECAY * _DECAY), own.mul_(_DECAY), out=work.gradient)

    def end(self) -> None:
        """This rank has batches again."""
        self._parts = None

    def following(self, lr: float, own_lr: float) -> float:
        """A group's `lr` on the others' schedule. `own_lr` is this rank's term in `others_lr`."""
        if self.others_lr is None or self.others_lr == own_lr:
            return lr
        return lr * self.others_lr / own_lr if own_lr else self.others_lr
