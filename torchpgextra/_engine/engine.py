"""A run: a step rule, its buffers, and the bookkeeping that makes each step all or nothing."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._comm.transport import Traffic, Transport
from .._linesearch.backtracking import Steps
from .._tensors.layout import Layout
from ..errors import LinesearchError
from .objective import Objective
from .options import RuleOptions
from .step_rule import StepReport, StepRule
from .stopping import Convergence
from .workspace import Workspace

_CHECK_EVERY = 25
_MOST_DUAL_RESETS = 20


class Record(NamedTuple):
    """Every scalar of a run. The same on all ranks."""

    rule: Any  # the step rule's own record
    iteration: int = 0
    steps: Steps = Steps(0.0, 0.0)
    backtracks: int = 0
    convergence: Convergence = Convergence()
    suspicious: bool = False
    largest_dual: float = 0.0
    dual_resets: int = 0


class Engine:
    def __init__(
        self,
        rule: type[StepRule],
        options: RuleOptions,
        layout: Layout,
        transport: Transport,
        module: nn.Module | None,
    ) -> None:
        objective = Objective(layout, module, replay_randomness=not options.full_batch)
        width = rule.most_scalars(options)
        self.work = Workspace(layout, transport, objective, width, reuse=options.full_batch)
        self.rule, self._resets_dual = rule(self.work, options), options.may_reset_dual
        self.record = Record(self.rule.fresh())
        self._versions: list[int] = []

    def step(self, closure: Callable[[], Any]) -> Tensor:
        work = self.work
        counted: tuple[Traffic, int] = work.transport.traffic, work.objective.calls
        try:
            with work.objective.bound(closure):
                rule_record, report = self._advance()
        except BaseException:
            work.restore()
            work.transport.traffic, work.objective.calls = counted
            raise
        finally:
            work.reducer.clear()
        self.record = self._recorded(rule_record, report)
        self._versions = [param._version for param in work.layout.params]
        return work.objective.as_returned(work.start_loss)

    def was_moved(self) -> bool:
        """Whether the parameters were changed since the last step, under a reused gradient."""
        layout = self.work.layout
        if not (self.work.reuse and self.work.is_current):
            return False
        # Comparing values would stall a GPU, so there torch's own counters are asked first.
        if layout.device.type != "cpu" and self._versions == [p._version for p in layout.params]:
            return False
        return not layout.holds(self.work.x)

    def restart(self) -> None:
        """Forget what was known about x. The dual stays."""
        self.work.is_current = False
        self.record = self.record._replace(
            rule=self.rule.restarted(self.record.rule), convergence=Convergence()
        )

    def memory(self) -> dict[str, tuple[Tensor, bool]]:
        """The vectors that carry over between steps, and whether each holds anything at present."""
        work = self.work
        own = {"dual": (work.u, True), "loss": (work.loss, work.is_current)}
        if work.reuse:
            own |= {
                "point": (work.x, work.is_current),
                "gradient": (work.gradient, work.is_current),
            }
        return own | self.rule.memory(self.record.rule)

    def _advance(self) -> tuple[Any, StepReport]:
        work, record = self.work, self.record
        if not (work.reuse and work.is_current):
            return self.rule.advance(record.rule)
        work.start_loss = work.loss
        early = record.iteration < _CHECK_EVERY and record.iteration.bit_count() == 1
        if early or record.suspicious or record.iteration % _CHECK_EVERY == 0:
            work.check_repeatable()
        try:
            return self.rule.advance(record.rule)
        except LinesearchError:
            work.check_closure_unchanged()
            raise

    def _recorded(self, rule_record: Any, report: StepReport) -> Record:
        record, eps = self.record, self.work.layout.eps
        dual = math.sqrt(report.start.u2)
        record = Record(
            rule_record,
            record.iteration + 1,
            report.steps,
            report.backtracks,
            record.convergence.after(report.motion, eps, self.rule.step_is_measured),
            report.suspicious,
            max(record.largest_dual, dual),
            record.dual_resets,
        )
        # If u was once huge, its rounding error from then would bias Σu for ever.
        usual = dual + (report.motion.size + report.motion.push) / report.motion.step
        stale = record.largest_dual > usual * torch.finfo(self.work.u.dtype).eps ** -0.25
        if stale and self._resets_dual and record.dual_resets < _MOST_DUAL_RESETS:
            self.work.u.zero_()
            return record._replace(
                rule=self.rule.restarted(rule_record),
                largest_dual=0.0,
                dual_resets=record.dual_resets + 1,
            )
        return record
