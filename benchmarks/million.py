"""The text task with a million parameters, on four real ranks, beside tuned peers."""

import itertools
from functools import partial

import torch
import torch.distributed as dist

from torchpgextra import average_parameters

from . import text, trainers, training
from .processes import rank_pool
from .search import best_settings, remembered
from .tables import DASH, print_table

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


def tuned(method: training.Method, start: float, **fixed: float) -> tuple[float, float]:
    """A peer's best rate and its loss, computed in one process."""

    def loss(settings: dict[str, float]) -> float:
        return training.score(TASK, method, 0, settings | fixed)

    best = best_settings(loss, {"rate": start})
    return best["rate"], loss(best)


def main() -> None:
    outer = training.tuned(training.TEXT, training.DILOCO)
    del outer["rate"]
    peers = {
        training.ADAMW.label: tuned(training.ADAMW, 0.000625),
        training.DILOCO.label: tuned(training.DILOCO, 0.0003125, **outer),
    }
    print_table(
        "Test loss with a million parameters",
        ["Method", "Loss", "Tuned to"],
        [
            ["Ours, on four ranks", f"{remembered('million Ours', ours):.3f}", DASH],
            *([label, f"{loss:.3f}", f"{rate:g}"] for label, (rate, loss) in peers.items()),
        ],
    )


if __name__ == "__main__":
    main()
