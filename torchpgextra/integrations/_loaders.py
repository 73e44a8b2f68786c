"""Data loaders of sites that each have their own rows, for `GossipStrategy`."""

import itertools
from collections.abc import Iterator
from typing import Any

from torch.utils.data import DistributedSampler

from .._comm.collectives import gather_json


def length_of(sized: Any) -> int | None:
    try:
        return len(sized)
    except (TypeError, NotImplementedError):
        return None


def shard_sampler(loader: Any) -> DistributedSampler[Any] | None:
    """The sampler that gives this rank only a share of the loader's rows."""
    for owner in loader, getattr(loader, "batch_sampler", None):
        if isinstance(sampler := getattr(owner, "sampler", None), DistributedSampler):
            return sampler
    return None


def rows_in(loader: Any) -> int | None:
    """Before any sharing out. None if only its batches can be counted, or not even those."""
    if (sampler := shard_sampler(loader)) is not None:
        return length_of(sampler.dataset)
    if getattr(loader, "batch_size", None) is not None and length_of(loader.sampler) is not None:
        return length_of(loader.sampler)
    return length_of(getattr(loader, "dataset", None))


def stop_sharing_out(sampler: DistributedSampler[Any]) -> None:
    sampler.num_replicas, sampler.rank = 1, 0
    sampler.num_samples = sampler.total_size = len(sampler.dataset)  # type: ignore[arg-type]


class Repeated:
    """Starts a loader again whenever it ends, until every rank's has ended once.

    For loaders of unknown length, so the ranks compare notes before every batch.
    """

    def __init__(self, loader: Any, timeout: float) -> None:
        self._loader, self._timeout = loader, timeout

    def __getattr__(self, name: str) -> Any:
        """The loader's samplers and settings, which Lightning looks at."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._loader, name)

    def __iter__(self) -> Iterator[Any]:
        return self._until_all_have_ended(iter(self._loader))

    def _until_all_have_ended(self, batches: Iterator[Any]) -> Iterator[Any]:
        has_ended = False
        while True:
            if not (drawn := list(itertools.islice(batches, 1))):
                has_ended, batches = True, iter(self._loader)
                drawn = list(itertools.islice(batches, 1))
            found = gather_json([has_ended, bool(drawn)], timeout=self._timeout)
            if all(ended for ended, _ in found):
                return
            check_none_empty([has_batch for _, has_batch in found])
            yield drawn[0]


class RepeatedToLength(Repeated):
    """For loaders of known length, which need no notes."""

    def __init__(self, loader: Any, length: int) -> None:
        self._loader, self._length = loader, length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        # The first pass starts now, and draws its seed when the other ranks' loaders do.
        passes = itertools.chain([iter(self._loader)], [self._loader] * self._length)
        return itertools.islice(itertools.chain.from_iterable(passes), self._length)


def check_none_empty(batches: list[Any]) -> None:
    if any(batches) and not all(batches):
        raise ValueError(
            f"Rank {[bool(count) for count in batches].index(False)}'s training loader gives no "
            "batch, while others do. Every rank needs at least one, from a loader that can be "
            "iterated again."
        )
