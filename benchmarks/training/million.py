"""The text task with a million parameters, on four real ranks, beside tuned peers."""

import itertools
from functools import partial

import torch
import torch.distributed as dist

from torchpgextra import average_parameters

from ..common.processes import rank_pool
from ..common.search import best_settings, remembered
from ..common.tables import DASH, print_table
from . import comparison, runs, text, trainers

TIMEOUT = 3600
TASK = comparison.TEXT._replace(name="million", network=partial(text.Transformer, **text.MILLION))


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


def tuned(method: runs.Method, start: float, **fixed: float) -> tuple[float, float]:
    """A peer's best rate and its loss, computed in one process."""

    def loss(settings: dict[str, float]) -> float:
        return runs.score(TASK, method, 0, settings | fixed)

    best = best_settings(loss, {"rate": start})
    return best["rate"], loss(best)


def tuned_inner(method: runs.Method, start: float) -> tuple[dict[str, float], float]:
    """A method with an outer step keeps the outer settings that are best for the small model."""
    outer = {
        name: own for name, own in runs.tuned(comparison.TEXT, method).items() if name != "rate"
    }
    rate, loss = tuned(method, start, **outer)
    return {"rate": rate, **outer}, loss


def main() -> None:
    peers = {comparison.ADAMW.label: tuned(comparison.ADAMW, 0.000625)}
    for method, start in (comparison.MULOCO, 0.01), (comparison.DILOCO, 0.0003125):
        settings, loss = tuned_inner(method, start)
        peers[method.label] = settings["rate"], loss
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
