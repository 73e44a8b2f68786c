"""Saddle problems, each with an answer from another solver."""

import cvxpy as cp
import numpy as np
import scipy.optimize
import torch

from torchpgextra import prox


def random(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def game(payoff):
    rows, columns = payoff.shape
    starts = {"u": payoff.new_zeros(columns), "v": payoff.new_zeros(rows)}
    return {"K": payoff, **starts, "prox_g": prox.Simplex(), "prox_f": prox.Simplex()}


def game_by_linear_programming(payoff):
    """The value, and both players' strategies."""
    rows, columns = payoff.shape
    found = scipy.optimize.linprog(
        [0] * columns + [1],
        A_ub=np.column_stack([payoff.numpy(), -np.ones(rows)]),
        b_ub=np.zeros(rows),
        A_eq=[[1] * columns + [0]],
        b_eq=[1],
        bounds=[(0, None)] * columns + [(None, None)],
    )
    return found.fun, torch.tensor(found.x[:-1]), torch.tensor(-found.ineqlin.marginals)


def minimiser(variable, objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.tensor(variable.value)


def quartic(dtype=torch.float64):
    """min Σ(v − b)⁴/4 + ‖v‖²/2 + 0.2‖v‖₁ + 0.5‖Dv‖₁, which uses G, F and H at once."""
    target = QUARTIC_TARGET.to(dtype)
    return {
        "K": torch.eye(12, dtype=dtype).diff(dim=1),
        "u": torch.zeros(11, dtype=dtype),
        "v": torch.zeros(12, dtype=dtype),
        "prox_g": prox.Box(-0.5, 0.5),
        "prox_f": prox.L1(0.2),
        "h": lambda v: ((v - target) ** 4).sum() / 4 + v @ v / 2,
    }


def quartic_answer():
    v = cp.Variable(12)
    smooth = cp.sum((v - QUARTIC_TARGET.numpy()) ** 4) / 4 + cp.sum_squares(v) / 2
    return minimiser(v, smooth + 0.2 * cp.norm1(v) + 0.5 * cp.tv(v))


QUARTIC_TARGET = 2 * random(12, seed=3)


def in_other_units(problem, u_unit, v_unit, factor):
    """The same problem in u·u_unit and v·v_unit, with its objective times `factor`."""

    def rescaled(operator, unit):
        return lambda x, step: unit * operator(x / unit, step * factor / unit**2)

    changed = {
        "K": problem["K"] * (factor / u_unit / v_unit),
        "prox_g": rescaled(problem["prox_g"], u_unit),
        "prox_f": rescaled(problem["prox_f"], v_unit),
    }
    if "h" in problem:
        changed["h"] = lambda v: factor * problem["h"](v / v_unit)
    return problem | changed
