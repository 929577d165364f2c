"""`poly_cost` and `pwl_cost`, in each element's own sign."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from pp_cdf._core.network.expressions import (
    Expressions,
    Lines,
    Objective,
    Polynomials,
    Quantity,
    is_convex,
    without_noise,
)
from pp_cdf._core.network.limits import NO_LIMIT
from pp_cdf._core.network.table import is_among
from pp_cdf._core.sheet import Sheet, require_finite
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.units import Dispatch
from pp_cdf._pandapower.read.validation import controllable, in_service, refuse_references
from pp_cdf._pandapower.schema import UNIT_SIGNS
from pp_cdf._pandapower.tables import Tables

_SIGNS = UNIT_SIGNS | {"dcline": -1}
_COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}


def has_costs(tables: Tables) -> bool:
    """Whether the net has any cost row."""
    return bool(len(tables["poly_cost"]) or len(tables["pwl_cost"]))


def check_costs(tables: Tables) -> None:
    """Record the faults of the cost tables."""
    poly, pwl = tables["poly_cost"], tables["pwl_cost"]
    keys = {sheet.name: _priced_elements(tables, sheet) for sheet in (poly, pwl)}
    for columns in _COEFFICIENTS.values():
        require_finite(poly, tuple(c for c in columns if c in poly), np.ones(len(poly), bool))
        poly.fault(
            without_noise(poly.numbers(columns[2])) < 0,
            columns[2],
            "is negative, so the cost is not convex",
        )
    poly.fault(_repeated(keys["poly_cost"]), "element", "duplicate cost for one element")
    if not len(pwl):
        return
    kind = pwl.texts("power_type")
    pwl.fault(~is_among(kind, ("p", "q")), "power_type", "must be p or q")
    for power, (_, linear, quadratic) in _COEFFICIENTS.items():
        priced = np.where(kind == power, keys["pwl_cost"], -1)
        varies = (poly.numbers(linear, 0.0) != 0) | (poly.numbers(quadratic, 0.0) != 0)
        also_in_poly = (priced >= 0) & np.isin(priced, keys["poly_cost"][varies])
        problem = f"duplicate cost on the {power.upper()} of one element"
        pwl.fault(_repeated(priced) | also_in_poly, "element", problem)
    for row in range(len(pwl)):
        try:
            segments(pwl, row)
        except ValueError as error:
            pwl.fault(np.array([row]), "points", str(error))


def _priced_elements(tables: Tables, sheet: Sheet) -> Array:
    """One number for each priced element; -1 for a row that names none."""
    kind, key = sheet.texts("et"), np.full(len(sheet), -1)
    sheet.fault(~is_among(kind, list(_SIGNS)), "et", f"must be one of {', '.join(_SIGNS)}")
    for number, name in enumerate(_SIGNS):
        rows = kind == name
        if rows.any():
            element = sheet.positions("element", tables[name])
            refuse_references(sheet, "element", rows & (element < 0), name, is_cost=True)
            key = np.where(rows & (element >= 0), element * len(_SIGNS) + number, key)
    return key


def _repeated(keys: Array) -> Array:
    _, group, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return (keys >= 0) & (counts[group] > 1)


def segments(pwl: Sheet, row: Any) -> tuple[Array, Array]:
    """Slopes and intercepts of `[from, to, slope]` rows; the first passes through the origin."""
    points = pwl.frame["points"].iat[row] if "points" in pwl else None
    try:
        # After a trip through a spreadsheet, the list has become a string.
        start, end, slope = np.array(
            json.loads(points) if isinstance(points, str) else points, dtype=float
        ).T
    except (TypeError, ValueError):
        raise ValueError("must be a list of [from, to, slope]") from None
    if np.ndim(slope) != 1 or not np.isfinite([*slope, *start[1:], *end[:-1]]).all():
        raise ValueError("must be a list of [from, to, slope] with finite numbers")
    if (end < start).any() or not np.allclose(start[1:], end[:-1]):
        raise ValueError("each segment must start where the one before it ends")
    slope = without_noise(slope)
    if not is_convex(slope):
        raise ValueError("the slopes fall, so the cost is not convex")
    return slope, np.r_[0, np.cumsum(-np.diff(slope) * start[1:])]


def priced_units(tables: Tables, dispatch: Dispatch, sheet: Sheet) -> tuple[Array, Array]:
    """For each cost row its unit (-1 if the element is not dispatched), and that unit's sign."""
    unit, sign, kind = np.full(len(sheet), -1), np.ones(len(sheet)), sheet.texts("et")
    for name, table_sign in _SIGNS.items():
        rows = kind == name
        if rows.any():
            unit[rows] = dispatch.of[name][sheet.positions("element", tables[name])[rows]]
            sign[rows] = table_sign
    return unit, sign


