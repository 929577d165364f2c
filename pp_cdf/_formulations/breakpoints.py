"""Units that change direction: `shortfall = max(at - P, 0)`, or its convex hull.

With `surplus = P - at + shortfall`, a unit is above its breakpoint if the shortfall is zero, and
below it if the surplus is.
"""

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Breakpoints
from pp_cdf._core.types import Array
from pp_cdf._formulations.state import State

#: Share of a unit's range: the chord lies this far outside the hull, so that it does not bind
#: together with the unit's limits.
_CHORD_ROOM = 1e-3


def add_breakpoints(state: State) -> None:
    """Hold each unit on its side of the breakpoint, or within the hull of both sides."""
    breakpoints, program, base = state.network.breakpoints, state.program, state.network.power_scale
    if not len(breakpoints):
        return
    if not state.physics.convex:  # a bound must cover the overlaps, but an answer stays out
        breakpoints = breakpoints.without_overlap()
    room_below = breakpoints.at - state.p_range.lower.value[breakpoints.unit]
    room_above = state.p_range.upper.value[breakpoints.unit] - breakpoints.at
    surplus = (state.p[breakpoints.unit] - breakpoints.at + state.shortfall) / base
    side = _sides(breakpoints, room_below, room_above)
    is_above, is_below, is_open = side > 0, side < 0, side == 0
    has_overlap_hull = is_open & breakpoints.overlapping

    # What the unit's own limits imply is not stated again, so that they keep their shadow prices.
    least_shortfall = np.where(is_above, 0, -breakpoints.overlap_above)
    least_shortfall[is_below & (room_above <= 0)] = -np.inf
    program.bound(state.shortfall, least_shortfall, np.where(is_above, 0, np.inf))
    program.equal("below the breakpoint", surplus[np.flatnonzero(is_below)])
    could_be_negative = np.flatnonzero(~is_below & (room_below > 0) & ~has_overlap_hull)
    program.nonnegative("surplus", (surplus + breakpoints.overlap_below / base)[could_be_negative])

    if has_overlap_hull.any():
        rows = np.flatnonzero(has_overlap_hull)
        for room in (room_below, room_above):  # a limit on the far side gives the hull no corner
            room[has_overlap_hull & (room <= 0)] = np.inf
        by_equation = _highest_by_equation(state) - breakpoints.at
        room_above[rows] = np.fmin(room_above, by_equation)[rows]
        _add_overlaps(state, rows, room_below[rows], room_above[rows])

    # The upper edge of the hull runs from the lowest P to the highest.
    rows = np.flatnonzero(is_open & np.isfinite(room_below) & np.isfinite(room_above))
    used = state.shortfall[rows] / room_below[rows] + surplus[rows] * (base / room_above[rows])
    program.nonnegative("breakpoint chord", 1 + _CHORD_ROOM - used)


def _sides(breakpoints: Breakpoints, room_below: Array, room_above: Array) -> Array:
    """+1 above, -1 below, 0 open. Without an overlap, the unit's limits may leave only one side."""
    return np.select(
        [breakpoints.overlapping, room_below <= 0, room_above <= 0],
        [breakpoints.side, 1, -1],
        breakpoints.side,
    )


def _highest_by_equation(state: State) -> Array:
    """The most that each breakpoint's unit can inject without a shortfall.

    A DC line's far end has no limit on what it delivers, but an equation ties it to the near end.
    """
    network, limits = state.network, state.p_range
    breakpoints, equations = network.breakpoints, network.equations
    terms, highest = equations.terms, np.full(len(breakpoints), np.inf)
    for term in np.flatnonzero(terms.quantity == Quantity.SHORTFALL):
        row, equation = terms.row[term], terms.expression[term]
        if breakpoints.overlapping[row]:
            powers = terms[(terms.expression == equation) & (terms.quantity == Quantity.P)]
            is_this_unit = powers.row == breakpoints.unit[row]
            weight, others = powers.coefficient[is_this_unit].sum(), powers[~is_this_unit]
            ends = np.array([limits.lower.value[others.row], limits.upper.value[others.row]])
            most_from_others = (-others.coefficient / weight * ends).max(axis=0).sum()
            highest[row] = most_from_others - equations.constant[equation] / weight
    return highest


def _add_overlaps(state: State, chosen: Array, below: Array, above: Array) -> None:
    """The lower edges of the hull of two sides that cross and run on.

    Its corners are the lowest P, the end of the side above, the end of the side below, and the
    highest P. Where an outer corner is infinite, or not beyond its neighbour, the edge runs
    parallel to that side.
    """
    breakpoints, base = state.network.breakpoints[chosen], state.network.power_scale
    offset, shortfall = state.p[breakpoints.unit] - breakpoints.at, state.shortfall[chosen]
    down, up = breakpoints.overlap_below, breakpoints.overlap_above
    steep = 1 + down / np.where(below > down, below - down, np.inf)
    gentle = up / np.where(above > up, above - up, np.inf)
    for edge in (
        -steep * (offset + down),
        -up / (down + up) * (offset + down),
        gentle * (offset - up) - up,
    ):
        state.program.nonnegative("overlap", (shortfall - edge) / base)
