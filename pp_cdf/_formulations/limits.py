"""Hard and soft limits, written once for all models."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import HARD, IGNORED, Bound, Limits, Range
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.types import Array
from pp_cdf._formulations.ac import PolarVariables, Squares, Voltages
from pp_cdf._formulations.state import State

#: Share of its size: a soft current limit counts as at least this, or at zero no slack could
#: widen it.
_LEAST_CURRENT_LIMIT = 1e-3


@dataclass(frozen=True, eq=False)
class LimitSlacks:
    """How far each limit may be exceeded, in its quantity's unit, and what that costs."""

    limits: Limits
    slack: Affine
    size: Array
    penalty: Affine

    def pick(self, chosen: Array) -> tuple[Array, Bound, Affine]:
        """The rows, bounds and slacks of some limits."""
        owner, limits = np.flatnonzero(chosen), self.limits
        bound = Bound(limits.bound[owner], owner, limits.side[owner])
        return limits.row[owner], bound, self.slack[owner]

    def of(self, quantity: Quantity) -> Array:
        """Which limits bound a quantity and are in force."""
        return (self.limits.quantity == quantity) & (self.limits.price != IGNORED)


def add_limit_slacks(state: State) -> LimitSlacks:
    """One slack for each user's cell that holds a soft limit, in that cell's unit."""
    limits, size = state.network.limits, state.network.limit_size.copy()
    soft = np.flatnonzero(limits.soft)
    loadings = soft[limits.kind[soft] == "loading"]
    size[loadings] = np.maximum(size[loadings], state.network.power_scale)
    if not len(soft):
        return LimitSlacks(limits, Affine.of(np.zeros(len(limits))), size, Affine.of(np.zeros(1)))
    _, first, cell = np.unique(limits[soft].cells(), return_index=True, return_inverse=True)
    scale = np.abs(limits.scale[soft])
    violation = state.program.slack(len(first), (size[soft] * scale)[first])
    slack = (violation[cell] / scale).sum_by(soft, len(limits))
    return LimitSlacks(limits, slack, size, (limits.price[soft[first]] * violation).total())


def add_voltage_limits(state: State, slacks: LimitSlacks) -> None:
    """`vl² <= w <= vu²`. Outside AC-E, a soft limit's slack is the excess of w over `2 v`."""
    variables, limits = state.physics.variables, slacks.limits
    soft = slacks.of(Quantity.VM) & limits.soft & (limits.bound > 0)
    if isinstance(variables, PolarVariables):
        angle = state.network.buses.angle
        state.program.bound(variables.va, np.fmax(angle, -np.inf), np.fmin(angle, np.inf))
    if isinstance(variables, Voltages):
        state.limit_rows.bound(variables.vm, state.vm_range)
        add_linear_limits(state, slacks, variables.vm, soft)
        return
    state.limit_rows.bound(state.physics.w, state.vm_range, power=2)
    bus, bound, slack = slacks.pick(soft)
    state.limit_rows.require(
        "soft voltage",
        lambda w, slack, v: bound.side * (v**2 - w) / (2 * v) + slack,
        [state.physics.w[bus], slack],
        [bound],
    )


def add_unit_limits(state: State, slacks: LimitSlacks) -> None:
    """`Sgl <= Sg <= Sgu` and `|Sg| <= rating`."""
    for quantity, power, limits in (
        (Quantity.P, state.p, state.p_range),
        (Quantity.Q, state.q, state.q_range),
    ):
        state.limit_rows.bound(power, limits)
        add_linear_limits(state, slacks, power, slacks.of(quantity) & slacks.limits.soft)
    _add_circles(state, slacks, state.p + 1j * state.q, slacks.of(Quantity.RATING))


def add_expression_limits(state: State, slacks: LimitSlacks) -> None:
    """Limits on expressions. Two that meet become an equation, since they leave no interior."""
    network = state.network
    if not len(network.expressions):
        return
    value = state.expressions(network.expressions)
    hard = network.limits.hard_range(Quantity.EXPRESSION, len(network.expressions))
    is_fixed = hard.lower.value == hard.upper.value
    fixed = np.flatnonzero(is_fixed)
    duals = state.program.equal(
        "fixed expression", (value[fixed] - hard.lower.value[fixed]) / network.power_scale
    )
    state.limit_rows.track_range(
        hard[fixed], lambda solution: solution.duals[duals] / network.power_scale
    )
    chosen = slacks.of(Quantity.EXPRESSION)
    chosen[chosen] = ~is_fixed[network.limits.row[chosen]] | network.limits.soft[chosen]
    add_linear_limits(state, slacks, value, chosen)


def add_linear_limits(state: State, slacks: LimitSlacks, quantity: Affine, chosen: Array) -> None:
    """`side (quantity - bound) <= slack` for the chosen limits."""
    if chosen.any():
        row, bound, slack = slacks.pick(chosen)
        size = slacks.size[chosen]
        state.limit_rows.require(
            "linear limit",
            lambda value, slack, limit: (bound.side * (limit - value) + slack) / size,
            [quantity[row], slack],
            [bound],
        )


def add_flow_limits(state: State, slacks: LimitSlacks) -> None:
    """Limits on the apparent power, P, Q and current at branch ends."""
    physics, limits = state.physics, slacks.limits
    _add_circles(state, slacks, physics.flow, slacks.of(Quantity.APPARENT))
    for quantity in (Quantity.FLOW_P, Quantity.FLOW_Q):
        if (chosen := slacks.of(quantity)).any():
            add_linear_limits(state, slacks, state.quantity(quantity), chosen)
    current = slacks.of(Quantity.CURRENT)
    at_tap = current.copy()
    at_tap[current] = physics.pairs.end_level[limits.row[current]] >= len(state.network.buses)
    _add_current_rows(state, slacks, current & ~at_tap)
    if at_tap.any():
        _add_current_cones(state, slacks, at_tap)


