"""With a fixed β, `solve_saddle` is the paper's method and keeps the paper's promises."""

import functools
import itertools

import numpy as np
import pytest
from torch.testing import assert_close

from tests.helpers.saddle_problems import QUARTIC_TARGET, game, quartic, quartic_answer, random
from torchpgextra.saddle import solve_saddle

BETA, TAU0 = 0.7, 0.3
START = {"u": 0.2 * random(11), "v": random(12)}
with_and_without_norm = pytest.mark.parametrize("norm", [2.0, None])


def history(problem, iterations, **options):
    results = []
    solve_saddle(**problem, tol=0, max_iter=iterations, callback=results.append, **options)
    return results


def algorithm_1(norm, iterations):
    """Algorithm 1 with Subroutine 2, or with the test (27), on the quartic problem."""
    K, target = quartic()["K"].numpy(), QUARTIC_TARGET.numpy()
    u, v, tau, theta = START["u"].numpy(), START["v"].numpy(), TAU0, 1.0

    def h(v):
        return np.sum((v - target) ** 4) / 4 + v @ v / 2

    for _ in range(iterations):
        old_u, old_tau, gradient = u, tau, (v - target) ** 3 + v
        u = np.clip(u - tau * K.T @ v, -0.5, 0.5)
        tau = min(tau * np.sqrt(1 + 0.99 * theta), np.sqrt(0.5 / BETA) / norm if norm else np.inf)
        while True:
            theta = tau / old_tau
            moved = v + BETA * tau * (K @ (u + theta * (u - old_u)) - gradient)
            step = np.sign(moved) * np.maximum(abs(moved) - 0.2 * BETA * tau, 0) - v
            spent = tau * (h(v + step) - h(v) - gradient @ step)
            if not norm:
                spent += tau**2 / 2 * np.sum((K.T @ step) ** 2)
            if spent <= (0.49 if norm else 0.99) / (2 * BETA) * step @ step:
                break
            tau /= 2
        v = v + step
        yield u, v, tau


@with_and_without_norm
def test_the_iterates_are_those_of_algorithm_1(norm):
    results = history(quartic() | START, 40, beta=BETA, tau0=TAU0, norm=norm)
    assert results[-1].backtracks > 10
    for result, (u, v, tau) in zip(results, algorithm_1(norm, 40), strict=True):
        assert result.tau == pytest.approx(tau, rel=1e-12)
        np.testing.assert_allclose(np.r_[result.u, result.v], np.r_[u, v], atol=1e-12)


@pytest.mark.parametrize("smooth", [True, False], ids=["Condat-Vu", "PDHG"])
def test_fixed_steps_are_the_classical_methods(smooth):
    problem = quartic() | START if smooth else game(random(5, 7) / 3)
    K, u, v, tau, sigma = problem["K"], problem["u"], problem["v"], 0.9, 0.02
    for result in history(problem, 30, steps=(tau, sigma)):
        old_u, gradient = u, (v - QUARTIC_TARGET) ** 3 + v if smooth else 0
        u = problem["prox_g"](u - tau * K.T @ v, tau)
        v = problem["prox_f"](v + sigma * (K @ (2 * u - old_u) - gradient), sigma)
        assert_close((result.u, result.v), (u, v), atol=1e-13, rtol=0)


@functools.cache
def saddle_point():
    result = solve_saddle(**quartic(), tol=1e-13)
    assert_close(result.v, quartic_answer(), atol=1e-5, rtol=0)
    return result.u, result.v


def gaps(u, v):
    """P(u) and D(v) of equation (10)."""
    problem, (best_u, best_v) = quartic(), saddle_point()
    K, f, h = problem["K"], problem["prox_f"].value, problem["h"]
    in_u = problem["prox_g"].value(u * (1 - 1e-14)) + best_v @ K @ (u - best_u)
    in_v = f(v) + h(v) - f(best_v) - h(best_v) - (v - best_v) @ K @ best_u
    return float(in_u), float(in_v)


def distance(u, v):
    best_u, best_v = saddle_point()
    return float((u - best_u).square().sum() / 2 + (v - best_v).square().sum() / (2 * BETA))


@with_and_without_norm
def test_phi_of_lemma_3_2_never_rises(norm):
    results = history(quartic() | START, 150, beta=BETA, tau0=TAU0, norm=norm)
    taus = [TAU0] + [result.tau for result in results]
    # Result k holds u^k, v^(k+1) and τ_k.
    phis = [
        last.tau * (1 + last.tau / tau_before) * gaps(last.u, last.v)[0] + distance(now.u, last.v)
        for tau_before, last, now in zip(taus, results, results[1:], strict=False)
    ]
    assert all(after <= before + 1e-12 for before, after in itertools.pairwise(phis))
    assert phis[-1] < phis[0] / 100


@with_and_without_norm
def test_the_averages_follow_their_formula_and_meet_the_ergodic_bound(norm):
    results = history(quartic() | START, 60, beta=BETA, tau0=TAU0, norm=norm)
    u, tau, extra = START["u"], TAU0, results[0].tau ** 2 / TAU0
    bound = extra * gaps(u, START["v"])[0] + distance(results[0].u, START["v"])
    total, sum_u, sum_v = 0.0, extra * u, 0.0
    for result in results:
        total += result.tau
        sum_u = sum_u + result.tau * (result.u + result.tau / tau * (result.u - u))
        sum_v = sum_v + result.tau * result.v
        u, tau = result.u, result.tau
        assert_close((result.u_average, result.v_average), (sum_u / (extra + total), sum_v / total))
        assert 0 <= sum(gaps(result.u_average, result.v_average)) <= bound / total


def test_the_printed_average_of_v_would_break_the_bound():
    """It starts at v¹, which need not be feasible; the proof bounds the gap from v² on."""
    problem = game(random(3, 3))
    (first,) = history(problem, 1, beta=1)
    assert problem["prox_f"].value(problem["v"]) == np.inf
    assert problem["prox_f"].value(first.v_average) == 0


def test_automatic_beta_beats_a_fixed_one_that_is_off():
    automatic = solve_saddle(**quartic())
    assert automatic.converged
    assert not solve_saddle(**quartic(), beta=1e3, max_iter=3 * automatic.iterations).converged
