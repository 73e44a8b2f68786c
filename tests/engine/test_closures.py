"""What a step does with its closure: the styles it serves, the side effects it leaves."""

import copy
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.helpers.networks import (
    batches,
    flat,
    held_out_loss,
    mlp,
    only_loss,
    train,
    with_backward,
)
from torchpgextra import PGExtra, PGExtraLS
from torchpgextra.errors import ClosureChangedError, LinesearchError

pytestmark = pytest.mark.filterwarnings("error:The closure changes the gradients")
styles = pytest.mark.parametrize("style", [only_loss, with_backward])
rules = pytest.mark.parametrize(
    "make",
    [PGExtraLS, lambda model: PGExtraLS(model, beta=1.0), lambda model: PGExtra(model, 0.1)],
    ids=["default", "fixed beta", "fixed step"],
)


def keeping_gradient_tensors(opt, loss):
    def closure():
        opt.zero_grad(set_to_none=False)
        value = loss()
        value.backward()
        return value

    return closure


def never_zeroing(opt, loss):
    def closure():
        value = loss()
        value.backward()
        return value.detach()

    return closure


def returning_a_float(opt, loss):
    return lambda: with_backward(opt, loss)().item()


@pytest.mark.parametrize(
    "style", [with_backward, keeping_gradient_tensors, never_zeroing, returning_a_float]
)
@pytest.mark.parametrize("full_batch", [False, True])
def test_every_style_gives_the_same_iterates(style, full_batch):
    def run(style):
        model = mlp()
        data = batches(1) * 12 if full_batch else batches(12)
        with torch.no_grad():
            train(PGExtraLS(model, full_batch=full_batch), model, data, style)
        return flat(model)

    assert torch.equal(run(style), run(only_loss))


@styles
@pytest.mark.parametrize("full_batch", [False, True])
def test_step_returns_the_loss_at_its_start(style, full_batch):
    model, ((x, y),) = mlp(), batches(1)
    opt = PGExtraLS(model, full_batch=full_batch)
    for _ in range(5):
        before = cross_entropy(model(x), y).detach()
        returned = opt.step(style(opt, lambda: cross_entropy(model(x), y)))
        torch.testing.assert_close(returned, before)
        assert not returned.requires_grad


@styles
@rules
def test_trials_share_their_random_draws_and_the_streams_move_on_once(make, style):
    dropout = nn.Dropout(0.3)
    model, draws = mlp(dropout), []
    opt = make(model)

    def draw():
        return tuple(dropout(torch.ones(32)).tolist()), random.random(), np.random.rand()

    def forward(x):
        draws.append(draw())
        return model(x)

    def seed():
        for seeder in torch.manual_seed, random.seed, np.random.seed:
            seeder(1)

    data = batches(10)
    seed()
    expected = [(draw(), model(x))[0] for x, _ in data] + [draw()]
    seed()
    for batch, once in zip(data, expected, strict=False):
        draws.clear()
        train(opt, forward, [batch], style)
        assert set(draws) == {once}
    assert draw() == expected[-1]
    assert isinstance(opt, PGExtra) or opt.info.closure_calls >= 2 * len(data)


