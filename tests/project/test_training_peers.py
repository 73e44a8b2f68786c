"""The training benchmarks' peers are the methods that they claim to be."""

import pytest
import torch

from benchmarks.links.training import Run, soonest
from benchmarks.training import fashion, muloco, trainers
from tests.helpers.ranks import run_ranks

AGENTS, STEPS = 2, 6


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_muon_on_a_stack_is_torchs_on_each_matrix(shape):
    torch.manual_seed(0)
    stack = torch.zeros(AGENTS, *shape, requires_grad=True)
    each = [torch.zeros(shape, requires_grad=True) for _ in range(AGENTS)]
    ours = muloco.Muon([stack], 0.1)
    theirs = torch.optim.Muon(each, 0.1, 0.01, 0.9, adjust_lr_fn="match_rms_adamw")
    for _ in range(STEPS):
        stack.grad = torch.randn_like(stack)
        for own, grad in zip(each, stack.grad, strict=True):
            own.grad = grad.clone()
        ours.step()
        theirs.step()
    # torch works in bfloat16.
    assert (stack - torch.stack(each)).norm() < 0.03 * stack.norm()


def test_two_bits_are_as_good_as_they_can_be_for_a_gaussian():
    rows = torch.randn(2, 10_000, generator=torch.Generator().manual_seed(0))
    messages = muloco.encode(rows)
    assert 8 * messages.numel() / rows.numel() < 2.2
    # The error of Lloyd and Max's quantiser is 0.1175.
    assert (muloco.decode(messages, 10_000) - rows).square().mean() < 0.12
    assert not muloco.decode(muloco.encode(torch.zeros(1, 5)), 5).any()


def moved(rank, kind, **settings):
    """Towards each agent's own targets. With no rank, the agents are simulated."""
    generator = torch.Generator().manual_seed(0)
    targets = [torch.randn(AGENTS, *shape, generator=generator) for shape in [(4, 5), (3,)]]
    targets = targets if rank is None else [own[rank] for own in targets]
    params = [torch.zeros_like(own, requires_grad=True) for own in targets]
    trainer = kind(params, STEPS, 0.1, simulated=rank is None, **{"local_steps": 2} | settings)
    for _ in range(STEPS):
        trainer.step(lambda: sum(map(lambda p, t: (p - t).square().sum(), params, targets)))
    return [param.detach() for param in params]


def muloco_on_a_rank(rank):
    return [param.tolist() for param in moved(rank, muloco.MuLoCo)]


def test_muloco_on_ranks_is_the_simulated_one():
    simulated = moved(None, muloco.MuLoCo)
    for params in run_ranks(AGENTS, muloco_on_a_rank, timeout=60):
        for real, stack in zip(params, simulated, strict=True):
            torch.testing.assert_close(torch.tensor(real), stack[0])


def test_fedavg_takes_the_mean_of_the_agents_own_runs():
    def alone(params, steps, rate, **_):
        return trainers.adamw(params, steps, rate)

    averaged = moved(None, trainers.DiLoCo, outer_rate=1, outer_momentum=0, local_steps=STEPS)
    for shared, own in zip(averaged, moved(None, alone), strict=True):
        torch.testing.assert_close(shared[0], own.mean(0))


@pytest.mark.parametrize(
    ("needs", "steps"), [(350, 367), (400, 410), (1300, 1397), (1400, 1562), (10_000, 4200)]
)
def test_a_peer_runs_until_it_reaches_the_loss_or_has_had_the_time(needs, steps):
    def run_for(length):
        return Run(length, [length / 10], [needs / length], 0)

    assert soonest(run_for, 1000, Run(1000, [400], [1.0], 0)).steps == steps


@pytest.mark.parametrize("labels_each", [1, 2])
def test_clients_share_out_every_row_by_label(labels_each):
    labels = torch.arange(600) % 10
    clients = fashion.shards(labels, labels_each, seed=0)
    assert sorted(torch.cat(clients).tolist()) == list(range(600))
    assert [len(labels[own].unique()) for own in clients] == [labels_each] * 10
