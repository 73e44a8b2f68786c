"""Who takes part in a run, and what they exchange outside the optimiser."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from ..._comm.collectives import DEFAULT_TIMEOUT, communicating, finish_collective, gather_json
from .errors import UserError


@dataclass(frozen=True)
class World:
    """This process's place. With `ranks == 1` it simulates all agents, otherwise it is one."""

    rank: int = 0
    ranks: int = 1
    timeout: float = DEFAULT_TIMEOUT
    names: tuple[str, ...] = ()  # of the ranks' sites; if empty, they are named after their files

    @property
    def simulated(self) -> bool:
        return self.ranks == 1

    def gather(self, values: Sequence[Any]) -> list[Any]:
        """One JSON value per agent, in agent order, given those of this process's agents."""
        return [value for part in gather_json(list(values), timeout=self.timeout) for value in part]

    def total(self, part: Any) -> np.ndarray:
        """The sum over ranks of equally shaped arrays, in float64 and the same on every rank."""
        summed = np.array(part, dtype=np.float64, order="C")
        if not self.simulated:
            with communicating("Summing over all ranks", self.timeout):
                work = dist.all_reduce(torch.from_numpy(summed), async_op=True)
                finish_collective(work, self.timeout)
        return summed

    def broadcast(self, values: np.ndarray, source: int) -> np.ndarray:
        """Rank `source`'s array. The other ranks give one of the same shape."""
        return self.total(values if self.rank == source else np.zeros(values.shape))

    def barrier(self) -> None:
        self.total([0.0])

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Run a block without communication; a `UserError` on one rank is raised on all."""
        try:
            yield
            problem = None
        except UserError as error:
            problem = str(error)
        problems = [found for found in self.gather([problem]) if found is not None]
        if problems:
            raise UserError("\n".join(dict.fromkeys(problems)), shared=True)
