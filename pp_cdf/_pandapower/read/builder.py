"""A Network in the making: what each part of the adapter adds its limits and equations to."""

from dataclasses import dataclass, field, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.network.limits import LOWER, NO_LIMIT, SET_POINT, UPPER, Limits
from pp_cdf._core.network.network import Breakpoints
from pp_cdf._core.network.security import Reactions
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.units import Dispatch
from pp_cdf._pandapower.tables import Tables


def stated_limits(
    sheet: Sheet,
    column: str,
    quantity: Quantity,
    rows: Array,
    side: int,
    kind: str,
    scale: float | Array = 1.0,
    stated: Array | None = None,
) -> Limits:
    """The limits in a column, for elements with a row. The column holds `scale * quantity`."""
    if stated is None and column not in sheet:
        return Limits.of()
    stated = sheet.numbers(column) if stated is None else stated
    element = np.flatnonzero((rows >= 0) & (np.abs(stated) < NO_LIMIT) & (np.asarray(scale) != 0))
    if not len(element):
        return Limits.of()
    scale = scale[element] if isinstance(scale, np.ndarray) else scale
    return Limits.of(
        row=rows[element],
        quantity=quantity,
        side=side * np.sign(scale),
        bound=stated[element] / scale,
        kind=kind,
        table=sheet.name,
        element=element,
        column=column,
        stated=stated[element],
        scale=scale,
    )


@dataclass(eq=False)
class NetworkBuilder:
    """The net, where its elements lie, and what has been stated about them so far."""

    tables: Tables
    grid: Grid
    dispatch: Dispatch
    options: ProblemOptions
    limits: list[Limits] = field(default_factory=list)
    expressions: list[Expressions] = field(default_factory=list)
    equations: list[Expressions] = field(default_factory=list)
    breakpoints: Breakpoints = field(default_factory=Breakpoints.of)
    laws: list[Laws] = field(default_factory=list)
    setting_count: int = 0
    reactions: list[Reactions] = field(default_factory=list)

    def add_range(
        self,
        sheet: Sheet,
        name: str,
        quantity: Quantity,
        rows: Array,
        kind: str,
        scale: float = 1.0,
    ) -> None:
        """The limits in the columns `min_<name>` and `max_<name>`."""
        for side, column in ((LOWER, f"min_{name}"), (UPPER, f"max_{name}")):
            self.limits.append(stated_limits(sheet, column, quantity, rows, side, kind, scale))

    def add_set_point(
        self, sheet: Sheet, column: str, quantity: Quantity, rows: Array, value: Array
    ) -> None:
        """Hold a quantity at `value`, which is in proportion to a column."""
        if not (rows >= 0).any():
            return
        stated, rows = sheet.numbers(column, 0.0), np.where(np.isnan(value), -1, rows)
        has_ratio = (value != 0) & (stated != 0)
        scale = np.divide(stated, value, out=np.ones(len(sheet)), where=has_ratio)
        for side in (LOWER, UPPER):
            limits = stated_limits(sheet, column, quantity, rows, side, SET_POINT, scale, stated)
            self.limits.append(replace(limits, bound=value[limits.element]))

    def hold_at_zero(self, power: Quantity, units: Array) -> None:
        """Let some units give no P, or no Q. Entries of -1 are skipped."""
        for side in (LOWER, UPPER):
            self.limits.append(Limits.of(row=units[units >= 0], quantity=power, side=side, bound=0))

    def add_expressions(self, expressions: Expressions) -> Array:
        """Add expressions for limits to refer to, and return their rows."""
        first = sum(map(len, self.expressions))
        self.expressions.append(expressions)
        return first + np.arange(len(expressions))

    def add_laws(self, laws: Laws) -> Array:
        """Add some laws, and return their rows."""
        first = sum(map(len, self.laws))
        self.laws.append(laws)
        return first + np.arange(len(laws))

    def add_settings(self, count: int) -> Array:
        """Add some rows of `Quantity.SETTING`, and return them."""
        self.setting_count += count
        return np.arange(self.setting_count - count, self.setting_count)

    def drop_limits(self, table: str, columns: tuple[str, ...], is_chosen: Array) -> None:
        """Remove the limits in some columns, for the elements where a device overrides them."""
        limits = Limits.join(self.limits)
        of_table = np.flatnonzero(limits.table == table)
        is_dropped = is_chosen[limits.element[of_table]] & np.isin(limits.column[of_table], columns)
        self.limits = [limits[np.setdiff1d(np.arange(len(limits)), of_table[is_dropped])]]

    def shortfall(self, breakpoints: Breakpoints, coefficient: Array | float) -> Expressions:
        """`coefficient * max(at - P, 0)` of some units."""
        self.breakpoints, rows = self.breakpoints.including(breakpoints)
        return Expressions.of(Quantity.SHORTFALL, rows, coefficient)
