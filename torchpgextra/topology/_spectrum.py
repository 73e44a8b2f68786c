"""The extreme eigenvalues of I − W, for graphs that have no closed form."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

_LARGEST_DENSE = 400
_RESOLUTION = 1e-13


def laplacian(size: int, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """I − W as a dense matrix."""
    matrix = np.zeros((size, size))
    matrix[edges[:, 0], edges[:, 1]] = matrix[edges[:, 1], edges[:, 0]] = -weights
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix


def extreme_eigenvalue(size: int, edges: np.ndarray, weights: np.ndarray, largest: bool) -> float:
    """The largest or smallest eigenvalue of I − W on the vectors whose entries sum to zero."""
    if size > _LARGEST_DENSE:
        found = _by_lanczos(size, edges, weights, -1.0 if largest else 1.0)
        if found is not None:
            return found
    values = np.linalg.eigvalsh(laplacian(size, edges, weights))
    values = np.delete(values, np.abs(values).argmin())
    return float(values[-1 if largest else 0])


def _by_lanczos(size: int, edges: np.ndarray, weights: np.ndarray, sign: float) -> float | None:
    """Double the Krylov space until its lowest value for sign·(I − W) stops moving."""
    steps = _lanczos(size, edges, sign * weights)
    rows: list[tuple[float, float]] = []
    previous = np.inf
    while len(rows) < 16 * size:
        rows += islice(steps, max(len(rows), 32))
        lowest = _lowest_of_tridiagonal(rows, 2 * float(np.abs(rows).max(axis=0).sum()))
        if previous - lowest < _RESOLUTION:
            return sign * lowest
        previous = lowest
    return None


def _lanczos(size: int, edges: np.ndarray, weights: np.ndarray) -> Iterator[tuple[float, float]]:
    """Rows of the tridiagonal matrix: the diagonal entry, and the entry to its left.

    Lost orthogonality only repeats eigenvalues, which does no harm to the extreme ones.
    """
    first, second = edges.T.copy()
    vector = np.random.default_rng(0).standard_normal(size)
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    before, link = np.zeros(size), 0.0
    while True:
        flow = weights * (vector[first] - vector[second])
        image = np.bincount(first, flow, size) - np.bincount(second, flow, size) - link * before
        diagonal = float(image @ vector)
        yield diagonal, link
        image -= diagonal * vector
        image -= image.mean()
        link = float(np.linalg.norm(image))
        if link < _RESOLUTION:
            return
        before, vector = vector, image / link


def _lowest_of_tridiagonal(rows: list[tuple[float, float]], bound: float) -> float:
    """Bisect for the largest shift that leaves the matrix positive definite."""
    low, high = -bound, bound
    for _ in range(64):
        shift, pivot = (low + high) / 2, 1.0
        for diagonal, link in rows:
            pivot = diagonal - shift - link * link / pivot
            if pivot <= 0:
                break
        low, high = (shift, high) if pivot > 0 else (low, shift)
    return low
