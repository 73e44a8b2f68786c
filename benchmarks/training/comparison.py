"""Test loss on the text task and accuracy on the digits, beside tuned optimisers."""

import itertools
from collections.abc import Iterator
from functools import partial

import torch

from ..common.tables import print_table
from . import networks, text, trainers
from .muloco import MuLoCo
from .runs import SEEDS, Batch, Method, Task, cells, ours, simulated, tuned


def _windows(seed: int) -> Iterator[Batch]:
    for own in zip(*(text.batches(agent, seed) for agent in range(text.AGENTS)), strict=True):
        windows = torch.stack(own)
        yield windows[..., :-1], windows[..., 1:]


TEXT = Task("text", text.AGENTS, text.STEPS, text.Transformer, _windows, text.held_out_loss)
DIGITS = Task(
    "digits",
    networks.AGENTS,
    608,
    networks.mlp,
    partial(networks.batches, True),
    networks.test_accuracy,
    noisy=True,
)


ADAMW = Method("All-reduce AdamW", trainers.adamw, {"rate": 0.0025}, all_reduce=True)
DILOCO = Method(
    "DiLoCo, 16 local steps",
    simulated(trainers.DiLoCo),
    {"rate": 0.0025, "outer_rate": 1.0, "outer_momentum": 0.6},
)
MULOCO = Method(
    "MuLoCo, 16 local steps, 2 bits",
    simulated(MuLoCo),
    {"rate": 0.01, "outer_rate": 0.7, "outer_momentum": 0.6},
    start_on={"digits": {"rate": 0.02, "outer_rate": 1.0, "outer_momentum": 0.3}},
)
EVERY_STEP = [
    ours("Ours", SEEDS[:1]),
    ours("Ours, no scheduler", SEEDS[:1], scheduled=False),
    ADAMW,
    Method("All-reduce Muon", trainers.muon, {"rate": 0.01}, all_reduce=True),
    Method("All-reduce Prodigy", trainers.prodigy, all_reduce=True),
    Method("All-reduce schedule-free AdamW", trainers.ScheduleFree, {"rate": 0.01}, True),
]
WRAPPED = [
    Method("AdamW in `GossipOptimizer`", trainers.gossip_adamw, seeds=SEEDS[:1]),
    Method(
        "The same, 16 local steps, 2 bits",
        partial(trainers.gossip_adamw, local_steps=16, compression=2),
        seeds=SEEDS[:1],
    ),
]


def _few_bits(
    local_steps: int, bits: int, graph: str, seeds: tuple[int, ...] = SEEDS[:1]
) -> Method:
    label = f"Ours, {local_steps} local steps, {bits} bits, {graph}"
    return ours(label, seeds, local_steps=local_steps, compression=bits, topology=graph)


LOCAL_STEPS = [
    _few_bits(16, 2, "ring", SEEDS),
    _few_bits(16, 2, "complete"),
    _few_bits(16, 4, "complete"),
    _few_bits(32, 2, "ring"),
    MULOCO,
    DILOCO,
]


def main() -> None:
    tasks = (TEXT, DIGITS)

    def row(method: Method, rates_of: Method | None = None) -> list[str]:
        found = (cells(task, method, rates_of and tuned(task, rates_of)) for task in tasks)
        return [method.label, *itertools.chain(*found)]

    wrapped = [row(method, rates_of=ADAMW) for method in WRAPPED]
    print_table(
        "The averaged model on held-out data: the mean and half the range over the seeds",
        ["Method", "Text, loss", "Tuned to", "Digits, accuracy", "Tuned to"],
        [*map(row, EVERY_STEP), *wrapped, *map(row, LOCAL_STEPS)],
    )


if __name__ == "__main__":
    main()
