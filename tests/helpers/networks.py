"""Small networks and batches for the tests of training."""

import torch
from torch import nn
from torch.nn.functional import cross_entropy

RULE = torch.randn(6, 3, generator=torch.Generator().manual_seed(0))


def mlp(*middle, seed=0):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 3))
    for layer in middle:
        if isinstance(layer, nn.Linear):
            layer.reset_parameters()  # it was made before the seed was set
    return model


def batches(count, seed=0, rows=16):
    x = torch.randn(count, rows, 6, generator=torch.Generator().manual_seed(seed))
    return list(zip(x, (x @ RULE).argmax(-1), strict=True))


def only_loss(opt, loss):
    return loss


def with_backward(opt, loss):
    def closure():
        opt.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def train(opt, forward, data, style=only_loss):
    """The loss at the start of each step."""
    return [
        opt.step(style(opt, lambda x=x, y=y: cross_entropy(forward(x), y))).item() for x, y in data
    ]


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


@torch.no_grad()
def held_out_loss(forward):
    """About 1.1 before training."""
    ((x, y),) = batches(1, seed=99, rows=256)
    return cross_entropy(forward(x), y).item()
