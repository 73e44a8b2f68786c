"""`solve_saddle` finds the right answer, and says so only when it has."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from tests.helpers.saddle_problems import (
    game,
    game_by_linear_programming,
    in_other_units,
    minimiser,
    quartic,
    quartic_answer,
    random,
    zeros,
)
from torchpgextra import prox
from torchpgextra.errors import DivergenceError, LinesearchError, NonFiniteError
from torchpgextra.saddle import solve_saddle


def solved(*args, max_iter=5000, **kwargs):
    result = solve_saddle(*args, max_iter=max_iter, **kwargs)
    assert result.converged, result
    return result


@pytest.mark.parametrize(
    ("payoff", "known_norm"),
    [
        (random(20, 30), False),
        (random(9, 6, seed=1), True),
        (random(10, 10, seed=2) + 100, False),
        (torch.tensor([[0.0, 1, -1], [-1, 0, 1], [1, -1, 0]]).double(), True),
        (torch.tensor([[1.0, 2], [0, -1]]).double(), False),
    ],
    ids=["random", "known norm", "offset", "rock-paper-scissors", "pure"],
)
def test_matrix_games_match_linear_programming(payoff, known_norm):
    value, _, _ = game_by_linear_programming(payoff)
    norm = torch.linalg.matrix_norm(payoff, 2) if known_norm else None
    result = solved(**game(payoff), norm=norm)
    assert (payoff @ result.u).max() == pytest.approx(value, abs=1e-6)
    assert (result.v @ payoff).min() == pytest.approx(value, abs=1e-6)
    assert prox.Simplex().value(result.u) == prox.Simplex().value(result.v) == 0


def test_total_variation_of_a_signal_matches_cvxpy_on_either_side():
    noisy = random(4).repeat_interleave(15) + 0.3 * random(60, seed=1)
    x = cp.Variable(60)
    expected = minimiser(x, cp.sum_squares(x - noisy.numpy()) / 2 + 0.8 * cp.tv(x))
    box, differences = prox.Box(-0.8, 0.8), torch.eye(60).diff(dim=1)
    as_u = solved(
        torch.diff, noisy, zeros(59), prox_g=lambda x, t: (x + t * noisy) / (1 + t), prox_f=box
    )
    as_v = solved(
        differences, zeros(59), zeros(60), prox_g=box, h=lambda v: (v - noisy).square().sum() / 2
    )
    assert_close(as_u.u, expected, atol=1e-6, rtol=0)
    assert_close(as_v.v, expected, atol=1e-6, rtol=0)


def test_isotropic_total_variation_of_an_image_matches_cvxpy():
    noisy = torch.kron(random(2, 2), torch.ones(4, 4)) + 0.3 * random(8, 8, seed=1)
    x = cp.Variable((8, 8))
    expected = minimiser(x, cp.sum_squares(x - noisy.numpy()) / 2 + 0.2 * cp.tv(x))
    result = solved(
        lambda x: torch.stack([x.diff(dim=0)[:, :-1], x.diff(dim=1)[:-1]]),
        noisy,
        zeros(2, 7, 7),
        prox_g=lambda x, step: (x + step * noisy) / (1 + step),
        prox_f=prox.L2Ball(0.2, dim=0),
    )
    assert_close(result.u, expected, atol=1e-5, rtol=0)


def test_trials_may_leave_the_domain_of_h():
    rows, inside = random(3, 8), random(8, seed=1).exp() / 20
    x = cp.Variable(8)
    expected = minimiser(x, -cp.sum(cp.log(x)) + 50 * cp.sum(x), [rows.numpy() @ (x - inside) == 0])
    result = solved(
        rows.T,
        zeros(3),
        torch.ones(8),
        prox_g=lambda u, step: u + step * rows @ inside,
        h=lambda v: 50 * v.sum() - torch.linalg.cholesky(v.diag()).diag().log().sum() * 2,
    )
    assert_close(result.v, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("dtype", "error"), [(torch.float64, 1e-5), (torch.float32, 1e-3)], ids=str
)
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-5, 1e4, 1e6), (1e5, 1e-4, 1e-6)], ids=str)
def test_units_and_precision_do_not_matter(units, dtype, error):
    payoff = random(6, 8)
    for problem, expected in [
        (game(payoff.to(dtype)), game_by_linear_programming(payoff)[2]),
        (quartic(dtype), quartic_answer()),
    ]:
        result = solved(**in_other_units(problem, *units))
        assert_close(result.v / units[1], expected.to(dtype), atol=error, rtol=0)


def test_solutions_at_zero_are_recognised():
    wide, target = random(4, 9), random(4, seed=1)
    perfect_fit = solved(wide, zeros(9), zeros(4), h=lambda v: v @ v / 2 + v @ target)
    assert_close(wide @ perfect_fit.u, target)
    idle_constraint = solved(
        wide.T,
        torch.ones(4),
        zeros(9),
        prox_g=lambda u, step: (u - 100 * step).relu(),
        h=lambda v: (v - 1).square().sum(),
    )
    assert_close(idle_constraint.v, torch.ones(9).double())
    bilinear = solved(random(3, 3), random(3), random(3))
    assert_close(torch.cat([bilinear.u, bilinear.v]), zeros(6))
    assert solved(random(3, 3), zeros(3), zeros(3)).iterations == 1


def test_the_stopping_test_does_not_trip_up_a_prox_that_factorises():
    wide, target = random(3, 6), random(3, seed=1)

    def least_squares(u, step):
        factor = torch.linalg.cholesky(torch.eye(6) + step * wide.T @ wide)
        return torch.cholesky_solve((u + step * target @ wide)[:, None], factor)[:, 0]

    x = cp.Variable(6)
    fit = cp.sum_squares(wide.numpy() @ x - target.numpy()) / 2
    result = solved(
        torch.eye(6), zeros(6), zeros(6), prox_g=least_squares, prox_f=prox.Box(-0.1, 0.1)
    )
    assert_close(result.u, minimiser(x, fit + 0.1 * cp.norm1(x)), atol=1e-6, rtol=0)


def test_a_solution_is_recognised_at_once_and_a_far_start_does_not_loosen_the_test():
    far = solved(**quartic() | {"u": 1e9 * random(11), "v": 1e6 * random(12)})
    assert_close(far.v, quartic_answer(), atol=1e-5, rtol=0)
    assert solved(**quartic() | {"u": far.u, "v": far.v}, tol=1e-8).iterations == 1


@pytest.mark.parametrize("beta", [1e-30, 1e30])
def test_steps_too_short_to_move_are_not_convergence(beta):
    problem = game(random(5, 5).float()) | {"u": torch.ones(5) / 5, "v": torch.ones(5) / 5}
    result = solve_saddle(**problem, beta=beta, max_iter=100)
    assert not result.converged
    assert result.iterations == 100
    assert result.residual > 1e-3


@pytest.mark.parametrize(
    "problem",
    [
        {"K": [[1, 0], [1, 0]], "h": lambda v: v[0] - v[1]},
        {"K": [[1, 1], [0, 0]], "prox_g": lambda u, step: u - step * torch.tensor([1, -1])},
        {"K": [[1, 0], [0, 0]], "h": torch.sum, "prox_g": lambda u, step: u - step},
        {"K": [[0, 0], [0, 0]], "h": torch.sum},
    ],
    ids=["infeasible", "unbounded", "both", "no coupling"],
)
def test_a_problem_with_no_saddle_point_never_converges(problem):
    assert not solve_saddle(u=torch.zeros(2), v=torch.zeros(2), max_iter=500, **problem).converged


def test_a_tolerance_beyond_the_precision_ends_the_run_early():
    result = solve_saddle(**quartic(torch.float32), tol=1e-12)
    assert not result.converged
    assert result.iterations < 2000
    assert result.residual < 1e-5


def test_the_step_survives_long_after_float32_runs_out_of_digits():
    problem = quartic(torch.float32)
    # H is nearly zero at the solution, as the difference of large terms.
    offset = problem["h"](quartic_answer().float())
    problem |= {"h": lambda v, h=problem["h"]: h(v) - offset}
    taus = []
    result = solve_saddle(
        **problem, beta=1, tol=0, max_iter=600, callback=lambda now: taus.append(now.tau)
    )
    assert min(taus[100:]) > 1e-3
    assert_close(result.v, quartic_answer().float(), atol=2e-5, rtol=0)


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.numpy,
        torch.Tensor.tolist,
        torch.Tensor.to_sparse,
        lambda matrix: scipy.sparse.csr_array(matrix.numpy()),
        lambda matrix: matrix.requires_grad_().matmul,
        lambda matrix: lambda u: matrix @ u.mul_(2) / 2,
    ],
)
def test_k_comes_in_any_form(convert):
    expected = solve_saddle(**game(random(4, 6)), max_iter=10)
    result = solve_saddle(**game(random(4, 6)) | {"K": convert(random(4, 6))}, max_iter=10)
    assert_close((result.u, result.v), (expected.u, expected.v))
    assert not result.u.requires_grad


def test_it_leaves_starts_and_random_state_alone_even_in_inference_mode():
    problem, state = quartic(), torch.get_rng_state()
    problem |= {"K": problem["K"].matmul, "v": np.zeros(12)}
    with torch.inference_mode():
        result = solved(**problem)
    assert_close(result.v, quartic_answer(), atol=1e-5, rtol=0)
    assert not problem["u"].any()
    assert not problem["v"].any()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("change", "error", "says"),
    [
        ({"K": random(11, 12)}, ValueError, "Transpose K"),
        ({"K": "matrix"}, TypeError, "K must be"),
        ({"K": random(12, 11) * math.nan}, ValueError, "not finite"),
        ({"K": lambda u: u}, ValueError, "zeros_like"),
        ({"K": lambda u: random(12, 11) @ u.detach()}, TypeError, "autograd"),
        ({"K": lambda u: random(12, 11) @ u + 1e-9}, ValueError, "not linear"),
        ({"K": lambda u: random(12, 11) @ u.relu()}, ValueError, "not linear"),
        ({"u": zeros(11) + math.inf}, ValueError, "starting point u"),
        ({"u": zeros(11).half(), "v": zeros(12).half()}, TypeError, "float32 or float64"),
        ({"prox_g": prox.Simplex}, TypeError, "prox_g must be"),
        ({"prox_f": lambda x, step: x[:1]}, ValueError, "prox_f must return"),
        ({"prox_g": lambda x, step: x * math.nan}, LinesearchError, "prox_g"),
        ({"prox_g": lambda x, step: x / 0, "h": None, "norm": 2}, NonFiniteError, "prox_g"),
        ({"h": torch.square}, TypeError, "scalar"),
        ({"h": lambda v: v.sum().item()}, TypeError, "differentiable"),
        ({"h": lambda v: -v.log().sum()}, NonFiniteError, "inside its domain"),
        ({"norm": 1}, ValueError, "too small"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"beta": "automatic"}, ValueError, "beta"),
        ({"delta_k": 0.9}, ValueError, "delta_k"),
        ({"steps": 0.1}, TypeError, "pair"),
        ({"steps": (1, 1)}, ValueError, "too long"),
        ({"steps": (0.1, 0.1), "beta": 1}, ValueError, "leave beta"),
        ({"steps": (0.01, 5)}, DivergenceError, "linesearch"),
    ],
)
def test_each_fault_is_named(change, error, says):
    with pytest.raises(error, match=says):
        solve_saddle(**quartic() | change)
