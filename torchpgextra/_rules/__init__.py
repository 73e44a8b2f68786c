"""The step rules. docs/method.md describes each."""

from .._engine.options import RuleOptions
from .._engine.step_rule import StepRule
from .accelerated.rule import Accelerated
from .algorithm3.rule import Algorithm3
from .fixed_step import FixedStep
from .minibatch.rule import MiniBatch

# The first that applies is used.
RULES: list[type[StepRule]] = [
    FixedStep,
    Accelerated,
    MiniBatch,
    Algorithm3,
]


def rule_for(options: RuleOptions) -> type[StepRule]:
    return next(rule for rule in RULES if rule.applies_to(options))
