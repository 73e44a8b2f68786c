"""The report's table of intervals, and the geometry of the forest plot beside it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.dataset import Dataset
from .inference import Intervals

_MOST_ROWS = 200
_MOST_SITE_EFFECTS = 24
_MARGIN = 7  # per cent of the plot's width, to keep the outermost labels inside


@dataclass(frozen=True)
class _Row:
    term: str
    outcome: str  # the class, for softmax
    values: list[float | None]  # as in inference.csv
    per_deviation: bool
    marks: list[float] | None  # per cent of the width: the lower end, the estimate, the upper end


def forest(dataset: Dataset, intervals: Intervals) -> dict[str, Any]:
    """What the template needs. A term that is not 0 or 1 is drawn per standard deviation."""
    schema, scaling = dataset.encoding.schema, dataset.encoding.scaling
    outcomes = dataset.classes[1:] if schema.kind == "classes" else [""]
    # Only the spread of a term that is 0 or 1 is fixed by its mean in this way.
    indicator = np.isclose(scaling.deviation**2, scaling.mean * (1 - scaling.mean), 1e-9, 0)
    unit = np.where(indicator, 1.0, scaling.deviation)
    sites = schema.site_terms
    terms = np.flatnonzero(~sites | (sites.sum() <= _MOST_SITE_EFFECTS)).tolist()
    chosen = [(term, contrast) for contrast in range(len(outcomes)) for term in terms][:_MOST_ROWS]

    ends = np.stack([intervals.ci_low, intervals.estimate, intervals.ci_high], axis=-1)
    drawn = np.array([ends[term + 1, contrast] * unit[term] for term, contrast in chosen])
    low, high = (f(drawn[np.isfinite(drawn)], initial=0) for f in (np.min, np.max))
    if low == high:
        low, high = -1.0, 1.0

    def place(value: float) -> float:
        return round(float(_MARGIN + (100 - 2 * _MARGIN) * (value - low) / (high - low)), 2)

    names = ["intercept", *dataset.terms]
    rows = [
        _Row("intercept", outcome, intervals.at(0, contrast), False, None)
        for contrast, outcome in enumerate([] if schema.time else outcomes)
    ]
    for (term, contrast), points in zip(chosen, drawn, strict=True):
        marks = list(map(place, points)) if np.isfinite(points).all() else None
        values = intervals.at(term + 1, contrast)
        rows.append(_Row(names[term + 1], outcomes[contrast], values, not indicator[term], marks))
    rows.sort(key=lambda row: outcomes.index(row.outcome))
    ticks = _ticks(low, high, ratios=schema.kind != "real")
    return {
        "rows": rows,
        "unlisted": len(dataset.terms) * len(outcomes) - len(chosen),
        "null": place(0),
        "ticks": [(place(value), text) for value, text in ticks],
    }


def _ticks(low: float, high: float, ratios: bool) -> list[tuple[float, str]]:
    """Round values between the ends. Ratios are on a logarithmic axis."""
    from matplotlib.ticker import MaxNLocator

    if not ratios:
        ticks = [(v, f"{v + 0.0:.3g}") for v in MaxNLocator(4).tick_values(low, high)]
    else:
        if high - low < 1.5:
            values = list(MaxNLocator(4).tick_values(math.exp(low), math.exp(high)))
        elif high - low < 5:
            values = [digit * 10.0**power for power in range(-3, 3) for digit in (1, 2, 5)]
        else:
            powers = MaxNLocator(4, integer=True).tick_values(*np.divide([low, high], math.log(10)))
            values = [10.0**power for power in powers if abs(power) < 300]
        ticks = [(math.log(value), f"{value:g}") for value in values if value > 0]
    return [(value, text) for value, text in ticks if low <= value <= high]
