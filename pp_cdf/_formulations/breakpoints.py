"""Units that change direction."""

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.types import Array
from pp_cdf._formulations.state import State


def add_breakpoints(state: State) -> None:
    """`shortfall = max(at - P, 0)` on a given side, and else its convex hull."""
    breakpoints, program, base = state.network.breakpoints, state.program, state.network.power_scale
    if not len(breakpoints):
        return
    below = breakpoints.at - state.p_range.lower.value[breakpoints.unit]
    above = state.p_range.upper.value[breakpoints.unit] - breakpoints.at
    surplus = (state.p[breakpoints.unit] - breakpoints.at + state.shortfall) / base
    down, up = (
        reach * state.physics.convex
        for reach in (breakpoints.overlap_below, breakpoints.overlap_above)
    )
    overlapping = (down + up > 0) & (breakpoints.side == 0)
    side = np.select(
        [down + up > 0, below <= 0, above <= 0], [breakpoints.side, 1, -1], breakpoints.side
    )
    # What the unit's own limits imply is not stated again, so that they keep their shadow prices.
    lowest = np.where((side < 0) & (above <= 0), -np.inf, np.where(side > 0, 0, -up))
    program.bound(state.shortfall, lowest, np.where(side > 0, 0, np.inf))
    program.equal("below the breakpoint", surplus[np.flatnonzero(side < 0)])
    rising = np.flatnonzero((side >= 0) & (below > 0) & ~overlapping)
    program.nonnegative("surplus", (surplus + down / base)[rising])
    if overlapping.any():
        chosen = np.flatnonzero(overlapping)
        below, above = (np.where(overlapping & (v <= 0), np.inf, v) for v in (below, above))
        above = np.fmin(
            above, np.where(overlapping, _highest_by_equation(state) - breakpoints.at, np.inf)
        )
        _add_overlaps(state, chosen, below[chosen], above[chosen])
    chord = np.flatnonzero((side == 0) & np.isfinite(below) & np.isfinite(above))
    used = state.shortfall[chord] / below[chord] + surplus[chord] * (base / above[chord])
    program.nonnegative("breakpoint chord", 1.001 - used)


def _highest_by_equation(state: State) -> Array:
    """The most that each breakpoint's unit can inject without a shortfall.

    A DC line's far end has no limit on what it delivers, but an equation ties it to the near end.
    """
    network, limits = state.network, state.p_range
    breakpoints, equations = network.breakpoints, network.equations
    terms, highest = equations.terms, np.full(len(breakpoints), np.inf)
    for term in np.flatnonzero(terms.quantity == Quantity.SHORTFALL):
        own_row, expression = terms.row[term], terms.expression[term]
        if breakpoints.overlapping[own_row]:
            powers = terms[(terms.expression == expression) & (terms.quantity == Quantity.P)]
            is_own = powers.row == breakpoints.unit[own_row]
            others = powers[~is_own]
            ends = np.array([limits.lower.value[others.row], limits.upper.value[others.row]])
            factor = -others.coefficient / powers.coefficient[is_own].sum()
            constant = -equations.constant[expression] / powers.coefficient[is_own].sum()
            highest[own_row] = constant + (factor * ends).max(axis=0).sum()
    return highest


def _add_overlaps(state: State, chosen: Array, below: Array, above: Array) -> None:
    """The lower edges of the hull of two sides that cross and run on.

    Its corners are the lowest P, the end of the side above, the end of the side below, and the
    highest P. An edge to a corner that is infinite, or not beyond its neighbour, is a side's own.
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
