"""A run's state as plain data: tensors, numbers and JSON text, which `torch.load` opens safely.

A record is saved as the list of its values, so its fields may be renamed but not reordered.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import torch

from .._checks import differences
from .._comm.transport import Traffic
from .._engine.engine import Engine
from ..errors import StateError
from . import version1

FORMAT_VERSION = 2
WARM_START = (
    "To go on from these parameters all the same, load only the model's state, and make a new "
    "optimiser on every rank."
)


def export_state(engine: Engine, description: dict[str, Any]) -> dict[str, Any]:
    """Keys and shapes never change during a run, so a new optimiser's state is a template."""
    work = engine.work
    state = {
        "format_version": FORMAT_VERSION,
        "rank": work.transport.rank or 0,
        "setup": json.dumps(description),
        "scalars": json.dumps(
            {
                "record": _as_lists(engine.record),
                "traffic": _as_lists(work.transport.traffic),
                "closure_calls": work.objective.calls,
                "carried": work.is_current,
            }
        ),
        "vectors": {
            name: vector.clone() if live else torch.zeros_like(vector)
            for name, (vector, live) in engine.memory().items()
        },
    }
    return state | {"checksum": _checksum(state)}


@torch.no_grad()
def restore_state(engine: Engine, description: dict[str, Any], saved: Mapping[str, Any]) -> None:
    """Check everything first, so that a refused state changes nothing."""
    work = engine.work
    version = saved.get("format_version") if isinstance(saved, Mapping) else None
    if not isinstance(version, int):
        raise StateError(
            "This is not a state from this optimiser's state_dict(): it has no format version. "
            + WARM_START
        )
    if not 1 <= version <= FORMAT_VERSION:
        raise StateError(
            f"The state has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torchpgextra."
        )
    try:
        _check_origin(saved, description, work.transport.rank or 0)
        scalars = json.loads(saved["scalars"])
        if version == 1:
            scalars = version1.upgraded_scalars(scalars)
        record = _rebuilt(engine.record, scalars["record"])
        traffic = _rebuilt(Traffic(), scalars["traffic"])
        calls, is_current = int(scalars["closure_calls"]), bool(scalars["carried"])
        vectors = [(own, saved["vectors"][name]) for name, (own, _) in engine.memory().items()]
        for own, vector in vectors:
            if (vector.shape, vector.dtype) != (own.shape, own.dtype):
                raise ValueError(f"a vector is {vector.dtype} {tuple(vector.shape)}")
        if saved["checksum"] != _checksum(saved):
            raise ValueError("it was changed after saving, or mixes parts of several states")
    except StateError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise StateError(f"The state is damaged ({error!r}). Use an older checkpoint.") from error
    for own, vector in vectors:
        own.copy_(vector)
    engine.record, work.transport.traffic = record, traffic
    work.objective.calls, work.is_current = calls, is_current


def _as_lists(record: Any) -> Any:
    """Nested named tuples as nested lists."""
    if not isinstance(record, tuple):
        return record.item() if hasattr(record, "item") else record
    return list(map(_as_lists, record))


def _checksum(state: Mapping[str, Any]) -> int:
    """`torch.load` checks none, and a dual with a wrong entry leads to a wrong answer."""
    checksum = zlib.crc32(json.dumps([state["rank"], state["setup"], state["scalars"]]).encode())
    for name in sorted(state["vectors"]):
        checksum = zlib.crc32(state["vectors"][name].cpu().contiguous().numpy(force=True), checksum)
    return checksum


def _rebuilt(template: Any, plain: Any) -> Any:
    if isinstance(template, tuple):
        return type(template)(*(_rebuilt(*pair) for pair in zip(template, plain, strict=True)))
    if not isinstance(plain, int | float):
        raise TypeError(f"{plain!r} is not a number")
    return plain


def _check_origin(saved: Mapping[str, Any], description: dict[str, Any], rank: int) -> None:
    if found := differences(json.loads(saved["setup"]), description, "the state", "this optimiser"):
        raise StateError(f"The state belongs to another run: {found}. {WARM_START}")
    if saved["rank"] != rank:
        raise StateError(
            f"The state belongs to rank {saved['rank']}, and this is rank {rank}. Agents' states "
            "differ, and a foreign one would lead to a wrong answer. Save and load one file per "
            "rank; with torch.distributed.checkpoint, put each rank's state under its own key."
        )
