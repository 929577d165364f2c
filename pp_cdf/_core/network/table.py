"""Frozen tables of equally long numpy columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from pp_cdf._core.remembering import Remembering
from pp_cdf._core.types import Array

T = TypeVar("T", bound="Table")


def column(dtype: type, default: object = None) -> Any:
    """Declare a column. One without a default must be given to `Table.of`."""
    return field(metadata={"dtype": dtype, "default": default})


@cache
def _layout(table: Any) -> list[tuple[str, type, object]]:
    return [(f.name, f.metadata["dtype"], f.metadata["default"]) for f in fields(table)]


@dataclass(frozen=True, eq=False)
class Table(Remembering):
    """Base of the tables: subclasses are dataclasses whose fields are all columns."""

    def __post_init__(self) -> None:
        for values in vars(self).values():
            values.setflags(False)  # read-only

    @classmethod
    def of(cls: type[T], **given: ArrayLike) -> T:
        """Build a table as long as the first column given; scalars are repeated."""
        size = np.size(next(iter(given.values()))) if given else 0
        if not size:
            return cls._none()
        columns: dict[str, Array] = {}
        for name, dtype, default in _layout(cast(Any, cls)):
            columns[name] = np.empty(size, dtype)
            columns[name][:] = given[name] if default is None else given.get(name, default)
        if unknown := given.keys() - columns.keys():
            raise TypeError(f"{cls.__name__} has no column {', '.join(unknown)}")
        return cls(**columns)

    @classmethod
    @cache
    def _none(cls: type[T]) -> T:
        return cls(**{name: np.empty(0, dtype) for name, dtype, _ in _layout(cast(Any, cls))})

    @classmethod
    def join(cls: type[T], parts: Iterable[T]) -> T:
        """The rows of all parts, in order."""
        kept = [part for part in parts if len(part)]
        if len(kept) < 2:
            return kept[0] if kept else cls.of()
        filled = [vars(part) for part in kept]
        return cls(**{name: np.concatenate([part[name] for part in filled]) for name in filled[0]})

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self: T, rows: Array | slice) -> T:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})


def sum_by(group: Array, values: Array, size: int) -> Array:
    """Sum real or complex values by group."""
    if values.dtype.kind == "c":
        return np.bincount(group, values.real, size) + 1j * np.bincount(group, values.imag, size)
    return np.bincount(group, values, size).astype(float, copy=False)


def ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """Concatenate `range(start, start + count)`: which range each entry is of, and the entries."""
    owner = np.arange(len(counts)).repeat(counts)
    return owner, np.arange(len(owner)) + (starts + counts - counts.cumsum())[owner]


def interleave(at_from: Array, at_to: ArrayLike) -> Array:
    """One value per branch end: end 2k is the from end of branch k, and 2k + 1 its to end."""
    values = at_from.repeat(2)
    values[1::2] = at_to
    return values


def quantile(ascending: Array, share: float) -> float:
    """As numpy's, of sorted values; that one takes longer than a small net's whole balance."""
    at = share * (len(ascending) - 1)
    below, above = ascending[int(at)], ascending[min(int(at) + 1, len(ascending) - 1)]
    return float(below + (at % 1) * (above - below))


def median(values: Array) -> float:
    """The middle value."""
    return quantile(np.sort(values), 0.5)


def is_among(values: Array, choices: Iterable[object]) -> Array:
    """`np.isin` for a few choices, at a tenth of its cost on a small net."""
    found = np.zeros(len(values), bool)
    for choice in choices:
        found |= values == choice
    return found
