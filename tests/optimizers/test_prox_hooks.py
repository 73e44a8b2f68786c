"""Each way to give a prox puts it on the right tensors and agents."""

import pytest
import torch
from torch import nn

from tests.helpers.ranks import run_ranks
from torchpgextra import PGExtra, PGExtraLS, prox

TARGET = torch.tensor([3.0, -2.0, 0.5], dtype=torch.float64)
SHRUNK = torch.tensor([2.0, -1.0, 0.0], dtype=torch.float64)  # by L1(1)
CLIPPED = TARGET.clamp(min=0)

# Together: 3/2·‖x − TARGET‖² + 3·‖x‖₁ over x ≤ 1.5.
PRIVATE = [prox.L1(3.0), None, lambda x, step: x.clamp(max=1.5)]
JOINT = SHRUNK.clamp(max=1.5)


def unknown(*rows):
    return nn.Parameter(torch.zeros(*rows, 3, dtype=torch.float64))


def fit(opt, *params):
    for _ in range(500):
        opt.step(lambda: sum((p - TARGET).square().sum(-1) for p in params) / 2)
        if opt.converged(1e-9):
            return
    pytest.fail("no convergence")


def assert_is(param, expected):
    torch.testing.assert_close(param.detach(), expected.expand_as(param), rtol=0, atol=1e-7)


def soft_threshold(x, step):
    return x - x.clamp(-step, step)


class WithMethod:
    def prox(self, x, step):
        return soft_threshold(x, step)

    def __call__(self, x):
        """The value, as in pyproximal."""
        return x.abs().sum()


@pytest.mark.parametrize(
    "make",
    [
        PGExtraLS,
        lambda *args, **options: PGExtraLS(*args, full_batch=True, **options),
        lambda *args, **options: PGExtra(*args, lr=0.5, **options),
    ],
    ids=["default", "full batch", "fixed step"],
)
@pytest.mark.parametrize(
    "l1",
    [prox.L1(1.0), soft_threshold, WithMethod(), lambda x, step: x.sub_(x.clamp(-step, step))],
    ids=["built in", "function", "method", "in place"],
)
def test_the_argument_acts_on_every_tensor(make, l1):
    a, b = unknown(), unknown()
    fit(make([a, b], prox=l1), a, b)
    for param in a, b:
        assert_is(param, SHRUNK)
        assert param[2] == 0


def test_a_group_overrides_the_argument_even_with_none():
    a, b, c = unknown(), unknown(), unknown()
    groups = [{"params": a}, {"params": b, "prox": prox.NonNegative()}, {"params": c, "prox": None}]
    fit(PGExtraLS(groups, prox=prox.L1(1.0)), a, b, c)
    assert_is(a, SHRUNK)
    assert_is(b, CLIPPED)
    assert_is(c, TARGET)


def test_a_group_can_be_added_or_given_another_prox_during_the_run():
    a, b = unknown(), unknown()
    opt = PGExtraLS([a], prox=prox.L1(1.0))
    fit(opt, a)
    opt.param_groups[0]["prox"] = prox.NonNegative()
    opt.add_param_group({"params": [b]})
    fit(opt, a, b)
    assert_is(a, CLIPPED)
    assert_is(b, SHRUNK)


@pytest.mark.parametrize("full_batch", [False, True])
def test_a_registered_prox_acts_until_it_is_removed(full_batch):
    a, b = unknown(), unknown()
    opt = PGExtraLS([a, b], full_batch=full_batch)
    handle = opt.register_prox(soft_threshold)
    fit(opt, a, b)
    assert_is(torch.stack([a, b]), SHRUNK)

    handle.remove()
    with opt.register_prox(prox.NonNegative(), b):
        fit(opt, a, b)
    assert_is(a, TARGET)
    assert_is(b, CLIPPED)

    fit(opt, a, b)
    assert_is(b, TARGET)


@pytest.mark.parametrize(
    "given",
    [lambda part: part, lambda part: part.parameters(), lambda part: [part[0], part[0]]],
    ids=["module", "generator", "repeats"],
)
def test_register_prox_takes_parameters_in_any_form(given):
    chosen, other = nn.ParameterList([unknown()]), unknown()
    opt = PGExtraLS([chosen[0], other])
    opt.register_prox(soft_threshold, given(chosen))
    fit(opt, chosen[0], other)
    assert_is(chosen[0], SHRUNK)
    assert_is(other, TARGET)


