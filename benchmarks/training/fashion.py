"""Fashion-MNIST with one or two labels for each of ten clients, as in Flower's `niid_bench`."""

import gzip
import os
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn

from ..common.tables import print_table
from .runs import SEEDS, Batch, Task, cells, ours

CLIENTS = LABELS = 10
ROUNDS, LOCAL_STEPS, BATCH = 50, 16, 32
FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
# From the README of baselines/niid_bench in github.com/adap/flower, with two labels and with one.
PUBLISHED = {
    "FedAvg": ("0.781 ± 0.025", "0.284 ± 0.171"),
    "FedProx": ("0.781 ± 0.010", "0.327 ± 0.067"),
    "FedNova": ("0.717 ± 0.023", "0.169 ± 0.093"),
    "SCAFFOLD": ("0.338 ± 0.412", "0.100 ± 0.000"),
}


def lenet() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(256, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, LABELS)),
    )


@cache
def _read(part: str) -> Batch:
    def content(name: str, header: int) -> Tensor:
        if not (file := FOLDER / f"{part}-{name}-ubyte.gz").exists():
            raise FileNotFoundError(
                f"{file} is missing. Install Debian's dataset-fashion-mnist, or set FASHION_MNIST "
                "to a folder with the data set's four files."
            )
        raw = bytearray(gzip.decompress(file.read_bytes()))
        return torch.frombuffer(raw, dtype=torch.uint8, offset=header)

    return content("images-idx3", 16).view(-1, 1, 28, 28) / 255, content("labels-idx1", 8).long()


def shards(labels: Tensor, labels_each: int, seed: int) -> list[Tensor]:
    """Client i has label i and others at random. A label's rows are shared out equally."""
    generator = torch.Generator().manual_seed(seed)
    held = torch.rand(CLIENTS, LABELS, generator=generator).fill_diagonal_(1).topk(labels_each)[1]
    parts: list[list[Tensor]] = [[] for _ in range(CLIENTS)]
    for label in range(LABELS):
        rows, clients = (labels == label).nonzero()[:, 0], (held == label).nonzero()[:, 0]
        for client, own in zip(clients, rows.tensor_split(len(clients)), strict=True):
            parts[client].append(own)
    return [torch.cat(own) for own in parts]


def _batches(clients: list[Tensor], seed: int) -> Iterator[Batch]:
    (images, labels), generator = _read("train"), torch.Generator().manual_seed(seed)
    while True:
        rows = [own[torch.randint(len(own), (BATCH,), generator=generator)] for own in clients]
        yield images[drawn := torch.stack(rows)], labels[drawn]


@torch.no_grad()
def _accuracy(network: nn.Module) -> float:
    images, labels = _read("t10k")
    return float((network(images).argmax(1) == labels).double().mean())


def cell(labels_each: int, topology: str) -> str:
    clients = shards(_read("train")[1], labels_each, seed=0)
    task = Task(
        f"fashion {labels_each}",
        CLIENTS,
        ROUNDS * LOCAL_STEPS,
        lenet,
        partial(_batches, clients),
        _accuracy,
    )
    options = {"local_steps": LOCAL_STEPS, "compression": 2, "topology": topology}
    seeds = SEEDS if topology == "complete" else SEEDS[:1]
    method = ours(topology, seeds, num_examples=list(map(len, clients)), **options)
    return cells(task, method)[0]


def main() -> None:
    print_table(
        f"Test accuracy after {ROUNDS} rounds",
        ["Method", "Two labels for each client", "One label"],
        [
            *(
                [f"Ours, 2 bits, {graph}", cell(2, graph), cell(1, graph)]
                for graph in ("complete", "ring")
            ),
            *([f"{method}, as published", *figures] for method, figures in PUBLISHED.items()),
        ],
    )


if __name__ == "__main__":
    main()
