"""Any torch optimiser as the local rule: it is given c = ∇h + u in place of the gradient."""

import contextlib
import inspect
import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine.given_gradients import GivenGradients
from .._engine.options import RuleOptions
from .._engine.stats import START_WIDTH, StartStats
from .._engine.step_rule import StepReport, StepRule
from .._engine.workspace import Workspace
from .._linesearch.backtracking import Steps
from .stand_in import StandIn
from .tracking import Tracker

# Without local steps, z travels at only one exchange in so many. It changes slowly.
_SEND_EVERY = 4


class WrappedRecord(NamedTuple):
    """The wrapped optimiser keeps its own state."""

    unsent: int = 0  # exchanges since z was last sent
    unused: int = 0  # `_unused_digest` at the last exchange, if all ranks had the same


class Wrapped(StepRule):
    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        assert options.wrapped is not None
        self._optimizer = options.wrapped
        self._tracker = Tracker(work, options, momentum=None)
        self._stand_in = StandIn(work, self._tracker.mean)
        closure = inspect.signature(type(self._optimizer).step).parameters.get("closure")
        self._needs_closure = closure is not None and closure.default is closure.empty

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return options.wrapped is not None

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return START_WIDTH + 6

    def fresh(self) -> WrappedRecord:
        return WrappedRecord()

    def portable(self) -> dict[str, Tensor]:
        return self._tracker.memory()

    def memory(self, record: WrappedRecord) -> dict[str, tuple[Tensor, bool]]:
        return {name: (vector, True) for name, vector in self.portable().items()}

    def advance(self, record: WrappedRecord) -> tuple[WrappedRecord, StepReport | None]:
        work = self._work
        has_gradient = not (work.ignores_gradients or (work.is_relaying and self._needs_closure))
        if not has_gradient:
            work.begin_without_batch(gossip=work.exchanges_now)
        elif work.is_relaying:
            self._stand_in.begin()
        else:
            self._stand_in.end()
            work.begin(gossip=work.exchanges_now)
        local, report = work.start_stats(), None
        if work.exchanges_now:
            report, local_steps, exchanges, unused = self._exchange(local, record.unsent + 1)
            record = WrappedRecord(0 if exchanges else record.unsent + 1, unused)
        else:
            work.raise_own_fault()
        work.is_writing = True
        if has_gradient:
            work.gradient.add_(work.u)
            self._clear_unused(record.unused)
        if work.exchanges_now:
            self._tracker.commit(local_steps, exchanges)
        if has_gradient:
            with self._corrected_gradients(), self._following_the_schedule():
                self._step_wrapped()
        work.accept_parameters(were_evaluated=False)
        return record, report

    def _exchange(self, local: Tensor, unsent: int) -> tuple[StepReport, float, int, int]:
        """Mix the parameters. Also returns the arguments of `Tracker.commit`, and `unused`."""
        work, agents = self._work, self._work.transport.size
        self._tracker.mix_(work.trial.copy_(work.x))
        work.load_trial()
        rate = float(self._optimizer.param_groups[0].get("lr") or 0.0)
        own = [work.is_relaying, self._options.local_steps, rate * (not work.is_relaying), unsent]
        digest = 0 if work.is_relaying else self._unused_digest()
        own += [digest, digest**2]
        sums = work.sum(local.sum(1), [work.layout.rows * value for value in own]).tolist()
        start = StartStats(*sums[:START_WIDTH])
        absent, local_steps, rates, waited, digests, squares = sums[START_WIDTH:]
        present = round(max(agents - absent, 1))
        is_common = round(digests) ** 2 == present * round(squares)
        is_due = local_steps > agents or waited >= _SEND_EVERY * agents
        if is_due:
            self._tracker.exchange()
        disagreement = 2 * math.sqrt(start.lap2 / start.x2) if start.x2 else 0.0
        steps = Steps(1.0, rates / present)
        self._stand_in.others_lr = steps.tau
        report = StepReport(steps, 0, None, start, consensus_error=disagreement)
        unused = round(digests / present) * is_common
        return report, local_steps / agents, round(waited / agents) * is_due, unused

    def _unused_digest(self) -> int:
        """Of which parameters have no gradient here. Sums of its square are exact in float64."""
        is_unused = bytes(param.grad is None for param in self._work.layout.params)
        return zlib.crc32(is_unused) % 2**20 + 1 if any(is_unused) else 0

    def _clear_unused(self, common_digest: int) -> None:
        """What is left of its dual must not move a parameter that no rank uses any more."""
        work = self._work
        if common_digest and not work.is_relaying and common_digest == self._unused_digest():
            for param, part in zip(
                work.layout.params, work.layout.parts(work.gradient), strict=True
            ):
                if param.grad is None:
                    part.zero_()

    @contextlib.contextmanager
    def _corrected_gradients(self) -> Iterator[None]:
        """Put c in the parameters' `grad`, and afterwards the script's own gradients back."""
        layout = self._work.layout
        given = [param.grad for param in layout.params]
        try:
            for param, part in zip(layout.params, layout.parts(self._work.gradient), strict=True):
                param.grad = self._as_gradient(part, param)
            yield
        finally:
            for param, gradient in zip(layout.params, given, strict=True):
                param.grad = gradient

    @contextlib.contextmanager
    def _following_the_schedule(self) -> Iterator[None]:
        groups = self._optimizer.param_groups if self._work.is_relaying else []
        rates = [(group, group["lr"]) for group in groups if group.get("lr") is not None]
        try:
            for group, rate in rates:
                group["lr"] = self._stand_in.following(rate, float(rates[0][1]))
            yield
        finally:
            for group, rate in rates:
                group["lr"] = rate

    def _as_gradient(self, corrected: Tensor, param: Tensor) -> Tensor | None:
        # An optimiser leaves alone a parameter that no agent uses, weight decay included.
        if param.grad is None and not corrected.any():
            return None
        if isinstance(self._optimizer, torch.optim.SparseAdam):
            return corrected.to(param.dtype).to_sparse(1)
        # Fused kernels need the parameter's own layout.
        if corrected.dtype == param.dtype and corrected.stride() == param.stride():
            return corrected
        return torch.empty_like(param).copy_(corrected)

    def _step_wrapped(self) -> None:
        """z is told first, since some optimisers overwrite `grad`."""
        if not self._needs_closure:
            self._tracker.observe(self._work.gradient)
            self._optimizer.step()
            return
        # Such an optimiser may undo the mixing. Then only c at the mixed point shows disagreement.
        self._corrected_closure()
        self._tracker.observe(self._work.trial_gradient)
        self._optimizer.step(self._corrected_closure)

    def _corrected_closure(self) -> Any:
        """h + ⟨u, x⟩, for an optimiser such as L-BFGS that evaluates the loss by itself."""
        work, objective = self._work, self._work.objective
        if not isinstance(objective, GivenGradients) or objective.reevaluate is None:
            raise TypeError(f"{type(self._optimizer).__name__} needs a closure. Pass one to step.")
        layout = work.layout
        for param in layout.params:
            param.grad = None
        with torch.enable_grad():
            losses = objective.weighted(objective.reevaluate())
        with torch.no_grad():
            gradient = work.trial_gradient
            objective.at_start(gradient)
            for param, part in zip(layout.params, layout.parts(gradient.add_(work.u)), strict=True):
                param.grad = torch.empty_like(param).copy_(part)
            pairs = zip(layout.params, layout.parts(work.u), strict=True)
            return losses.sum() + sum((param * u).sum() for param, u in pairs)
