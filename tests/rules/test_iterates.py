"""The optimisers against the paper, iterate by iterate."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.helpers.ranks import run_ranks
from tests.helpers.twin import Toy, algorithm_3, equation_2, ring
from torchpgextra import PGExtra, PGExtraLS, prox
from torchpgextra.errors import DivergenceError

STEPS = 40
VARIANTS = [
    {"linesearch": linesearch, "lambda_min": lambda_min}
    for linesearch in ("sum", "min")
    for lambda_min in ("exact", None, -0.8)
]


def iterates(toy, agent=None, kind=PGExtraLS, steps=STEPS, **options):
    x, closure = toy.torch_problem(slice(None) if agent is None else agent)
    agents = toy.agents if agent is None else None
    opt = kind([x], prox=prox.L1(toy.l1), agents=agents, **options)
    points, infos = [], []
    for _ in range(steps):
        opt.step(closure)
        points.append(x.detach().numpy().copy())
        infos.append(opt.info)
    return np.array(points), infos


def assert_follows(points, infos, twin):
    assert sum(iterate.backtracks for iterate in twin) > 3
    np.testing.assert_allclose(points, [iterate.x for iterate in twin], rtol=0, atol=1e-9)
    np.testing.assert_allclose([info.tau for info in infos], [it.tau for it in twin], rtol=1e-9)
    assert [info.backtracks for info in infos] == [iterate.backtracks for iterate in twin]


@pytest.mark.parametrize("full_batch", [False, True])
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_the_simulation_follows_the_paper(variant, full_batch):
    toy = Toy(5)
    found = iterates(toy, beta=2.0, full_batch=full_batch, acceleration=0, **variant)
    assert_follows(*found, list(algorithm_3(toy, ring(5), STEPS, 2.0, **variant)))


def every_variant(rank):
    return [iterates(Toy(5), rank, beta=2.0, **variant) for variant in VARIANTS]


def test_real_ranks_follow_the_paper_and_count_as_the_simulation_does():
    results = run_ranks(5, every_variant)
    for index, variant in enumerate(VARIANTS):
        points = np.stack([result[index][0] for result in results], 1)
        twin = list(algorithm_3(Toy(5), ring(5), STEPS, 2.0, **variant))
        simulated = iterates(Toy(5), beta=2.0, **variant)[1][-1]
        for result in results:
            infos = result[index][1]
            assert_follows(points, infos, twin)
            assert infos[-1].gossip_rounds == simulated.gossip_rounds
            assert infos[-1].reductions == simulated.reductions
            assert 5 * infos[-1].bytes_sent == simulated.bytes_sent


def test_the_printed_sign_diverges():
    toy = Toy(5)
    with np.errstate(all="ignore"):
        *_, printed = algorithm_3(toy, ring(5), 60, 0.05, sign=+1)
    ours = iterates(toy, steps=60, beta=0.05)[0][-1]
    assert np.ptp(printed.x, axis=0).max() > 1
    assert np.ptp(ours, axis=0).max() < 1e-2


def test_min_shrinks_again_when_the_common_step_fails_the_summed_test():
    # The steep agent passes at τ = 1, where it is pushed and pulled alike, but not at τ = ½.
    curvature, linear = np.array([[100.0], [0.75]]), np.array([[-101.0], [1.751]])
    toy = SimpleNamespace(
        start=np.array([[1.0], [-1.0]]),
        h=lambda x: (curvature * x**2 / 2 + linear * x).sum(1),
        gradient=lambda x: curvature * x + linear,
        prox=lambda x, step: x,
    )
    (expected,) = algorithm_3(toy, np.full((2, 2), 0.5), 1, 1.0, "min")
    assert expected.rechecks > 0
    x = torch.tensor(toy.start, requires_grad=True)
    opt = PGExtraLS([x], agents=2, beta=1.0, linesearch="min")
    opt.step(lambda: (torch.tensor(curvature) * x**2 / 2 + torch.tensor(linear) * x).sum(1))
    np.testing.assert_allclose(x.detach(), expected.x, rtol=1e-12)


def test_a_starting_dual_is_used():
    toy, dual = Toy(5), np.random.default_rng(1).normal(size=(5, 4))
    dual -= dual.mean(0)
    found = iterates(toy, beta=2.0, dual0=[torch.tensor(dual)])
    assert_follows(*found, list(algorithm_3(toy, ring(5), STEPS, 2.0, dual=dual)))


@pytest.mark.parametrize("beta", [2.0, "auto"])
def test_steps_never_grow_with_gamma_zero(beta):
    taus = [info.tau for info in iterates(Toy(5), beta=beta, gamma=0)[1]]
    assert taus == sorted(taus, reverse=True)


def test_without_an_eigenvalue_the_accepted_trial_is_the_next_gossip():
    infos = iterates(Toy(5), beta=2.0, lambda_min=None)[1]
    assert infos[-1].gossip_rounds == 1 + STEPS + sum(info.backtracks for info in infos)


def test_without_an_eigenvalue_none_is_computed(monkeypatch):
    monkeypatch.setattr("torchpgextra.Topology.lambda_min", property(pytest.fail))
    infos = iterates(Toy(5), steps=200, lambda_min=None, full_batch=True)[1]
    assert infos[-1].residual < 1e-8


@pytest.mark.parametrize("start", ["mixed", "local"])
def test_the_fixed_step_method_is_equation_2(start):
    found = iterates(Toy(5), kind=PGExtra, lr=0.05, start=start)[0]
    expected = list(equation_2(Toy(5), ring(5), STEPS, 0.05, start))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def fixed_with_the_local_dual(rank):
    toy = Toy(3)
    dual = torch.tensor((ring(3) @ toy.start - toy.start) / 0.05)
    with pytest.raises(ValueError, match="sum to zero"):
        iterates(toy, rank, PGExtra, lr=0.05, dual0=[dual[rank] + 1e-3])
    return iterates(toy, rank, PGExtra, lr=0.05, dual0=[dual[rank]])[0]


def test_the_second_start_is_a_starting_dual_over_real_ranks():
    found = np.stack(run_ranks(3, fixed_with_the_local_dual), 1)
    expected = list(equation_2(Toy(3), ring(3), STEPS, 0.05, "local"))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("loss", [lambda x: x**2, lambda x: x**4, lambda x: x.cosh()])
def test_a_fixed_step_that_diverges_is_an_error(loss):
    x = torch.tensor([1.0, 2.0, 3.0], requires_grad=True)
    opt = PGExtra([x], 2.0, agents=3)
    with pytest.raises(DivergenceError, match="PGExtraLS"):  # noqa: PT012
        for _ in range(200):
            opt.step(lambda: loss(x))
    assert x.isfinite().all()
