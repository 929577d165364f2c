"""Read-only, cleaned access to one of a user's tables. Rows are known by position."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import Fault, InvalidNet
from pp_cdf._core.types import Array

#: Up to this many rows, pandas gives a whole table sooner than a few of its columns.
_SMALL = 200
_TRUTH = {"true": 1.0, "false": 0.0, "": np.nan, "nan": np.nan, "none": np.nan, "<na>": np.nan}


class Sheet:
    """One element table. Reading a cell that makes no sense records a fault."""

    def __init__(self, name: str, frame: pd.DataFrame, faults: list[Fault]) -> None:
        self.name, self.frame, self.faults = name, frame, faults
        self.index: pd.Index = frame.index
        self._columns = set(frame.columns.tolist())
        self._size = len(frame)
        if len(self._columns) < frame.shape[1]:
            faults.append(
                Fault(name, [], str(frame.columns[frame.columns.duplicated()][0]), "is there twice")
            )
            self.frame = frame.loc[:, ~frame.columns.duplicated()]
        self._cache: dict[tuple[object, str], Array] = {}

    def __len__(self) -> int:
        return self._size

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    def fault(self, where: Array, column: str, problem: str) -> None:
        """Record a fault of the rows picked by a mask or by positions, if there are any."""
        if np.count_nonzero(where) if where.dtype == bool else len(where):
            fault = Fault(self.name, self.index[where].tolist(), column, problem)
            if fault not in self.faults:
                self.faults.append(fault)

    def named(self, where: Array) -> str:
        """The table and the indices of the first few of some rows, for a warning."""
        labels = self.index[where]
        more = f" and {len(labels) - 8} more" if len(labels) > 8 else ""
        return f"{self.name} {', '.join(map(str, labels[:8]))}{more}"

    def raise_faults(self) -> None:
        """Raise InvalidNet for all faults found so far, in any table."""
        if self.faults:
            raise InvalidNet(self.faults)

    def numbers(self, column: str, default: float | Array = np.nan) -> Array:
        """A column as floats, with `default` for empty cells and for a missing column."""
        values = self._read("numbers", column, lambda cells: self._numbers(column, cells), np.nan)
        if default is np.nan:
            return values
        if not isinstance(default, float):
            return np.where(np.isnan(values), default, values)
        if (default, column) not in self._cache:
            self._cache[default, column] = np.where(np.isnan(values), default, values)
        return self._cache[default, column]

    def flags(self, column: str, default: bool) -> Array:
        """A column of True/False, 1/0 or empty cells as booleans."""
        key = (f"flags {default}", column)
        if key not in self._cache:
            values = self.numbers(column, float(default))
            self.fault((values != 0) & (values != 1), column, "must be True or False")
            self._cache[key] = values != 0
        return self._cache[key]

    def texts(self, column: str) -> Array:
        """A column as strings; empty cells give ""."""
        return self._read("texts", column, _texts, "")

    def positions(self, column: str, target: "Sheet") -> Array:
        """For a column of indices into another table, their positions there; -1 if absent."""
        return self._read(target.name, column, lambda _: target.find(self.numbers(column)), -1)

    def find(self, labels: Array) -> Array:
        """The positions of index labels; -1 for those that are absent."""
        order, ascending = self._sorted_index
        at = np.searchsorted(ascending[:-1], labels)
        return np.where(ascending[at] == labels, order[at], -1)

    def check_index(self) -> None:
        """Record a fault for each label that is repeated or not a whole number."""
        order, ascending = self._sorted_index
        wrong = (ascending[:-1] == ascending[1:]) | (ascending[:-1] != np.round(ascending[:-1]))
        self.fault(order[:-1][wrong], "", "the index must be unique whole numbers")

    @cached_property
    def _sorted_index(self) -> tuple[Array, Array]:
        """Positions and labels by ascending label, followed by an entry that matches nothing."""
        numeric = self.index.dtype.kind in "iuf"
        labels = np.array(
            self.index if numeric else pd.to_numeric(self.index, errors="coerce"), dtype=float
        )
        order = np.argsort(labels, kind="stable")
        return np.append(order, -1), np.append(labels[order], np.nan)

    def changed(self, columns: Mapping[str, Array], faults: list[Fault]) -> "Sheet":
        """This table with other numbers in some columns."""
        twin = Sheet.__new__(Sheet)
        vars(twin).update(vars(self))
        twin.faults = faults
        if columns:
            twin._columns = self._columns | set(columns)
            twin._cache = {key: kept for key, kept in self._cache.items() if key[1] not in columns}
            twin._cache |= {("numbers", name): values for name, values in columns.items()}
        return twin

    def _read(self, kind: str, column: str, convert: Callable[[Any], Array], absent: Any) -> Array:
        if (values := self._cache.get((kind, column))) is None:
            if self._size and column in self._columns:
                values = convert(self._cells(column))
            else:
                values = np.full(self._size, absent, dtype=object if absent == "" else None)
            self._cache[kind, column] = values
        return values

    def _cells(self, column: str) -> Array:
        if self._size > _SMALL:
            return self.frame[column].to_numpy()
        return self._all_cells[column]

    @cached_property
    def _all_cells(self) -> dict[str, Array]:
        return dict(zip(self.frame.columns.tolist(), self.frame.to_numpy(object).T, strict=True))

    def _numbers(self, column: str, cells: Array) -> Array:
        if cells.dtype.kind in "biufO":
            with suppress(TypeError, ValueError):
                return cells.astype(float)
        values = [_number(cell) for cell in cells.astype(object).tolist()]
        self.fault(np.array([value is None for value in values]), column, "is not a number")
        return np.array([0.5 if value is None else value for value in values], dtype=float)


def _number(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return _TRUTH.get(str(cell).strip().lower())


def _texts(cells: Array) -> Array:
    values = cells.astype(object)
    return np.where(pd.isna(values), "", np.array(list(map(str, values)), dtype=object))


def require_finite(sheet: Sheet, columns: tuple[str, ...], where: Array) -> None:
    """Record a fault for each NaN or infinite cell among some rows."""
    for column in columns:
        problem = "is NaN or infinite" if column in sheet else "is missing"
        sheet.fault(where & ~np.isfinite(sheet.numbers(column)), column, problem)