class Counter(nn.Module):
    """Replaces its buffers, where BatchNorm writes into them."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.register_buffer("last", None)

    def forward(self, x):
        self.calls, self.last = self.calls + 1, x.detach()
        return x


@styles
@rules
def test_buffers_advance_as_in_one_forward_pass_at_the_steps_start(make, style):
    model = mlp(nn.BatchNorm1d(8), Counter(), nn.BatchNorm1d(8, momentum=None))
    model[0] = nn.utils.parametrizations.spectral_norm(model[0])
    opt = make(model)
    for x, y in batches(8):
        twin = copy.deepcopy(model)
        twin(x)
        train(opt, model, [(x, y)], style)
        torch.testing.assert_close(dict(model.named_buffers()), dict(twin.named_buffers()))
    assert model[1].num_batches_tracked == model[2].calls == 8


def test_a_closure_that_only_returns_the_loss_costs_one_backward_pass():
    model, modes, backward_passes = mlp(nn.Dropout(0.1)), [], []
    model.register_forward_pre_hook(lambda *_: modes.append(torch.is_grad_enabled()))
    model[0].weight.register_hook(lambda gradient: backward_passes.append(1))
    opt = PGExtraLS(model)
    for batch in batches(60):
        modes.clear()
        train(opt, model, [batch])
        assert modes == [True] + [False] * max(1, len(modes) - 1)
    assert len(backward_passes) == 60


def test_accumulating_inside_the_closure_equals_one_large_batch():
    def in_pieces(x, y):
        opt.zero_grad()
        total = 0
        for rows in torch.arange(16).chunk(4):
            loss = cross_entropy(model(x[rows]), y[rows]) / 4
            loss.backward()
            total += loss.detach()
        return total

    data = [(x.double(), y) for x, y in batches(15)]
    whole, model = mlp().double(), mlp().double()
    train(PGExtraLS(whole), whole, data)
    opt = PGExtraLS(model)
    for x, y in data:
        opt.step(lambda x=x, y=y: in_pieces(x, y))
    torch.testing.assert_close(flat(model), flat(whole))


def test_accumulating_across_steps_is_refused():
    model, ((x, y), batch) = mlp(), batches(2)
    cross_entropy(model(x), y).backward()
    with pytest.raises(ValueError, match="loop over the micro-batches inside the closure"):
        train(PGExtraLS(model), model, [batch], never_zeroing)
    assert torch.equal(flat(model), flat(mlp()))


@pytest.mark.parametrize("style", [only_loss, with_backward, keeping_gradient_tensors])
def test_gradients_left_over_from_other_work_are_ignored(style):
    clean, model = mlp(), mlp()
    train(PGExtraLS(clean), clean, batches(5))
    opt = PGExtraLS(model)
    for x, y in batches(5):
        model(x).sum().backward()
        train(opt, model, [(x, y)], style)
    assert torch.equal(flat(model), flat(clean))


def with_gradient_penalty(model, x):
    x = x.clone().requires_grad_()
    output = model(x)
    (slope,) = torch.autograd.grad(output.sum(), x, create_graph=True)
    return output + 0.01 * slope[:, :3] ** 2


def with_func_transform(model, x):
    return model(x) + 0.01 * torch.func.grad(lambda x: model(x).sum())(x)[:, :3] ** 2


def with_checkpointing(model, x):
    return torch.utils.checkpoint.checkpoint(model, x, use_reentrant=False)


@styles
@pytest.mark.parametrize(
    "forward", [with_gradient_penalty, with_func_transform, with_checkpointing]
)
def test_a_closure_may_use_autograd_itself(forward, style):
    model = mlp()
    train(PGExtraLS(model), lambda x: forward(model, x), batches(40), style)
    assert held_out_loss(model) < 0.4


def test_step_hooks_run_once_around_each_step():
    model, seen = mlp(), []
    opt = PGExtraLS(model)
    opt.register_step_pre_hook(lambda opt, *_: seen.append(("before", opt.info.iteration)))
    with opt.register_step_post_hook(lambda opt, *_: seen.append(("after", opt.info.iteration))):
        train(opt, model, batches(2))
    train(opt, model, batches(1))
    assert seen == [("before", 0), ("after", 1), ("before", 1), ("after", 2), ("before", 2)]


def backward_outside(loss):
    value = loss()
    value.backward()
    return lambda: value


def forward_outside(loss):
    value = loss()
    return lambda: value


@pytest.mark.parametrize(
    ("spoil", "error", "says"),
    [
        (lambda loss: None, TypeError, r"needs a closure.*opt\.step\(lambda"),
        (lambda loss: loss(), TypeError, r"needs a closure.*opt\.step\(lambda"),
        (lambda loss: lambda: loss().backward(), TypeError, "End it with `return loss`"),
        (lambda loss: lambda: None, TypeError, "return zero times the loss"),
        (lambda loss: lambda: loss().item(), ValueError, "without detach or item"),
        (lambda loss: lambda: loss().detach(), ValueError, "without detach or item"),
        (lambda loss: lambda: loss().expand(4), ValueError, "Reduce it to one number"),
        (backward_outside, ValueError, "move the whole forward pass inside"),
        (forward_outside, ValueError, "move the whole forward pass inside"),
    ],
)
def test_each_mistake_in_a_closure_is_named(spoil, error, says):
    model, ((x, y),) = mlp(), batches(1)
    with pytest.raises(error, match=says):
        PGExtraLS(model).step(spoil(lambda: cross_entropy(model(x), y)))
    assert torch.equal(flat(model), flat(mlp()))


def test_drawing_the_batch_inside_the_closure_is_refused():
    model, data = mlp(), iter(batches(200))

    def closure():
        x, y = next(data)
        return cross_entropy(model(x), y)

    with pytest.raises(LinesearchError, match="draw it outside"):
        PGExtraLS(model).step(closure)


@pytest.mark.parametrize("changing", ["batch", "dropout"])
def test_a_broken_promise_of_a_full_batch_is_noticed(changing):
    model = mlp(nn.Dropout(0.3 if changing == "dropout" else 0))
    data = batches(5) if changing == "batch" else batches(1) * 5
    with pytest.raises(ClosureChangedError, match="use full_batch=False"):
        train(PGExtraLS(model, full_batch=True), model, data)
