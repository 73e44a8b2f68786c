"""Wald intervals and p-values from a fit's standard errors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special

from ..common.dataset import Inference
from .model import Model
from .tables import write_csv

_COVERAGE = 0.95


@dataclass(frozen=True)
class Intervals:
    """Arrays of (1 + terms) × contrasts, with the intercept first. NaN where there is no value."""

    estimate: np.ndarray
    std_error: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    p_value: np.ndarray

    @classmethod
    def of(cls, model: Model, inference: Inference) -> "Intervals":
        estimate, error = np.vstack([model.intercept, model.weights]), inference.std_errors
        if model.schema.kind == "classes":
            estimate = estimate[:, 1:] - estimate[:, :1]
        estimate = np.where(np.isnan(error), np.nan, estimate)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = -np.abs(estimate / error)
        if (freedom := inference.degrees_of_freedom) is None:
            quantile, tail = special.ndtri((1 + _COVERAGE) / 2), special.ndtr(statistic)
        else:
            quantile = special.stdtrit(freedom, (1 + _COVERAGE) / 2)
            tail = special.stdtr(freedom, statistic)
        margin = quantile * error
        return cls(estimate, error, estimate - margin, estimate + margin, 2 * tail)

    def at(self, row: int, contrast: int) -> list[float | None]:
        values = [float(array[row, contrast]) for array in vars(self).values()]
        return [None if np.isnan(value) else value for value in values]


def write_inference(path: Path, model: Model, intervals: Intervals) -> None:
    schema = model.schema
    assert schema.target is not None
    terms = list(enumerate(["intercept", *schema.terms]))[1 if schema.time else 0 :]
    by_class = schema.kind == "classes"
    suffixes = [[name] for name in schema.target.classes[1:]] if by_class else [[]]
    rows = (
        [term, *intervals.at(row, contrast), *suffix]
        for contrast, suffix in enumerate(suffixes)
        for row, term in terms
    )
    write_csv(path, ["term", *vars(intervals), *(["class"] if by_class else [])], rows)
