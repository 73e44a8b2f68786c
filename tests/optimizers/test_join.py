"""Under torch's `Join`, ranks may have unequal numbers of batches."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.algorithms import Join
from torch.nn.functional import cross_entropy

from tests.helpers.modes import MODES, SAVING_MODES, Run, failure_of, pooled_minimiser
from tests.helpers.ranks import run_ranks
from torchpgextra import GossipOptimizer, PGExtraLS, average_parameters, errors


def run_out_in_every_mode(rank):
    for mode in MODES | SAVING_MODES:
        run = Run(mode, rank, topology="path")
        for counts in [(7, 0, 2), (1, 8, 4)]:
            with Join([run.opt]):
                run.step(counts[rank])
        # Equal counts need no Join, wherever in their local steps the ranks had stopped.
        run.step(4)
        average_parameters(run.model)
        assert run.point().isfinite().all(), mode

    run = Run("accelerated", rank, topology="path")
    with Join([run.opt]):
        run.step((150, 1, 20)[rank])
    assert (run.point() - pooled_minimiser(3)).abs().max() < 1e-6

    run = Run("mini-batches, both", rank)
    with Join([run.opt]):
        run.step((8, 3, 2)[rank])
        if rank == 0:
            assert isinstance(failure_of(run.opt.step, lambda: 1 / 0), ZeroDivisionError)
            run.step(4)

    with (
        pytest.raises(RuntimeError, match="exhausted") as caught,
        Join([run.opt], throw_on_early_termination=True),
    ):
        run.step(9 * rank)
    assert not isinstance(caught.value, errors.PGExtraError)
    average_parameters(run.model)


def test_ranks_may_run_out_at_any_step_under_any_rule():
    run_ranks(3, run_out_in_every_mode)


def accuracy(rank, wraps, small_sites_batches):
    """Rank 1 alone has the digits 8 and 9."""
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = pixels.float() / 16
    own = ((labels[:1300] >= 8) == bool(rank)).nonzero()[:, 0]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    opt = (
        GossipOptimizer(torch.optim.AdamW(model.parameters(), 3e-3)) if wraps else PGExtraLS(model)
    )

    def closure():
        opt.zero_grad()
        loss = cross_entropy(model(images[rows]), labels[rows])
        loss.backward()
        return loss

    for _ in range(3):
        with Join([opt]):
            for rows in own[torch.randint(len(own), (small_sites_batches if rank else 80, 32))]:  # noqa: B007
                opt.step(closure)
    average_parameters(model)
    return (model(images[1300:]).argmax(1) == labels[1300:]).double().mean().item()


def compare_with_cycling(rank):
    return [[accuracy(rank, wraps, batches) for batches in (20, 80)] for wraps in (False, True)]


def test_a_small_site_that_runs_out_is_not_forgotten():
    for joined, cycled in run_ranks(2, compare_with_cycling)[0]:
        assert cycled > 0.85
        assert joined > cycled - 0.05


def two_optimisers(rank):
    for local_steps, counts in [(1, (0, 6)), (1, (7, 2)), (3, (2, 11))]:
        runs = [Run("mini-batches", rank, 2, local_steps=local_steps, timeout=20) for _ in "ab"]
        with Join([run.opt for run in runs]):
            for step in range(counts[rank]):
                runs[0].step()
                runs[1].step(step % 2)
        if local_steps == 1:
            assert [run.opt.info.iteration for run in runs] == [max(counts), max(counts) // 2]
        for run in runs:
            dual = run.step(3).opt.state_dict()["vectors"]["dual"]
            assert dual.any()
            average_parameters([dual])
            assert dual.abs().max() < 1e-12


def test_optimisers_that_share_a_join_need_not_step_equally_often():
    run_ranks(2, two_optimisers)


def after_the_own_schedule_has_ended(rank):
    found = []
    for stops in (False, True):
        x = torch.zeros(1, requires_grad=True)
        opt = GossipOptimizer(torch.optim.SGD([x], 0.01))
        with Join([opt]):
            for _ in range(40 if rank else 10):
                x.grad = -torch.ones(1)
                opt.step()
            opt.param_groups[0]["lr"] *= not stops
        found.append(x.item())
    assert found[1] == pytest.approx(found[0])


def test_an_idle_rank_takes_the_others_rate_though_its_own_has_fallen_to_zero():
    run_ranks(2, after_the_own_schedule_has_ended)
