"""Inequalities that every AC solution satisfies, and rows that provably cannot bind."""

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import Range
from pp_cdf._core.network.table import interleave
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.types import Array
from pp_cdf._formulations.pairs import end_voltages
from pp_cdf._formulations.state import State


def add_current_secants(state: State) -> None:
    """For an MVA limit R, the secant of `|I|² <= R² / w` over the range of w."""
    physics = state.physics
    rating = state.network.limits.hard_range(Quantity.APPARENT, len(physics.flow)).upper
    level = physics.pairs.end_level
    ends = np.flatnonzero(
        np.isfinite(rating.value) & (rating.value > 0) & (state.vm_range.lower.value[level] > 0)
    )
    if len(ends):
        vm = state.vm_range[level[ends]]
        quantities = [physics.current_squared[ends], physics.w[level[ends]]]
        state.limit_rows.require(
            "current secant", _secant, quantities, [rating[ends], vm.lower, vm.upper]
        )


def _secant(ccm: Affine, w: Affine, rating: Array, low: Array, high: Array) -> Affine:
    return (low**2 + high**2 - w) / (low * high) ** 2 - ccm / rating**2


def add_lifted_cuts(state: State, angle: Range, needed: Array) -> None:
    """The lifted nonlinear cuts, which join a pair's angle and voltage limits.

    Coffrin, Hijazi and Van Hentenryck, "Strengthening the SDP Relaxation of AC Power Flows with
    Convex Envelopes, Bound Tightening, and Lifted Nonlinear Cuts", arXiv:1512.04644.
    """
    pairs = state.physics.pairs
    chosen = np.flatnonzero(needed & (angle.upper.value - angle.lower.value <= np.pi))
    if not len(chosen):
        return
    product, ratio = state.physics.product[chosen], np.abs(pairs.tap[chosen])
    w_fr, w_to = (w[chosen] for w in end_voltages(pairs, state.physics.w))
    angle = angle[chosen]
    fr = state.vm_range[pairs.fr_level[chosen]]
    to = state.vm_range[pairs.to_level[chosen]]

    def cut(wr: Affine, wi: Affine, w_fr: Affine, w_to: Affine, *bounds: Array) -> Affine:
        low, high, near_fr, near_to, far_fr, far_to = bounds
        return lifted_cut(
            wr, wi, w_fr, w_to, low, high, near_fr / ratio, near_to, far_fr / ratio, far_to
        )

    lower, upper = [fr.lower, to.lower], [fr.upper, to.upper]
    for voltages in (lower + upper, upper + lower):
        quantities = [product.real, product.imag, w_fr, w_to]
        state.limit_rows.require(
            "lifted cut", cut, quantities, [angle.lower, angle.upper, *voltages]
        )


def lifted_cut(wr: Affine, wi: Affine, w_fr: Affine, w_to: Affine, *bounds: Array) -> Affine:
    """The cut that is tight where both voltages are at their `near` bounds."""
    low, high, near_fr, near_to, far_fr, far_to = bounds
    middle, spread = (high + low) / 2, np.cos((high - low) / 2)
    sum_fr, sum_to = near_fr + far_fr, near_to + far_to
    along = sum_fr * sum_to * (np.cos(middle) * wr + np.sin(middle) * wi)
    corner = near_fr * near_to * (far_fr * far_to - near_fr * near_to)
    return (along - spread * (near_to * sum_to * w_fr + near_fr * sum_fr * w_to + corner)) / 4


def greatest_drop(state: State, secants: bool) -> Array:
    """The most that `|U - V| = |Z| |I|` of each pair can be within its current limits.

    With `secants`, an MVA limit counts as a current limit at the lowest voltage.
    """
    network, pairs = state.network, state.physics.pairs
    branches, limits, end_count = network.branches, network.limits, len(pairs.end_level)
    low, high = (
        side.value[pairs.end_level] for side in (state.vm_range.lower, state.vm_range.upper)
    )
    ratio = interleave(np.abs(branches.tap), 1)
    current = limits.hard_range(Quantity.CURRENT, end_count).upper.value
    current = np.where(pairs.end_level < len(network.buses), current, np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        if secants:
            rating = limits.hard_range(Quantity.APPARENT, end_count).upper.value
            current = np.fmin(current, np.where(rating > 0, rating / low, np.inf))
        shunt = np.abs(interleave(branches.y_fr, branches.y_to)) * high / ratio
        drop = np.abs(interleave(branches.z, branches.z_to)) * (current * ratio + shunt)
    return np.minimum(drop[::2], drop[1::2])[pairs.lead]


def angle_can_bind(state: State, angle: Range, secants: bool) -> Array:
    """False for pairs whose current limit already keeps the angle inside its limits.

    `|U - V| <= |Z| I_max` confines W_ij to a cap of the cone's cross-section, and the angle rows
    and lifted cuts hold on the whole of any cap within the limits.
    """
    pairs, low = state.physics.pairs, state.vm_range.lower.value
    least = low[pairs.fr_level] * low[pairs.to_level] / np.abs(pairs.tap)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = 2 * np.arcsin(greatest_drop(state, secants) / (2 * np.sqrt(least)))
    inside = (reach < np.pi / 2) & (reach < angle.upper.value) & (-reach > angle.lower.value)
    return ~(inside & np.isfinite(angle.upper.value - angle.lower.value))
