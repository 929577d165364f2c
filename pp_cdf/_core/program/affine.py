"""Vectors of affine expressions, so that equations can be written as in the paper."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pp_cdf._core.network.table import ranges, sum_by
from pp_cdf._core.types import Array

Constant: TypeAlias = Array | complex


def distinct(keys: Array) -> tuple[Array, Array]:
    """`np.unique` with the inverse, by the sort that is quick on keys that come in sorted runs."""
    order = keys.argsort(kind="stable")
    ascending, is_new, number = keys[order], np.ones(len(keys), bool), np.empty_like(order)
    is_new[1:] = ascending[1:] != ascending[:-1]
    number[order] = is_new.cumsum() - 1
    return ascending[is_new], number


class Affine:
    """`A x + constant` for real variables x, with A real or complex.

    A is kept as unsorted triplets: on small nets, building with scipy's matrices would take
    longer than solving.
    """

    __array_ufunc__ = None  # makes `array * affine` call `__rmul__`

    def __init__(self, rows: Array, columns: Array, coefficients: Array, constant: Array) -> None:
        self.rows, self.columns = rows, columns
        self.coefficients, self.constant = coefficients, constant

    @staticmethod
    def of(constant: Array) -> "Affine":
        """Expressions without variables."""
        return Affine(np.zeros(0, int), np.zeros(0, int), np.zeros(0), constant)

    @staticmethod
    def stack(parts: Sequence["Affine"]) -> "Affine":
        """The expressions of all parts, in order."""
        parts = list(parts) or [Affine.of(np.zeros(0))]
        starts = accumulate((len(part.constant) for part in parts[:-1]), initial=0)
        return Affine(
            np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.coefficients for part in parts]),
            np.concatenate([part.constant for part in parts]),
        )

    @staticmethod
    def interleave(parts: Sequence["Affine"]) -> "Affine":
        """The first expression of every part, then the second of every part, and so on."""
        target = np.arange(len(parts) * len(parts[0])).reshape(-1, len(parts)).T.ravel()
        return Affine.stack(parts).sum_by(target, len(target))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Affine | Constant") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.rows, self.columns, self.coefficients, self.constant + other)
        return Affine(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.columns, other.columns]),
            np.concatenate([self.coefficients, other.coefficients]),
            self.constant + other.constant,
        )

    def __mul__(self, factor: Constant) -> "Affine":
        each = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return self._mapped(self.coefficients * each, self.constant * factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Affine":
        return Affine(self.rows, self.columns, -self.coefficients, -self.constant)

    def __sub__(self, other: "Affine | Constant") -> "Affine":
        return self + -other

    def __rsub__(self, other: Constant) -> "Affine":
        return -self + other

    def __truediv__(self, divisor: Constant) -> "Affine":
        return self * (1 / divisor)

    def __getitem__(self, index: Array) -> "Affine":
        order, starts, counts = self._by_row
        rows, positions = ranges(starts[index], counts[index])
        kept = order[positions]
        return Affine(rows, self.columns[kept], self.coefficients[kept], self.constant[index])

    @property
    def real(self) -> "Affine":
        """The real parts."""
        return self._mapped(self.coefficients.real, self.constant.real)

    @property
    def imag(self) -> "Affine":
        """The imaginary parts."""
        return self._mapped(self.coefficients.imag, self.constant.imag)

    def conj(self) -> "Affine":
        """The complex conjugates."""
        return Affine(self.rows, self.columns, self.coefficients.conj(), self.constant.conj())

    def sum_by(self, group: Array, size: int) -> "Affine":
        """Add up the expressions of each group; a group without any is zero."""
        constant = sum_by(group, self.constant, size)
        return Affine(group[self.rows], self.columns, self.coefficients, constant)

    def total(self) -> "Affine":
        """The sum of all expressions."""
        return self.sum_by(np.zeros(len(self), int), 1)

    def range_within(self, lower: Array, upper: Array) -> Array:
        """The least and the greatest value of real expressions, for variables within bounds."""
        ends = self.coefficients * lower[self.columns], self.coefficients * upper[self.columns]
        sums = [np.bincount(self.rows, pick(*ends), len(self)) for pick in (np.minimum, np.maximum)]
        return self.constant + np.array(sums)

    def value(self, x: Array) -> Array:
        """The expressions at given values of the variables."""
        return sum_by(self.rows, self.coefficients * x[self.columns], len(self)) + self.constant

    def matrix(self, variable_count: int, by_column: bool = False) -> Any:
        """A, with like terms merged and zeros left out."""
        kind, shape = (
            sparse.csc_matrix if by_column else sparse.csr_matrix,
            (len(self), variable_count),
        )
        major, minor = (self.columns, self.rows) if by_column else (self.rows, self.columns)
        order, starts = np.argsort(major, kind="stable"), np.zeros(shape[by_column] + 1, np.int32)
        np.cumsum(np.bincount(major, minlength=shape[by_column]), out=starts[1:])
        matrix = kind(
            (self.coefficients[order], minor[order].astype(np.int32), starts), shape=shape
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def merged(self, variable_count: int) -> "Affine":
        """With like terms added up, and without those that cancel."""
        entries = self.matrix(variable_count).tocoo()
        rows, columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
        return Affine(rows, columns, entries.data, self.constant)

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array]:
        counts = np.bincount(self.rows, minlength=len(self))
        return np.argsort(self.rows, kind="stable"), np.cumsum(counts) - counts, counts

    def _mapped(self, coefficients: Array, constant: Array) -> "Affine":
        if np.count_nonzero(coefficients) == len(coefficients):
            return Affine(self.rows, self.columns, coefficients, constant)
        kept = np.flatnonzero(coefficients)
        return Affine(self.rows[kept], self.columns[kept], coefficients[kept], constant)


class Variables(Affine):
    """Consecutive variables, each times a scale that brings the solver's values near one."""

    def __init__(self, first: int, scale: Array) -> None:
        rows = np.arange(len(scale))
        super().__init__(rows, first + rows, scale, np.zeros(len(scale)))

    def assign(self, x: Array, values: Array) -> None:
        """Set the entries of x so that these variables take the given values."""
        x[self.columns] = values / self.coefficients
