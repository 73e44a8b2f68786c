"""A run: a step rule, its buffers, and the bookkeeping that makes each step all or nothing."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._comm.transport import Traffic, Transport
from .._linesearch.backtracking import Steps
from ..errors import LinesearchError
from .objective import Objective
from .options import RuleOptions
from .step_rule import StepReport, StepRule
from .stopping import Convergence
from .workspace import Workspace

_CHECK_EVERY = 25
_MOST_DUAL_RESETS = 20


class Record(NamedTuple):
    """Every scalar of a run. Without local steps, the same on all ranks."""

    rule: Any  # the step rule's own record
    iteration: int = 0
    steps: Steps = Steps(0.0, 0.0)
    backtracks: int = 0
    convergence: Convergence = Convergence()
    suspicious: bool = False
    largest_dual: float = 0.0
    dual_resets: int = 0
    exchanges: int = 0
    since_exchange: int = 0  # local steps


class Engine:
    def __init__(
        self, rule: type[StepRule], options: RuleOptions, objective: Objective, transport: Transport
    ) -> None:
        self.options = options
        self.work = Workspace(transport, objective, options, rule.most_scalars(options))
        self.rule = rule(self.work, options)
        self.record = Record(self.rule.fresh())
        self.must_exchange = False  # whether to, however few local steps have been taken
        self.is_granted = False  # whether the next step starts from `rule.granted`
        # After a state of other agents was loaded, and until Σu is zero again: how many of the
        # local agents found a state of their own in it.
        self.adopted_agents = 0

    @property
    def exchange_is_due(self) -> bool:
        return self.must_exchange or self.record.since_exchange + 1 >= self.options.local_steps

    @property
    def has_request(self) -> bool:
        return not self.is_granted and self.rule.request(self.record.rule)

    def step(self, closure: Callable[[], Any]) -> Tensor:
        work = self.work
        work.exchanges_now, work.is_writing = self.exchange_is_due, False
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
        self.is_granted = work.is_writing = work.ignores_gradients = False
        return work.objective.as_returned(work.start_loss)

    def was_moved(self) -> bool:
        """Whether the parameters were changed since the last step, under a reused gradient."""
        # By value: an edit through `.data` does not move a tensor's version counter.
        work = self.work
        return work.reuse and work.is_current and not work.layout.holds(work.x)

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
        own |= work.gossip.memory(is_started=self.record.iteration > 0)
        return own | self.rule.memory(self.record.rule)

    def _advance(self) -> tuple[Any, StepReport | None]:
        work, record = self.work, self.record
        rule_record = self.rule.granted(record.rule) if self.is_granted else record.rule
        if not (work.reuse and work.is_current):
            return self.rule.advance(rule_record)
        work.start_loss = work.loss
        early = record.iteration < _CHECK_EVERY and record.iteration.bit_count() == 1
        if early or record.suspicious or record.iteration % _CHECK_EVERY == 0:
            work.check_repeatable()
        try:
            return self.rule.advance(rule_record)
        except LinesearchError:
            if not self.options.saves_traffic:  # where ranks search alone, and may fail alone
                work.check_closure_unchanged()
            raise

    def _recorded(self, rule_record: Any, report: StepReport | None) -> Record:
        old = self.record
        if report is None:
            return old._replace(
                rule=rule_record, iteration=old.iteration + 1, since_exchange=old.since_exchange + 1
            )
        dual, motion, convergence = math.sqrt(report.start.u2), report.motion, old.convergence
        if motion is not None:
            eps = self.work.layout.eps
            convergence = convergence.after(motion, eps, self.rule.step_is_measured)
        elif report.consensus_error is not None:
            convergence = Convergence(consensus_error=report.consensus_error)
        record = Record(
            rule_record,
            old.iteration + 1,
            report.steps,
            report.backtracks,
            convergence,
            report.suspicious,
            max(old.largest_dual, dual),
            old.dual_resets,
            old.exchanges + 1,
        )
        if motion is None or not self.options.may_reset_dual:
            return record
        # If u was once huge, its rounding error from then would bias Σu for ever.
        usual = dual + (motion.size + motion.push) / motion.step
        stale = record.largest_dual > usual * torch.finfo(self.work.u.dtype).eps ** -0.25
        if stale and record.dual_resets < _MOST_DUAL_RESETS:
            self.work.u.zero_()
            return record._replace(
                rule=self.rule.restarted(rule_record),
                largest_dual=0.0,
                dual_resets=record.dual_resets + 1,
            )
        return record
