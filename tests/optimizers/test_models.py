"""Models as they occur in practice train, and match a plain equivalent where there is one."""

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
from tests.helpers.ranks import run_ranks
from torchpgextra import PGExtraLS, average_parameters, broadcast_parameters, prox

styles = pytest.mark.parametrize("style", [only_loss, with_backward])


def trained(model, style=only_loss, data=None, **options):
    train(PGExtraLS(model, **options), model, data or batches(40), style)
    return model


@styles
def test_frozen_parameters_stay_and_can_be_thawed(style):
    model = mlp()
    model[0].requires_grad_(False)
    start = flat(model[0])
    opt = PGExtraLS(model, prox=prox.L1(1e-4))
    train(opt, model, batches(30), style)
    assert torch.equal(flat(model[0]), start)
    assert held_out_loss(model) < 0.7

    model[0].requires_grad_(True)
    train(opt, model, batches(30), style)
    assert not torch.equal(flat(model[0]), start)
    assert held_out_loss(model) < 0.3


@styles
def test_an_unused_parameter_has_a_gradient_of_zero(style):
    model = mlp()
    model.unused = nn.Parameter(torch.ones(5))
    trained(model, style)
    assert torch.equal(model.unused, torch.ones(5))
    assert held_out_loss(model) < 0.3


def tied():
    model = mlp(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8))
    model[3].weight = model[1].weight
    return model


@pytest.mark.filterwarnings("error")
def test_tied_parameters_count_once_however_often_they_are_listed():
    model = tied()
    listed = [param for layer in model for param in layer.parameters()]
    train(PGExtraLS(listed), model, batches(40))
    assert torch.equal(flat(model), flat(trained(tied())))
    assert model[3].weight is model[1].weight
    assert held_out_loss(model) < 0.4


def test_parameters_that_share_only_their_memory_are_refused():
    model = tied()
    model[3].weight = nn.Parameter(model[1].weight.data)
    with pytest.raises(ValueError, match=r"share their memory.*Tie them as one parameter"):
        PGExtraLS(model)


@styles
def test_sparse_gradients_give_the_dense_iterates(style):
    def run(sparse):
        torch.manual_seed(0)
        model = nn.EmbeddingBag(40, 3, sparse=sparse, dtype=torch.float64)
        data = [((x > 0) + 2 * torch.arange(6), y) for x, y in batches(20)]
        losses = train(PGExtraLS(model), model, data, style)
        assert losses[-1] < losses[0]
        return flat(model)

    torch.testing.assert_close(run(sparse=True), run(sparse=False))


@styles
def test_channels_last_gives_the_same_iterates_and_is_kept(style):
    def run(layout):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Conv2d(2, 3, (3, 2)), nn.Flatten()).double()
        model.to(memory_format=layout)
        data = [(x.view(-1, 2, 3, 1).repeat(1, 1, 1, 2).double(), y) for x, y in batches(15)]
        return trained(model, style, data, prox=prox.L1(0.01))[0].weight

    weight = run(torch.channels_last)
    assert weight.is_contiguous(memory_format=torch.channels_last)
    assert not weight.is_contiguous()
    torch.testing.assert_close(weight, run(torch.contiguous_format))


@styles
@pytest.mark.parametrize("full_batch", [False, True])
def test_mixed_dtypes_train_and_are_kept(style, full_batch):
    model = mlp()
    model[-1].double().register_forward_pre_hook(lambda _, inputs: inputs[0].double())
    data = batches(1, rows=256) * 20 if full_batch else batches(40)
    trained(model, style, data, full_batch=full_batch)
    assert [p.dtype for p in model.parameters()] == [torch.float32] * 2 + [torch.float64] * 2
    assert held_out_loss(model) < 0.3


def test_a_model_converted_during_the_run_goes_on():
    model = mlp()
    opt = PGExtraLS(model)
    train(opt, model, batches(5))
    train(opt, model.double(), [(x.double(), y) for x, y in batches(35)])
    assert opt.info.iteration == 40
    assert held_out_loss(model.float()) < 0.3


def test_lazy_layers_need_one_forward_pass():
    model = mlp(nn.LazyLinear(8))
    opt = PGExtraLS(model)
    with pytest.raises(ValueError, match="Run one forward pass first"):
        train(opt, model, batches(1))
    model(torch.zeros(1, 6))
    train(opt, model, batches(40))
    assert held_out_loss(model) < 0.4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_low_precision_parameters_are_refused_unless_frozen(dtype):
    model = mlp()
    model[0].to(dtype)
    with pytest.raises(TypeError, match=r"in float32 and run the closure under torch\.autocast"):
        PGExtraLS(model)
    model[0].requires_grad_(False).register_forward_hook(lambda _, __, output: output.float())
    trained(model, data=[(x.to(dtype), y) for x, y in batches(40)])
    assert held_out_loss(lambda x: model(x.to(dtype))) < 0.7


