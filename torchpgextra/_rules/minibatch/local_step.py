"""An agent's own move, from c = ∇h + u. It changes no state until `commit`."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from ..._engine.workspace import Workspace
from ..._tensors.blocks import blocks, products, total
from .preconditioner import Preconditioner
from .step_size import Probe

_SHORTEST_STEP = 1e-30  # a user's prox need not accept zero
_LONGEST_DECAY_STEP = 0.01  # σ has the units of x, and weight decay none
_MOST_PUSH = 10.0  # a subgradient's norm, over that of the gradient
MOST_HALVINGS = 40


class LocalStep:
    """Keeps c in `work.gradient`, and first the direction and then x⁺ in `work.trial`."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self.momentum = work.layout.allocate()  # of c, with the proxes' subgradients
        self._preconditioner = Preconditioner(work.layout)
        self._metrics = np.zeros(0)
        self._pushes: dict[int, Tensor] = {}  # this step's subgradients, by parameter

    @property
    def has_prox(self) -> bool:
        return bool(self._with_prox)

    def portable(self) -> dict[str, Tensor]:
        return {"momentum": self.momentum, "second_moments": self._preconditioner.moments}

    def private(self) -> dict[str, Tensor]:
        """What depends on this agent's own proxes."""
        return {"mean_subgradient": self._subgradient} if self._with_prox else {}

    def find_direction(self, clipping: np.ndarray, weight: np.ndarray) -> None:
        work = self._work
        torch.addcmul(work.u, work.gradient, self._column(clipping), out=work.gradient)
        subgradient = self._subgradient if self._with_prox else None
        self._metrics = self._preconditioner.direction(
            work.gradient, self.momentum, subgradient, work.groups, self._column(weight), work.trial
        )

    def probe(self, loss: np.ndarray, length: np.ndarray) -> Probe:
        """Evaluate h at the end of the move and halfway, with no mixing and an lr of 1.

        Three values give the curvature with no gradient, which the closure may have clipped.
        """
        work, layout = self._work, self._work.layout
        points = list(zip(layout.params, layout.parts(work.x), strict=True))
        lengths = self._column(length)
        slopes = torch.zeros(2, layout.rows, dtype=torch.float64, device=layout.device)

        def to_end() -> None:
            for (param, x), direction in zip(points, layout.parts(work.trial), strict=True):
                own = lengths.view([-1] + [1] * (x.ndim - 1)) if layout.simulated else lengths[0, 0]
                if param.dtype == x.dtype and param.is_contiguous():
                    torch.addcmul(x, direction, own, value=-1, out=param)
                else:
                    param.copy_(x - direction * own)
            layout.prox_(None, np.maximum(self._metrics * length, _SHORTEST_STEP))
            slopes.copy_(self._slopes(length))

        def to_middle() -> None:
            for param, x in points:
                param.lerp_(x.to(param.dtype), 0.5)

        end, middle = map(work.probe, (to_end, to_middle))
        return Probe(loss, *torch.stack([middle, end, *slopes]).cpu().numpy())

    def descend(self, length: np.ndarray) -> None:
        """Turn the direction into the point that it leads to, before mixing and the prox."""
        work, layout = self._work, self._work.layout
        lengths = self._column(length)
        decay_steps = lengths.clamp(max=_LONGEST_DECAY_STEP)
        for out, x, group in zip(
            layout.columns(work.trial), layout.columns(work.x), work.groups, strict=True
        ):
            torch.addcmul(x, out, lengths, value=-group.lr, out=out)
            if group.weight_decay:
                out.addcmul_(
                    x, (decay_steps * (group.lr * group.weight_decay)).clamp_(max=1), value=-1
                )

    def load(self, length: np.ndarray, gradient_norm: np.ndarray) -> None:
        """Apply the proxes and move the parameters to x⁺. Each subgradient is added to c."""
        work, layout = self._work, self._work.layout
        work.load_trial()
        self._pushes = {}
        if not self._with_prox:
            return
        steps = self._metrics * np.outer([group.lr for group in work.groups], length)
        steps = np.maximum(steps, _SHORTEST_STEP)
        work.attempt(lambda: layout.prox_(None, steps))
        for index in self._with_prox:
            param, before = layout.params[index], layout.columns(work.trial)[index]
            pushed = (before.to(param.dtype) - param.reshape(layout.rows, -1)).to(before.dtype)
            self._pushes[index] = pushed
            # A constraint's push over a very short step would swamp everything else.
            corrected = layout.columns(work.gradient)[index]
            limit = _MOST_PUSH * (corrected.norm(dim=1) + self._column(gradient_norm)[:, 0])
            gain = torch.minimum(self._column(1 / steps[index])[:, 0], limit / pushed.norm(dim=1))
            corrected.add_(pushed.mul_(gain.nan_to_num_(0).unsqueeze(1)))

    def evaluate_inside_domain(self) -> np.ndarray:
        """Evaluate h at x⁺, moving halfway back to x while it is not finite.

        Returns each agent's halvings, which are `MOST_HALVINGS` if they were in vain.
        """
        work = self._work
        halvings = np.zeros(work.layout.rows)
        work.evaluate_trial(differentiate=False)
        while halvings.max() < MOST_HALVINGS and not work.has_failed:
            if not (is_outside := ~np.isfinite(work.trial_loss.cpu().numpy())).any():
                break
            halvings += is_outside
            work.probe(partial(self._halve, is_outside))
        return halvings

    def commit(self, is_kept: np.ndarray) -> None:
        """Take c into the running means. For an agent that is not `is_kept`, c counts as zero."""
        work, layout = self._work, self._work.layout
        if not is_kept.all():
            for vector in (work.gradient, *self._pushes.values()):
                vector.mul_(self._column(is_kept))
        while self._pushes:
            index, pushed = self._pushes.popitem()
            layout.columns(self._subgradient)[index].lerp_(pushed, 1 - work.groups[index].momentum)
        for momentum, corrected, group in zip(
            layout.columns(self.momentum), layout.columns(work.gradient), work.groups, strict=True
        ):
            momentum.lerp_(corrected, 1 - group.momentum)
        self._preconditioner.commit()

    @cached_property
    def _subgradient(self) -> Tensor:
        """The subgradients' share of the momentum. The direction leaves it out."""
        return self._work.layout.allocate()

    @property
    def _with_prox(self) -> list[int]:
        return [index for index, prox in enumerate(self._work.layout.proxes) if prox is not None]

    def _slopes(self, length: np.ndarray) -> Tensor:
        """⟨g, Δ⟩ and ⟨c + subgradient, Δ⟩, for the move Δ from x to the parameters."""
        work, layout = self._work, self._work.layout
        along = total(
            products((c, d), (u, d)) for c, u, d in blocks(work.gradient, work.u, work.trial)
        )
        corrected, dual = along * torch.from_numpy(-length).to(along)
        pushed = torch.zeros_like(dual)
        for index in self._with_prox:
            c, u, d, x = (
                layout.columns(v)[index] for v in (work.gradient, work.u, work.trial, work.x)
            )
            move = layout.params[index].reshape(layout.rows, -1) - x
            bent = torch.addcmul(move, d, self._column(length))  # what the prox added
            found = products((c, bent), (u, bent), (move, bent))
            corrected, dual = corrected + found[0], dual + found[1]
            step = self._metrics[index] * length
            pushed -= found[2] * torch.from_numpy(np.where(step > 0, 1 / step, 0.0)).to(found)
        return torch.stack([corrected - dual, corrected + pushed])

    def _halve(self, is_outside: np.ndarray) -> None:
        layout = self._work.layout
        for param, x in zip(layout.params, layout.columns(self._work.x), strict=True):
            own = param.reshape(layout.rows, -1).to(x.dtype)
            param.copy_(own.lerp(x, self._column(is_outside / 2)).view_as(param))

    def _column(self, by_agent: np.ndarray) -> Tensor:
        return torch.from_numpy(by_agent).to(self._work.x).unsqueeze(1)
