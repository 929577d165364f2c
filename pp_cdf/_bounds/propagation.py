"""Interval propagation through a program's linear rows, and through cones that are equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Program, Rows
from pp_cdf._core.types import Array

#: Each row is widened by this, so that neither rounding nor a tolerance empties an interval.
_SLACK, _ROUNDING = 1e-8, 1e-14
#: Propagation ends once no interval shrinks by more than this share in a sweep.
_PROGRESS = 0.05


@dataclass(frozen=True, eq=False)
class Box:
    """An interval for each variable of a program."""

    lower: Array
    upper: Array

    @property
    def is_empty(self) -> bool:
        """Whether any interval is."""
        return bool((self.lower > self.upper).any())

    def within(self, variables: Affine, lower: Array, upper: Array) -> "Box":
        """The box with further bounds on positive multiples of single variables."""
        box, columns = Box(self.lower.copy(), self.upper.copy()), variables.columns
        np.fmax.at(box.lower, columns, lower / variables.coefficients)
        np.fmin.at(box.upper, columns, upper / variables.coefficients)
        return box

    def extended(self, program: Program) -> "Box":
        """The box for a program that has further variables."""
        size = len(self.lower)
        box = Box(np.r_[self.lower, program.lower[size:]], np.r_[self.upper, program.upper[size:]])
        for variables, lower, upper in program.implied:
            box = box.within(variables, lower, upper)
        return box

    def range_of(self, expression: Affine) -> Array:
        """The least and the greatest value of real expressions."""
        factor, columns = expression.coefficients, expression.columns
        ends = factor * self.lower[columns], factor * self.upper[columns]
        sums = [
            np.bincount(expression.rows, pick(*ends), len(expression))
            for pick in (np.minimum, np.maximum)
        ]
        return expression.constant + np.array(sums)


class Propagator:
    """Shrinks boxes without losing any point that meets some rows and `|x|² = u v`.

    It works on `reach`, the upper bounds followed by minus the lower ones. Each entry of a cone
    must be a positive multiple of one variable.
    """

    def __init__(self, size: int, rows: Sequence[Rows], cones: Sequence[Cones]) -> None:
        sides = [b.expression for b in rows] + [-b.expression for b in rows if b.tight]
        stacked = Affine.stack(sides)
        entries = stacked.matrix(size).tocoo()
        self._size, self._constant = size, stacked.constant + _SLACK
        self._row, self._weight = entries.row.astype(np.intp), np.abs(entries.data)
        self._source = np.where(entries.data > 0, entries.col, entries.col + size).astype(np.intp)
        self._target = (self._source + size) % (2 * size)
        parts = zip(*([*block.x, block.u, block.v or block.u] for block in cones), strict=True)
        joined = [Affine.stack(part) for part in parts] or [Affine.stack([])] * 4
        columns = np.array([part.columns for part in joined])
        self._ends = np.array([columns, columns + size])
        self._factors = np.array([part.coefficients for part in joined])

    def tighten(self, box: Box, sweeps: int, narrow: float) -> Box:
        """The box at the fixed point, or after some sweeps. It may be empty.

        An interval that is `narrow` already is no reason to go on.
        """
        reach, size = np.concatenate([box.upper, -box.lower]), self._size
        width = box.upper - box.lower
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            for _ in range(sweeps):
                self._through_cones(reach)
                self._through_rows(reach)
                before, width = width, reach[:size] + reach[size:]
                if width.min() < 0 or not (width + narrow < (1 - _PROGRESS) * before).any():
                    break
        return Box(-reach[size:], reach[:size])

    def _through_rows(self, reach: Array) -> None:
        """In `sum(a x) + c >= 0`, each term must make up for the most that the others can give."""
        row, count = self._row, len(self._constant)
        most = self._weight * reach[self._source]
        unlimited = most == np.inf
        most[unlimited] = 0
        room = self._constant + np.bincount(row, most + _ROUNDING * np.abs(most), count)
        implied = (room[row] - most) / self._weight
        if unlimited.any():
            implied[np.bincount(row, unlimited, count)[row] > unlimited] = np.inf
        np.minimum.at(reach, self._target, implied)

    def _through_cones(self, reach: Array) -> None:
        ends = reach[self._ends] * self._factors  # each entry's upper bound, and minus its lower
        high, low = ends[0], np.abs(np.minimum(ends[1], 0))
        most, least = ends[:, :2].max(axis=0) ** 2, np.minimum(ends[:, :2].min(axis=0), 0) ** 2
        found = np.empty_like(ends)
        found[:, :2] = np.sqrt(high[2] * high[3] * (1 + _SLACK) - least[::-1] + _SLACK**2)
        found[0, 2:] = ((most[0] + most[1]) * (1 + _ROUNDING) + _SLACK**2) / low[:1:-1]
        found[1, 2:] = (least[0] + least[1]) * (_ROUNDING - 1) / high[:1:-1]
        # Where zero times infinity says nothing, the result is NaN and the old bound stays.
        found = np.fmin(found / self._factors, reach[self._ends])
        np.minimum.at(reach, self._ends.ravel(), found.ravel())
