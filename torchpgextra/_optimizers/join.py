"""What a rank does under torch's `Join` once it has run out of batches."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributed.algorithms.join import JoinHook

from .._comm.collectives import gather_json
from .._comm.placement import Placement
from .._engine.engine import Engine
from ..errors import PeerError


class RelayHook(JoinHook):
    def __init__(
        self, relay: Callable[[], object], engine: Callable[[], Engine | None], placement: Placement
    ) -> None:
        self._relay, self._engine, self._placement = relay, engine, placement

    def main_hook(self) -> None:
        # The ranks that still train decide whether to go on after one of them has failed.
        with contextlib.suppress(PeerError):
            self._relay()

    def post_hook(self, is_last_joiner: bool) -> None:
        """Put every rank equally near its next exchange."""
        engine, placement = self._engine(), self._placement
        share = 0.0 if engine is None else engine.record.since_exchange / engine.options.local_steps
        share = max(gather_json(share, placement.group, placement.timeout))
        if engine is not None:
            taken = int(share * engine.options.local_steps + 1e-9)
            engine.record = engine.record._replace(since_exchange=taken)


def no_loss() -> Tensor:
    """The closure of a rank that has never had a batch."""
    return torch.zeros(())
