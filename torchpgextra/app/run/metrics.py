"""One line of figures per iteration, for the file, TensorBoard and the screen."""

import importlib.util
import json
import math
import time
from typing import Any

import torch
from tqdm import tqdm

from ..common.atomic import write_atomically, writing
from ..common.errors import UserError
from ..results.folder import Folder
from .console import log, say
from .launch import local_rank

Line = dict[str, Any]

_SECONDS_BETWEEN_LINES = 10.0


def to_columns(history: list[Line]) -> dict[str, torch.Tensor]:
    """The history in a form that `torch.load` reads quickly."""
    columns = {name: [line[name] for line in history] for name in (history[0] if history else ())}
    return {
        name: torch.tensor(
            values, dtype=torch.int64 if all(type(v) is int for v in values) else torch.float64
        )
        for name, values in columns.items()
    }


def from_columns(columns: dict[str, torch.Tensor]) -> list[Line]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _json_lines(lines: list[Line]) -> bytes:
    # JSON has no NaN or infinity.
    plain = ({k: v if math.isfinite(v) else None for k, v in line.items()} for line in lines)
    return "".join(json.dumps(line) + "\n" for line in plain).encode()


class MetricsWriter:
    """Appends to metrics.jsonl, from which it first cuts whatever came after the checkpoint."""

    def __init__(self, folder: Folder, history: list[Line], tensorboard: bool) -> None:
        self._path = folder.path / "metrics.jsonl" if folder.writer else None
        self._board: Any = None
        if self._path is None:
            return
        write_atomically(self._path, _json_lines(history))
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            with writing(folder.path / "tensorboard"):
                self._board = SummaryWriter(
                    str(folder.path / "tensorboard"), purge_step=len(history) + 1
                )

    def add(self, lines: list[Line]) -> None:
        if self._path is None:
            return
        with writing(self._path), self._path.open("ab") as file:
            file.write(_json_lines(lines))
        if self._board is not None:
            with writing(self._path.with_name("tensorboard")):
                for line in lines:
                    for name in line.keys() - {"iteration"}:
                        self._board.add_scalar(name, line[name], line["iteration"])

    def close(self) -> None:
        if self._board is not None:
            self._board.close()


def require_tensorboard() -> None:
    if importlib.util.find_spec("tensorboard") is None:
        raise UserError("tensorboard=true needs TensorBoard: pip install tensorboard")


class ProgressBar:
    """A live bar on a terminal; elsewhere, and in the log, a line now and then."""

    def __init__(self, start: int, total: int | None) -> None:
        hidden = None if local_rank() == 0 else True
        self._bar = tqdm(initial=start, total=total, disable=hidden, leave=False)
        self._next_line, self._has_residual = 0.0, total is None

    def show(self, line: Line) -> None:
        figures = f"loss {line['loss']:.8g}"
        if self._has_residual:  # mini-batches have no residual
            figures += f", residual {line['residual']:.1e}"
        if not self._bar.disable:
            self._bar.set_postfix_str(figures, refresh=False)
            self._bar.update(line["iteration"] - self._bar.n)
        if time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            (say if self._bar.disable else log.info)(f"iteration {line['iteration']}: {figures}")

    def close(self) -> None:
        self._bar.close()
