"""Who talks to whom, and with what weights."""

import contextlib
import hashlib
import operator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .._checks import count
from ._graphs import NAMED
from ._spectrum import extreme_eigenvalue, laplacian

__all__ = ["Topology"]

# Wide enough for a matrix that was computed in float32, or written with six decimals.
_ROUNDING = 2e-6
_NO_EDGE = 1e-14
_CHOICES = f"Give one of {', '.join(NAMED)}, a Topology, a networkx graph or an n×n mixing matrix."


class Topology:
    """A connected, undirected graph of agents and its mixing matrix W.

    Named and networkx graphs get Metropolis weights, W_ij = 1 / (1 + max(degree i, degree j)).
    A matrix must be symmetric, with rows that sum to 1, a simple eigenvalue 1, and all other
    eigenvalues in (−1, 1).

    Args:
        graph: A name, a `Topology`, a networkx graph (its nodes in sorted order are the agents
            0, 1, ...), or an n×n mixing matrix.
        size: The number of agents. A name needs it; anything else is checked against it.

    Attributes:
        size: The number of agents.
        edges: An E×2 integer array, sorted, with i < j in each row.
        weights: W_ij for each edge.

    Example:
        >>> Topology("ring", 8).neighbours(0)
        (1, 7)
    """

    size: int
    edges: np.ndarray
    weights: np.ndarray

    def __init__(self, graph: Any, size: int | None = None) -> None:
        if size is not None:
            size = count("size", size, "It is the number of agents.", least=1)
        self._name = "graph"
        self._spectrum: np.ndarray | None = None  # of I − W, sorted, where it has a closed form
        if isinstance(graph, Topology):
            vars(self).update(vars(graph))
        elif isinstance(graph, str):
            self._from_name(graph, size)
        elif hasattr(type(graph), "is_directed"):
            self._from_networkx(graph)
        else:
            self._from_matrix(_as_matrix(graph))
        if size not in (None, self.size):
            raise ValueError(
                f"The topology has the wrong size: it joins {self.size} agents, but there are "
                f"{size}. Give one for {size} agents, or a name such as 'ring'."
            )

    def neighbours(self, agent: int) -> tuple[int, ...]:
        """The agents that `agent` exchanges vectors with, in order, without itself."""
        if not 0 <= operator.index(agent) < self.size:
            raise IndexError(f"There is no agent {agent}: they are 0 to {self.size - 1}.")
        starts, others = self._adjacency
        return tuple(others[starts[agent] : starts[agent + 1]].tolist())

    @property
    def matrix(self) -> torch.Tensor:
        """W as a new dense float64 tensor."""
        return torch.from_numpy(np.eye(self.size) - laplacian(self.size, self.edges, self.weights))

    @cached_property
    def lambda_min(self) -> float:
        """The smallest eigenvalue of W."""
        return 1.0 if self.size == 1 else 1 - self._eigenvalue(largest=True)

    @cached_property
    def spectral_gap(self) -> float:
        """1 minus the second largest eigenvalue of W. The larger, the faster agents agree."""
        return 1.0 if self.size == 1 else self._eigenvalue(largest=False)

    @cached_property
    def fingerprint(self) -> str:
        """A short digest of the size, edges and weights, the same on every machine."""
        digest = hashlib.sha256(str(self.size).encode())
        digest.update(self.edges.astype("<i8").tobytes())
        digest.update(self.weights.astype("<f8").tobytes())
        return digest.hexdigest()[:16]

    def __repr__(self) -> str:
        return f"Topology({self._name}, size={self.size}, edges={len(self.edges)})"

    def _eigenvalue(self, largest: bool) -> float:
        if self._spectrum is not None:
            return float(self._spectrum[-1 if largest else 1])
        return extreme_eigenvalue(self.size, self.edges, self.weights, largest)

    @cached_property
    def _adjacency(self) -> tuple[np.ndarray, np.ndarray]:
        agents, others = np.vstack([self.edges[:, ::-1], self.edges]).T
        order = np.argsort(agents, kind="stable")
        return np.searchsorted(agents[order], np.arange(self.size + 1)), others[order]

    def _from_name(self, name: str, size: int | None) -> None:
        if name not in NAMED:
            raise ValueError(f"Unknown topology {name!r}. {_CHOICES}")
        if size is None:
            raise ValueError(f"A named topology needs a size, as in Topology({name!r}, 8).")
        self._name = name
        pairs, spectrum = NAMED[name](size)
        self._set_metropolis(size, pairs)
        if spectrum is not None and size > 1:
            self._spectrum = np.sort(spectrum) * self.weights[0]

    def _from_networkx(self, graph: Any) -> None:
        nodes = list(graph.nodes)
        if not nodes:
            raise ValueError("The topology's graph has no nodes. Add one for each agent.")
        for tail, head in graph.edges() if graph.is_directed() else ():
            if not graph.has_edge(head, tail):
                raise ValueError(
                    f"The topology's graph is directed, and not symmetric: {tail!r} → {head!r} "
                    "has no way back. Neighbours exchange both ways; use graph.to_undirected()."
                )
        # Sorting makes ranks agree even if they built the graph in different orders.
        with contextlib.suppress(TypeError):
            nodes = sorted(nodes)
        agent = {node: index for index, node in enumerate(nodes)}
        pairs = [(agent[tail], agent[head]) for tail, head in graph.edges()]
        self._set_metropolis(len(nodes), np.array(pairs, dtype=np.int64).reshape(-1, 2))
        self._check_connected()

    def _set_metropolis(self, size: int, pairs: np.ndarray) -> None:
        low, high = np.minimum(*pairs.T).astype(np.int64), np.maximum(*pairs.T)
        keys = np.sort((low * size + high)[low != high])
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self.size, self.edges = size, np.stack(np.divmod(keys, size), axis=1)
        degrees = np.bincount(self.edges.ravel(), minlength=size)
        self.weights = 1 / (1 + np.maximum(*degrees[self.edges.T]))

    def _from_matrix(self, matrix: np.ndarray) -> None:
        _check_symmetric_with_unit_rows(matrix)
        upper = np.triu(matrix + matrix.T, 1) / 2
        self._name, self.size = "matrix", len(matrix)
        self.edges = np.ascontiguousarray(np.argwhere(np.abs(upper) > _NO_EDGE), dtype=np.int64)
        self.weights = upper[self.edges[:, 0], self.edges[:, 1]]
        self._check_connected()
        # With positive weights and diagonal, Gershgorin's discs settle the rest.
        has_negative = bool((self.weights < 0).any())
        if has_negative and self.spectral_gap <= _ROUNDING * np.abs(self.weights).max():
            broken = "W ⪯ I" if self.spectral_gap < -_ROUNDING else "ker(I − W) = the constants"
            raise ValueError(
                f"The mixing matrix breaks the condition {broken}: besides the eigenvalue 1 of "
                f"the constants it has the eigenvalue {1 - self.spectral_gap:.6g}, which must be "
                "below 1. Make its negative weights smaller in size."
            )
        if (has_negative or matrix.diagonal().min() < _ROUNDING) and (
            self.lambda_min <= _ROUNDING - 1
        ):
            raise ValueError(
                f"The mixing matrix breaks the condition −I ≺ W: its smallest eigenvalue is "
                f"{self.lambda_min:.6g}, and must be above −1. Move weight to the diagonal, as in "
                "(I + W) / 2."
            )

    def _check_connected(self) -> None:
        reached, frontier = {0}, [0]
        while frontier and len(reached) < self.size:
            new = set(self.neighbours(frontier.pop())) - reached
            reached |= new
            frontier += new
        if len(reached) < self.size:
            cut_off = sorted(set(range(self.size)) - reached)
            listed = ", ".join(map(str, cut_off[:8])) + (", ..." if len(cut_off) > 8 else "")
            raise ValueError(
                f"The topology is disconnected: no path leads from agent 0 to {listed}, so they "
                "could never agree. Add edges until the graph is connected."
            )


