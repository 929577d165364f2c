"""Opt-in limits that tie a unit's Q to its P: rating, power factor and capability curve."""

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, NO_LIMIT, RIGID, UPPER, Limits
from pp_cdf._core.network.network import Breakpoints
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.builder import NetworkBuilder, stated_limits
from pp_cdf._pandapower.read.validation import controllable, scaled

_CURVE = "reactive_capability_curve"


def add_inverter_limits(builder: NetworkBuilder) -> dict[str, Array]:
    """Add these limits, and return by table which elements follow a capability curve."""
    on_curve: dict[str, Array] = {}
    for name in ("gen", "sgen", "storage", "load"):
        sheet, unit = builder.tables[name], builder.dispatch.of[name]
        if not (unit >= 0).any():
            continue
        if "max_s_mva" in sheet:
            sheet.fault(
                (unit >= 0) & (sheet.numbers("max_s_mva") <= 0), "max_s_mva", "must be positive"
            )
            builder.limits.append(
                stated_limits(sheet, "max_s_mva", Quantity.RATING, unit, UPPER, "power")
            )
        if "fixed_power_factor" in sheet:
            element, slope = _slopes(sheet, unit, "fixed_power_factor", lowest=-1)
            builder.equations.append(
                Expressions.of(Quantity.Q, unit[element])
                + Expressions.of(Quantity.P, unit[element], -slope)
            )
        if "min_power_factor" in sheet:
            _add_least_power_factor(builder, sheet, unit)
        if name in ("gen", "sgen"):
            on_curve[name] = (unit >= 0) & sheet.flags(_CURVE, False)
            for position in np.flatnonzero(on_curve[name]).tolist():
                _add_curve(builder, sheet, position, unit[position])
    return on_curve


def _slopes(sheet: Sheet, unit: Array, column: str, lowest: float) -> tuple[Array, Array]:
    """The elements that state a power factor, and their Q per P."""
    factor = np.where(unit >= 0, sheet.numbers(column), np.nan)
    wrong = (factor < lowest) | (factor > 1) | (factor == 0)
    sheet.fault(wrong, column, f"must be between {lowest} and 1, and not 0")
    element = np.flatnonzero(~np.isnan(factor) & ~wrong)
    return element, np.sqrt(1 - factor[element] ** 2) / factor[element]


def _add_least_power_factor(builder: NetworkBuilder, sheet: Sheet, units: Array) -> None:
    """`|Q| <= tan(phi) |P|`, where `|P| = P + 2 max(-P, 0)`."""
    element, slope = _slopes(sheet, units, "min_power_factor", lowest=0)
    unity = slope == 0
    builder.equations.append(Expressions.of(Quantity.Q, units[element[unity]]))
    element, slope = element[~unity], slope[~unity]
    unit = units[element]
    room = Expressions.of(Quantity.P, unit, slope) + builder.shortfall(
        Breakpoints.of(unit=unit), 2 * slope
    )
    for sign in (1, -1):
        rows = builder.add_expressions(room + Expressions.of(Quantity.Q, unit, sign))
        stated = sheet.numbers("min_power_factor")[element]
        builder.limits.append(_rigid(sheet, "min_power_factor", rows, element, LOWER, 0.0, stated))


def _rigid(
    sheet: Sheet,
    column: str,
    rows: Array,
    element: Array | int,
    side: int,
    bound: Array | float,
    stated: Array | float = np.nan,
) -> Limits:
    return Limits.of(
        row=rows,
        quantity=Quantity.EXPRESSION,
        side=side,
        bound=bound,
        kind=RIGID,
        table=sheet.name,
        element=element,
        column=column,
        stated=stated,
    )


def _add_curve(builder: NetworkBuilder, sheet: Sheet, element: int, unit: int) -> None:
    """Keep Q between the straight segments of a capability curve, over the unit's range of P."""
    table, here = builder.tables["q_capability_curve_table"], np.array([element])
    link = "id_q_capability_characteristic"
    rows = np.flatnonzero(table.numbers("id_q_capability_curve") == sheet.numbers(link)[element])
    points = np.array([table.numbers(name)[rows] for name in ("p_mw", "q_min_mvar", "q_max_mvar")])
    if not len(rows) or not np.isfinite(points).all() or (points[1] > points[2]).any():
        sheet.fault(here, link, "has no valid curve in q_capability_curve_table")
        return
    p, q_min, q_max = points[:, np.argsort(points[0], kind="stable")]
    ends = _limit_p_to_curve(builder, sheet, element, unit, p)
    corners = np.unique(np.clip(np.r_[ends, p], min(ends), max(ends)))
    for side, listed in ((LOWER, q_min), (UPPER, q_max)):
        q = np.interp(corners, p, listed)
        slope = np.diff(q) / np.diff(corners) if len(corners) > 1 else np.zeros(1)
        intercept = q[: len(slope)] - slope * corners[: len(slope)]
        if (side * np.diff(slope) > NEGLIGIBLE).any():
            sheet.fault(here, _CURVE, "the curve is not convex between min_p_mw and max_p_mw")
        units = np.full(len(slope), unit)
        segments = builder.add_expressions(
            Expressions.of(Quantity.Q, units) + Expressions.of(Quantity.P, units, -slope)
        )
        builder.limits.append(_rigid(sheet, _CURVE, segments, element, side, intercept))


def _limit_p_to_curve(
    builder: NetworkBuilder, sheet: Sheet, element: int, unit: int, p: Array
) -> list[float]:
    """Let the curve's ends limit P where the element has no limit, and return the range of P."""
    ends = [sheet.numbers(column)[element] for column in ("min_p_mw", "max_p_mw")]
    if not controllable(sheet)[element]:
        ends = [scaled(sheet, "p_mw")[element]] * 2
    for end, side in ((0, LOWER), (-1, UPPER)):
        if not abs(ends[end]) < NO_LIMIT:
            ends[end] = p[end]
            row = builder.add_expressions(Expressions.of(Quantity.P, np.array([unit])))
            builder.limits.append(_rigid(sheet, _CURVE, row, element, side, p[end]))
    return ends
