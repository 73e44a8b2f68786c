"""What a step rule offers to the engine."""

import abc
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._linesearch.backtracking import Steps
from .options import RuleOptions
from .stats import StartStats
from .stopping import Motion
from .workspace import Workspace


class StepReport(NamedTuple):
    """One finished exchange, summed over all agents."""

    steps: Steps
    backtracks: int
    motion: Motion | None  # None if the step says nothing of the distance to go
    start: StartStats
    suspicious: bool = False  # whether a closure that changed would explain what was seen
    consensus_error: float | None = None  # for a step with no `motion`


class StepRule(abc.ABC):
    """One way to take a step. List a new one in `_rules.RULES`.

    Its scalars are an immutable record, so that a failed step leaves no trace. What it branches
    on at an exchange depends only on sums over all ranks, and so is the same on each.
    """

    needs_float64: ClassVar[bool] = False  # in its buffers, whatever the parameters' dtype
    step_is_measured = True  # whether the primal step comes from h, and not from the user

    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        self._work, self._options = work, options

    @staticmethod
    @abc.abstractmethod
    def applies_to(options: RuleOptions) -> bool: ...

    @staticmethod
    @abc.abstractmethod
    def most_scalars(options: RuleOptions) -> int:
        """The length of the longest vector that the rule passes to `Workspace.sum`."""

    @abc.abstractmethod
    def fresh(self) -> Any:
        """The record before the first step."""

    @abc.abstractmethod
    def advance(self, record: Any) -> tuple[Any, StepReport | None]:
        """Take one step in the workspace. A local step has no report."""

    def restarted(self, record: Any) -> Any:
        """The record to go on from after x or u was changed from outside."""
        return record

    def rejoined(self, record: Any) -> Any:
        """The record to go on from with other agents, or on another graph."""
        return self.restarted(record)

    def request(self, record: Any) -> bool:
        """Whether all ranks must change their record by `granted` before this one can step."""
        return False

    def granted(self, record: Any) -> Any:
        return record

    def portable(self) -> dict[str, Tensor]:
        """Those of the `memory` that are still of use to another agent, or on another graph."""
        return {}

    def memory(self, record: Any) -> dict[str, tuple[Tensor, bool]]:
        """The rule's own vectors to save, and whether each holds anything at present."""
        return {}