@pytest.mark.parametrize("first", ["argument", "group", "hook"])
def test_two_on_one_tensor_is_an_error_that_changes_nothing(first):
    a, b = unknown(), unknown()
    groups = [{"params": a, "prox": None}, {"params": b}]
    if first == "group":
        groups[1]["prox"] = soft_threshold
    opt = PGExtraLS(groups, prox=soft_threshold if first == "argument" else None)
    if first == "hook":
        opt.register_prox(soft_threshold, b)
    with pytest.raises(ValueError, match=r"prox of a sum is not.*ElasticNet"):
        opt.register_prox(prox.NonNegative())
    fit(opt, a, b)
    assert_is(a, TARGET)
    assert_is(b, SHRUNK)


@pytest.mark.parametrize(
    ("late", "error", "says"),
    [(prox.NonNegative(), ValueError, "already has a prox"), (0.1, TypeError, "prox must be")],
)
def test_a_bad_prox_written_into_a_group_is_refused_at_the_next_step(late, error, says):
    x = unknown()
    opt = PGExtraLS([x])
    if error is ValueError:
        opt.register_prox(soft_threshold)
    opt.param_groups[0]["prox"] = late
    with pytest.raises(error, match=says):
        fit(opt, x)


@pytest.mark.parametrize(
    ("arguments", "error", "says"),
    [
        ((None,), TypeError, "use its handle"),
        ((1e-3,), TypeError, "prox must be a callable"),
        ((soft_threshold, [unknown()]), ValueError, "that this optimiser holds"),
        ((soft_threshold, []), ValueError, "params=None for all"),
    ],
)
def test_register_prox_names_each_fault(arguments, error, says):
    with pytest.raises(error, match=says):
        PGExtraLS([unknown()]).register_prox(*arguments)


@pytest.mark.parametrize("bad", [lambda x, step: None, lambda x, step: x.sum()])
def test_a_prox_must_return_a_tensor_like_its_input(bad):
    x = unknown()
    with pytest.raises(ValueError, match=r"must return a tensor shaped like its input, \(3,\)"):
        fit(PGExtraLS([x], prox=bad), x)
    assert not x.any()


def test_a_prox_gets_one_agents_tensor_in_its_own_dtype_and_no_frozen_one():
    seen = set()

    def record(x, step):
        seen.add((x.shape, x.dtype, type(step)))
        return x

    x = nn.Parameter(torch.zeros(4, 2, 3))
    opt = PGExtraLS([x, torch.ones(4, 5)], agents=4, prox=record, full_batch=True)
    for _ in range(5):
        opt.step(lambda: (x - 1).cosh().sum((1, 2)))
    assert seen == {((2, 3), torch.float32, float)}


@pytest.mark.parametrize("by", ["argument", "group", "hook"])
def test_a_list_gives_each_simulated_agent_its_own(by):
    x = unknown(3)
    group = {"params": x, "prox": PRIVATE} if by == "group" else {"params": x}
    opt = PGExtraLS([group], agents=3, prox=PRIVATE if by == "argument" else None, full_batch=True)
    if by == "hook":
        opt.register_prox(PRIVATE)
    fit(opt, x)
    assert_is(x, JOINT)
    assert x[0, 2] == 0
    assert x[2].max() <= 1.5


def fitted_with_own_prox(rank):
    x = unknown()
    opt = PGExtraLS([x], prox=PRIVATE[0] if rank == 0 else None, full_batch=True)
    handle = opt.register_prox(PRIVATE[2]) if rank == 2 else None
    fit(opt, x)
    constrained = x.detach().clone()
    if handle is not None:
        handle.remove()
    fit(opt, x)
    return constrained, x


def test_each_rank_has_its_own_and_may_remove_it_alone():
    for constrained, released in run_ranks(3, fitted_with_own_prox, timeout=60):
        assert_is(constrained, JOINT)
        assert_is(released, SHRUNK)
