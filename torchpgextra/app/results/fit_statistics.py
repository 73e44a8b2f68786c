"""How well a model fits, in statistics that can be pooled without sharing a row."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..common.dataset import TargetKind

FitStatistics = dict[str, float | None]

TITLES = {
    "rows": "Rows",
    "dropped": "Dropped",
    "observed_mean": "Observed mean",
    "predicted_mean": "Predicted mean",
    "log_loss": "Log loss",
    "accuracy": "Accuracy",
    "auc": "AUC",
    "deviance": "Mean deviance",
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R²",
}


def predict(kind: TargetKind, linear: np.ndarray) -> np.ndarray:
    """The expected outcome, or each class's probability, from the rows × outputs predictor."""
    if kind == "classes":
        return special.softmax(linear, axis=1)
    if kind == "binary":
        return special.expit(linear)
    with np.errstate(over="ignore"):
        return np.exp(linear) if kind == "count" else linear


def measure(kind: TargetKind, linear: np.ndarray, target: np.ndarray) -> FitStatistics:
    """One site's statistics."""
    if kind == "classes":
        chosen = linear[np.arange(len(target)), target.astype(int)]
        return {
            "rows": len(target),
            "log_loss": float(np.mean(special.logsumexp(linear, axis=1) - chosen)),
            "accuracy": float(np.mean(linear.argmax(axis=1) == target)),
        }
    z, expected = linear[:, 0], predict(kind, linear)[:, 0]
    statistics: FitStatistics = {
        "rows": len(target),
        "observed_mean": float(target.mean()),
        "predicted_mean": float(expected.mean()),
    }
    if kind == "binary":
        return statistics | {
            "log_loss": float(np.logaddexp(0, np.where(target == 1, -z, z)).mean()),
            "accuracy": float(np.mean((z > 0) == target)),
            "auc": _auc(z, target == 1),
        }
    if kind == "count":
        statistics["deviance"] = 2 * float(special.kl_div(target, expected).mean())
    error = expected - target
    statistics |= {"rmse": math.sqrt(np.mean(error**2)), "mae": float(np.abs(error).mean())}
    if kind == "real":
        # Shifted, so that a constant target has no variance at all.
        statistics["variance"] = float(np.var(target - target[0]))
    return statistics


def pool(sites: Sequence[FitStatistics]) -> FitStatistics:
    """The statistics of all rows together. The AUC would need every row's rank, so it has none."""
    if len(sites) == 1:
        return dict(sites[0])
    values = {name: np.array([site[name] for site in sites], dtype=float) for name in sites[0]}
    share = values["rows"] / values["rows"].sum()
    pooled: FitStatistics = {name: float(share @ column) for name, column in values.items()}
    pooled["rows"] = int(values["rows"].sum())
    if "auc" in values:
        pooled["auc"] = None
    if "rmse" in values:
        pooled["rmse"] = math.sqrt(share @ values["rmse"] ** 2)
    if "variance" in values:
        gaps = values["observed_mean"] - values["observed_mean"][0]
        pooled["variance"] = float(share @ (values["variance"] + (gaps - share @ gaps) ** 2))
    return pooled


def table(
    names: Sequence[str], dropped: Sequence[int], sites: Sequence[FitStatistics]
) -> list[tuple[str, FitStatistics]]:
    """A row for each site and a last one for all. `dropped` has an entry for each of those."""
    rows = []
    for name, lost, statistics in zip(
        [*names, "pooled"], dropped, [*sites, pool(sites)], strict=True
    ):
        statistics = statistics | {"dropped": lost}
        if "variance" in statistics:
            variance, rmse = statistics["variance"], statistics["rmse"] or 0.0
            statistics["r2"] = 1 - rmse**2 / variance if variance else None
        rows.append((name, {key: statistics[key] for key in TITLES if key in statistics}))
    return rows


def shown(value: float | None) -> str:
    if value is None:
        return "–"
    if isinstance(value, int) or 1e4 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.4g}".removesuffix(".") if value else "0"


def in_words(statistics: FitStatistics) -> str:
    quiet = ("rows", "dropped", "observed_mean", "predicted_mean")
    return ", ".join(
        f"{TITLES[key] if TITLES[key].isupper() else TITLES[key].lower()} {shown(value)}"
        for key, value in statistics.items()
        if key not in quiet and value is not None
    )


def _auc(scores: np.ndarray, event: np.ndarray) -> float | None:
    """The chance that an event outscores a non-event, with ties counting half."""
    others, events = np.sort(scores[~event]), np.sort(scores[event])
    if not len(others) or not len(events):
        return None
    below = np.searchsorted(others, events, "left") + np.searchsorted(others, events, "right")
    return float(below.mean() / (2 * len(others)))
