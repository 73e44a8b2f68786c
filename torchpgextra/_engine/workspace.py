"""The vectors of an iteration, and the measurements that every step rule takes of them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._comm.reducer import Reducer
from .._comm.transport import Transport
from .._linesearch.backtracking import LOSS_ROUNDINGS
from .._tensors.blocks import blocks, products, total
from ..errors import ClosureChangedError, NonFiniteError
from .gossip import Gossip
from .objective import Objective
from .options import GroupOptions, RuleOptions

T = TypeVar("T")


class Workspace:
    """What a step rule works with. A fault in any of its methods is raised by the next `sum`.

    A step changes no buffer that holds state until its last `sum` is done.
    """

    def __init__(
        self, transport: Transport, objective: Objective, options: RuleOptions, width: int
    ) -> None:
        self.layout = layout = objective.layout
        self.transport, self.objective = transport, objective
        self.reducer = Reducer(transport, layout, width)
        self.gossip = Gossip(layout, transport, options)
        self.reuse = options.full_batch  # whether ∇h carries over from step to step
        self.groups: Sequence[GroupOptions] = [GroupOptions()] * len(layout.params)
        self.exchanges_now = True  # if not, this is a local step, and nothing may be sent
        self.is_relaying = False  # whether this rank has run out of batches under `Join`
        self.ignores_gradients = False  # whether those given to this step overflowed, or are stale
        self.is_writing = False  # set by a rule before it changes any state but u
        self.x = layout.allocate()
        self.u = layout.allocate()
        self.lap = layout.allocate()  # 𝓛x
        self.gradient = layout.allocate()
        self.trial = layout.allocate()
        self._zeros = torch.zeros(layout.rows, dtype=torch.float64, device=layout.device)
        self._unknown = torch.full_like(self._zeros, math.nan)
        self.loss = self._zeros.clone()  # where the last step ended
        self.start_loss = self.trial_loss = self.loss
        self.is_current = False  # whether x, loss and (with reuse) gradient are the last step's
        self.loaded_trial = False
        self._has_trial_gradient = self._left_domain = False

    @cached_property
    def trial_gradient(self) -> Tensor:
        """∇h(x⁺). Allocated on first use, since a mini-batch run has none."""
        return self.layout.allocate()

    def release_trial_gradient(self) -> None:
        if "trial_gradient" in vars(self):
            self.layout.release(vars(self).pop("trial_gradient"))

    def sum(self, scalars: Tensor, extra: Sequence[float] = ()) -> np.ndarray:
        """The sums over all ranks of `scalars` and then `extra`, bitwise the same on each."""
        return self.reducer.sum(scalars, extra)

    def require(self, holds: Tensor, error: Callable[[str], Exception]) -> None:
        """Fail the step with `error(who)` unless `holds` is true for every agent."""
        self.reducer.check(~holds, error)

    def raise_own_fault(self) -> None:
        """What a local step has in place of `sum`. The other ranks hear at their next exchange."""
        self.reducer.raise_own_fault()

    def attempt(self, call: Callable[[], T]) -> T | None:
        """Run the user's code. None if it raises, or if something already has."""
        return self.reducer.attempt(call)

    def gossip_idly(self, lap: Tensor) -> None:
        """Gossip x, with nothing to do meanwhile."""
        with self.gossip.sending_point(self.x, lap, self.trial):
            pass

    @property
    def has_failed(self) -> bool:
        """Whether the closure or a prox has raised here, which makes further trials pointless."""
        return self.reducer.has_failed

    def begin(
        self, gossip: bool, message: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> None:
        """Compute x, h(x), ∇h(x) and, with `gossip`, 𝓛x. The closure runs while x travels.

        `message(x, out)` travels in place of x.
        """
        fresh = not (self.reuse and self.is_current)
        if fresh:
            self.layout.gather(self.layout.params, self.x)
        self.start_loss = self.loss
        if gossip:
            sent = self.x if message is None else message(self.x, self.trial_gradient)
            with self.gossip.sending_point(sent, self.lap, self.trial):
                if fresh:
                    self.reducer.attempt(self._differentiate_start)
        elif fresh:
            self.reducer.attempt(self._differentiate_start)

    def begin_without_batch(self, gossip: bool) -> None:
        """`begin` for an agent that only passes messages on. h and ∇h count as zero."""
        self.layout.gather(self.layout.params, self.x)
        self.gradient.zero_()
        self.start_loss = self._zeros
        if gossip:
            self.gossip_idly(self.lap)

    def start_stats(
        self, not_finite: Callable[[str], Exception] | None = None, norms: Tensor | None = None
    ) -> Tensor:
        """Each local agent's `StartStats`, in a column. `norms` are the first four, if known."""
        loss = self.start_loss
        if norms is None:
            vectors = [self.x, self.gradient, self.lap, self.u]
            if not self.exchanges_now:
                del vectors[2]  # a local step has no 𝓛x
            norms = total(
                products(*((vector, vector) for vector in block)) for block in blocks(*vectors)
            )
        x2, gradient2, *_, u2 = norms.unbind()
        lap2 = norms[2] if self.exchanges_now else self._zeros
        # Infinity less itself is NaN; `isfinite` would take four kernels.
        everything = (loss + x2).add_(gradient2)
        self.reducer.check(everything.sub_(everything).isnan(), not_finite or _not_finite)
        jump2 = self._zeros
        if self.is_current and not self.reuse:
            jump2 = self._beyond_rounding(loss - self.loss, x2 * gradient2).square_()
        return torch.stack([x2, gradient2, lap2, u2, loss, loss.abs(), jump2])

    def check_repeatable(self, error: Callable[[str], Exception] | None = None) -> None:
        """Call the closure at x once more. If h(x) differs, the next reduction raises."""
        self.restore()
        again = self.reducer.attempt(lambda: self.objective.at_start(None))
        if again is not None:
            x2, gradient2 = total(
                products((x, x), (g, g)) for x, g in blocks(self.x, self.gradient)
            )
            changed = self._beyond_rounding(again - self.start_loss, x2 * gradient2) != 0
            self.reducer.check(changed & self.start_loss.isfinite(), error or _closure_changed)

    def check_closure_unchanged(self) -> None:
        """Raise now, on all ranks, if the closure has changed despite `full_batch=True`."""
        at_trial = self.loaded_trial
        self.check_repeatable()
        self.reducer.sum(None)
        if at_trial:
            self.loaded_trial = True
            self.layout.load(self.trial)

    def descend(self, step: float, pull: float) -> None:
        """trial ← x − step·(∇h(x) + u + pull·𝓛x), ready for the prox."""
        for trial, x, gradient, u, lap in blocks(
            self.trial, self.x, self.gradient, self.u, self.lap
        ):
            torch.add(gradient, u, out=trial).add_(lap, alpha=pull)
            torch.add(x, trial, alpha=-step, out=trial)

    def apply_prox(self, step: float | np.ndarray, remainder: Tensor | None = None) -> None:
        """Apply the prox to the trial, and move the parameters there.

        An array has a step for each parameter and agent. `remainder` is for `Layout.fine_prox_`.
        """
        prox = partial(self.layout.prox_, self.trial, step)
        if remainder is not None:
            prox = partial(self.layout.fine_prox_, self.trial, float(step), remainder)
        self._left_domain = False
        self.reducer.attempt(lambda: self._in_domain(prox))
        self._load_trial()

    def load_trial(self) -> None:
        """Move the parameters to the trial as it is, with no prox."""
        self._left_domain = False
        self._load_trial()

    def _load_trial(self) -> None:
        self._has_trial_gradient = False
        self.loaded_trial = True
        self.layout.load(self.trial)
        self.objective.gradients = None

    def apply_final_prox(self, step: float | np.ndarray) -> None:
        """Apply the prox to the trial, for a rule that can try no shorter step after an error."""
        self.reducer.attempt(lambda: self.layout.prox_(self.trial, step))

    def probe(self, move: Callable[[], None]) -> Tensor:
        """h after `move` has set the parameters; infinite outside its domain."""
        self.loaded_trial, self._left_domain, self.objective.gradients = True, False, None
        self.reducer.attempt(lambda: self._in_domain(move))
        self.evaluate_trial(differentiate=False)
        return self.trial_loss

    def evaluate_trial(self, differentiate: bool) -> None:
        """Compute h(x⁺), and with `differentiate` ∇h(x⁺)."""

        def evaluate() -> None:
            if differentiate and self.objective.gradients is not None:
                self.objective.take_gradients(self.trial_gradient)
            else:
                self.trial_loss = self.objective.evaluate(
                    self.trial_gradient if differentiate else None
                )
            self._has_trial_gradient |= differentiate

        self.reducer.attempt(lambda: self._in_domain(evaluate))
        if self._left_domain:
            self.trial_loss = torch.full_like(self.loss, math.inf)

    def trial_stats(self, trial_lap: Tensor | None = None) -> Tensor:
        """The local agents' `TrialStats`, as fields × agents."""
        differentiated = self._has_trial_gradient

        def read(*block: Tensor) -> Tensor:
            trial, x, gradient, trial_gradient, lap, next_lap = block
            move = trial - x
            pairs = [(move, move), (gradient, move)]
            if differentiated:
                change = trial_gradient - gradient
                pairs += [(change, move), (change, change)]
            if trial_lap is not None:
                pairs.append((move, next_lap - lap))
            return products(*pairs)

        trial_gradient = self.trial_gradient if differentiated else self.gradient
        vectors = self.trial, self.x, self.gradient, trial_gradient, self.lap
        found = total(
            read(*block) for block in blocks(*vectors, self.lap if trial_lap is None else trial_lap)
        )
        return self.trial_stats_from(found, coupled=trial_lap is not None)

    def trial_stats_from(self, found: Tensor, coupled: bool = False) -> Tensor:
        """`trial_stats`, given the inner products."""
        moved2, slope, *others = found.unbind()
        rise, curvature, gradient_change2 = (
            self.trial_loss - self.start_loss,
            self._unknown,
            self._unknown,
        )
        if self._has_trial_gradient:
            curvature, gradient_change2 = others[:2]
            # A point with a finite loss but no finite gradient is outside the domain too.
            rise.add_(gradient_change2, alpha=0)
        coupling = others[-1] if coupled else self._unknown
        eps = torch.full_like(rise, self.objective.eps)
        return torch.stack([moved2, slope, curvature, gradient_change2, coupling, rise, eps])

    def accept(self) -> None:
        """Make the trial the present point."""
        self.x, self.trial = self.trial, self.x
        if self.reuse:
            self.gradient, self.trial_gradient = self.trial_gradient, self.gradient
        self.loss, self.is_current, self.loaded_trial = self.trial_loss, True, False

    def accept_parameters(self, were_evaluated: bool) -> None:
        """`accept` for a rule that has since used the trial's buffer for something else."""
        self.loss, self.is_current, self.loaded_trial = self.trial_loss, were_evaluated, False

    def restore(self) -> None:
        """Put the parameters back at x. Undoing a trial by subtraction would round."""
        if self.loaded_trial:
            self.layout.load(self.x)
            self.loaded_trial = False

    def _differentiate_start(self) -> None:
        self.start_loss = self.objective.at_start(self.gradient)

    def _in_domain(self, work: Callable[[], None]) -> None:
        """A factorisation that fails at a trial point only means that the step was too long."""
        try:
            if not self._left_domain:
                work()
        except torch.linalg.LinAlgError:
            self._left_domain = True

    def _beyond_rounding(self, difference: Tensor, x2_gradient2: Tensor) -> Tensor:
        """`difference` of two losses, or 0 where the rounding of h or of x explains it."""
        rounding = self.objective.eps * (
            LOSS_ROUNDINGS * self.start_loss.abs() + x2_gradient2.sqrt()
        )
        return difference.masked_fill(difference.abs() <= rounding, 0)


def _not_finite(who: str) -> Exception:
    return NonFiniteError(
        f"The loss, its gradient or a parameter is not finite on {who} at the current point. "
        "Check the data for NaN and infinity, and start inside the loss's domain."
    )


def _closure_changed(who: str) -> Exception:
    return ClosureChangedError(
        f"full_batch=True promises a closure that never changes, but on {who} it now gives "
        "another loss at the same point. With mini-batches or dropout, use full_batch=False. To "
        "go on with other data or another penalty, make a new optimiser."
    )
