"""One file's rows, with the columns that the model uses read as numbers or labels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.errors import UserError
from .columns import Column, Expected, Labels, Numbers, read_columns
from .names import counted, quoted, setting
from .options import Options
from .table import Origin, Table


@dataclass(frozen=True)
class Records:
    origin: Origin
    columns: dict[str, Column]
    sparse: Any = None  # as in `Table`

    @classmethod
    def read(cls, table: Table, wanted: Mapping[str, Expected], options: Options) -> "Records":
        return cls(table.origin, read_columns(table, wanted, options), table.sparse)

    def __len__(self) -> int:
        return len(self.origin.lines)

    def numbers(self, name: str) -> np.ndarray:
        column = self.columns[name]
        assert isinstance(column, Numbers)
        return column.values

    def labels(self, name: str) -> Labels:
        column = self.columns[name]
        assert isinstance(column, Labels)
        return column

    def take(self, keep: np.ndarray) -> "Records":
        if keep.all():
            return self
        return Records(
            replace(self.origin, lines=self.origin.lines[keep]),
            {name: column.take(keep) for name, column in self.columns.items()},
            None if self.sparse is None else self.sparse[keep],
        )

    def complete(self, names: Iterable[str], options: Options) -> np.ndarray:
        """Which rows have a value in all these columns. Others are an error, unless dropped."""
        gaps = {name: gap for name in names if (gap := self.columns[name].missing).any()}
        counts = {name: int(gap.sum()) for name, gap in gaps.items()}
        incomplete = np.zeros(len(self), dtype=bool)
        for gap in gaps.values():
            incomplete |= gap
        if self.sparse is not None and (unknown := np.isnan(self.sparse.data)).any():
            incomplete[self.sparse.tocoo().row[unknown]] = True
            counts["features"] = int(unknown.sum())
        if not counts or (options.missing == "drop" and not incomplete.all()):
            return ~incomplete

        worst = sorted(counts, key=counts.__getitem__, reverse=True)
        by_column = ", ".join(f"{counts[name]:,} in {quoted(name)}" for name in worst[:5])
        if not incomplete.all():
            remedy = "Set data.missing=drop to leave those rows out."
        else:
            remedy = "data.missing=drop would leave no rows. Fill them in"
            is_feature = worst[0] not in options.roles.values()
            remedy += f", or set {setting('exclude', worst[0])}." if is_feature else "."
        raise UserError(
            f"{self.origin.file}: {counted(sum(counts.values()), 'missing value')} in "
            f"{incomplete.sum():,} of {counted(len(self), 'row')}, the first on {self.origin.unit} "
            f"{self.origin.lines[incomplete.argmax()]} ({by_column}{', ...' * (len(worst) > 5)}). "
            f"{remedy}"
        )

    def refuse(self, name: str, wrong: np.ndarray, rule: str) -> None:
        """Point at the first of a numeric column's `wrong` rows, if there is one."""
        if wrong.any():
            row = wrong.argmax()
            raise UserError(
                f"{self.origin.at(row)}: {quoted(name)} is {self.numbers(name)[row]:g}, "
                f"but {rule}. Mend or delete {counted(int(wrong.sum()), 'such row')}."
            )
