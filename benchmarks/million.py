"""The text task with a million parameters, on four real ranks, beside DDP's tuned AdamW."""

import itertools
from functools import partial

import torch
import torch.distributed as dist

from torchpgextra import average_parameters

from . import text, trainers, training
from .processes import rank_pool
from .search import best_settings, remembered
from .tables import print_table

TIMEOUT = 3600
TASK = training.TEXT._replace(name="million", network=partial(text.Transformer, **text.MILLION))


def _rank_loss() -> float:
    torch.manual_seed(0)
    model = TASK.network()
    trainer = trainers.Ours(model.parameters(), TASK.steps)
    for windows in itertools.islice(text.batches(dist.get_rank(), 0), TASK.steps):
        trainer.step(partial(text.loss, model, windows))
    average_parameters(model)
    return text.held_out_loss(model)


def ours() -> float:
    with rank_pool(TASK.agents, "torchpgextra", TIMEOUT) as pool:
        return pool.starmap_async(_rank_loss, [()] * TASK.agents, chunksize=1).get(TIMEOUT)[0]


def adamw(settings: dict[str, float]) -> float:
    """DDP's iterates, computed in one process from the ranks' batches joined."""
    return training.score(TASK, training.ADAMW, 0, settings)


def main() -> None:
    best = best_settings(adamw, {"rate": 0.000625})
    print_table(
        "Test loss with a million parameters",
        ["Method", "Loss"],
        [
            ["Ours, on four ranks", f"{remembered('million Ours', ours):.3f}"],
            [f"All-reduce AdamW, tuned to {best['rate']:g}", f"{adamw(best):.3f}"],
        ],
    )


if __name__ == "__main__":
    main()
