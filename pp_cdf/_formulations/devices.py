"""Tap changers, switched shunts and units that change direction."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._formulations.state import State
from pp_cdf._network.forms import Quantity
from pp_cdf._network.network import SHUNT
from pp_cdf._program.affine import Affine
from pp_cdf._types import Array


@dataclass(frozen=True, eq=False)
class Settings:
    """Continuous positions of the steppers, as `moved / reference` of two linear expressions."""

    moved: Affine
    reference: Affine
    shunt_power: Affine  # per bus


def add_steppers(state: State) -> Settings:
    """Let taps and shunt steps take any value in their range. Both are linear in w."""
    network, w = state.network, state.physics.w
    steppers = network.steppers
    shunt, tap = (np.flatnonzero(kind) for kind in (steppers.kind == SHUNT, steppers.kind != SHUNT))
    shunts, taps = steppers[shunt], steppers[tap]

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
    """The steppers' positions at a solution."""
    steppers = state.network.steppers
    change = settings.moved.value(x) / settings.reference.value(x).clip(min=1e-12)
    tap = steppers.kind != SHUNT
    change[tap] = (np.sqrt(change[tap].clip(min=0)) - 1) / steppers.gain.real[tap]
    return np.clip(steppers.position + change, steppers.lowest, steppers.highest)


def add_kinks(state: State) -> None:
    """`shortfall = max(at - P, 0)` on a given side, and else its convex hull."""
    kinks, program, base = state.network.kinks, state.program, state.network.power_scale
    if not len(kinks):
        return
    below = kinks.at - state.p_range.lower.value[kinks.unit]
    above = state.p_range.upper.value[kinks.unit] - kinks.at
    surplus = (state.p[kinks.unit] - kinks.at + state.shortfall) / base
    overlapping = kinks.overlapping & state.physics.convex
    side = np.select([overlapping, below <= 0, above <= 0], [0, 1, -1], kinks.side)
    # What the unit's own limits imply is not stated again, so that they keep their shadow prices.
    lowest = np.where((side < 0) & (above <= 0), -np.inf, 0)
    lowest = np.where(overlapping, -kinks.overlap_above, lowest)
    program.bound(state.shortfall, lowest, np.where(side > 0, 0, np.inf))
    program.equal("below the kink", surplus[np.flatnonzero(side < 0)])
    program.nonnegative(
        "surplus", surplus[np.flatnonzero((side >= 0) & (below > 0) & ~overlapping)]
    )
    if overlapping.any():
        chosen = np.flatnonzero(overlapping)
        below, above = (np.where(overlapping & (v <= 0), np.inf, v) for v in (below, above))
        above = np.fmin(
            above, np.where(overlapping, _highest_by_equation(state) - kinks.at, np.inf)
        )
        _add_overlaps(state, chosen, below[chosen], above[chosen])
    chord = np.flatnonzero((side == 0) & np.isfinite(below) & np.isfinite(above))
    used = state.shortfall[chord] / below[chord] + surplus[chord] * (base / above[chord])
    program.nonnegative("kink chord", 1.001 - used)


def _highest_by_equation(state: State) -> Array:
    """The most that each kink's unit can inject without a shortfall, by the limits of the units
    that an equation ties it to: a DC line's far end has no limit of its own on what it delivers.
    """
    network, limits = state.network, state.p_range
    kinks, equations = network.kinks, network.equations
    terms, highest = equations.terms, np.full(len(kinks), np.inf)
    for term in np.flatnonzero(terms.quantity == Quantity.SHORTFALL):
        kink, form = terms.row[term], terms.form[term]
        if kinks.overlapping[kink]:
            powers = terms[(terms.form == form) & (terms.quantity == Quantity.P)]
            is_own = powers.row == kinks.unit[kink]
            others = powers[~is_own]
            ends = np.array([limits.lower.value[others.row], limits.upper.value[others.row]])
            factor = -others.coefficient / powers.coefficient[is_own].sum()
            constant = -equations.constant[form] / powers.coefficient[is_own].sum()
            highest[kink] = constant + (factor * ends).max(axis=0).sum()
    return highest


def _add_overlaps(state: State, chosen: Array, below: Array, above: Array) -> None:
    """The lower edges of the hull of two sides that cross and run on.

    Its corners are the lowest P, the end of the side above, the end of the side below, and the
    highest P. An edge to a corner that is infinite, or not beyond its neighbour, is a side's own.
    """
    kinks, base = state.network.kinks[chosen], state.network.power_scale
    offset, shortfall = state.p[kinks.unit] - kinks.at, state.shortfall[chosen]
    down, up = kinks.overlap_below, kinks.overlap_above
    steep = 1 + down / np.where(below > down, below - down, np.inf)
    gentle = up / np.where(above > up, above - up, np.inf)
    for edge in (
        -steep * (offset + down),
        -up / (down + up) * (offset + down),
        gentle * (offset - up) - up,
    ):
        state.program.nonnegative("overlap", (shortfall - edge) / base)
