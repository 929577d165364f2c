"""Every limit of a problem in one table, each row with its origin in the user's data."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array

LOWER, UPPER = -1, 1
HARD, IGNORED = np.inf, 0.0
#: pandapower writes 1e9 for "no limit", and takes 2 pu where a net states no upper voltage limit.
NO_LIMIT, VM_CEILING = 1e9, 2.0
#: Kinds of limit that can be given a price. Rows of any other kind are never softened.
SOFT_KINDS = ("voltage", "loading", "angle", "power", "energy", "ramp", "constraint")
SET_POINT, BAND, RIGID, DEMAND = "set_point", "band", "rigid", "demand"


@dataclass(frozen=True, eq=False)
class Limits(Table):
    """`side * (quantity[row] - bound) <= 0`. Several limits may bound the same row."""

    row: Array = column(int)
    quantity: Array = column(int)
    side: Array = column(int)
    bound: Array = column(float)
    #: Objective per user's unit of violation: HARD, IGNORED, or in between for a soft limit.
    price: Array = column(float, HARD)
    kind: Array = column(object, RIGID)
    #: The user's cell is `table[column]` at position `element`, in time step `step`.
    table: Array = column(object, "")
    element: Array = column(int, -1)
    step: Array = column(int, 0)
    #: What that cell holds, and its change per unit change of `bound`.
    stated: Array = column(float, np.nan)
    scale: Array = column(float, 1.0)
    column: Array = column(object, "")

    @property
    def soft(self) -> Array:
        """Which limits may be violated at a price."""
        return (self.price > IGNORED) & (self.price < HARD)

    def priced(self, price: Array) -> "Limits":
        """The same limits at other prices."""
        return replace(self, price=price)

    def at_step(self, step: int) -> "Limits":
        """The same limits, some time steps later."""
        return replace(self, step=self.step + step)

    def cells(self) -> Array:
        """Number the user's cells: both ends of a branch, for one, come from the same cell."""
        numbers: dict[tuple[object, ...], int] = {}
        keys = zip(self.table, self.element.tolist(), self.column, self.step.tolist(), strict=True)
        return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)

    def worst_of_cell(self, values: Array) -> Array:
        """For each limit, the largest of some non-negative values among those of its cell."""
        cell, worst = self.cells(), np.zeros(len(self))
        np.maximum.at(worst, cell, values)
        return worst[cell]

    def penalty(self, excess: Array) -> float:
        """What some non-negative excesses cost. Each cell pays once, and hard limits nothing."""
        cell, worst = self.cells(), np.zeros(len(self))
        np.maximum.at(worst, cell, np.where(self.soft, self.price, 0) * np.abs(self.scale) * excess)
        return float(worst.sum())

    def hard_range(self, quantity: Quantity, size: int) -> "Range":
        """The tightest hard limits on each row of a quantity."""

        def find() -> Range:
            hard = np.flatnonzero((self.quantity == quantity) & (self.price == HARD))
            return Range(self._tightest(hard, LOWER, size), self._tightest(hard, UPPER, size))

        return self.remembered(("hard range", quantity, size), find)

    def _tightest(self, among: Array, side: int, size: int) -> "Bound":
        found = among[self.side[among] == side]
        tightest_last = found[np.argsort(side * self.bound[found], kind="stable")[::-1]]
        value, owner, rows = (
            np.full(size, side * np.inf),
            np.full(size, -1),
            self.row[tightest_last],
        )
        value[rows], owner[rows] = self.bound[tightest_last], tightest_last
        return Bound(value, owner, np.full(size, side))


@dataclass(frozen=True, eq=False)
class Bound(Table):
    """Values of one side of a range, with the limit that sets each (-1 if none does)."""

    value: Array = column(float)
    owner: Array = column(int, -1)
    side: Array = column(int, UPPER)


@dataclass(frozen=True, eq=False)
class Range:
    """Lower and upper bounds on the rows of one quantity."""

    lower: Bound
    upper: Bound

    def __getitem__(self, rows: Array) -> "Range":
        return Range(self.lower[rows], self.upper[rows])
