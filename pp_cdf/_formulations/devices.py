"""Tap changers, switched shunts and units that change direction."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._formulations.state import State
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
    side = np.select([below <= 0, above <= 0], [1, -1], kinks.side)
    # What the unit's own limits imply is not stated again, so that they keep their shadow prices.
    lowest = np.where((side < 0) & (above <= 0), -np.inf, 0)
    program.bound(state.shortfall, lowest, np.where(side > 0, 0, np.inf))
    surplus = (state.p[kinks.unit] - kinks.at + state.shortfall) / base
    program.equal("below the kink", surplus[np.flatnonzero(side < 0)])
    program.nonnegative("surplus", surplus[np.flatnonzero((side >= 0) & (below > 0))])
    chord = np.flatnonzero((side == 0) & np.isfinite(below) & np.isfinite(above))
    used = state.shortfall[chord] / below[chord] + surplus[chord] * (base / above[chord])
    program.nonnegative("kink chord", 1.001 - used)