def _add_current_rows(state: State, slacks: LimitSlacks, chosen: Array) -> None:
    """`|I|² <= iu²`, which is linear in every model."""
    end, bound, slack = slacks.pick(chosen)
    size = slacks.size[bound.owner]
    state.limit_rows.require(
        "current limit",
        lambda ccm, widening, limit: (limit**2 + widening - ccm) / size**2,
        [state.physics.current_squared[end], _widening(state, bound, slack, size)],
        [bound],
    )


def _widening(state: State, bound: Bound, slack: Affine, size: Array) -> Affine:
    """What a slack adds to `iu²`. A relaxation must leave out `slack²`, which is not convex."""
    widening = 2 * np.maximum(bound.value, _LEAST_CURRENT_LIMIT * size) * slack
    soft = np.unique(slack.rows)
    if state.physics.convex or not len(soft):
        return widening
    square = state.program.variables(len(soft), size[soft] ** 2)
    scaled = slack[soft] / size[soft]
    state.program.substitutions.append(Squares(square.columns[None], scaled.columns[None]))
    factor = np.bincount(soft, scaled.coefficients**2, len(slack))
    return widening + square.sum_by(soft, len(slack)) * factor


def _add_current_cones(state: State, slacks: LimitSlacks, chosen: Array) -> None:
    """`|S|² <= iu² w`, on the bus side of a variable tap, where the current is not linear."""
    end, bound, slack = slacks.pick(chosen)
    size, bus = slacks.size[chosen], state.network.branches.end_bus[end]
    flow = state.physics.flow[end] / size
    room = (bound.value**2 + _widening(state, bound, slack, size)) / size**2
    duals = state.program.cone(
        "current at a tap", [flow.real, flow.imag], room, state.physics.w[bus]
    )
    state.limit_rows.track(lambda limit: (limit / size) ** 2, [], [bound], lambda s: s.duals[duals])


def _add_circles(state: State, slacks: LimitSlacks, power: Affine, chosen: Array) -> None:
    """`|power| <= bound + slack` for the chosen limits."""
    if chosen.any():
        row, bound, slack = slacks.pick(chosen)
        size = slacks.size[chosen]
        scaled = power[row] / size
        duals = state.program.cone(
            "apparent power", [scaled.real, scaled.imag], (slack + bound.value) / size, None
        )
        state.limit_rows.track(lambda limit: limit / size, [], [bound], lambda s: s.duals[duals])


def pair_angle_limits(state: State) -> Limits:
    """The network's limits, with those on angles restated for the pairs' series angles."""
    limits, pairs = state.network.limits, state.physics.pairs
    angle = np.flatnonzero(limits.quantity == Quantity.ANGLE)
    branch = limits.row[angle]
    row, side, bound, price = map(np.array, (limits.row, limits.side, limits.bound, limits.price))
    # While a phase shift is a decision, the series angle may make up for any shift in its range.
    controls, shifts = state.network.controls, np.zeros((2, len(pairs.of_branch)))
    shifts[:, pairs.shifted] = controls[controls.is_shifter].shift_range
    bound[angle] -= np.where(side[angle] > 0, *shifts[:, branch])
    row[angle] = pairs.of_branch[branch]
    side[angle] *= pairs.direction[branch]
    bound[angle] = (bound[angle] - pairs.angle_offset[branch]) * pairs.direction[branch]
    price[angle[row[angle] < 0]] = IGNORED  # no decision changes the angle from a bus to itself
    return replace(limits, row=row, side=side, bound=bound, price=price)


def add_angle_limits(state: State, slacks: LimitSlacks, hard: Range, needed: Array) -> None:
    """Angle difference limits on the needed pairs; `slacks` holds the `pair_angle_limits`."""
    variables = state.physics.variables
    if isinstance(variables, Voltages):
        add_linear_limits(state, slacks, variables.angle, slacks.of(Quantity.ANGLE))
    else:
        _add_half_planes(state, slacks, _valid_as_half_planes(slacks, hard, needed))


def _valid_as_half_planes(slacks: LimitSlacks, hard: Range, needed: Array) -> Array:
    """The soft and the tightest hard angle limits, where the opposite one is within 180 degrees."""
    limits, chosen = slacks.limits, slacks.of(Quantity.ANGLE)
    window = limits.priced(np.where(chosen, HARD, IGNORED)).hard_range(Quantity.ANGLE, len(needed))
    is_narrow = needed & (window.upper.value - window.lower.value <= np.pi)
    is_tightest = np.zeros(len(limits) + 1, bool)  # the last entry stands for no limit
    is_tightest[hard.lower.owner] = is_tightest[hard.upper.owner] = True
    chosen[chosen] = is_narrow[limits.row[chosen]] & (is_tightest[:-1] | limits.soft)[chosen]
    return chosen


def _add_half_planes(state: State, slacks: LimitSlacks, chosen: Array) -> None:
    """`|W| sin(limit - angle)` is linear in W_ij. A slack counts at the largest |W|."""
    pairs, high = state.physics.pairs, state.vm_range.upper.value
    pair, bound, slack = slacks.pick(chosen)
    product, side = state.physics.product[pair], bound.side
    largest = (high[pairs.fr_level] * high[pairs.to_level] / np.abs(pairs.tap))[pair]
    state.limit_rows.require(
        "angle limit",
        lambda wr, wi, slack, limit: (
            side * (np.sin(limit) * wr - np.cos(limit) * wi) + largest * slack
        ),
        [product.real, product.imag, slack],
        [bound],
    )
