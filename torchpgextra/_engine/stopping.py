"""How far the agents still are from the solution, judged from the reduced scalars alone.

A short step does not show a short distance: an ill-conditioned problem creeps, and one with no
solution drifts for ever. So the step is multiplied by how far x has been seen to travel while its
steps halved, which is the distance to go when convergence is linear.
"""

import math
from typing import NamedTuple

# A step within this many roundings of x may be nothing but rounding.
_POINT_ROUNDINGS = 30.0
_FORGETTING = 0.8  # of `reach`, at each halving
_SETBACK = 8.0  # a residual that grows so much starts a new halving
_LEAST_PATIENCE, _LONGEST_REACH = 20, 300
_ROUGHEST = 1e-3  # no answer that may be further off than this is called converged
_FLATTENED = 1e8  # h has grown so much flatter only on the way to infinity
_FASTEST_FALL = 0.9


class Motion(NamedTuple):
    """One iteration in Euclidean norms over all agents. All but `step` are in the units of x."""

    step: float  # the primal step σ
    residual: float  # the move that an unaccelerated iteration makes, primal and dual
    moved: float  # ‖x⁺ − x‖
    size: float  # ‖x‖
    push: float  # σ‖∇h‖
    disagreement: float  # ‖(I − W)x‖

    def lost_in_rounding(self, eps: float) -> bool:
        return self.residual <= _POINT_ROUNDINGS * eps * (self.size + self.push)


class Descent(NamedTuple):
    """How far x travels while the slope, the residual in the units of ∇h, halves.

    On the way to infinity that distance never shrinks, whatever becomes of the step.
    """

    slope: float = math.inf  # when it last halved
    travelled: float = 0.0  # since then
    flatness: float = 0.0  # distance per unit of slope

    def after(self, motion: Motion) -> "Descent":
        slope, travelled = motion.residual / motion.step, self.travelled + motion.moved
        if slope < self.slope / 2:
            return Descent(slope, 0.0, max(2 * travelled / self.slope, self.flatness / 2))
        return self._replace(travelled=travelled)


class Convergence(NamedTuple):
    """The estimate of the distance to go. A halving is the steps in which the residual halves."""

    residual: float = math.inf
    consensus_error: float = math.inf
    reach: float = 1.0  # distance travelled per unit of residual
    halving_residual: float = math.inf
    halving_distance: float = 0.0
    halving_length: int = 0
    usual_halving: float = 0.0
    steepest: float = 0.0  # the largest residual so far, in the units of ∇h
    first_size: float = -1.0
    first_step: float = 0.0  # σ when x was last no larger than at the start
    flattest: float = 0.0  # the most distance per unit of slope since then
    descent: Descent = Descent()
    is_stuck: bool = False  # at the rounding, yet perhaps far from the solution

    def after(self, motion: Motion, eps: float, step_is_measured: bool) -> "Convergence":
        """`step_is_measured` says that σ came from h's curvature, and not from the user."""
        now = self._with_halving(motion, eps)._replace(
            is_stuck=False,
            steepest=max(self.steepest, motion.residual / motion.step),
            first_size=motion.size if self.first_size < 0 else self.first_size,
        )
        if not motion.lost_in_rounding(eps):
            descent = self.descent.after(motion)
            now = now._replace(descent=descent, flattest=max(self.flattest, descent.flatness))
        if motion.size <= now.first_size:
            now = now._replace(first_step=motion.step, flattest=0.0)
        # The second term serves a solution at zero.
        size = max(motion.size, motion.moved) + 1e-6 * (motion.push + now.first_size)
        scale = size + motion.push
        residual = max(motion.residual, eps * size)
        slope = _ratio(residual, max(now.steepest * motion.step, motion.push))
        distance = max(now.reach * residual, now.descent.flatness * residual / motion.step)
        estimate = max(_ratio(distance, size), slope, eps)
        if now.flattest > _FLATTENED * now.first_step > 0:
            # Where h has grown very flat, a gradient that suddenly vanishes may have underflowed.
            estimate = max(estimate, _FASTEST_FALL * min(self.residual, 1.0))
        longest = max(motion.step / _FLATTENED, 10 * eps * now.flattest)
        if motion.lost_in_rounding(eps) and longest > now.first_step:
            # h has flattened out while x grew: its gradient is underflowing on the way to infinity.
            estimate = max(estimate, self.residual)
        elif motion.lost_in_rounding(eps) and now._has_settled(motion):
            attained = max(_ratio(distance, scale), 0 if step_is_measured else slope)
            if attained <= min(eps ** (1 / 3), _ROUGHEST):
                return now._replace(
                    residual=eps, consensus_error=min(eps, _ratio(motion.disagreement, scale))
                )
            now = now._replace(is_stuck=now.halving_length > 3 * _LONGEST_REACH)
        return now._replace(residual=estimate, consensus_error=_ratio(motion.disagreement, size))

    def _has_settled(self, motion: Motion) -> bool:
        patience = _LEAST_PATIENCE + 3 * self.usual_halving + min(self.reach, _LONGEST_REACH)
        return not motion.residual or self.halving_length > patience

    def _with_halving(self, motion: Motion, eps: float) -> "Convergence":
        distance, mark = self.halving_distance, self.halving_residual
        if not motion.lost_in_rounding(eps):
            distance += motion.moved
            if motion.residual > _SETBACK * mark:
                mark = motion.residual
        reach = max(self.reach, _ratio(distance, mark))
        if not motion.residual < mark / 2:
            return self._replace(
                reach=reach,
                halving_residual=mark,
                halving_distance=distance,
                halving_length=self.halving_length + 1,
            )
        return self._replace(
            reach=max(1.0, _FORGETTING * reach, 2 * _ratio(distance, mark)),
            halving_residual=motion.residual,
            halving_distance=0.0,
            halving_length=0,
            usual_halving=(self.usual_halving + self.halving_length) / 2,
        )


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else (math.inf if top else 0.0)
