"""A Network in the making: what each part of the adapter adds its limits and equations to."""

from dataclasses import dataclass, field, replace

import numpy as np

from pp_cdf._network.forms import Forms, Quantity
from pp_cdf._network.limits import LOWER, SET_POINT, UPPER, Limits
from pp_cdf._network.network import Kinks
from pp_cdf._pandapower.grid import Grid
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.schema import NO_LIMIT
from pp_cdf._pandapower.tables import Sheet, Tables
from pp_cdf._pandapower.units import Dispatch
from pp_cdf._types import Array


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
        return _NONE
    stated = sheet.numbers(column) if stated is None else stated
    element = np.flatnonzero((rows >= 0) & (np.abs(stated) < NO_LIMIT) & (np.asarray(scale) != 0))
    scale = np.broadcast_to(scale, len(sheet))[element]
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


_NONE = Limits.of()


@dataclass(eq=False)
class Draft:
    """The net, where its elements lie, and what has been stated about them so far."""

    tables: Tables
    grid: Grid
    dispatch: Dispatch
    options: ProblemOptions
    limits: list[Limits] = field(default_factory=list)
    forms: list[Forms] = field(default_factory=list)
    equations: list[Forms] = field(default_factory=list)
    kinks: Kinks = field(default_factory=Kinks.of)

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
        if (rows >= 0).any():
            stated, rows = sheet.numbers(column, 0.0), np.where(np.isnan(value), -1, rows)
            scale = np.divide(
                stated, value, out=np.ones(len(sheet)), where=(value != 0) & (stated != 0)
            )
            for side in (LOWER, UPPER):
                limits = stated_limits(
                    sheet, column, quantity, rows, side, SET_POINT, scale, stated
                )
                self.limits.append(replace(limits, bound=value[limits.element]))

    def add_forms(self, forms: Forms) -> Array:
        """Add forms for limits to refer to, and return their rows."""
        first = sum(map(len, self.forms))
        self.forms.append(forms)
        return first + np.arange(len(forms))

    def shortfall(self, kinks: Kinks, coefficient: Array | float) -> Forms:
        """`coefficient * max(at - P, 0)` of some units."""
        self.kinks, rows = self.kinks.including(kinks)
        return Forms.of(Quantity.SHORTFALL, rows, coefficient)
