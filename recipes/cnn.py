"""A small CNN with BatchNorm on 8×8 digits, where each rank sees only a few of the classes.

torchrun --standalone --local-addr 127.0.0.1 --nproc-per-node 4 recipes/cnn.py
python recipes/cnn.py steps=100    # one agent
"""

import os

import hydra
import torch
import torch.distributed as dist
from omegaconf import DictConfig
from sklearn.datasets import load_digits
from torch import nn

from torchpgextra import PGExtraLS, average_parameters, broadcast_parameters


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2, padding=1, bias=False), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Flatten(), nn.Dropout(0.1), nn.Linear(16 * 4 * 4, 10)),
    )


@hydra.main(config_path=".", config_name="cnn", version_base=None)
def main(config: DictConfig) -> None:
    device = torch.device("cpu")
    if config.cuda:
        device = torch.device("cuda", int(os.getenv("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    if dist.is_torchelastic_launched():
        dist.init_process_group("nccl" if config.cuda else "gloo")
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    torch.manual_seed(config.seed + rank)

    # Load this rank's own data here. The example holds out a fifth and deals out the rest.
    images, labels = (torch.tensor(a, device=device) for a in load_digits(return_X_y=True))
    images = images.float().view(-1, 1, 8, 8) / 16
    held_out = torch.arange(len(labels), device=device) % 5 == 0
    rows = (~held_out).nonzero().flatten()
    if config.sort_by_label:
        rows = rows[labels[rows].argsort(stable=True)]
    own = rows.tensor_split(size)[rank]

    model = network().to(device)
    broadcast_parameters(model)
    opt = PGExtraLS(model, topology=config.topology, num_examples=len(own))
    # Every rank takes the same number of steps, whatever the size of its shard.
    for _ in range(config.steps):
        batch = own[torch.randint(len(own), (config.batch_size,))]
        x, y = images[batch], labels[batch]
        opt.step(lambda: nn.functional.cross_entropy(model(x), y))  # noqa: B023
    average_parameters(model)
    if dist.is_initialized():
        dist.destroy_process_group()

    if rank == 0:
        with torch.no_grad():
            correct = model.eval()(images[held_out]).argmax(1) == labels[held_out]
        print("accuracy:", round(correct.float().mean().item(), 4))


if __name__ == "__main__":
    main()
