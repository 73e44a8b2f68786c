"""Run a function on real gloo ranks, with a deadline."""

import faulthandler
import gc
import multiprocessing
import pickle
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

# Forking from a server that has already imported these starts a rank in milliseconds.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "torch._dynamo",
        "pytest",
        "scipy.optimize",
        "sklearn.covariance",
        "sklearn.linear_model",
        "torchpgextra.app.cli",
        "torchpgextra.app.run.job",
        "matplotlib.figure",
        "matplotlib.backends.backend_agg",
        "sklearn.datasets",
        "sklearn.linear_model",
        "jinja2",
        "pyarrow.pandas_compat",
    ]
)


def run_ranks(size, function, *args, timeout=120, may_die=(), backend="gloo"):
    """Return `[function(rank, *args) for each rank]`; ranks in `may_die` give None if they do."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Plain pickle copies tensors, where multiprocessing's would share their memory.
        job = pickle.dumps((function, args))
        processes = [
            CONTEXT.Process(target=_rank_main, args=(rank, size, folder, job, backend, timeout))
            for rank in range(size)
        ]
        for process in processes:
            process.start()
        deadline = time.monotonic() + timeout
        for rank, process in enumerate(processes):
            if rank not in may_die:
                process.join(max(0, deadline - time.monotonic()))
        late = [r for r, process in enumerate(processes) if r not in may_die and process.is_alive()]
        for process in processes:
            process.kill()
            process.join()
        failures = [path.read_text() for path in sorted(folder.glob("*.error"))]
        if failures:
            pytest.fail("\n".join(failures), pytrace=False)
        files = [folder / f"{rank}.result" for rank in range(size)]
        silent = [r for r, file in enumerate(files) if not file.exists() and r not in may_die]
        stacks = "".join(path.read_text() for path in sorted(folder.glob("*.stack")))
        assert not silent, f"ranks {silent} died or gave no result within {timeout} s\n{stacks}"
        assert not late, f"ranks {late} gave a result but did not exit within {timeout} s"
        return [pickle.loads(file.read_bytes()) if file.exists() else None for file in files]


def _rank_main(rank, size, folder, job, backend, timeout):
    torch.set_num_threads(1)
    gc.freeze()  # or every collection would walk, and so copy, all of the server's objects
    # A rank that hangs says where, shortly before it is killed.
    faulthandler.dump_traceback_later(0.9 * timeout, file=(folder / f"{rank}.stack").open("w"))
    try:
        function, args = pickle.loads(job)
        store = dist.FileStore(str(folder / "store"), size)
        dist.init_process_group(
            backend, store=store, rank=rank, world_size=size, timeout=timedelta(seconds=100)
        )
        # No rank may finish and close its sockets while another is still connecting.
        store.set(f"up{rank}", "")
        store.wait([f"up{peer}" for peer in range(size)])
        (folder / f"{rank}.result").write_bytes(pickle.dumps(function(rank, *args)))
    except BaseException:
        (folder / f"{rank}.error").write_text(f"rank {rank}: {traceback.format_exc()}")