def _as_matrix(given: Any) -> np.ndarray:
    if isinstance(given, torch.Tensor):
        dense = given.detach().cpu().to_dense()
        given = dense.to(torch.promote_types(dense.dtype, torch.float64)).numpy()
    elif hasattr(type(given), "toarray"):
        given = given.toarray()
    try:
        matrix = np.asarray(given)
    except ValueError as error:
        raise ValueError("The mixing matrix must be square, but its rows differ.") from error
    if matrix.ndim == 0 or matrix.dtype.kind not in "biuf":
        raise TypeError(f"The topology cannot be {given!r:.80}. {_CHOICES}")
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"The mixing matrix must be square, with a row for each agent; its shape is "
            f"{matrix.shape}. For a list of edges, give networkx.Graph(edges)."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("The mixing matrix has entries that are not finite. Use 0 for no edge.")
    return matrix.astype(np.float64)


def _check_symmetric_with_unit_rows(matrix: np.ndarray) -> None:
    allowed = _ROUNDING * np.abs(matrix).sum(axis=1).max()
    asymmetry = np.abs(matrix - matrix.T)
    i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
    if asymmetry[i, j] > allowed:
        raise ValueError(
            f"The mixing matrix is not symmetric: W[{i}, {j}] = {matrix[i, j]:.8g} but "
            f"W[{j}, {i}] = {matrix[j, i]:.8g}. Give each edge one weight, or pass a graph to get "
            "Metropolis weights."
        )
    sums = matrix.sum(axis=1)
    row = np.abs(sums - 1).argmax()
    if abs(sums[row] - 1) > allowed:
        raise ValueError(
            f"Each row of the mixing matrix must sum to 1, but row {row} sums to {sums[row]:.8g}. "
            "Put the remainder on the diagonal; for an adjacency matrix A, give networkx.Graph(A)."
        )
