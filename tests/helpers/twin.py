"""The paper's algorithms in plain dense NumPy, sharing no code with the package."""

from typing import NamedTuple

import numpy as np
import torch


class Toy:
    """Small l1-penalised Poisson regressions, which have no global Lipschitz constant."""

    l1 = 0.05

    def __init__(self, agents, seed=0, rows=6, width=4):
        rng = np.random.default_rng(seed)
        self.agents = agents
        self.a = rng.normal(size=(agents, rows, width)) * rng.uniform(0.4, 1.2, (agents, 1, 1))
        self.y = rng.poisson(2.0, (agents, rows)).astype(float)
        self.start = 0.3 * rng.normal(size=(agents, width))

    def h(self, x):
        z = np.einsum("ird,id->ir", self.a, x)
        return (np.exp(z) - self.y * z).mean(1)

    def gradient(self, x):
        z = np.einsum("ird,id->ir", self.a, x)
        return np.einsum("ird,ir->id", self.a, np.exp(z) - self.y) / self.y.shape[1]

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step * self.l1, 0)

    def torch_problem(self, agent=slice(None), dtype=torch.float64):
        """The parameter and a closure, for all agents or for one."""
        a, y = (torch.tensor(array[agent], dtype=dtype) for array in (self.a, self.y))
        x = torch.tensor(self.start[agent], dtype=dtype, requires_grad=True)

        def closure():
            z = (a @ x.unsqueeze(-1)).squeeze(-1)
            return (z.exp() - y * z).mean(-1)

        return x, closure


def ring(n):
    eye = np.eye(n)
    return (eye + np.roll(eye, 1, 0) + np.roll(eye, -1, 0)) / 3


class Iterate(NamedTuple):
    x: np.ndarray
    tau: float
    backtracks: int
    rechecks: int  # backtracks that only the summed test at the common τ asked for


def algorithm_3(
    toy, w, steps, beta, linesearch="sum", lambda_min="exact", dual=0, gamma=0.99, sign=-1
):
    """Remark 4.6 with `lambda_min=None`. The printed box has `sign=+1`."""
    rho, delta_k, delta_l = 0.5, 0.5, 0.49
    half = (np.eye(len(w)) - w) / 2
    bound = {"exact": np.linalg.eigvalsh(w)[0], None: 2 * np.diag(w).min() - 1}
    cap = np.sqrt(2 * delta_k / (beta * (1 - bound.get(lambda_min, lambda_min))))
    x, u, last, theta = toy.start, dual + np.zeros_like(toy.start), cap, 1.0

    def trial(tau):
        u_bar = u + tau / last * increment
        new = toy.prox(x + beta * tau * (sign * u_bar - toy.gradient(x)), beta * tau)
        move = new - x
        gap = toy.h(new) - toy.h(x) - (toy.gradient(x) * move).sum(1)
        a = tau * gap - delta_l / (2 * beta) * (move**2).sum(1)
        if lambda_min is None:
            a += tau**2 / 2 * (move * (half @ move)).sum(1)
            a -= delta_k / (2 * beta) * (move**2).sum(1)
        return new, np.where(np.isfinite(a), a, np.inf)

    for _ in range(steps):
        increment = last * half @ x
        u = u + increment
        first = last * np.sqrt(1 + gamma * theta)
        tau = first = first if lambda_min is None else min(cap, first)
        if linesearch == "min" and lambda_min is None:
            while trial(tau)[1].max() > 0:
                tau *= rho
        elif linesearch == "min":
            for agent in range(len(w)):
                own = first
                while trial(own)[1][agent] > 0:
                    own *= rho
                tau = min(tau, own)
        common = tau
        while trial(tau)[1].sum() > 0:
            tau *= rho
        x, theta, last = trial(tau)[0], tau / last, tau
        rechecks = round(np.log2(common / tau)) if linesearch == "min" else 0
        yield Iterate(x, tau, round(np.log2(first / tau)), rechecks)


def equation_2(toy, w, steps, sigma, start):
    before = toy.start
    inner = (w @ before if start == "mixed" else before) - sigma * toy.gradient(before)
    for _ in range(steps):
        x = toy.prox(inner, sigma)
        yield x
        change = toy.gradient(x) - toy.gradient(before)
        inner, before = inner + w @ x - (w @ before + before) / 2 - sigma * change, x
