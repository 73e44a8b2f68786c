"""Loss against seconds for the million-parameter transformer, on four hosts and slow links."""

import itertools
import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.lr_scheduler import LambdaLR

from ..common.plots import save
from ..common.search import remembered
from ..common.tables import print_table
from ..training import comparison, text, trainers
from ..training.muloco import MuLoCo
from .hosts import SLOW, bytes_sent, host_pool

HOSTS, TIMEOUT = text.AGENTS, 3600
TEST_EVERY = 64
LONGER = 1.25  # from the length of one schedule to the next
# The best that `million` finds.
ADAMW_RATE = 0.000625
DILOCO: dict[str, Any] = {"rate": 0.0003125, "outer_rate": 1.0, "outer_momentum": 0.6}
MULOCO: dict[str, Any] = {"rate": 0.01, "outer_rate": 0.7, "outer_momentum": 0.6}


class Loop(NamedTuple):
    step: Callable[[Tensor], object]
    finish: Callable[[], None] = lambda: None


class Run(NamedTuple):
    steps: int
    seconds: list[float]  # the slowest rank's
    losses: list[float]  # of the ranks' averaged model
    megabytes: float  # that a host put on the wire, on average

    def reaches(self, loss: float) -> float | None:
        return next(
            (t for t, own in zip(self.seconds, self.losses, strict=True) if own <= loss), None
        )


def _loop(model: nn.Module, trainer: trainers.Trainer) -> Loop:
    return Loop(lambda windows: trainer.step(partial(text.loss, model, windows)), trainer.finish)


def ours(model: nn.Module, steps: int, **options: Any) -> Loop:
    return _loop(model, trainers.Ours(model.parameters(), steps, **options))


def ddp(model: nn.Module, steps: int, rate: float) -> Loop:
    wrapped = nn.parallel.DistributedDataParallel(model)
    return _loop(wrapped, trainers.adamw(model.parameters(), steps, rate))


def diloco(model: nn.Module, steps: int, **settings: Any) -> Loop:
    return _loop(model, trainers.DiLoCo(model.parameters(), steps, **settings))


def muloco(model: nn.Module, steps: int, **settings: Any) -> Loop:
    return _loop(model, MuLoCo(model.parameters(), steps, **settings))


def decent_dp(model: nn.Module, steps: int, rate: float) -> Loop:
    from decent_dp.ddp import DecentralizedDataParallel
    from loguru import logger

    logger.disable("decent_dp")
    os.environ["LOCAL_WORLD_SIZE"] = "1"
    schedule = partial(text.decay, steps=steps, warm_up=trainers.WARM_UP)
    wrapped = DecentralizedDataParallel(
        model,
        lambda named: torch.optim.AdamW([param for _, param in named], rate, fused=True),
        lambda optimizer: LambdaLR(optimizer, schedule),
        topology="ring",
    )
    return Loop(lambda windows: text.loss(wrapped, windows).backward())


def _train(method: Callable[..., Loop], steps: int, settings: dict[str, Any]) -> Run:
    """Copies of the model are put aside, and tested after the clock has stopped."""
    torch.manual_seed(0)
    model, rank = text.Transformer(**text.MILLION), dist.get_rank()
    loop = method(model, steps, **settings)
    batches = list(itertools.islice(text.batches(rank, 0), steps))
    sent, seconds, copies = bytes_sent(), [], []
    dist.barrier()
    start = time.perf_counter()
    for step, windows in enumerate(batches, 1):
        loop.step(windows)
        if step == steps:
            loop.finish()
        if step == steps or step % TEST_EVERY == 0:
            seconds.append(time.perf_counter() - start)
            copies.append(parameters_to_vector(model.parameters()).detach())
    dist.barrier()
    megabytes = torch.tensor((bytes_sent() - sent) / 1e6 / HOSTS)
    times, losses = torch.tensor(seconds), torch.zeros(len(copies))
    for copy in copies:
        dist.all_reduce(copy)
    tested = text.Transformer(**text.MILLION)
    for index in range(rank, len(copies), HOSTS):
        vector_to_parameters(copies[index] / HOSTS, tested.parameters())
        losses[index] = text.held_out_loss(tested)
    dist.all_reduce(times, dist.ReduceOp.MAX)
    dist.all_reduce(losses)
    dist.all_reduce(megabytes)
    return Run(steps, times.tolist(), losses.tolist(), megabytes.item())


