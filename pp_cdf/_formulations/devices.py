"""Tap changers, switched shunts and units that change direction."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import SHUNT
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.types import Array
from pp_cdf._formulations.state import State


@dataclass(frozen=True, eq=False)
class Settings:
    """Continuous positions of the controls, as `moved / reference` of two linear expressions."""

    moved: Affine
    reference: Affine
    shunt_power: Affine  # per bus


def add_controls(state: State) -> Settings:
    """Let taps and shunt steps take any value in their range. Both are linear in w."""
    network, w = state.network, state.physics.w
    controls = network.controls
    if not len(controls):
        none = Affine.of(np.zeros(0))
        return Settings(none, none, Affine.of(np.zeros(len(network.buses))))
    shunt, tap = (np.flatnonzero(kind) for kind in (controls.kind == SHUNT, controls.kind != SHUNT))
    shunts, taps = controls[shunt], controls[tap]

    # w_bus = ratio² w_inner
    w_bus = w[network.branches.end_bus[2 * taps.row + taps.kind]]
    w_inner = w[len(network.buses) + np.arange(len(taps))]
    ratios = np.sort([taps.ratio(taps.lowest), taps.ratio(taps.highest)], axis=0)
    _between(state, "tap", w_bus, w_inner, *ratios**2)

    # stepped = (position - present position) w_bus
    stepped, w_shunt = state.program.variables(len(shunts)), w[shunts.row]
    _between(
        state,
        "step",
        stepped,
        w_shunt,
        shunts.lowest - shunts.position,
        shunts.highest - shunts.position,
    )

    order = np.r_[tap, shunt]
    return Settings(
        moved=Affine.stack([w_bus, stepped]).sum_by(order, len(order)),
        reference=Affine.stack([w_inner, w_shunt]).sum_by(order, len(order)),
        shunt_power=(shunts.gain.conj() * stepped).sum_by(shunts.row, len(network.buses)),
    )


def _between(state: State, name: str, value: Affine, unit: Affine, low: Array, high: Array) -> None:
    state.program.nonnegative(f"lowest {name}", value - low * unit)
    state.program.nonnegative(f"highest {name}", high * unit - value)


def positions(state: State, settings: Settings, x: Array) -> Array:
    """The controls' positions at a solution."""
    controls = state.network.controls
    if not len(controls):
        return np.zeros(0)
    change = settings.moved.value(x) / settings.reference.value(x).clip(min=1e-12)
    tap = controls.kind != SHUNT
    change[tap] = (np.sqrt(change[tap].clip(min=0)) - 1) / controls.gain.real[tap]
    return np.clip(controls.position + change, controls.lowest, controls.highest)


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
