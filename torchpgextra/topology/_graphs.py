"""The named graphs, each with its Laplacian spectrum where that has a closed form."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Graph(NamedTuple):
    """Edges in any order, with repeats and loops allowed."""

    pairs: np.ndarray
    # The eigenvalues of degree − adjacency, given only if all Metropolis weights are equal.
    spectrum: np.ndarray | None = None


def ring(size: int) -> Graph:
    return _circulant(size, [1])


def exponential(size: int) -> Graph:
    return _circulant(size, [2**power for power in range((size - 1).bit_length())])


def path(size: int) -> Graph:
    agents = np.arange(size)
    return Graph(_pairs(agents[:-1], agents[1:]), 4 * np.sin(np.pi * agents / (2 * size)) ** 2)


def star(size: int) -> Graph:
    spectrum = np.ones(size)
    spectrum[-1], spectrum[0] = size, 0
    return Graph(_pairs(0, np.arange(1, size)), spectrum)


def complete(size: int) -> Graph:
    return Graph(_pairs(*np.triu_indices(size, 1)), size * (np.arange(size) > 0.0))


def grid(size: int) -> Graph:
    cells = _squarest_layout(size)
    if len(cells) == 1:
        return path(size)
    return Graph(np.vstack([_pairs(cells[:-1], cells[1:]), _pairs(cells[:, :-1], cells[:, 1:])]))


def torus(size: int) -> Graph:
    cells = _squarest_layout(size)
    pairs = np.vstack([_pairs(cells, np.roll(cells, 1, axis)) for axis in (0, 1)])
    down, across = (_circulant_spectrum(length, [1]) for length in cells.shape)
    return Graph(pairs, np.add.outer(down, across).ravel())


def hypercube(size: int) -> Graph:
    dimensions = size.bit_length() - 1
    if size != 2**dimensions:
        raise ValueError(
            f"The hypercube topology needs a power of two agents, got {size}. Use "
            f"{2**dimensions} or {2 ** (dimensions + 1)} agents, or topology='exponential', "
            "which mixes about as fast at any size."
        )
    agents, bits = np.arange(size)[:, None], 2 ** np.arange(dimensions)
    return Graph(_pairs(agents, agents ^ bits), 2.0 * np.count_nonzero(agents & bits, axis=1))


NAMED: dict[str, Callable[[int], Graph]] = {
    build.__name__: build
    for build in (ring, path, star, complete, grid, torus, hypercube, exponential)
}


def _pairs(first: np.ndarray | int, second: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(first, second), axis=-1).reshape(-1, 2)


def _squarest_layout(size: int) -> np.ndarray:
    rows = next(rows for rows in range(math.isqrt(size), 0, -1) if size % rows == 0)
    return np.arange(size).reshape(rows, -1)


def _circulant(size: int, hops: list[int]) -> Graph:
    agents = np.arange(size)[:, None]
    reached = (agents + np.array(hops, dtype=np.int64)) % size
    return Graph(_pairs(agents, reached), _circulant_spectrum(size, hops))


def _circulant_spectrum(size: int, hops: list[int]) -> np.ndarray:
    offsets = sorted({sign * hop % size for hop in hops for sign in (1, -1)} - {0})
    turns = np.outer(np.arange(size), offsets) % size / size
    return 2 * np.square(np.sin(np.pi * turns)).sum(axis=1)