def run(method: Callable[..., Loop], steps: int = text.STEPS, **settings: Any) -> Run:
    def measure() -> Run:
        with host_pool(HOSTS, SLOW, "torchpgextra", TIMEOUT) as pool:
            jobs = [(method, steps, settings)] * HOSTS
            return pool.starmap_async(_train, jobs, chunksize=1).get(TIMEOUT)[0]

    name = " ".join(map(str, ["links", method.__name__, steps, *settings.values()]))
    return Run(*remembered(name, measure))


def soonest(run_for: Callable[[int], Run], steps: int, reference: Run) -> Run:
    """The run that reaches the reference's loss first, or else one that has had its time.

    The rate decays at the end of a schedule, so each length is a run of its own. The search over
    lengths starts at `steps`, which only saves time.
    """
    target, limit = reference.losses[-1], reference.seconds[-1]
    runs = [run_for(steps)]
    if runs[0].reaches(target):
        while runs[-1].reaches(target) and runs[-1].steps > TEST_EVERY:
            runs.append(run_for(round(runs[-1].steps / LONGER)))
    else:
        while not runs[-1].reaches(target) and runs[-1].seconds[-1] < limit:
            # A little over the limit, since the pace varies from run to run.
            factor = min(LONGER, 1.05 * limit / runs[-1].seconds[-1])
            runs.append(run_for(round(runs[-1].steps * factor)))
    if any(own.reaches(target) for own in runs) and len(runs) > 1:
        # The last two lie on either side of the target, and their spacing would favour a near hit.
        runs.append(run_for(round(math.sqrt(runs[-1].steps * runs[-2].steps))))
    return min(reversed(runs), key=lambda own: own.reaches(target) or math.inf)


def draw(runs: dict[str, Run], target: float) -> None:
    picture = Figure(figsize=(9, 4.2), layout="constrained")
    axes = picture.subplots()
    for label, own in runs.items():
        style: Any = {"linewidth": 2.4} if label.startswith("Ours") else {}
        axes.plot(own.seconds, own.losses, ".-", label=label, **style)
    axes.axhline(target, color="grey", linestyle=":", label="DDP's final loss")
    title = f"{HOSTS} hosts, {SLOW.milliseconds:g} ms apart, at {SLOW.megabits:g} Mbit/s"
    axes.set(title=title, xlabel="seconds", ylabel="test loss", xlim=(0, None))
    axes.grid(alpha=0.25)
    save(picture, "slow-links")


def main() -> None:
    few_bits = partial(run, ours, local_steps=16, compression=2)
    methods: dict[str, tuple[Callable[[int], Run], int]] = {
        "Ours, 16 local steps, 2 bits, ring": (few_bits, 800),
        "Ours, 16 local steps, 2 bits, complete": (partial(few_bits, topology="complete"), 800),
        comparison.MULOCO.label: (partial(run, muloco, **MULOCO), 800),
        comparison.DILOCO.label: (partial(run, diloco, **DILOCO), 1562),
        "Decent-DP with AdamW": (partial(run, decent_dp, rate=ADAMW_RATE), 1000),
    }
    reference = run(ddp, rate=ADAMW_RATE)
    runs = {label: soonest(*search, reference) for label, search in methods.items()}
    runs["DDP with AdamW"], target = reference, reference.losses[-1]
    print_table(
        "The race to DDP's final loss, with a million parameters",
        [
            "Method",
            "Seconds to it",
            "Steps",
            "Final loss",
            "Seconds in all",
            "MB sent",
            "DDP's bytes a step over that",
        ],
        [
            [
                *(label, own.reaches(target), own.steps, f"{own.losses[-1]:.3f}"),
                *(own.seconds[-1], own.megabytes),
                reference.megabytes / reference.steps / (own.megabytes / own.steps),
            ]
            for label, own in runs.items()
        ],
    )
    draw(runs, target)


if __name__ == "__main__":
    main()
