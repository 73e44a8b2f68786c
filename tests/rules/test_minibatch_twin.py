"""The mini-batch rule against its dense twin, and its preconditioner on every kind of shape."""

import numpy as np
import pytest
import torch

from tests.helpers import minibatch_twin as twin
from tests.helpers.twin import ring
from torchpgextra import PGExtraLS, prox
from torchpgextra._updates.whitened.rows import cut
from torchpgextra._updates.whitened.whitening import whitener


@pytest.mark.parametrize("local_steps", [1, 4])
def test_the_iterates_are_the_twins(local_steps):
    rng, steps = np.random.default_rng(0), 60
    start = np.tile(0.1 * rng.normal(size=sum(twin.SIZES)), (4, 1))
    inputs = rng.normal(size=(steps, 4, 8, twin.ROWS)) + 0.3 * rng.normal(size=(4, 1, twin.ROWS))
    targets = inputs @ rng.normal(0, 0.1, (4, twin.ROWS, twin.COLUMNS))
    factors = np.linspace(1, 0.5, steps)
    batches = [list(zip(*batch, strict=True)) for batch in zip(inputs, targets, strict=True)]

    matrix, vector, sparse = torch.tensor(start).split(twin.SIZES, 1)
    params = [p.clone().requires_grad_() for p in (matrix.view(4, twin.ROWS, -1), vector, sparse)]
    matrix, vector, sparse = params
    groups = [{"params": params[:2]}, {"params": [sparse], "prox": prox.L1(twin.L1)}]
    opt = PGExtraLS(groups, agents=4, weight_decay=twin.DECAY, local_steps=local_steps)
    expected = twin.minibatch_rule(start, batches, ring(4), local_steps, factors)
    for a, y, factor, x in zip(
        *map(torch.tensor, (inputs, targets)), factors, expected, strict=True
    ):
        for group in opt.param_groups:
            group["lr"] = float(factor)
        opt.step(lambda: (a @ matrix + (vector + sparse)[:, None] - y).square().sum((1, 2)) / 2)  # noqa: B023
        found = torch.cat([param.detach().flatten(1) for param in params], 1)
        np.testing.assert_allclose(found, x, rtol=0, atol=1e-7)
    assert abs(x - start).mean() > 0.03


@pytest.mark.parametrize(
    "shape",
    [
        *[(2, 2), (128, 129), (129, 128), (129, 129), (130, 700), (700, 130), (700, 530)],
        *[(3, 200_001), (9000, 40), (2**18 + 70,)],
    ],
)
def test_the_pieces_cover_a_parameter_once_at_a_bounded_cost(shape):
    shape = torch.Size(shape)
    blocks = []
    for most in (2**18, 2**24):
        covered, pieces = torch.zeros(2, shape.numel()), list(cut(0, shape, most))
        for rows in pieces:
            rows.of([covered]).add_(1)
            assert min(rows.height, rows.width) <= 128
            assert rows.entries <= most or rows.length == rows.height
        assert (covered == 1).all()
        blocks.append([r.height for r in pieces for _ in range(r.length // (r.height or 1))])
    assert blocks[0] == blocks[1]  # so the direction is the same on any device


@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
def test_whitening_evens_out_singular_values_and_keeps_the_norm(scale):
    torch.manual_seed(0)
    rows = torch.linalg.qr(torch.randn(40, 8)).Q.T
    spread, rank_one = torch.logspace(0, -1.5, 8)[:, None] * rows, torch.randn(8, 1) * rows[:1]
    blocks = scale * torch.stack([spread, rank_one, 0 * rows])
    found = whitener(blocks @ blocks.mT) @ blocks / scale
    assert torch.linalg.cond(found[0]) < 3.2
    by_direction = found[0].norm(dim=1)
    assert by_direction[0] < by_direction.median()
    torch.testing.assert_close(found[0].norm(), spread.norm())
    torch.testing.assert_close(found[1:], blocks[1:] / scale, rtol=0, atol=1e-3)


def test_every_kind_of_parameter_is_trained():
    torch.manual_seed(0)
    shapes = [(), (0, 3), (1, 5), (1, 6, 7), (4, 1, 3, 3), (70, 90), (2**18 + 70,)]
    params = [torch.randn(shape).requires_grad_() for shape in shapes]
    first, opt = [param.detach().clone() for param in params], PGExtraLS(params, lr=0.9)
    for step in range(100):
        opt.step(lambda: step + sum(param.square().sum() for param in params))  # noqa: B023
    for param, start in zip(params, first, strict=True):
        assert param.norm() <= 0.3 * start.norm()
    held = opt.state_dict()["vectors"]["second_moments"]
    assert held.numel() < 2**18 / 50
