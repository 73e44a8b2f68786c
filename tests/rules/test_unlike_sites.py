"""Local steps on sites that have no label in common."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

from torchpgextra import GossipOptimizer, PGExtraLS, StackedModule

SLOW_LINK = {"local_steps": 16, "compression": 2}


def batch_loss(network, images, labels):
    return cross_entropy(network(images), labels)


def test_ten_sites_with_one_label_each_learn_all_ten():
    torch.manual_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, steps = pixels.float() / 16, 320
    shards = torch.stack([(labels == label).nonzero()[:170, 0] for label in range(10)])
    hidden = nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    model = StackedModule(nn.Sequential(*hidden, nn.Linear(64, 10)), 10)
    opt = PGExtraLS(model.parameters(), agents=10, topology="complete", **SLOW_LINK)
    schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda t: min(1, (steps - t) / 96))
    for _ in range(steps):
        rows = shards.gather(1, torch.randint(170, (10, 16)))
        opt.step(lambda: model.map(batch_loss, images[rows], labels[rows]))  # noqa: B023
        schedule.step()
    assert (model.averaged()(images).argmax(1) == labels).double().mean() > 0.9


def test_at_two_bits_the_dual_moves_at_the_first_exchange_and_then_at_every_second():
    x, centres = torch.zeros(3, 5, requires_grad=True), torch.arange(15.0).view(3, 5)
    opt = GossipOptimizer(torch.optim.SGD([x], 0.01), agents=3, **SLOW_LINK)
    dual, moves = torch.zeros(3, 5), []
    for step in range(1, 65):
        x.grad = x.detach() - centres
        opt.step()
        if not (now := opt.state_dict()["vectors"]["dual"]).equal(dual):
            dual = now.clone()
            moves.append(step)
    assert moves == [16, 48]
