"""Interval propagation through a program's linear rows, and through cones that are equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Program, Rows
from pp_cdf._core.types import Array

#: Each row is widened by this, so that neither rounding nor a tolerance empties an interval.
_SLACK, _ROUNDING = 1e-8, 1e-14
#: Propagation ends once no interval shrinks by more than this share in a sweep.
_PROGRESS = 0.05
_IDLE = 1e-6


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

    def without_idle_limits(self, program: Program) -> Program:
        """The program without the bounds and inequalities that hold with room in the whole box."""
        lean = program.copy()
        lean.lower = np.where(self.lower > program.lower + _IDLE, -np.inf, program.lower)
        lean.upper = np.where(self.upper < program.upper - _IDLE, np.inf, program.upper)
        lean.rows = []
        for block in program.rows:
            if not block.tight:
                kept = np.flatnonzero(~(self.range_of(block.expression)[0] > _IDLE))
                duals = np.arange(program.dual_count)[block.duals][kept]
                block = replace(block, expression=block.expression[kept], duals=duals)
            lean.rows += [block] if len(block.expression) else []
        return lean

    def range_of(self, expression: Affine) -> Array:
        """The least and the greatest value of real expressions."""
        return expression.range_within(self.lower, self.upper)


class Propagator:
    """Shrinks boxes without losing any point that meets some rows and `|x|² = u v`.

    It works on `reach`, the upper bounds followed by minus the lower ones. Each entry of a cone
    must be a positive multiple of one variable.
    """

    def __init__(self, size: int, rows: Sequence[Rows], cones: Sequence[Cones]) -> None:
        stacked = Affine.stack([block.expression for block in rows])
        tight = np.repeat([b.tight for b in rows], [len(b.expression) for b in rows]).astype(bool)
        matrix, self._size = stacked.matrix(size), size
        counts = np.diff(matrix.indptr)
        mirrored = np.repeat(tight, counts)  # an equation is also its negative
        source = np.where(matrix.data > 0, matrix.indices, matrix.indices + size).astype(np.intp)
        self._source = np.concatenate([source, (source[mirrored] + size) % (2 * size)])
        weight = np.abs(np.concatenate([matrix.data, matrix.data[mirrored]]))
        counts = np.concatenate([counts, counts[tight]])
        self._row, self._inverse = np.repeat(np.arange(len(counts)), counts), 1 / weight
        self._constant = np.concatenate([stacked.constant, -stacked.constant[tight]]) + _SLACK
        self._weights = sparse.csr_matrix(
            (weight, self._source, np.append(0, np.cumsum(counts))), shape=(len(counts), 2 * size)
        )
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
        unlimited, size = reach == np.inf, self._size
        most = np.where(unlimited, 0, reach)
        room = self._constant + self._weights @ (most + _ROUNDING * np.abs(most))
        width = room[self._row] * self._inverse
        if unlimited.any():
            own = unlimited[self._source]
            width[np.bincount(self._row, own, len(room))[self._row] > own] = np.inf
        narrowest = np.full(len(reach), np.inf)
        np.minimum.at(narrowest, self._source, width)
        ends = reach.reshape(2, size)
        np.minimum(ends, (narrowest - most).reshape(2, size)[::-1], out=ends)

    def _through_cones(self, reach: Array) -> None:
        old = reach[self._ends]
        ends = old * self._factors  # each entry's upper bound, and minus its lower
        negative, high = np.minimum(ends, 0), ends[0]
        most, least = (
            np.maximum(high[:2], ends[1, :2]) ** 2,
            (negative[0, :2] + negative[1, :2]) ** 2,
        )
        found, low = np.empty_like(ends), np.abs(negative[1, :1:-1])
        found[:, :2] = np.sqrt(high[2] * high[3] * (1 + _SLACK) + _SLACK**2 - least[::-1])
        found[0, 2:] = ((most[0] + most[1]) * (1 + _ROUNDING) + _SLACK**2) / low
        found[1, 2:] = (least[0] + least[1]) * (_ROUNDING - 1) / high[:1:-1]
        # Where zero times infinity says nothing, the result is NaN and the old bound stays.
        found = np.fmin(found / self._factors, old)
        np.minimum.at(reach, self._ends.ravel(), found.ravel())
