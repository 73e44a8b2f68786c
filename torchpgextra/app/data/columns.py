"""Decide what each column of one file holds: numbers or labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import UserError
from .limits import FEW_LEVELS, MAX_LEVELS
from .names import counted, label, quoted, setting
from .numerals import Readings, read_numbers
from .options import Options
from .table import Table

MISSING = frozenset(
    ["", "?", "NA", "na", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "\\N", "."]
) | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}

_DATE = (
    r"(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|\d\d?:\d\d(:\d\d)?"
    r"|\d\d?[ -][a-z]{3,9}\.?[ -]\d{2,4}|[a-z]{3,9}\.? \d\d?, \d{4})([ T].*)?$"
)
_AMOUNT = r"^[-+]?(\p{Sc} ?-?\d[\d.,' ]*|\d[\d.,' ]*\p{Zs}?(%|\p{Sc}))$"
_MEASUREMENT = r"^[<>≤≥~]? ?[-+]?\d[\d.,]*\D*$"

Expected = Literal["numbers", "labels", "either"]


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # NaN where missing

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values)

    def take(self, rows: np.ndarray) -> "Numbers":
        return Numbers(self.values[rows])


@dataclass(frozen=True)
class Labels:
    codes: np.ndarray  # positions in `levels`; -1 where missing
    levels: list[str]  # each one occurs

    @property
    def missing(self) -> np.ndarray:
        return self.codes < 0

    def take(self, rows: np.ndarray) -> "Labels":
        codes = self.codes[rows]
        occurs = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        renumbered = np.append(np.cumsum(occurs) - 1, -1)
        return Labels(renumbered[codes], [self.levels[i] for i in np.flatnonzero(occurs)])


Column = Numbers | Labels


def read_columns(
    table: Table, wanted: Mapping[str, Expected], options: Options
) -> dict[str, Column]:
    """The `wanted` columns, under the names that they were asked for by."""
    cells = {name: _without_missing(table, name, options) for name in wanted}
    readings = {
        name: read_numbers(cells[name])
        for name, expected in wanted.items()
        if expected != "labels" and pa.types.is_large_string(cells[name].type)
    }
    marks = {reading.evidence for reading in readings.values()} - {None}
    file_mark = marks.pop() if len(marks) == 1 else None

    columns: dict[str, Column] = {}
    for name, expected in wanted.items():
        if expected == "labels":
            columns[name] = _labels(table, name, cells[name], options)
            continue
        if name in readings:
            reading = readings.pop(name)
            mark = reading.evidence or file_mark or options.decimal
            mark = mark or _usual_mark(table, name, reading)
            values = _numbers(table, name, cells[name], getattr(reading, mark), expected)
        else:
            values = cells[name].cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if values is None:
            columns[name] = _labels(table, name, cells[name], options)
        elif np.isinf(values).any():
            raise UserError(
                f"{table.origin.at(np.isinf(values).argmax())}: {quoted(name)} is infinite. "
                "Mend the value, or leave it empty if it is missing."
            )
        else:
            columns[name] = Numbers(values)
    return columns


def too_many_levels(where: str, name: str, count: int, limit: int = MAX_LEVELS) -> UserError:
    return UserError(
        f"{where}: the column {quoted(name)} has {count:,} different values, and the limit for "
        f"categories is {limit:,}. If it is an ID or free text, leave it out with "
        f"{setting('exclude', name)}."
    )


def _without_missing(table: Table, name: str, options: Options) -> pa.Array:
    cells = table.column(name)
    codes = pa.array(options.missing_values, pa.large_string())
    numeric_codes = read_numbers(codes).point
    numeric_codes = numeric_codes[~np.isnan(numeric_codes)]
    if pa.types.is_large_string(cells.type):
        missing = pc.is_in(cells, pa.array([*MISSING, *options.missing_values], cells.type))
        if len(numeric_codes):  # -9 also stands for -9.0 and -9,0
            reading = read_numbers(pc.if_else(missing, None, cells))
            values = np.where(np.isnan(reading.point), reading.comma, reading.point)
            missing = pc.or_(missing, np.isin(values, numeric_codes))
    elif pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
        missing = pa.array(np.isnan(values) | np.isin(values, numeric_codes))
    else:
        raise UserError(
            f"{table.origin.file}: the column {quoted(name)} holds {cells.type}, which is neither "
            f"numbers nor text. Leave it out with {setting('exclude', name)}."
        )
    return pc.if_else(missing, None, cells) if pc.any(missing).as_py() else cells


def _usual_mark(table: Table, name: str, reading: Readings) -> str:
    """The decimal mark when no number in the file settles it."""
    if not len(reading.differing):
        return "point"
    row = reading.differing[0]
    cell = table.column(name)[row].as_py()
    # Semicolons separate fields where the comma is the decimal mark.
    if table.delimiter == ";" and "," in cell:
        return "comma"
    if table.delimiter != ";" and "." in cell:
        return "point"
    raise UserError(
        f"{table.origin.at(row)}: {quoted(cell)} in the column {quoted(name)} is ambiguous. Set "
        f"data.decimal=point if it means {reading.point[row]:g}, or data.decimal=comma if it "
        f"means {reading.comma[row]:g}."
    )


def _numbers(
    table: Table, name: str, cells: pa.Array, values: np.ndarray, expected: Expected
) -> np.ndarray | None:
    """The column's numbers, or None if it is plainly text. A mixture is refused."""
    present = cells.is_valid().to_numpy(zero_copy_only=False)
    words = present & np.isnan(values)
    if not words.any():
        return values
    distinct = cells.filter(words).unique()
    logical = pc.all(pc.match_substring_regex(distinct, "(?i)^(true|false)$")).as_py()
    if logical and words.sum() == present.sum():
        truth = pc.equal(pc.utf8_lower(cells), "true")
        return truth.cast(pa.float64()).to_numpy(zero_copy_only=False)

    row = int(words.argmax())
    found = f"{table.origin.at(row)}: {quoted(cells[row].as_py())} in the column {quoted(name)}"
    remedies = "Mend it, or list it in data.missing_values if it marks a missing value."
    others = (
        f"leave the column out with {setting('exclude', name)}, or make categories of it with "
        f"{setting('categorical', name)}."
    )
    if expected == "numbers":
        raise UserError(f"{found} is not a number. {remedies}")
    numbers = values[present & ~words]
    if len(numbers) >= words.sum() or len(np.unique(numbers)) >= min(len(distinct), FEW_LEVELS):
        raise UserError(
            f"{found} is not a number, unlike {counted(len(numbers), 'other value')}. "
            f"{remedies} Or {others}"
        )
    # A few doses such as "10 mg" are fair categories; many such values are a measurement.
    with_unit = _AMOUNT if len(distinct) <= FEW_LEVELS else f"{_AMOUNT}|{_MEASUREMENT}"
    for pattern, what in ((_DATE, "a date or a time"), (with_unit, "a number with a unit")):
        if pc.all(pc.match_substring_regex(distinct, pattern)).as_py():
            raise UserError(f"{found} is {what}. Turn it into a plain number, {others}")
    return None


def _labels(table: Table, name: str, cells: pa.Array, options: Options) -> Labels:
    encoded = cells.cast(pa.float64()) if cells.type == pa.float16() else cells
    encoded = encoded.dictionary_encode()
    count = len(encoded.dictionary)
    # Spellings may yet merge, so the exact limits apply later; this one only saves time.
    if count > 10 * MAX_LEVELS:
        if name in options.roles.values():
            role = next(role for role, column in options.roles.items() if column == name)
            raise UserError(
                f"{table.origin.file}: the column {quoted(name)} has {count:,} different values, "
                f"far too many for categories. Check data.{role} and the recipe."
            )
        raise too_many_levels(table.origin.file, name, count)
    spellings = [label(str(value)) for value in encoded.dictionary.to_pylist()]
    positions = {level: i for i, level in enumerate(dict.fromkeys(filter(None, spellings)))}
    renumbered = np.array([*(positions.get(level, -1) for level in spellings), -1], dtype=np.int32)
    return Labels(renumbered[encoded.indices.fill_null(-1).to_numpy()], list(positions))
