"""How any site's columns become the same matrix. A saved model stores this."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from ..common.dataset import TargetKind
from ..common.errors import UserError
from .columns import Expected, Labels
from .names import label_key, listing, quoted
from .records import Records

# With more indicators than this, a dense matrix would be mostly zeros.
_MOST_DENSE_INDICATORS = 100


@dataclass(frozen=True)
class Feature:
    name: str
    levels: list[str] | None = None  # None for numbers. The first level has no indicator.
    match_case: bool = False

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [f"{self.name} (column)" if self.name == "intercept" else self.name]
        return [f"{self.name}={level}" for level in self.levels[1:]]


@dataclass(frozen=True)
class Target:
    name: str
    classes: list[str] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)  # each value's class


@dataclass(frozen=True)
class Schema:
    kind: TargetKind
    target: Target | None
    features: list[Feature]
    indices: list[int] | None = None  # in place of features: a LIBSVM file's first and last index
    offset: str | None = None
    exposure: str | None = None
    missing_values: list[str] = field(default_factory=list)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Schema":
        parts: dict[str, Any] = {
            "target": Target(**stored["target"]),
            "features": [Feature(**feature) for feature in stored["features"]],
        }
        return cls(**stored | parts)

    @property
    def terms(self) -> list[str]:
        if self.indices is not None:
            return [f"x{index}" for index in range(self.indices[0], self.indices[1] + 1)]
        return [term for feature in self.features for term in feature.terms]

    @property
    def inputs(self) -> dict[str, Expected]:
        """The columns that a prediction needs."""
        inputs: dict[str, Expected] = {
            feature.name: "numbers" if feature.levels is None else "labels"
            for feature in self.features
        }
        return inputs | {name: "numbers" for name in (self.offset, self.exposure) if name}

    @property
    def sparse_terms(self) -> np.ndarray:
        """Which terms are stored sparse, and so cannot be centred."""
        if self.indices is not None:
            return np.full(self.indices[1] + 1 - self.indices[0], self.kind != "none")
        indicator = np.array([f.levels is not None for f in self.features for _ in f.terms], bool)
        return indicator & (indicator.sum() > _MOST_DENSE_INDICATORS and self.kind != "none")

    def matrix(self, records: Records) -> Any:
        """A new matrix of rows × terms, in the data's own units."""
        if self.indices is not None:
            first, last = self.indices
            matrix = records.sparse[:, first : last + 1]
            matrix.resize(len(records), last + 1 - first)
            return matrix if self.kind != "none" else matrix.toarray()
        if self.sparse_terms.any():
            blocks = [self._sparse_block(feature, records) for feature in self.features]
            return scipy.sparse.hstack(blocks, format="csr")
        matrix = np.zeros((len(records), len(self.terms)))
        start = 0
        for feature in self.features:
            rows, columns, values = _entries(feature, records)
            matrix[rows, start + columns] = values
            start += len(feature.terms)
        return matrix

    @staticmethod
    def _sparse_block(feature: Feature, records: Records) -> Any:
        rows, columns, values = _entries(feature, records)
        # Zeros of numeric columns are stored too, so that centring can reach them.
        shape = (len(records), len(feature.terms))
        return scipy.sparse.csr_matrix((values, (rows, columns)), shape=shape)

    def outcomes(self, records: Records) -> np.ndarray:
        """The target as numbers; NaN where it is missing or of an unknown class."""
        assert self.target is not None
        name = self.target.name
        if isinstance(column := records.columns[name], Labels):
            classes = {label_key(level): index for level, index in self.target.labels.items()}
            known = [classes.get(label_key(level), np.nan) for level in column.levels]
            return np.array([*known, np.nan])[column.codes]
        if self.kind == "count":
            records.refuse(name, column.values < 0, "a count cannot be negative")
        return column.values

    def offsets(self, records: Records) -> np.ndarray | None:
        offset = records.numbers(self.offset) if self.offset else None
        if not self.exposure:
            return offset
        exposure = records.numbers(self.exposure)
        records.refuse(self.exposure, exposure <= 0, "an exposure must be positive")
        return np.log(exposure) + (0 if offset is None else offset)


def target_type(kind: TargetKind) -> Expected:
    # Without a model of it, a target serves only to split the rows by.
    return "either" if kind == "none" else "labels" if kind in ("binary", "classes") else "numbers"


def _entries(feature: Feature, records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of one feature's block of the matrix."""
    if feature.levels is None:
        values = records.numbers(feature.name)
        return np.arange(len(values)), np.zeros(len(values), dtype=np.intp), values
    column = records.labels(feature.name)
    known = {label_key(level, feature.match_case): i for i, level in enumerate(feature.levels)}
    positions = [known.get(label_key(level, feature.match_case), -1) for level in column.levels]
    codes = np.array(positions)[column.codes]
    if (codes < 0).any():
        row = (codes < 0).argmax()
        raise UserError(
            f"{records.origin.at(row)}: the model has never seen "
            f"{quoted(column.levels[column.codes[row]])} in the column {quoted(feature.name)}, "
            f"only {listing(feature.levels)}. Mend the value, or skip such rows by listing it in "
            "data.missing_values with data.missing=drop."
        )
    rows = np.flatnonzero(codes)
    return rows, codes[rows] - 1, np.ones(len(rows))
