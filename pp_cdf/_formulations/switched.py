"""A relaxation over all allowed choices of switching.

Each open question has a share for each of its modes, and each mode its own copy of `w`, scaled by
that share. CDF-E is homogeneous, so in those copies its cones are the perspectives. In a DC
model, an undecided branch carries any flow within its rating.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.models import ACTIVE_POWER
from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Branches, Network
from pp_cdf._core.network.switching import CLOSED, NOWHERE, Switching, stub_admittances
from pp_cdf._core.network.table import interleave, sum_by
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.cdf import SeriesVariables, add_distflow
from pp_cdf._formulations.model import add_common_parts
from pp_cdf._formulations.objective import add_objective, objective_scale
from pp_cdf._formulations.pairs import bus_pairs, end_flows, voltage_product
from pp_cdf._formulations.physics import Physics, physics_of
from pp_cdf._formulations.state import State, new_state, vm_range_of


@dataclass(frozen=True, eq=False)
class Switched:
    """The program, and what a solution says about the undecided modes."""

    state: State
    free: Array  # the modes
    share: Variables
    scale: float  # objective per unit of the program's objective


def build_switched(switching: Switching, allowed: Array, model: str) -> Switched:
    """The relaxation for "cdf" or a lossless DC model."""
    modes, is_free = switching.modes, allowed & (switching.count(allowed) > 1)
    free, (network, leeway) = np.flatnonzero(is_free), switching.decided_part(allowed)
    build = _free_flows if model in ACTIVE_POWER else _perspectives
    physics, share, flow = build(switching, network, free, model)
    physics, program = _with_leeway(physics, leeway, network.power_scale), physics.program
    program.bound(share, np.zeros(len(free)), np.ones(len(free)))
    branches, own = np.unique(modes.branch[free], return_inverse=True)
    program.equal("one mode", share.sum_by(own, len(branches)) - 1)
    if np.isfinite(switching.most_operations):
        left = switching.most_operations - modes.operations[allowed & ~is_free].sum()
        program.nonnegative("operations", left - (share * modes.operations[free]).total())
    if switching.group is not None:
        _add_one_supply(program, switching, allowed, free, share, flow)

    state, scale = new_state(network, physics), objective_scale(switching.network)
    slacks = add_common_parts(state)[2]
    add_objective(state, slacks.penalty + (share * modes.cost[free]).total(), scale)
    return Switched(state, free, share, scale)


def _with_leeway(physics: Physics, leeway: Array, scale: float) -> Physics:
    """Let each bus draw up to some more, or less, of P and of Q."""
    outflow = physics.outflow
    for most, unit in zip(leeway, (1, 1j), strict=True):
        if len(buses := np.flatnonzero(most)):
            drawn = physics.program.variables(len(buses), scale)
            physics.program.bound(drawn, -most[buses], most[buses])
            outflow += (unit * drawn).sum_by(buses, len(most))
    return replace(physics, outflow=outflow)


def _free_flows(
    switching: Switching, network: Network, free: Array, model: str
) -> tuple[Physics, Variables, Affine]:
    physics = physics_of(network, model, merge=False)
    program, modes = physics.program.copy(), switching.modes[free]
    share, closed = program.variables(len(free)), np.flatnonzero(modes.state == CLOSED)
    p = program.variables(len(closed), network.power_scale)
    rating = network.limits.hard_range(Quantity.FLOW_P, len(physics.flow)).upper.value
    rating = rating.reshape(-1, 2).min(axis=1)[modes.branch[closed]]
    rated = np.flatnonzero(np.isfinite(rating))
    for sign in (1, -1):
        program.nonnegative("rating", share[closed[rated]] + sign * p[rated] / rating[rated])
    flow = Affine.interleave([part.sum_by(closed, len(free)) for part in (p, -p)])
    ends = interleave(2 * modes.branch, 2 * modes.branch + 1)
    outflow = flow.sum_by(switching.ends[:, free].T.ravel(), len(network.buses))
    whole = physics.flow + flow.sum_by(ends, len(physics.flow))
    return (
        replace(physics, program=program, flow=whole, outflow=physics.outflow + outflow),
        share,
        flow,
    )


def _perspectives(
    switching: Switching, network: Network, free: Array, _: str
) -> tuple[Physics, Variables, Affine]:
    """Also returns the flow into both ends of each free mode."""
    program, modes, count = Program(), switching.modes[free], len(network.branches)
    closed, stub = np.flatnonzero(modes.state == CLOSED), np.flatnonzero(modes.state < NOWHERE)
    copies = switching.network.branches[modes.branch[closed]]
    expanded = network.in_same_scales(branches=Branches.join([network.branches, copies]))
    pairs = bus_pairs(expanded, merge=False, own_levels=count + np.arange(len(closed)))
    every_w = program.variables(pairs.level_count + len(stub))
    share = program.variables(len(free))
    levels = len(network.buses) + int((network.controls.kind != SHUNT).sum())
    w = Variables(0, np.ones(levels))
    w_copy = Variables(levels, np.ones(len(every_w) - levels))
    slot = np.r_[interleave(2 * closed, 2 * closed + 1), 2 * stub + modes.state[stub]]
    bus, end = switching.ends[:, free].T.ravel(), interleave(2 * modes.branch, 2 * modes.branch + 1)
    _add_copies(program, network, w, w_copy, share[slot // 2], bus[slot], end[slot])

    variables, series = add_distflow(program, pairs, every_w, convex=True)
    flows, currents = end_flows(expanded, pairs, every_w, series)
    y = stub_admittances(switching.network.branches)[modes.state[stub], modes.branch[stub]]
    w_stub, fixed = w_copy[2 * len(closed) + np.arange(len(stub))], np.arange(2 * count)
    of_modes = np.arange(2 * count, len(flows))
    flow = Affine.stack([flows[of_modes], y.conj() * w_stub]).sum_by(slot, len(end))
    current = Affine.stack([currents[of_modes], abs(y) ** 2 * w_stub]).sum_by(slot, len(end))
    _add_ratings(program, network, flow[slot], current[slot], share[slot // 2], end[slot])
    physics = Physics(
        shift=program.variables(0),
        program=program,
        model="cdf",
        convex=True,
        pairs=pairs,
        variables=variables,
        w=w,
        series=series,
        product=voltage_product(pairs, every_w, series),
        flow=flows[fixed] + flow.sum_by(end, 2 * count),
        current_squared=currents[fixed] + current.sum_by(end, 2 * count),
        outflow=flows[fixed].sum_by(network.branches.end_bus, len(network.buses))
        + flow.sum_by(bus, len(network.buses)),
        is_nearly_radial=False,
    )
    origin = np.r_[np.arange(count), modes.branch[closed]][pairs.lead]
    _add_angle_limits(physics, switching.network, origin)
    _limit_currents(
        physics,
        switching.network,
        origin,
        Affine.stack([Affine.of(np.ones(count)), share[closed]])[pairs.lead],
    )
    return physics, share, flow


def _add_copies(
    program: Program,
    network: Network,
    w: Affine,
    copy: Variables,
    share: Affine,
    bus: Array,
    end: Array,
) -> None:
    """Each copy, and what the copies at a branch end leave of w, is within its share's range."""
    limits = vm_range_of(network)
    low, high = limits.lower.value**2, limits.upper.value**2
    program.imply(copy, np.zeros(len(copy)), high[bus])
    _, first, own = np.unique(end, return_index=True, return_inverse=True)
    rest = w[bus[first]] - copy.sum_by(own, len(first))
    for part, weight, at in (
        (copy, share, bus),
        (rest, 1 - share.sum_by(own, len(first)), bus[first]),
    ):
        program.nonnegative("lowest copy", part - low[at] * weight)
        program.nonnegative("highest copy", high[at] * weight - part)


