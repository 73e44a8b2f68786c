"""Automatic β: keep the cap on the primal step βτ just above what the linesearch accepts.

A cap far above it wastes dual step; a cap below it wastes primal step. β changes finitely often,
so the convergence theorem applies from the last change on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .backtracking import Linesearch, Steps, Trial

_MOST_PROBES = 24
_MOST_FLAT_PROBES = 4
_LONGEST_JUMP = 1e3
_MOST_CHANGES = 80
_FIRST_EPOCH = 5.0
_EPOCH_GROWTH = 1.2


def steps_at(primal_step: float, cap: float, rule: Linesearch, coupling: float) -> Steps:
    """The steps with βτ = `primal_step` whose β caps βτ at `cap`. `coupling` is ‖K‖²."""
    beta = cap * cap * coupling / rule.delta_k if coupling else 1.0
    return Steps(beta, primal_step / beta)


def calibrate(guess: float, rule: Linesearch, measure: Callable[[float], Trial]) -> float:
    """A primal step that suits h's curvature here, so that the scale of h does not matter.

    `measure` tries a primal step. Where h shows no curvature the answer is `guess`.
    """
    step, passed, failed, flat_probes = guess, 0.0, math.inf, 0
    rejected = None
    for _ in range(_MOST_PROBES):
        trial = measure(step)
        if trial.moved == 0:
            break
        gap = float(rule.gap(trial, step))
        if not math.isfinite(gap + trial.moved):
            suited = 0.0
        else:
            suited = rule.delta_l * trial.moved / (2 * gap) if gap > 0 else math.inf
        if suited < step:
            failed, rejected = step, trial
        elif rejected is not None and rule.passed_only_by_rounding(
            trial, rejected, step / failed, step
        ):
            return guess  # from where the linesearch will fail, and say why
        else:
            passed = step
            if min(suited, failed) <= 1.5 * step:
                break
            flat_probes += math.isinf(suited) and math.isinf(failed)
            if flat_probes == _MOST_FLAT_PROBES:
                return guess
        step = min(max(0.9 * suited, step / _LONGEST_JUMP), step * _LONGEST_JUMP)
        if not passed < step < failed:
            step = math.sqrt(passed * failed)
    return passed or guess


class BetaEpoch(NamedTuple):
    """The iterations since β last changed. Immutable, so that a failed one leaves no trace."""

    changes: int = 0
    iterations: int = 0
    primal_steps: float = 0.0
    moved: float = 0.0
    pulled: float = 0.0

    def after(
        self, steps: Steps, rule: Linesearch, coupling: float, moved: float, pulled: float
    ) -> tuple["BetaEpoch", Steps]:
        """Count one iteration, and return the steps to continue from.

        `moved` is ‖x⁺ − x‖², and `pulled` is ‖βτ·K·Δu‖², the move that the dual update asked for.
        """
        if self.changes >= _MOST_CHANGES:
            return self, steps
        epoch = BetaEpoch(
            self.changes,
            self.iterations + 1,
            self.primal_steps + steps.primal,
            self.moved + moved,
            self.pulled + pulled,
        )
        if epoch.iterations < _FIRST_EPOCH * _EPOCH_GROWTH**self.changes:
            return epoch, steps
        mean = epoch.primal_steps / epoch.iterations
        if epoch.moved < epoch.pulled / 16:
            # A prox holds x still against the dual's pull; only a longer dual step helps.
            cap = mean / 2
        elif mean > 0.95 * steps.beta * rule.cap(steps.beta, coupling):
            cap = 2 * mean if epoch.moved > epoch.pulled else mean
        else:
            cap = 1.1 * mean
        changed = steps_at(min(steps.primal, cap), cap, rule, coupling)
        return BetaEpoch(self.changes + 1), changed._replace(theta=steps.theta)
