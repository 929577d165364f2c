"""Interval propagation through a program's linear rows, and through cones that are equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Program, Rows
from pp_cdf._core.tolerances import CONIC_ACCURACY, LAST_DIGITS, LOCAL_ACCURACY
from pp_cdf._core.types import Array

#: Typical values: each row is widened by this, so that a solver's tolerance empties no interval.
ROW_SLACK = LOCAL_ACCURACY
#: Propagation ends once no interval shrinks by more than this share in a sweep.
_PROGRESS = 0.05
MOST_SWEEPS = 200


@dataclass(frozen=True, eq=False)
class Box:
    """An interval for each variable of a program."""

    lower: Array
    upper: Array

    @property
    def is_empty(self) -> bool:
        """Whether any interval is empty."""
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
        lean.lower = np.where(self.lower > program.lower + CONIC_ACCURACY, -np.inf, program.lower)
        lean.upper = np.where(self.upper < program.upper - CONIC_ACCURACY, np.inf, program.upper)
        lean.rows = []
        for block in program.rows:
            if not block.tight:
                kept = np.flatnonzero(~(self.range_of(block.expression)[0] > CONIC_ACCURACY))
                duals = np.arange(program.dual_count)[block.duals][kept]
                block = replace(block, expression=block.expression[kept], duals=duals)
            lean.rows += [block] if len(block.expression) else []
        return lean

    def range_of(self, expression: Affine) -> Array:
        """The least and the greatest value of real expressions."""
        return expression.range_within(self.lower, self.upper)


class Propagator:
    """Shrinks boxes without losing any point that meets some rows and `P² + Q² = w L`.

    It works on `reach`: the greatest value of each x, followed by the greatest value of each -x.
    So one rule serves both ends of an interval.
    """

    def __init__(self, size: int, rows: Sequence[Rows], cones: Sequence[Cones]) -> None:
        self._size = size
        self._plan_rows(rows)
        self._plan_cones(cones)

    def _plan_rows(self, rows: Sequence[Rows]) -> None:
        """Write each row as `constant + sum(weight * (x or -x)) >= 0`, with positive weights."""
        size, stacked = self._size, Affine.stack([block.expression for block in rows])
        lengths = [len(block.expression) for block in rows]
        is_equation = np.repeat([block.tight for block in rows], lengths).astype(bool)
        matrix = stacked.matrix(size)
        counts = np.diff(matrix.indptr)
        source = np.where(matrix.data > 0, matrix.indices, matrix.indices + size).astype(np.intp)

        # An equation is two inequalities, so its negative is appended.
        in_equation = np.repeat(is_equation, counts)
        self._source = np.concatenate([source, (source[in_equation] + size) % (2 * size)])
        weight = np.abs(np.concatenate([matrix.data, matrix.data[in_equation]]))
        counts = np.concatenate([counts, counts[is_equation]])
        constant = np.concatenate([stacked.constant, -stacked.constant[is_equation]])

        self._constant = constant + ROW_SLACK
        self._row, self._inverse_weight = np.repeat(np.arange(len(counts)), counts), 1 / weight
        self._weights = sparse.csr_matrix(
            (weight, self._source, np.append(0, np.cumsum(counts))), shape=(len(counts), 2 * size)
        )

    def _plan_cones(self, cones: Sequence[Cones]) -> None:
        """Find P, Q, w and L in `reach`. Each must be a positive multiple of one variable."""
        by_block = [[*block.x, block.u, block.v or block.u] for block in cones]
        entries = [Affine.stack([block[entry] for block in by_block]) for entry in range(4)]
        columns = np.array([entry.columns for entry in entries])
        self._cone_source = np.array([columns, columns + self._size])
        self._cone_factor = np.array([entry.coefficients for entry in entries])

    def tighten(self, box: Box, sweeps: int = MOST_SWEEPS, narrow: float = CONIC_ACCURACY) -> Box:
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
        """With all its terms at their greatest, a row has some room. No term can fall by more."""
        is_unlimited, size = reach == np.inf, self._size
        greatest = np.where(is_unlimited, 0, reach)
        room = self._constant + self._weights @ (greatest + LAST_DIGITS * np.abs(greatest))
        fall = room[self._row] * self._inverse_weight
        if is_unlimited.any():
            # A row says nothing about a term if any of its other terms is unlimited.
            is_unlimited_term = is_unlimited[self._source]
            unlimited_in_row = np.bincount(self._row, is_unlimited_term, len(room))
            fall[unlimited_in_row[self._row] > is_unlimited_term] = np.inf
        least_fall = np.full(len(reach), np.inf)
        np.minimum.at(least_fall, self._source, fall)
        # The least value of x is minus the greatest of -x, so the two halves change places.
        halves = reach.reshape(2, size)
        np.minimum(halves, (least_fall - greatest).reshape(2, size)[::-1], out=halves)

    def _through_cones(self, reach: Array) -> None:
        """Solve `P² + Q² = w L` for each entry. The axes are side, entry (P, Q, w, L) and cone."""
        old = reach[self._cone_source]
        ends = old * self._cone_factor
        high, past_zero = ends[0], np.minimum(ends, 0)
        most_square = np.maximum(high[:2], ends[1, :2]) ** 2  # of P and Q
        least_square = (past_zero[0, :2] + past_zero[1, :2]) ** 2
        other_low, other_high = np.abs(past_zero[1, :1:-1]), high[:1:-1]  # of L and w

        new = np.empty_like(ends)
        most_product = high[2] * high[3] * (1 + ROW_SLACK) + ROW_SLACK**2
        new[:, :2] = np.sqrt(most_product - least_square[::-1])
        most_sum = (most_square[0] + most_square[1]) * (1 + LAST_DIGITS) + ROW_SLACK**2
        new[0, 2:] = most_sum / other_low
        new[1, 2:] = (least_square[0] + least_square[1]) * (LAST_DIGITS - 1) / other_high
        # Where zero times infinity says nothing, the result is NaN and the old bound stays.
        new = np.fmin(new / self._cone_factor, old)
        np.minimum.at(reach, self._cone_source.ravel(), new.ravel())
