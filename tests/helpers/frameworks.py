"""For tests of the training frameworks, which take seconds to import and keep global state.

So each framework gets one launch of two ranks, which import a module of scenarios and run them all.
"""

import importlib
import os
import warnings

import torch
import torch.distributed as dist

from tests.helpers.networks import flat
from tests.helpers.ranks import run_ranks

TORCHRUN = {
    "TORCHELASTIC_RUN_ID": "test",
    "MASTER_ADDR": "127.0.0.1",
    "MASTER_PORT": "0",
    "GROUP_RANK": "0",
    "WORLD_SIZE": "2",
    "LOCAL_WORLD_SIZE": "2",
    "OMP_NUM_THREADS": "1",
}


def run_scenarios(module, folder):
    """Call each `scenario_*(rank, folder)` of the module, in order."""
    assert all(run_ranks(2, _run_all, module, folder, timeout=220))


def _run_all(rank, module, folder):
    os.environ.update(TORCHRUN, RANK=str(rank), LOCAL_RANK=str(rank), HF_HUB_OFFLINE="1")
    warnings.filterwarnings("error", "Training goes on from")
    found = vars(importlib.import_module(module))
    names = [name for name in found if name.startswith("scenario_")]
    for name in names:
        found[name](rank, folder / name)
    return names


def leave_the_group():
    dist.barrier()
    dist.destroy_process_group()
    for name in *TORCHRUN, "RANK", "LOCAL_RANK":
        del os.environ[name]


def on_each_rank(value):
    found = [None] * dist.get_world_size()
    dist.all_gather_object(found, value)
    return found


def assert_equal_models(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


def assert_same_on_all_ranks(model):
    torch.testing.assert_close(*on_each_rank(model.state_dict()), rtol=0, atol=0)
    assert flat(model).isfinite().all()
