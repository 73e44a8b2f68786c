"""Ranks that take unequal numbers of steps are told so, and ranks that are only slow are not."""

import time

import pytest
import torch
import torch.distributed as dist
from torch.distributed.algorithms import Join

from tests.helpers.modes import Run, failure_of
from tests.helpers.ranks import run_ranks
from torchpgextra import average_parameters, errors
from torchpgextra._comm import watchdog

TICK = 0.05
AFTERWARDS = {
    "average_parameters": lambda run, group: average_parameters(run.model, group=group),
    "dist.all_reduce": lambda run, group: dist.all_reduce(torch.ones(1), group=group),
    "dist.barrier": lambda run, group: dist.barrier(group),
}


def run_out(rank, mode, steps, cases):
    """On a path, so that rank 0 is no neighbour of rank 2, which runs out."""
    watchdog._TICK, watchdog._TICKS_TO_READ = TICK, 10
    groups, messages = [dist.new_group() for _ in cases], []

    def train(group, afterwards):
        run = Run(mode, rank, topology="path", group=group).step(steps if rank == 2 else 12)
        AFTERWARDS[afterwards](run, group)

    for group, afterwards in zip(groups, cases, strict=True):
        dist.barrier()
        error = failure_of(train, group, afterwards)
        assert isinstance(error, errors.PGExtraError), error
        messages.append(str(error))
    dist.barrier()
    return messages


@pytest.mark.parametrize(
    ("mode", "steps", "cases"),
    [
        ("sum", 7, list(AFTERWARDS)),
        ("mini-batches, both", 7, ["dist.barrier"]),
        ("accelerated", 0, ["average_parameters", "dist.barrier"]),
    ],
)
def test_every_rank_is_told_that_the_steps_differ(mode, steps, cases):
    # The deadline is far below the optimiser's timeout.
    for messages in run_ranks(3, run_out, mode, steps, cases, timeout=60):
        for afterwards, message in zip(cases, messages, strict=True):
            assert afterwards in message
            assert "equally often" in message
            assert "Join" in message


def run_out_of_a_subgroup(rank):
    watchdog._TICK, watchdog._TICKS_TO_READ = TICK, 10
    run = Run("sum", rank, size=2, group=dist.new_group())
    return str(failure_of(lambda: (run.step(3 + rank), dist.barrier())))


def test_a_collective_on_all_ranks_counts_for_a_subgroup():
    for message in run_ranks(2, run_out_of_a_subgroup, timeout=60):
        assert "Rank 1 waits in a step for rank 0" in message


def end_early(rank):
    return failure_of(Run("sum", rank, size=2).step, 3 + rank)


def test_a_rank_that_has_ended_may_have_run_out_of_batches():
    ended, left = run_ranks(2, end_early, timeout=60)
    assert ended is None
    assert isinstance(left, errors.CommunicationError)
    assert "equally often" in str(left)
    assert "Join" in str(left)


def dawdle(rank):
    watchdog._TICK = TICK
    store, note = dist.distributed_c10d._get_default_store(), torch.ones(1)
    # What an earlier attempt left in the store.
    store.set(watchdog._VERDICT, '["old", "All ranks must step equally often."]')
    store.set(watchdog._WAITING, '["old", [1, 3, 99, "dist.barrier"]]')
    run = Run("PGExtra", rank)

    def pause(slow):
        time.sleep(8 * TICK * (rank == slow))

    run.step()
    pause(1)  # evaluating, while the others wait in a step
    run.step()
    pause(1)  # while the others wait in a collective
    dist.barrier()
    run.opt.step(lambda: (pause(2), run.closure())[1])

    # Rank 2 is through a collective and in its next step, while rank 0 still waits in it.
    pause(1)
    dist.gather(note, [torch.ones(1) for _ in range(3)] if rank == 0 else None)
    run.step()

    # Rank 1 has issued more than rank 2, but only messages of its own.
    if rank == 0:
        pause(0)
        dist.send(note, 1)
    elif rank == 1:
        dist.recv(note, 0)
    run.step()

    with Join([run.opt]):
        for _ in range(1 + rank):
            pause(2)
            run.step()
    average_parameters(run.model)


def test_slow_ranks_raise_no_alarm():
    run_ranks(3, dawdle, timeout=60)