@styles
def test_autocast_around_the_step_equals_autocast_inside_the_closure(style):
    inside, around, data, dtypes = mlp(), mlp(), batches(60), set()
    around.register_forward_hook(lambda _, __, output: dtypes.add(output.dtype))
    autocast = torch.autocast("cpu", torch.bfloat16)
    opt = PGExtraLS(inside)
    for x, y in data:
        opt.step(style(opt, autocast(lambda x=x, y=y: cross_entropy(inside(x), y))))
    with autocast:
        trained(around, style, data)
    assert dtypes == {torch.bfloat16}
    assert torch.equal(flat(around), flat(inside))
    assert held_out_loss(around) < 0.3


@styles
@pytest.mark.parametrize("full_batch", [False, True])
def test_autocasts_rounding_is_not_taken_for_curvature(style, full_batch):
    torch.manual_seed(0)
    model, ((x, y),) = nn.Linear(6, 3), batches(1, rows=64)
    y[::3] = 0  # so that there is a minimum, for the run to sit at
    opt = PGExtraLS(model, full_batch=full_batch)
    forward = torch.autocast("cpu", torch.bfloat16)(lambda x: model(x).float())
    train(opt, forward, [(x, y)] * 80, style)
    gradients = torch.autograd.grad(cross_entropy(model(x), y), list(model.parameters()))
    assert max(gradient.abs().max() for gradient in gradients) < 5e-3
    assert opt.info.beta * opt.info.tau > 1e-2


def test_a_compiled_model_gives_the_eager_iterates_without_recompiling():
    def run(wrap):
        model = wrap(mlp(nn.BatchNorm1d(8), nn.Dropout(0.1)).double())
        opt, data = PGExtraLS(model), [(x.double(), y) for x, y in batches(12)]
        train(opt, model, data[:2])
        with torch._dynamo.config.patch(error_on_recompile=True):
            train(opt, model, data[2:])
        return list(model.state_dict().values())

    compiled = run(lambda model: torch.compile(model, backend="aot_eager", fullgraph=True))
    torch.testing.assert_close(compiled, run(lambda model: model))


def test_a_compiled_step_gives_the_eager_iterates():
    model = mlp()
    opt = PGExtraLS(model)
    step = torch.compile(lambda x, y: opt.step(lambda: cross_entropy(model(x), y)), backend="eager")
    for x, y in batches(5):
        step(x, y)
    assert torch.equal(flat(model), flat(trained(mlp(), data=batches(5))))


def branching(rank):
    """Each rank uses a head that the other never does."""
    model = nn.ModuleList([mlp(seed=seed) for seed in range(2)])
    opt = PGExtraLS(model)
    train(opt, model[rank], batches(100, seed=rank), [only_loss, with_backward][rank])
    return held_out_loss(model[1 - rank])


def test_ranks_may_differ_in_unused_parameters_and_closure_style():
    assert max(run_ranks(2, branching, timeout=60)) < 0.3


def with_buffers(rank):
    model = mlp(nn.BatchNorm1d(8), seed=rank)
    model[0].requires_grad_(False)
    model.kernel = nn.Parameter(torch.randn(2, 2, 2, 2).to(memory_format=torch.channels_last))
    model.register_buffer("mask", torch.rand(9) < 0.5)
    model.register_buffer("coarse", torch.randn(3).bfloat16())
    model.register_buffer("constant", torch.tensor([0.1, 1e-30, -torch.inf]))
    model.register_buffer("expanded", torch.arange(3).expand(2, 3))
    model.register_buffer("empty", torch.zeros(0))
    for x, _ in batches(rank + 1, seed=rank):
        model(x)
    return model


def shared(rank):
    first, mean, pair = (with_buffers(rank) for _ in range(3))
    broadcast_parameters(first)
    average_parameters(mean)
    group = torch.distributed.new_group([1, 2])
    if rank:
        broadcast_parameters(pair, group=group)
    with pytest.raises(ValueError, match=r"parameter 0 \(shape and dtype\) is \(1, 2\)"):
        average_parameters(nn.Linear(2 if rank == 2 else 1, 1))
    return first.state_dict(), mean.state_dict(), pair.state_dict()


def test_broadcast_and_average_include_frozen_parameters_and_buffers():
    own = [with_buffers(rank).state_dict() for rank in range(3)]
    expected = {
        name: torch.stack([state[name].double() for state in own]).mean(0).to(tensor.dtype)
        if tensor.is_floating_point()
        else tensor
        for name, tensor in own[0].items()
    }
    for rank, (first, mean, pair) in enumerate(run_ranks(3, shared, timeout=60)):
        torch.testing.assert_close(first, own[0], rtol=0, atol=0)
        torch.testing.assert_close(mean, expected, rtol=0, atol=0)
        torch.testing.assert_close(pair, own[min(rank, 1)], rtol=0, atol=0)


@pytest.mark.parametrize("share", [broadcast_parameters, average_parameters])
def test_sharing_alone_changes_nothing_but_checks_its_argument(share):
    model = mlp()
    share(model)
    assert torch.equal(flat(model), flat(mlp()))
    with pytest.raises(TypeError, match="Pass the module itself"):
        share(model.state_dict())
