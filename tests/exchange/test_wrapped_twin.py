"""A wrapped Adam and its exchange, against dense NumPy."""

import numpy as np
import pytest
import torch

from tests.comm.test_compression import round_trip
from tests.helpers.twin import ring
from torchpgextra import GossipOptimizer

AGENTS, WIDTH, RATE, DECAY = 4, 240, 0.03, 0.1


def rounded(vectors, bits):
    return vectors if bits is None else round_trip(torch.from_numpy(vectors), bits)[0].numpy()


def twin(centres, local_steps, compression, is_coupled):
    """Yields x after each step on ‖x − centre‖²/2."""
    laplacian, share = np.eye(AGENTS) - ring(AGENTS), np.log2(local_steps) / 4
    x_bits, z_bits = {None: (None, None), 2: (2.4, 1.6)}[compression]
    every = 4 if local_steps == 1 else 2 if compression else 1
    gain, memory = 0.9 if local_steps == 1 else 0.35 + 0.45 * share, max(10, 2 * local_steps)
    kappa = (AGENTS ** (share - 1) - 1 / 19) / (1 - 1 / 19)
    x, sent, u, z, m, v = np.zeros((6, AGENTS, WIDTH))
    for t, centre in enumerate(centres, 1):
        c = x - centre + u
        if t % local_steps == 0:
            sent = sent + rounded(x - sent, x_bits)
            x = x - laplacian @ sent
        if (t + (every == 2) * local_steps) % (every * local_steps) == 0:
            disagreement = laplacian @ rounded(z, z_bits)
            u = u - gain * disagreement
            z = max(0.5, 1 - every * local_steps / memory) * (z - disagreement)
        z = z + c / memory
        c, x = (c + DECAY * x, x) if is_coupled else (c, (1 - RATE * DECAY) * x)
        m = 0.9 * m + 0.1 * c
        mean, seen = m / (1 - 0.9**t), 0.999 * v + 0.001 * c**2
        x = x - RATE * mean / (np.sqrt(seen / (1 - 0.999**t)) + 1e-8)
        v = 0.999 * v + 0.001 * (kappa * c**2 + (1 - kappa) * mean**2)
        yield x


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.AdamW])
@pytest.mark.parametrize(
    ("local_steps", "compression"), [(1, None), (1, 2), (4, None), (4, 2), (16, 2)]
)
def test_the_iterates_are_the_twins(kind, local_steps, compression):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(70, AGENTS, WIDTH)) + rng.normal(size=(AGENTS, WIDTH))
    x = torch.zeros(AGENTS, WIDTH, dtype=torch.float64, requires_grad=True)
    options = {"agents": AGENTS, "local_steps": local_steps, "compression": compression}
    opt = GossipOptimizer(kind([x], RATE, weight_decay=DECAY), **options)
    expected = twin(centres, local_steps, compression, kind is torch.optim.Adam)
    for centre, point in zip(torch.tensor(centres), expected, strict=True):
        x.grad = x.detach() - centre
        opt.step()
        np.testing.assert_allclose(x.detach(), point, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", [torch.optim.AdamW, torch.optim.NAdam, torch.optim.RAdam])
@pytest.mark.parametrize("signal", [0.1, 3.0])
def test_the_mean_moves_as_far_as_on_the_pooled_gradient(kind, signal):
    """With noise alone in its second moment, it would go 1/√8 as far."""
    torch.manual_seed(0)
    x, pooled = torch.zeros(8, 500, requires_grad=True), torch.zeros(500, requires_grad=True)
    opt, reference = GossipOptimizer(kind([x]), agents=8), kind([pooled])
    for _ in range(200):
        x.grad = signal + torch.randn(8, 500)
        pooled.grad = x.grad.mean(0)
        opt.step()
        reference.step()
    assert x.mean().item() == pytest.approx(pooled.mean().item(), rel=0.2)
