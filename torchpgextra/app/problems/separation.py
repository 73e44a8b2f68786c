"""Prove early that there is no minimiser, by a direction that helps some rows and harms none."""

import numpy as np

from ..common.dataset import Shard
from ..data.names import listing
from .base import Setup
from .families import Family

Coefficients = tuple[np.ndarray, np.ndarray]  # weights and intercept, in the shards' units

_SEPARABLE = "the classes are separable, in all rows or in some (a level with one outcome)"
CAUSES = {
    "binary": _SEPARABLE,
    "classes": _SEPARABLE,
    "count": "the features single out rows whose counts are all 0",
}
REMEDY = "Add a penalty, such as penalty.l2=0.001, or leave out the columns that are to blame."


def prove_no_minimiser(
    setup: Setup, family: Family, model: Coefficients, earlier: Coefficients | None
) -> str | None:
    """The verdict, if the model or its drift since `earlier` is such a direction. Collective."""
    verdict = f"The problem has no solution: {CAUSES[family.kind]}."
    if _is_recession_direction(setup, family, model):
        return f"{verdict} {REMEDY}"
    if earlier is not None:
        drift = _rounded(setup, model[0] - earlier[0], model[1] - earlier[1])
        if _is_recession_direction(setup, family, drift):
            blamed = [setup.dataset.terms[term] for term in np.flatnonzero(drift[0].any(1))]
            return f"{verdict} To blame: {listing(blamed)}. {REMEDY}"
    return None


def _rounded(setup: Setup, weights: np.ndarray, intercept: np.ndarray) -> Coefficients:
    """The nearest direction of 0 and ±1 in the data's units: the kind that singles out a level."""
    scaling = setup.dataset.encoding.scaling
    raw = np.vstack(scaling.restore(weights, intercept))
    if raw.shape[1] > 1:
        raw -= np.quantile(raw, 0.5, axis=1, keepdims=True, method="lower")
    raw = np.round(raw / (np.abs(raw).max() or 1))
    factor = np.where(scaling.factor > 0, scaling.factor, np.inf)
    return raw[:-1] / factor[:, None], raw[-1] + scaling.centre @ raw[:-1]


def _is_recession_direction(setup: Setup, family: Family, direction: Coefficients) -> bool:
    gains = np.concatenate([_gains(shard, family, direction) for shard in setup.dataset.shards])
    worst, best = zip(*setup.world.gather([(float(gains.min()), float(gains.max()))]), strict=True)
    return max(best) > 0 and min(worst) >= -1e-12 * max(best)


def _gains(shard: Shard, family: Family, direction: Coefficients) -> np.ndarray:
    """Numbers that are positive where a long move helps a row, and negative where it harms one."""
    z = shard.features @ direction[0] + direction[1]
    if family.kind == "classes":
        return (np.take_along_axis(z, shard.target.astype(int)[:, None], 1) - z).ravel()
    if family.kind == "binary":
        return (2 * shard.target - 1) * z[:, 0]
    return np.where(shard.target > 0, -np.abs(z[:, 0]), -z[:, 0])