def _add_ratings(
    program: Program, network: Network, flow: Affine, current: Affine, share: Affine, end: Array
) -> None:
    """A mode has its share of the hard limits on MVA and current."""
    size = 2 * len(network.branches)
    for quantity in (Quantity.APPARENT, Quantity.CURRENT):
        rating = network.limits.hard_range(quantity, size).upper.value[end]
        own = np.flatnonzero(np.isfinite(rating) & (rating > 0))
        if quantity == Quantity.CURRENT:
            program.nonnegative("rating", share[own] - current[own] / rating[own] ** 2)
        else:
            scaled = flow[own] / rating[own]
            program.cone("rating", [scaled.real, scaled.imag], share[own], None)


def _limit_currents(physics: Physics, network: Network, origin: Array, share: Affine) -> None:
    """Intervals for proofs, and no current in a mode without a share."""
    pairs, branches, limits = physics.pairs, network.branches[origin], vm_range_of(network)
    low, high = (
        side.value[np.array([pairs.fr, pairs.to])] for side in (limits.lower, limits.upper)
    )
    is_tapped = np.isin(origin, network.controls.row[network.controls.kind != SHUNT])
    ratio, ends = np.array([np.abs(pairs.tap), np.ones(len(pairs))]), 2 * origin + [[0], [1]]
    high = np.where(is_tapped, limits.upper.value.max(), high)
    current, apparent = (
        network.limits.hard_range(quantity, 2 * len(network.branches)).upper.value[ends]
        for quantity in (Quantity.CURRENT, Quantity.APPARENT)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rated = np.where(is_tapped, np.inf, np.fmin(current, apparent / low)) * ratio
        most = (rated + np.abs([branches.y_fr, branches.y_to]) * high / ratio).min(axis=0)
        most = np.fmin(most, (high / ratio).sum(axis=0) / np.abs(pairs.z))
    series, flow = physics.variables, most * high[0] / ratio[0]
    assert isinstance(series, SeriesVariables)
    physics.program.imply(series.ccm, 0 * flow, most**2)
    for part in (series.p, series.q):
        physics.program.imply(part, -flow, flow)
    own = np.flatnonzero(np.isfinite(most) & (np.bincount(share.rows, minlength=len(most)) > 0))
    physics.program.nonnegative("idle current", share[own] - series.ccm[own] / most[own] ** 2)


def _add_angle_limits(physics: Physics, network: Network, origin: Array) -> None:
    """Half-planes in `W_ij`, which hold at any share."""
    limits = network.limits.hard_range(Quantity.ANGLE, len(network.branches))[origin]
    own = np.flatnonzero(limits.upper.value - limits.lower.value <= np.pi)
    for side, limit in ((-1, limits.lower.value[own]), (1, limits.upper.value[own])):
        turned = physics.product[own] * np.exp(1j * (np.angle(physics.pairs.tap[own]) - limit))
        physics.program.nonnegative("angle limit", -side * turned.imag)


def _add_one_supply(
    program: Program, switching: Switching, allowed: Array, free: Array, share: Affine, flow: Affine
) -> None:
    """One branch supplies each group, with at least its demand less the surplus behind it."""
    assert switching.group is not None
    feeding = np.flatnonzero(switching.modes.feeds[free] >= 0)
    end = switching.modes.feeds[free][feeding]
    fed = switching.group[switching.ends[end, free[feeding]]]
    groups, own = np.unique(fed, return_inverse=True)
    program.equal("one supply", share[feeding].sum_by(own, len(groups)) - 1)
    demand = _least_demand(switching, switching.group)
    if np.isfinite(demand[1:]).all():
        demand[0] = 0  # the slacks' own
        behind = _surplus_behind(program, switching, allowed, free, share, (-demand).clip(min=0))
        least = demand[fed].clip(min=0) * share[feeding] - behind[free[feeding]]
        received = -flow.real[2 * feeding + end]
        program.nonnegative("supply", (received - least) / switching.network.power_scale)


def _surplus_behind(
    program: Program,
    switching: Switching,
    allowed: Array,
    free: Array,
    share: Affine,
    surplus: Array,
) -> Affine:
    """For each mode, the surplus of the groups that it supplies: a flow towards the slacks."""
    assert switching.group is not None
    modes, total, base = switching.modes, surplus[1:].sum(), switching.network.power_scale
    own = np.flatnonzero(allowed & (modes.feeds >= 0) & (total > 0))
    fed, source = (
        switching.group[switching.ends[end, own]]
        for end in (modes.feeds[own], 1 - modes.feeds[own])
    )
    carried = program.variables(len(own), base)
    program.imply(carried, np.zeros(len(own)), np.full(len(own), total))
    if len(own):
        passed = carried.sum_by(fed, len(surplus)) - carried.sum_by(source, len(surplus))
        program.equal("surplus", ((passed - surplus) / base)[np.arange(1, len(surplus))])
        undecided = np.flatnonzero(np.isin(own, free))
        taken, part = share[np.searchsorted(free, own[undecided])], carried[undecided]
        program.nonnegative("own surplus", (part - surplus[fed[undecided]] * taken) / base)
        program.nonnegative("all surplus", taken - part / total)
    return carried.sum_by(own, len(modes))


def _least_demand(switching: Switching, group: Array) -> Array:
    """The least active power that each group can draw; -inf if a branch or shunt can give any."""
    network = switching.network
    branches, buses, controls = network.branches, network.buses, network.controls
    passive = np.r_[
        branches.z, branches.y_fr, branches.y_to, buses.shunt, controls.gain[controls.kind == SHUNT]
    ]
    if (passive.real < 0).any() or (branches.z != branches.z_to).any():
        return np.full(group.max() + 1, -np.inf)
    most = network.limits.hard_range(Quantity.P, len(network.units)).upper.value
    limits = vm_range_of(network)[np.arange(len(buses))]
    vm = np.array([limits.lower.value, limits.upper.value])
    shares = [buses.current_share.real * (vm - 1), buses.impedance_share.real * (vm**2 - 1)]
    change = np.abs(shares).max(axis=1).sum(axis=0)
    reach = np.abs(network.demand.real) + sum_by(network.units.bus, np.abs(most), len(buses))
    demand = network.demand.real - sum_by(network.units.bus, most, len(buses))
    less = change * np.where(change > 0, reach, 0)
    if switching.fusing is not None:
        less = switching.fusing.greatest_change(network, np.ones(len(branches), bool))[0]
    return sum_by(group, demand - less, group.max() + 1)