def cost_objective(tables: Tables, dispatch: Dispatch) -> Objective:
    """The cost of the dispatched elements. Without cost rows, every MW injected costs 1."""
    count = len(dispatch.units)
    # Expression k is the P of unit k, and expression count + k its Q.
    expressions = Expressions.of(
        np.repeat([Quantity.P, Quantity.Q], count), np.tile(np.arange(count), 2)
    )
    if not has_costs(tables):
        units = np.concatenate([dispatch.chosen(name)[1] for name in UNIT_SIGNS])
        return Objective("cost", expressions, Polynomials.of(expression=units, c1=1.0))

    poly, polynomials = tables["poly_cost"], []
    unit, sign = priced_units(tables, dispatch, poly)
    for offset, columns in zip((0, count), _COEFFICIENTS.values(), strict=True):
        c0, c1, c2 = (without_noise(poly.numbers(column, 0.0)) for column in columns)
        used = (unit >= 0) & ((c0 != 0) | (c1 != 0) | (c2 != 0))
        polynomials.append(
            Polynomials.of(expression=offset + unit, c0=c0, c1=sign * c1, c2=c2)[used]
        )

    pwl, lines = tables["pwl_cost"], []
    unit, sign = priced_units(tables, dispatch, pwl)
    for row in np.flatnonzero(unit >= 0):
        slope, intercept = segments(pwl, row)
        expression = unit[row] + count * (pwl.texts("power_type")[row] == "q")
        lines.append(Lines.of(slope=sign[row] * slope, intercept=intercept, expression=expression))
    return Objective("cost", expressions, Polynomials.join(polynomials), Lines.join(lines))


def record_unbounded(tables: Tables, node_of_bus: Array) -> None:
    """Record a fault for each missing limit that lets two units trade at a profit without end.

    Voltage limits bound all flows, so the two must be at one node.
    """
    for power, quantity in (("p", "p_mw"), ("q", "q_mvar")):
        ends = [_open_ends(tables, name, power, quantity, node_of_bus) for name in UNIT_SIGNS]
        node, supply, demand = (np.concatenate(arrays) for arrays in zip(*ends, strict=True))
        cheapest = np.full(len(node_of_bus) + 1, np.inf)
        dearest = np.full(len(node_of_bus) + 1, -np.inf)
        np.fmin.at(cheapest, node, supply)
        np.fmax.at(dearest, node, demand)
        for (name, sign), (node, supply, demand) in zip(UNIT_SIGNS.items(), ends, strict=True):
            more, less = [f"max_{quantity}", f"min_{quantity}"][::sign]
            problem = "has no limit, which makes the cost unbounded"
            tables[name].fault(supply < dearest[node], more, problem)
            tables[name].fault(demand > cheapest[node], less, problem)


def _open_ends(
    tables: Tables, name: str, power: str, quantity: str, node_of_bus: Array
) -> tuple[Array, Array, Array]:
    """Each element's node, and its prices for unlimited injection and drawing; NaN if limited."""
    sheet, sign = tables[name], UNIT_SIGNS[name]
    node = np.append(node_of_bus, -1)[tables.bus_of(name)]
    free = controllable(sheet) | (name == "ext_grid" or (name, power) == ("gen", "q"))
    free &= in_service(sheet) & (node >= 0) & np.isnan(sheet.numbers("max_s_mva"))
    limits = np.array([sheet.numbers(f"max_{quantity}"), sheet.numbers(f"min_{quantity}")])
    is_open = free & ~(np.abs(limits) < NO_LIMIT)
    prices = np.where(is_open, sign * _outermost_slopes(tables, name, power), np.nan)
    supply, demand = prices[::sign]
    return node, supply, demand


def _outermost_slopes(tables: Tables, name: str, power: str) -> Array:
    """The slope of each element's cost at the top and the bottom of its range; NaN if quadratic."""
    sheet, poly, pwl = tables[name], tables["poly_cost"], tables["pwl_cost"]
    default = 0.0 if has_costs(tables) or power == "q" else UNIT_SIGNS[name]
    slopes = np.full((2, len(sheet) + 1), default)  # the last takes the costs of missing elements
    _, linear, quadratic = (without_noise(poly.numbers(c, 0.0)) for c in _COEFFICIENTS[power])
    rows, slope = poly.texts("et") == name, np.where(quadratic == 0, linear, np.nan)
    slopes[:, poly.positions("element", sheet)[rows]] = slope[rows]
    for row in np.flatnonzero((pwl.texts("et") == name) & (pwl.texts("power_type") == power)):
        with suppress(ValueError):
            slopes[:, pwl.positions("element", sheet)[row]] = segments(pwl, row)[0][[-1, 0]]
    return slopes[:, :-1]
