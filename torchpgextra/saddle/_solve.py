"""`solve_saddle`: its arguments, its loop and its result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._checks import count, number
from .._linesearch.auto_beta import steps_at
from .._linesearch.backtracking import Linesearch, Steps
from ..errors import DivergenceError, NonFiniteError
from ._coupling import length
from ._iteration import Algorithm1, Iterate
from ._problem import Point, SaddleProblem
from ._residual import Residual, StoppingTest
from ._restarts import Epoch, Restarts

_DEFAULT_TOL = {torch.float32: 1e-5, torch.float64: 1e-9}
_SHORTEST_WAIT, _LONGEST_WAIT = 4, 32
# The power method is exact only to rounding.
_NORM_SLACK = 1.001


@dataclass(frozen=True, eq=False)
class SaddleResult:
    """What `solve_saddle` found.

    Attributes:
        u, v: The last iterates: outputs of the proximal maps, so exactly feasible and sparse.
        converged: Whether `residual` reached `tol` at a point that was not running away.
        residual: The relative violation of the saddle point's conditions, as last checked.
        iterations, backtracks: Totals over the run.
        tau, beta: The last step in u, and the last step in v divided by it.
        u_average, v_average: The ergodic averages since β last changed.
    """

    u: Tensor = field(repr=False)
    v: Tensor = field(repr=False)
    converged: bool
    residual: float
    iterations: int
    backtracks: int
    tau: float
    beta: float
    u_average: Tensor = field(repr=False)
    v_average: Tensor = field(repr=False)


def solve_saddle(
    K: Any,
    u: Any,
    v: Any,
    *,
    prox_g: Any = None,
    prox_f: Any = None,
    h: Callable[[Tensor], Tensor] | None = None,
    norm: float | None = None,
    tol: float | None = None,
    max_iter: int = 100_000,
    beta: float | str = "auto",
    steps: tuple[float, float] | None = None,
    tau0: float | None = None,
    rho: float = 0.5,
    gamma: float = 0.99,
    delta_k: float | None = None,
    delta_l: float | None = None,
    callback: Callable[[SaddleResult], object] | None = None,
) -> SaddleResult:
    """Solve min over u, max over v, of ⟨Ku, v⟩ + G(u) − F(v) − H(v), for convex G, F and H.

    Each iteration takes a proximal step τ in u and a proximal gradient step βτ in v. A linesearch
    finds τ, so ∇H need only be locally Lipschitz. Always look at the result's `converged`.

    Args:
        K: A dense or sparse matrix, or a linear function of u that autograd can differentiate.
        u, v: Starting points, which are not changed. They set the dtype and the device.
        prox_g, prox_f: The proximal maps of G and F: operators from `torchpgextra.prox`, or
            functions `(x, step) -> Tensor`. None is the zero function.
        h: H, as a function of v that returns a scalar tensor. None is the zero function.
        norm: ‖K‖ or an upper bound. Without it the linesearch also tests τ against K.
        tol: The relative residual to reach: by default 1e-9 in float64 and 1e-5 in float32.
        max_iter: The most iterations. A run ends sooner if rounding puts `tol` out of reach.
        beta: The step in v over the step in u. "auto" adapts it, and restarts from the averages.
        steps: Fixed steps (τ in u, σ in v) in place of the linesearch. This is the Condat–Vũ
            method, or PDHG when there is no H.
        tau0: The first step in u. By default the cap √(δ_K / β) / ‖K‖.
        rho, gamma: How fast the linesearch shrinks and grows τ.
        delta_k, delta_l: The shares of the linesearch's budget for K and for H: by default 0.5
            and 0.49, or 0.98 and 0.01 when there is no H.
        callback: Called with the result so far after each iteration.

    Raises:
        NonFiniteError: H is not finite at the start, or a proximal map is not finite.
        LinesearchError: No step passes the linesearch's test.
        DivergenceError: The fixed steps are too long.

    Example:
        >>> import torch
        >>> from torchpgextra import prox, solve_saddle
        >>> payoff = torch.tensor([[3.0, -1.0], [-2.0, 1.0]])
        >>> mix, start = prox.Simplex(), torch.zeros(2)
        >>> solve_saddle(payoff, start, start, prox_g=mix, prox_f=mix).u.round(decimals=3)
        tensor([0.2860, 0.7140])
    """
    max_iter = count("max_iter", max_iter, "It limits the iterations.", least=1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}.")
    automatic = isinstance(beta, str) and beta == "auto"
    if steps is not None and not (automatic and tau0 is None):
        raise ValueError("steps fixes both step sizes, so leave beta and tau0 out.")
    rule = _rule(rho, gamma, delta_k, delta_l, h is not None)

    with torch.inference_mode(False), torch.no_grad():
        problem = SaddleProblem(K, u, v, prox_g, prox_f, h)
        tol = _DEFAULT_TOL[problem.start.u.dtype] if tol is None else tol
        tol = number("tol", tol, "Use 0 to run for max_iter iterations.", allow_low=True)
        if not math.isfinite(length(problem.start.ascent)):
            raise NonFiniteError(
                "h or its gradient is not finite at the starting v. Start inside its domain."
            )
        method = Algorithm1(problem, rule if steps is None else None, _coupling(norm, problem))
        if steps is not None:
            first = _fixed_steps(steps, problem)
        else:
            first = _first_steps(method, rule, None if automatic else beta, tau0)
        restarts = Restarts(method, rule, first) if automatic and steps is None else None
        return _run(method, first, restarts, StoppingTest(problem, tol), max_iter, callback)


def _run(
    method: Algorithm1,
    steps: Steps,
    restarts: Restarts | None,
    verdict: StoppingTest,
    max_iter: int,
    callback: Callable[[SaddleResult], object] | None,
) -> SaddleResult:
    point = method.problem.start
    epoch, found = Epoch(point), Residual(math.inf, math.inf)
    iterations, backtracks, next_check = 0, 0, 1

    def report(at: Point, converged: bool) -> SaddleResult:
        progress = (converged, found.worst, iterations, backtracks, steps.tau, steps.beta)
        return SaddleResult(at.u.clone(), at.v.clone(), *progress, *epoch.averages())

    while True:
        now = method.advance(point, steps)
        epoch.add(point, now)
        point, steps, solution = now.point, now.steps, None
        iterations, backtracks = iterations + 1, backtracks + now.backtracks
        checking = iterations in (next_check, max_iter)
        if checking:
            _check_finite(method, now)
            found, solution = verdict.judge(point, iterations)
            next_check += min(max(iterations // 8, _SHORTEST_WAIT), _LONGEST_WAIT)
        if callback is not None:
            callback(report(solution or point, solution is not None))
        if solution is not None or iterations == max_iter or verdict.hopeless(iterations):
            return report(solution or point, solution is not None)
        if checking and restarts and (fresh := restarts.consider(epoch, now, found, iterations)):
            point, steps = fresh
            epoch = Epoch(point)


def _check_finite(method: Algorithm1, now: Iterate) -> None:
    if math.isfinite(length(now.point.u) + length(now.point.v) + length(now.point.ascent)):
        return
    if method.rule is None:
        raise DivergenceError(
            f"The iterates diverged with the fixed steps ({now.steps.tau:g}, "
            f"{now.steps.primal:g}). Shorten them, or leave `steps` out to use the linesearch."
        )
    raise NonFiniteError(
        "The iterates are no longer finite. Check that prox_g and prox_f return finite values, "
        "and that the problem has a saddle point."
    )


def _rule(rho: float, gamma: float, delta_k: Any, delta_l: Any, smooth: bool) -> Linesearch:
    if not smooth and delta_k is None and delta_l is None:
        delta_k, delta_l = 0.98, 0.01
    return Linesearch(
        rho,
        gamma,
        Linesearch.delta_k if delta_k is None else delta_k,
        Linesearch.delta_l if delta_l is None else delta_l,
    )


def _scalar(given: Any) -> Any:
    return given.item() if isinstance(given, Tensor) and given.numel() == 1 else given


def _coupling(norm: Any, problem: SaddleProblem) -> float | None:
    if norm is None:
        return None
    norm = number("norm", _scalar(norm), "Give ‖K‖, an upper bound, or None.", allow_low=True)
    if problem.k.norm > norm * _NORM_SLACK:
        raise ValueError(
            f"norm={norm:g} is too small: ‖K‖ is at least {problem.k.norm:g}. Give K's largest "
            "singular value, an upper bound on it, or None."
        )
    return norm * norm


def _fixed_steps(steps: Any, problem: SaddleProblem) -> Steps:
    remedy = "Give (τ, σ) with τσ‖K‖² + σL/2 ≤ 1, where L is the Lipschitz constant of ∇H."
    try:
        tau, sigma = steps
    except (TypeError, ValueError) as error:
        raise TypeError(f"steps must be a pair, got {steps!r}. {remedy}") from error
    tau, sigma = (number("Each of steps", _scalar(step), remedy) for step in (tau, sigma))
    if (product := tau * sigma * problem.k.norm**2) > _NORM_SLACK:
        raise ValueError(f"steps are too long: τσ‖K‖² is at least {product:.4g}. {remedy}")
    return Steps(sigma / tau, tau)


def _first_steps(method: Algorithm1, rule: Linesearch, beta: Any, tau0: Any) -> Steps:
    start, coupling = method.problem.start, method.rough_coupling
    if beta is not None:
        beta = number("beta", _scalar(beta), 'Use "auto" to have it chosen.')
    else:
        cap = rule.cap(1.0, coupling)
        if start.smooth is not None:
            cap = method.step_for_h(start, cap, rule)
        beta = steps_at(cap, cap, rule, coupling).beta
    if tau0 is None:
        return Steps(beta, rule.cap(beta, coupling))
    return Steps(beta, number("tau0", _scalar(tau0), "Use None to start at the cap."))
