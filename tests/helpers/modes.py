"""One small problem under every step rule, for the tests of faults, traffic and state."""

import functools

import torch
from torch import nn

from torchpgextra import PGExtra, PGExtraLS, prox

L1 = 0.05
ROWS = 6
MODES = {
    "sum": {"beta": 2.0},
    "min": {"beta": 2.0, "linesearch": "min"},
    "automatic beta": {},
    "no eigenvalue": {"lambda_min": None},
    "no eigenvalue, min": {"lambda_min": None, "linesearch": "min", "full_batch": True}
    | {"acceleration": 0},
    "full batch": {"full_batch": True, "acceleration": 0},
    "accelerated": {"full_batch": True, "acceleration": 4},
    "mini-batches": {},
    "PGExtra": {"lr": 0.15},
}
# What format version 1 did not have.
SAVING_MODES = {
    "local steps": {"local_steps": 3},
    "local steps, full batch": {"local_steps": 3, "full_batch": True},
    "compressed": {"compression": 4},
    "mini-batches, both": {"local_steps": 3, "compression": 4},
    "mini-batches, local steps": {"local_steps": 3},
}


def waves(*shape, frequency):
    """Data that, unlike a seeded generator's, no release of torch can change."""
    count = torch.Size(shape).numel()
    return (frequency * torch.arange(1.0, count + 1, dtype=torch.float64) ** 2).sin().view(shape)


class Poisson(nn.Module):
    """The given agents' losses. Like BatchNorm, it has a buffer that every call advances."""

    def __init__(self, size, agents, width=3):
        super().__init__()
        self.inputs = waves(size, ROWS, width, frequency=0.37)[agents] * (3 / width) ** 0.5
        self.counts = (2 + 2 * waves(size, ROWS, frequency=0.91)[agents]).round()
        self.weight = nn.Parameter(0.3 * waves(size, width, frequency=1.3)[agents].clone())
        self.bias = nn.Parameter(torch.zeros(size, 1, dtype=torch.float64)[agents].clone())
        self.register_buffer("passes", torch.tensor(0))

    def forward(self, emphasis=1.0):
        self.passes += 1
        z = (self.inputs @ self.weight.unsqueeze(-1)).squeeze(-1) + self.bias
        return (emphasis * (z.exp() - self.counts * z)).mean(-1)


class Run:
    """A model and its optimiser: one rank's, or with `rank=None` a simulation of all."""

    def __init__(self, mode, rank=None, size=3, width=3, **options):
        self.mode, self.in_batches = mode, mode.startswith("mini-batches")
        self.model = Poisson(size, slice(None) if rank is None else rank, width)
        options = {"prox": prox.L1(L1), "agents": size if rank is None else None} | options
        self.opt = (PGExtra if mode == "PGExtra" else PGExtraLS)(
            self.model, **(MODES | SAVING_MODES)[mode] | options
        )

    def closure(self):
        if not self.in_batches:
            return self.model()
        return self.model(1 + waves(ROWS, frequency=1 + self.opt.info.iteration) / 2)

    def step(self, times=1):
        for _ in range(times):
            self.opt.step(self.closure)
        return self

    def point(self):
        return torch.cat([self.model.weight, self.model.bias], -1).detach()

    def checkpoint(self):
        model = {name: tensor.clone() for name, tensor in self.model.state_dict().items()}
        return {"model": model, "optimizer": self.opt.state_dict()}

    def load(self, checkpoint):
        self.model.load_state_dict(checkpoint["model"])
        self.opt.load_state_dict(checkpoint["optimizer"])
        return self


@functools.cache
def pooled_minimiser(size):
    """By plain proximal gradient on all agents' rows."""
    model = Poisson(size, slice(None))
    inputs = nn.functional.pad(model.inputs.flatten(0, 1), (0, 1), value=1.0)
    x = torch.zeros(inputs.shape[1], dtype=torch.float64)
    for _ in range(1000):
        gradient = inputs.T @ ((inputs @ x).exp() - model.counts.flatten()) / len(inputs)
        x = nn.functional.softshrink(x - 0.2 * gradient, 0.2 * L1)
    return x


def assert_same(one, other, where="checkpoint"):
    """Bit for bit, through nested dictionaries."""
    if isinstance(one, dict):
        assert one.keys() == other.keys(), where
        for key in sorted(one, key=lambda key: key == "checksum"):
            assert_same(one[key], other[key], f"{where}/{key}")
    elif isinstance(one, torch.Tensor):
        assert one.dtype == other.dtype, where
        assert torch.equal(one, other), f"{where}: {one} != {other}"
    else:
        assert one == other, f"{where}: {one} != {other}"


def failure_of(action, *args):
    try:
        action(*args)
    except Exception as error:
        return error
    return None


def assert_reaches_the_optimum(run, size, tol=1e-7):
    while not run.opt.converged(tol):
        assert run.step().opt.info.iteration < 2000, run.mode
    assert (run.point() - pooled_minimiser(size)).abs().max() < 100 * tol, run.mode
