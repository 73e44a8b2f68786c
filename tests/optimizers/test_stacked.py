"""StackedModule against separate copies of the module, and against real ranks."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from tests.helpers.networks import batches, flat, mlp
from tests.helpers.ranks import run_ranks
from torchpgextra import GossipOptimizer, PGExtraLS, StackedModule, average_parameters


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.layer = kind(4, 4, batch_first=True)

    def forward(self, x):
        return self.layer(x)[0]


class Branching(nn.Module):
    """vmap refuses it, but only after its statistics have advanced."""

    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(5)

    def forward(self, x):
        y = self.norm(x)
        return y if x.sum() > 0 else -y


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(4, 4)
        self.register_buffer("total", torch.zeros(()))

    def forward(self, x):
        self.total = self.total + x.mean()
        return super().forward(x) + self.total


def tied_and_frozen():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 4))
    model[2].weight = model[0].weight
    return model


MODULES = {
    "BatchNorm": lambda: nn.Sequential(nn.Conv1d(5, 3, 2), nn.BatchNorm1d(3)),
    "cumulative BatchNorm": lambda: nn.BatchNorm1d(5, momentum=None),
    "tied and frozen": tied_and_frozen,
    "transformer": lambda: nn.TransformerEncoderLayer(4, 2, 8, dropout=0.0, batch_first=True),
    "LSTM": lambda: Recurrent(nn.LSTM),
    "GRU": lambda: Recurrent(nn.GRU),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)),
    "branching": Branching,
    "replaced buffer": Counting,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("vectorize", [None, False])
@pytest.mark.parametrize("name", MODULES)
def test_each_copy_trains_as_a_module_of_its_own(name, vectorize):
    torch.manual_seed(0)
    module = MODULES[name]().double()
    before = copy.deepcopy(module.state_dict())
    copies = StackedModule(module, 3, vectorize=vectorize)
    twins = nn.ModuleList(copy.deepcopy(module) for _ in range(3))

    def separately(x):
        return torch.stack([twin(own) for twin, own in zip(twins, x, strict=True)])

    data = torch.randn(3, 3, 2, 5, 4, dtype=torch.float64)
    for model, forward in (copies, copies), (twins, separately):
        opt = torch.optim.SGD(model.parameters(), 0.01)
        for x in data:
            opt.zero_grad()
            (forward(x).sin().sum() + forward(2 * x).cos().sum()).backward()
            opt.step()
        model.eval()

    with torch.no_grad():
        torch.testing.assert_close(copies(data[0]), separately(data[0]))
    states = [twin.state_dict() for twin in twins]
    torch.testing.assert_close([copies.agent(i).state_dict() for i in range(3)], states)
    for key, value in copies.averaged().state_dict().items():
        torch.testing.assert_close(value.double(), sum(state[key].double() for state in states) / 3)
    torch.testing.assert_close(copies.agent(1)(data[0, 0]), twins[1](data[0, 0]))
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_tied_parameters_stay_tied_and_frozen_ones_are_held_once():
    copies = StackedModule(tied_and_frozen(), 3)
    assert [p.ndim for p in copies.parameters()] == [3, 2, 2, 1, 2]
    mean = copies.averaged()
    assert mean[2].weight is mean[0].weight
    assert not mean[1].weight.requires_grad
    copies.requires_grad_(True)
    with pytest.raises(ValueError, match=r"1\.bias was frozen"):
        copies(torch.ones(3, 4))


@pytest.mark.parametrize("vectorize", [True, False])
def test_dropout_and_arguments_of_any_kind(vectorize):
    torch.manual_seed(0)
    copies = StackedModule(nn.Dropout(), 2, vectorize=vectorize)
    found = copies.map(
        lambda module, batch, *, scale: {"y": scale * module(batch["x"]), "state": None},
        {"x": torch.ones(2, 100)},
        scale=3,
    )
    assert found["state"] is None
    assert found["y"].unique().tolist() == [0, 6]
    assert not torch.equal(*found["y"])


def test_mistakes_are_named():
    copies = StackedModule(nn.Linear(4, 4), 3)
    with pytest.raises(ValueError, match="leading axis of length 3"):
        copies(torch.ones(2, 4))
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        copies(torch.ones(3, 2, 5))
    assert copies.vectorize is None
    with pytest.raises(RuntimeError, match="vmap"):
        StackedModule(Branching(), 2, vectorize=True)(torch.ones(2, 2, 5))
    with pytest.raises(ValueError, match="lazy"):
        StackedModule(nn.LazyLinear(2), 2)


def loss(module, x, y):
    return cross_entropy(module(x), y)


def network():
    model = mlp(nn.BatchNorm1d(8)).double()
    model[0].bias.requires_grad_(False)
    return model


def trained(model, forward, data, is_wrapped, **options):
    if is_wrapped:
        opt = GossipOptimizer(torch.optim.AdamW(model.parameters(), 0.05), **options)
    else:
        opt = PGExtraLS(model, **options)
    for x, y in data:

        def closure(x=x, y=y):
            opt.zero_grad()
            (losses := forward(x.double(), y)).sum().backward()
            return losses

        opt.step(closure)
    return model


def on_a_rank(rank):
    models = [network(), network()]
    for is_wrapped, model in enumerate(models):
        trained(model, lambda x, y, m=model: loss(m, x, y), batches(8, seed=rank), is_wrapped)
        average_parameters(model)
    return models


def test_both_optimisers_train_it_as_real_ranks_train_the_module():
    shards = zip(*(batches(8, seed=rank) for rank in range(2)), strict=True)
    data = [tuple(map(torch.stack, zip(*step, strict=True))) for step in shards]
    for is_wrapped, expected in enumerate(run_ranks(2, on_a_rank)[0]):
        copies = StackedModule(network(), 2)
        trained(copies, lambda x, y, c=copies: c.map(loss, x, y), data, is_wrapped, agents=2)
        assert copies.vectorize is None
        assert (flat(expected) - flat(network())).norm() > 0.01
        found = copies.averaged().state_dict()
        torch.testing.assert_close(found, expected.state_dict(), rtol=0, atol=1e-5)
