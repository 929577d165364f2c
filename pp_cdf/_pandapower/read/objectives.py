"""What can be minimised."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Lines, Objective, Polynomials, Quantity
from pp_cdf._core.network.limits import NO_LIMIT
from pp_cdf._core.sheet import require_finite
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.costs import priced_units
from pp_cdf._pandapower.read.validation import controllable, scaled
from pp_cdf._pandapower.schema import UNIT_SIGNS

_PRICES = ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw")


def total(name: str, expressions: Expressions) -> Objective:
    """The objective that is the sum of some expressions."""
    return Objective(
        name, expressions, Polynomials.of(expression=np.arange(len(expressions)), c1=1.0)
    )


def sum_of_squares(name: str, expressions: Expressions) -> Objective:
    """The objective that is the sum of the squares of some expressions."""
    return Objective(
        name, expressions, Polynomials.of(expression=np.arange(len(expressions)), c2=1.0)
    )


def losses(builder: NetworkBuilder) -> Objective:
    """MW lost in lines, transformers, impedances, switches and DC lines."""
    grid, dispatch = builder.grid, builder.dispatch
    branch = np.setdiff1d(np.arange(len(grid.branches)), grid.placements["xward"].branch)
    stars = np.flatnonzero(grid.shunt.real)
    terminals = np.r_[dispatch.chosen("dcline")[1], dispatch.chosen("dcline_to")[1]]
    parts = [
        Expressions.of(Quantity.FLOW_P, 2 * branch)
        + Expressions.of(Quantity.FLOW_P, 2 * branch + 1),
        Expressions.of(Quantity.W, stars, grid.shunt.real[stars]),
        Expressions.of(Quantity.P, terminals, -1.0),
    ]
    return total("losses", Expressions.join(parts))


def curtailment(builder: NetworkBuilder) -> Objective:
    """MW by which the controllable sgens run below `max_p_mw`."""
    sgen, (element, unit) = builder.tables["sgen"], builder.dispatch.chosen("sgen")
    if not len(element):
        builder.tables.notes.append("no sgen is controllable, so nothing can be curtailed")
    available = sgen.numbers("max_p_mw")[element]
    sgen.fault(
        element[~(available < NO_LIMIT)],
        "max_p_mw",
        "must state the available power to minimise curtailment",
    )
    return total("curtailment", Expressions.of(Quantity.P, unit, -1.0) + available)


def voltage_deviation(builder: NetworkBuilder, target: Array | None = None) -> Objective:
    """The sum over buses of `(vm - target)²`, written `w - 2 target vm + target²`."""
    if target is None:
        target = builder.tables["bus"].numbers("target_vm_pu", 1.0)
    builder.tables["bus"].fault(
        (target <= 0) | np.isinf(target), "target_vm_pu", "must be positive"
    )
    counted = (builder.grid.node_of_bus >= 0) & ~np.isnan(target)
    node, target = builder.grid.node_of_bus[counted], target[counted]
    return total(
        "voltage_deviation",
        Expressions.of(Quantity.W, node)
        + Expressions.of(Quantity.VM, node, -2 * target)
        + target**2,
    )


def redispatch_prices(builder: NetworkBuilder) -> Array:
    """For each unit, the price of one MW more and of one MW less; NaN unless it has both."""
    poly = builder.tables["poly_cost"]
    unit, _ = priced_units(builder.tables, builder.dispatch, poly)
    up, down = (poly.numbers(column) for column in _PRICES)
    used = (unit >= 0) & ~np.isnan(up + down)
    require_finite(poly, _PRICES, used)
    poly.fault(
        used & (up + down < 0), _PRICES[1], "is below minus the up price, so the cost is not convex"
    )
    prices = np.full((2, len(builder.dispatch.units)), np.nan)
    prices[:, unit[used]] = up[used], down[used]
    return prices


def departures(moves: Expressions, prices: Array) -> Objective:
    """Each move at its up or down price if it has prices, and else squared."""
    priced, plain = np.flatnonzero(~np.isnan(prices[0])), np.flatnonzero(np.isnan(prices[0]))
    lines = Lines.of(
        expression=np.tile(priced, 2), slope=np.r_[prices[0, priced], -prices[1, priced]]
    )
    return Objective("redispatch", moves, Polynomials.of(expression=plain, c2=1.0), lines)


def redispatch(builder: NetworkBuilder) -> Objective:
    """The departure of controllable elements from `p_mw * scaling`. Slacks move for free."""
    moves, units = [], []
    for name in ("gen", "sgen", "load", "storage"):
        sheet, unit = builder.tables[name], builder.dispatch.of[name]
        movable = (unit >= 0) & controllable(sheet) & ~sheet.flags("slack", False)
        require_finite(sheet, ("p_mw",), movable)
        present = scaled(sheet, "p_mw")[movable]
        moves.append(Expressions.of(Quantity.P, unit[movable], UNIT_SIGNS[name]) + -present)
        units.append(unit[movable])
    return departures(Expressions.join(moves), redispatch_prices(builder)[:, np.concatenate(units)])


_OBJECTIVES: dict[str, Callable[[NetworkBuilder], Objective]] = {
    "none": lambda _: Objective("none", Expressions()),
    "losses": losses,
    "curtailment": curtailment,
    "voltage_deviation": voltage_deviation,
    "redispatch": redispatch,
}


def build_objectives(builder: NetworkBuilder, cost: Objective) -> tuple[Objective, ...]:
    """The parts that `objective=` names, with their weights."""
    given = builder.options.objective
    if callable(given):  # the stand-ins for pandapower's runpm functions bring their own
        return tuple(given(builder))
    weights = given if isinstance(given, Mapping) else {str(given): 1.0}
    known = {"cost": lambda _: cost, **_OBJECTIVES}
    for name, weight in weights.items():
        if name not in known:
            raise ValueError(
                f"objective must be one of {', '.join(known)} or a dict of weights over "
                f"them, not {name!r}"
            )
        if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            raise ValueError(
                f"the weight of objective {name!r} must be a finite number, not negative"
            )
    return tuple(
        replace(known[name](builder), weight=float(weight)) for name, weight in weights.items()
    )
