"""Run the command line: in this process, or on forked ranks that stand where torchrun's would."""

import contextlib
import gc
import io
import json
import os
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from tqdm import tqdm

from tests.helpers.ranks import CONTEXT
from torchpgextra.app import cli

# Hydra composes the configuration twice, the first time only to look for `hydra.mode`.
mock.patch("hydra._internal.hydra.Hydra.get_mode", return_value=None).start()
# A killed rank would leak tqdm's own lock, which is a semaphore.
tqdm.set_lock(threading.RLock())

# Hydra's garbage sets off collections, which need not walk all that has been imported.
gc.freeze()

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
TINY_TEXT = [
    "recipe=text",
    "text.width=16",
    "text.depth=1",
    "text.context=8",
    "optimizer.local_steps=4",
]


@dataclass
class Result:
    codes: list
    out: str
    err: str

    @property
    def code(self):
        assert len(set(self.codes)) == 1, self
        return self.codes[0]

    def succeeded(self):
        assert self.code == 0, self.out + self.err
        return self

    def refused(self, *words):
        """Check for one message that has `words`, and no traceback."""
        assert self.code == 2, self.out + self.err
        assert self.err.count("Error: ") == 1, self.err
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err, self.err


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["torchpgextra", *arguments]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        code = cli.run()
    return Result([code], out.getvalue(), err.getvalue())


class Launcher:
    """Like torchrun's agent, it keeps one store through all its attempts."""

    def __init__(self, ranks):
        self.ranks = ranks
        self.store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)

    def attempt(self, *arguments, before=None, hosts=False, timeout=120):
        """`{rank}` in an argument is the rank. Each rank first calls `before(rank)`."""
        with tempfile.TemporaryDirectory() as name:
            processes = []
            for rank in range(self.ranks):
                environment = {
                    "RANK": rank,
                    "WORLD_SIZE": self.ranks,
                    "LOCAL_RANK": 0 if hosts else rank,
                    "MASTER_ADDR": "127.0.0.1",
                    "MASTER_PORT": self.store.port,
                    "TORCHELASTIC_USE_AGENT_STORE": True,
                }
                own = [argument.replace("{rank}", str(rank)) for argument in arguments]
                job = (environment, own, before, Path(name), Path.cwd())
                processes.append(CONTEXT.Process(target=_rank_main, args=job))
                processes[-1].start()
            deadline = time.monotonic() + timeout
            for process in processes:
                process.join(max(0, deadline - time.monotonic()))
            hung = [rank for rank, process in enumerate(processes) if process.is_alive()]
            for process in processes:
                process.kill()
                process.join()
            out, err = (
                "".join(file.read_text("utf-8") for file in sorted(Path(name).glob(f"*.{stream}")))
                for stream in ("out", "err")
            )
            assert not hung, f"ranks {hung} hang\n{out}{err}"
            return Result([process.exitcode for process in processes], out, err)


def run_on(ranks, *arguments, **options):
    return Launcher(ranks).attempt(*arguments, **options)


def _rank_main(environment, arguments, before, streams, directory):
    torch.set_num_threads(1)
    gc.freeze()  # or every collection would walk, and so copy, all of the server's objects
    os.chdir(directory)
    os.environ.update({name: str(value) for name, value in environment.items()})
    rank = environment["RANK"]
    sys.stdout, sys.stderr = (
        (streams / f"{rank}.{stream}").open("w", 1, "utf-8") for stream in ("out", "err")
    )
    sys.argv = ["torchpgextra", *arguments]
    if before is not None:
        before(rank)
    sys.exit(cli.run())


def without_pictures(rank=None):
    """Drawing takes longer than most of these fits. Returns the patch, already started."""
    patch = mock.patch("matplotlib.figure.Figure.savefig", _save_nothing)
    patch.start()
    return patch


def _save_nothing(figure, target, **options):
    if isinstance(target, str | Path):
        Path(target).touch()


def coefficients(folder):
    table = pd.read_csv(Path(folder, "coefficients.csv"), converters={"estimate": float})
    return table.set_index("term")["estimate"]


def metrics(folder):
    return [json.loads(line) for line in Path(folder, "metrics.jsonl").read_text().splitlines()]


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def write_sites(features, target, sizes, **columns):
    """One CSV file per site in the working directory; returns the arguments that read them."""
    table = pd.DataFrame(features).add_prefix("x").assign(**columns)
    if target is not None:
        table["y"] = target
    Path("sites").mkdir(exist_ok=True)
    for site, rows in enumerate(np.split(np.arange(len(table)), np.cumsum(sizes)[:-1])):
        table.iloc[rows].to_csv(f"sites/{site}.csv", index=False)
    return ["data.path=sites/*.csv", *([] if target is None else ["data.target=y"])]


def write_texts(**texts):
    """One text file per site in the working directory; returns the arguments that read them."""
    Path("sites").mkdir(exist_ok=True)
    for site, text in texts.items():
        Path(f"sites/{site}.txt").write_text(text, "utf-8")
    return ["data.path=sites/*.txt"]


@pytest.fixture
def quiet_folder(tmp_path, monkeypatch):
    """Work in an empty folder, without drawing."""
    monkeypatch.chdir(tmp_path)
    patch = without_pictures()
    yield
    patch.stop()
