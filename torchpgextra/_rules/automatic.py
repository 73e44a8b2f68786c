"""The default: an exact rule while the closure stays the same, and the mini-batch rule otherwise.

A change shows when the loss at the point where one step ended differs from the next step's there.
"""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from .._engine.options import GroupOptions, RuleOptions
from .._engine.step_rule import StepReport, StepRule
from .._engine.workspace import Workspace
from .algorithm3.rule import Algorithm3, Algorithm3Record
from .interpolation import MOST_ENTRIES, Interpolation
from .local_proximal import LocalProximal, LocalProximalRecord
from .minibatch.rule import CALM, MiniBatch, MiniBatchRecord


class Mode(IntEnum):
    ALGORITHM_3 = 0
    MINI_BATCH = 1
    LOCAL_PROXIMAL = 2


class AutomaticRecord(NamedTuple):
    plain: Algorithm3Record = Algorithm3Record()
    # Steps since the closure changed. One change may be an edit, except at the very start.
    calm: int = CALM - 2
    mode: int = Mode.ALGORITHM_3
    batches: MiniBatchRecord = MiniBatchRecord()
    proximal: LocalProximalRecord = LocalProximalRecord()
    interpolation: Interpolation = Interpolation()


class Automatic(StepRule):
    def __init__(self, work: Workspace, options: RuleOptions) -> None:
        super().__init__(work, options)
        self._plain = Algorithm3(work, options)
        self._batches = MiniBatch(work, options)
        self._proximal = LocalProximal(work, options)
        work.objective.allows_clipping = True  # until the closure proves to be fixed

    @staticmethod
    def applies_to(options: RuleOptions) -> bool:
        return options.finds_beta and not options.full_batch

    @staticmethod
    def most_scalars(options: RuleOptions) -> int:
        return max(rule.most_scalars(options) for rule in (Algorithm3, MiniBatch, LocalProximal))

    def fresh(self) -> AutomaticRecord:
        return AutomaticRecord()

    def restarted(self, record: AutomaticRecord) -> AutomaticRecord:
        return record._replace(plain=self._plain.restarted(record.plain))

    def rejoined(self, record: AutomaticRecord) -> AutomaticRecord:
        return record._replace(
            plain=self._plain.rejoined(record.plain),
            proximal=self._proximal.rejoined(record.proximal),
        )

    def request(self, record: AutomaticRecord) -> bool:
        """The mini-batch rule must take over if the present one would ignore an option."""
        if record.mode == Mode.ALGORITHM_3:
            has_defaults = all(group == GroupOptions() for group in self._work.groups)
            return self._options.saves_traffic or not has_defaults
        decays = any(group.weight_decay for group in self._work.groups)
        return record.mode == Mode.LOCAL_PROXIMAL and decays

    def granted(self, record: AutomaticRecord) -> AutomaticRecord:
        return self._in_batches(record, has_changed=False)

    def portable(self) -> dict[str, Tensor]:
        return self._batches.portable() | self._proximal.portable()

    def memory(self, record: AutomaticRecord) -> dict[str, tuple[Tensor, bool]]:
        own = {name: (vector, True) for name, vector in self._proximal.portable().items()}
        return self._plain.memory(record.plain) | self._batches.memory(record.batches) | own

    def advance(self, record: AutomaticRecord) -> tuple[AutomaticRecord, StepReport | None]:
        if record.mode == Mode.MINI_BATCH:
            return self._advance_in_batches(record)
        report: StepReport | None
        if record.mode == Mode.ALGORITHM_3:
            plain, report = self._plain.advance(record.plain)
            batches = self._batches.after_exact_step(record.batches, report.start)
            record = record._replace(plain=plain, batches=batches)
        else:
            proximal, report = self._proximal.advance(record.proximal)
            record = record._replace(proximal=proximal)
        if report is None:
            return record, None
        if record.interpolation.steps and report.motion is not None:
            is_at_rounding = report.motion.lost_in_rounding(self._work.layout.eps)
            turn = record.interpolation.after_exact_step(report.start.gradient2, is_at_rounding)
            return record._replace(interpolation=turn, calm=0), report
        if not report.start.jump2:
            if record.calm == CALM - 1 and report.start.gradient2:
                self._work.objective.demand_true_gradients()
            return record._replace(calm=min(record.calm + 1, CALM)), report
        if record.calm < CALM or record.mode == Mode.LOCAL_PROXIMAL:
            record = self._in_batches(record, has_changed=True)
        return record._replace(calm=0), report

    def _advance_in_batches(
        self, record: AutomaticRecord
    ) -> tuple[AutomaticRecord, StepReport | None]:
        batches, report = self._batches.advance(record.batches)
        record = record._replace(batches=batches)
        if report is None:
            return record, None
        is_small = self._work.layout.entries <= MOST_ENTRIES
        if is_small and not (batches.closure_is_fixed or batches.has_options):
            turn = record.interpolation.after_mini_batch(report.start.gradient2)
            record = record._replace(interpolation=turn)
        if not (batches.closure_is_fixed or record.interpolation.steps):
            return record, report
        mode = Mode.LOCAL_PROXIMAL if batches.has_options else Mode.ALGORITHM_3
        # Algorithm 3 finds its step afresh, as at the start of a run.
        plain = Algorithm3Record(first_loss=record.plain.first_loss)
        return record._replace(mode=mode, calm=CALM, plain=plain), report

    def _in_batches(self, record: AutomaticRecord, has_changed: bool) -> AutomaticRecord:
        if record.mode == Mode.MINI_BATCH:
            return record
        batches = self._batches.taking_over(record.batches, has_changed)
        turn = record.interpolation._replace(steps=0)
        return self.restarted(record)._replace(
            mode=Mode.MINI_BATCH,
            batches=batches,
            interpolation=turn,
        )
