"""A relaxation over all allowed choices of switching.

Each undecided branch has a share for each of its modes, and each mode a copy of `w`, scaled by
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
from pp_cdf._formulations.pairs import Pairs, bus_pairs, end_flows, voltage_product
from pp_cdf._formulations.physics import Physics, physics_of
from pp_cdf._formulations.state import State, new_state, vm_range_of


@dataclass(frozen=True, eq=False)
class Switched:
    """The program, and what a solution says about the undecided modes."""

    state: State
    allowed: Array  # a mask over the modes
    free: Array  # the undecided modes
    share: Variables  # of each undecided mode
    scale: float  # objective per unit of the program's objective

    def shares_at(self, x: Array) -> Array:
        """The share of every mode in a solution."""
        share = 1.0 * self.allowed
        share[self.free] = self.share.value(x).clip(0, 1)
        return share


def build_switched(switching: Switching, allowed: Array, model: str) -> Switched:
    """The relaxation for "cdf" or a lossless DC model."""
    free = np.flatnonzero(switching.undecided(allowed))
    network, leeway = switching.decided_part(allowed)
    if model in ACTIVE_POWER:
        physics, share, flow = _free_flows(switching, network, free, model)
    else:
        physics, share, flow = _perspectives(switching, network, free)
    physics = _with_leeway(physics, leeway, network.power_scale)
    _add_one_mode(physics.program, switching.modes.branch[free], share)
    if np.isfinite(switching.most_operations):
        _add_most_operations(physics.program, switching, allowed, free, share)
    if switching.group is not None:
        _add_one_supply(physics.program, switching, free, share)
        _add_least_supply(physics.program, switching, allowed, free, share, flow)

    state, scale = new_state(network, physics), objective_scale(switching.network)
    slacks = add_common_parts(state)[2]
    add_objective(state, slacks.penalty + (share * switching.modes.cost[free]).total(), scale)
    return Switched(state, allowed, free, share, scale)


def _add_one_mode(program: Program, branch: Array, share: Variables) -> None:
    """The shares of each branch's modes lie between 0 and 1, and add up to 1."""
    program.bound(share, np.zeros(len(share)), np.ones(len(share)))
    program.equal("one mode", _totals(share, branch) - 1)


def _add_most_operations(
    program: Program, switching: Switching, allowed: Array, free: Array, share: Affine
) -> None:
    operations = switching.modes.operations
    left = switching.most_operations - operations[switching.decided(allowed)].sum()
    program.nonnegative("operations", left - (share * operations[free]).total())


def _totals(values: Affine, keys: Array) -> Affine:
    """The sum for each distinct key, in rising order of the keys."""
    distinct, position = np.unique(keys, return_inverse=True)
    return values.sum_by(position, len(distinct))


def _both_ends(rows: Array) -> Array:
    """The from end and the to end of each row, as rows of a table of ends."""
    return interleave(2 * rows, 2 * rows + 1)


def _with_leeway(physics: Physics, leeway: Array, scale: float) -> Physics:
    """Let each bus's P and Q differ from its demand by up to its `leeway`."""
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
    """The DC model's physics, the shares, and the flow into both ends of each undecided mode."""
    physics = physics_of(network, model, merge=False)
    program, modes = physics.program.copy(), switching.modes[free]
    share, closed = program.variables(len(free)), np.flatnonzero(modes.state == CLOSED)
    p = program.variables(len(closed), network.power_scale)
    rating = _ratings(network, Quantity.FLOW_P).reshape(-1, 2).min(axis=1)[modes.branch[closed]]
    rated = np.flatnonzero(np.isfinite(rating))
    for sign in (1, -1):
        program.nonnegative("rating", share[closed[rated]] + sign * p[rated] / rating[rated])
    flow = Affine.interleave([p.sum_by(closed, len(free)), (-p).sum_by(closed, len(free))])
    end, bus = _both_ends(modes.branch), switching.ends[:, free].T.ravel()
    physics = replace(
        physics,
        program=program,
        flow=physics.flow + flow.sum_by(end, len(physics.flow)),
        outflow=physics.outflow + flow.sum_by(bus, len(network.buses)),
    )
    return physics, share, flow


def _perspectives(
    switching: Switching, network: Network, free: Array
) -> tuple[Physics, Variables, Affine]:
    """CDF-E's physics, the shares, and the flow into both ends of each undecided mode."""
    program, modes, count = Program(), switching.modes[free], len(network.branches)
    closed, stubs = np.flatnonzero(modes.state == CLOSED), np.flatnonzero(modes.state < NOWHERE)
    # The branch end and the bus of both ends of each mode, and those ends that are connected.
    end, bus = _both_ends(modes.branch), switching.ends[:, free].T.ravel()
    live = np.r_[_both_ends(closed), 2 * stubs + modes.state[stubs]]

    # Each closed mode is a further branch, and each connected end has a copy of w.
    copies = switching.network.branches[modes.branch[closed]]
    expanded = network.in_same_scales(branches=Branches.join([network.branches, copies]))
    pairs = bus_pairs(expanded, False, count + np.arange(len(closed)))
    every_w, share = program.variables(pairs.level_count + len(stubs)), program.variables(len(free))
    levels = pairs.level_count - 2 * len(closed)
    w, w_copy = Variables(0, np.ones(levels)), Variables(levels, np.ones(len(live)))
    _add_copies(program, network, w, w_copy, share[live // 2], bus[live], end[live])

    # A closed mode has the flows of its branch, and an open one those of its stub's admittance.
    variables, series = add_distflow(program, pairs, every_w, convex=True)
    flows, currents = end_flows(expanded, pairs, every_w, series)
    decided, copied = np.arange(2 * count), np.arange(2 * count, len(flows))
    y = stub_admittances(switching.network.branches)[modes.state[stubs], modes.branch[stubs]]
    w_stub = w_copy[2 * len(closed) + np.arange(len(stubs))]
    flow = Affine.stack([flows[copied], y.conj() * w_stub]).sum_by(live, len(end))
    current = Affine.stack([currents[copied], abs(y) ** 2 * w_stub]).sum_by(live, len(end))
    _add_ratings(program, network, flow[live], current[live], share[live // 2], end[live])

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
        flow=flows[decided] + flow.sum_by(end, 2 * count),
        current_squared=currents[decided] + current.sum_by(end, 2 * count),
        outflow=flows[decided].sum_by(network.branches.end_bus, len(network.buses))
        + flow.sum_by(bus, len(network.buses)),
        is_nearly_radial=False,
    )
    branch_of_pair = np.r_[np.arange(count), modes.branch[closed]][pairs.lead]
    share_of_pair = Affine.stack([Affine.of(np.ones(count)), share[closed]])[pairs.lead]
    _add_angle_limits(physics, switching.network, branch_of_pair)
    _limit_currents(physics, switching.network, branch_of_pair, share_of_pair)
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

    def add_range(value: Affine, weight: Affine, at: Array) -> None:
        program.nonnegative("lowest copy", value - low[at] * weight)
        program.nonnegative("highest copy", high[at] * weight - value)

    program.imply(copy, np.zeros(len(copy)), high[bus])
    add_range(copy, share, bus)
    end_bus = bus[np.unique(end, return_index=True)[1]]
    add_range(w[end_bus] - _totals(copy, end), 1 - _totals(share, end), end_bus)


def _add_ratings(
    program: Program, network: Network, flow: Affine, current: Affine, share: Affine, end: Array
) -> None:
    """A mode has its share of the hard limits on MVA and current."""
    rated, rating = _rated(network, Quantity.APPARENT, end)
    loading = flow[rated] / rating
    program.cone("rating", [loading.real, loading.imag], share[rated], None)
    rated, rating = _rated(network, Quantity.CURRENT, end)
    program.nonnegative("rating", share[rated] - current[rated] / rating**2)


def _rated(network: Network, quantity: Quantity, end: Array) -> tuple[Array, Array]:
    """Which of some branch ends have a hard limit above 0, and those limits."""
    rating = _ratings(network, quantity)[end]
    rated = np.flatnonzero(np.isfinite(rating) & (rating > 0))
    return rated, rating[rated]


def _ratings(network: Network, quantity: Quantity) -> Array:
    return network.limits.hard_range(quantity, 2 * len(network.branches)).upper.value


def _limit_currents(physics: Physics, network: Network, branch: Array, share: Affine) -> None:
    """Record the series flows' intervals for proofs, and allow a mode its share of the current."""
    program, series = physics.program, physics.variables
    assert isinstance(series, SeriesVariables)
    most_current, most_flow = _series_limits(physics.pairs, network, branch)
    program.imply(series.ccm, 0 * most_flow, most_current**2)
    program.imply(series.p, -most_flow, most_flow)
    program.imply(series.q, -most_flow, most_flow)
    is_undecided = np.bincount(share.rows, minlength=len(share)) > 0
    limited = np.flatnonzero(np.isfinite(most_current) & is_undecided)
    loading = series.ccm[limited] / most_current[limited] ** 2
    program.nonnegative("idle current", share[limited] - loading)


def _series_limits(pairs: Pairs, network: Network, branch: Array) -> tuple[Array, Array]:
    """The most current, and power, that ratings and voltage limits allow each series impedance."""
    branches, vm, controls = network.branches[branch], vm_range_of(network), network.controls
    # Arrays have a row for the from ends and one for the to ends.
    buses, ends = np.array([pairs.fr, pairs.to]), 2 * branch + [[0], [1]]
    ratio = np.array([np.abs(pairs.tap), np.ones(len(pairs))])
    is_tapped = np.isin(branch, controls.row[controls.kind != SHUNT])
    high = np.where(is_tapped, vm.upper.value.max(), vm.upper.value[buses])
    with np.errstate(divide="ignore", invalid="ignore"):
        by_apparent = _ratings(network, Quantity.APPARENT)[ends] / vm.lower.value[buses]
        rating = np.fmin(_ratings(network, Quantity.CURRENT)[ends], by_apparent)
        charging = np.abs([branches.y_fr, branches.y_to]) * high / ratio
        by_rating = (np.where(is_tapped, np.inf, rating) * ratio + charging).min(axis=0)
        by_voltage = (high / ratio).sum(axis=0) / np.abs(pairs.z)
    current = np.fmin(by_rating, by_voltage)
    return current, current * high[0] / ratio[0]


def _add_angle_limits(physics: Physics, network: Network, branch: Array) -> None:
    """Half-planes in `W_ij`, which hold at any share."""
    limits = network.limits.hard_range(Quantity.ANGLE, len(network.branches))[branch]
    narrow = np.flatnonzero(limits.upper.value - limits.lower.value <= np.pi)
    shift = np.angle(physics.pairs.tap[narrow])
    for side, limit in ((-1, limits.lower.value[narrow]), (1, limits.upper.value[narrow])):
        turned = physics.product[narrow] * np.exp(1j * (shift - limit))
        physics.program.nonnegative("angle limit", -side * turned.imag)


def _add_one_supply(program: Program, switching: Switching, free: Array, share: Affine) -> None:
    """In a radial grid, exactly one branch supplies each group."""
    feeding = np.flatnonzero(switching.modes.feeds[free] >= 0)
    fed = switching.supply[0][free[feeding]]
    program.equal("one supply", _totals(share[feeding], fed) - 1)


def _add_least_supply(
    program: Program, switching: Switching, allowed: Array, free: Array, share: Affine, flow: Affine
) -> None:
    """The supplying branch brings at least the group's demand, less the surplus behind it."""
    demand = _least_demand(switching)
    if not np.isfinite(demand[1:]).all():
        return
    demand[0] = 0  # no branch supplies the slacks' group
    behind = _add_surplus_flow(program, switching, allowed, free, share, (-demand).clip(min=0))
    feeding = np.flatnonzero(switching.modes.feeds[free] >= 0)
    modes = free[feeding]
    least = demand[switching.supply[0][modes]].clip(min=0) * share[feeding] - behind[modes]
    received = -flow.real[2 * feeding + switching.modes.feeds[modes]]
    program.nonnegative("supply", (received - least) / switching.network.power_scale)


def _add_surplus_flow(
    program: Program,
    switching: Switching,
    allowed: Array,
    free: Array,
    share: Affine,
    surplus: Array,
) -> Affine:
    """For each mode, the surplus of the groups that it supplies: a flow towards the slacks."""
    modes, total, base = switching.modes, surplus[1:].sum(), switching.network.power_scale
    carriers = np.flatnonzero(allowed & (modes.feeds >= 0) & (total > 0))
    fed, source = (group[carriers] for group in switching.supply)
    carried = program.variables(len(carriers), base)
    program.imply(carried, np.zeros(len(carriers)), np.full(len(carriers), total))
    if len(carriers):
        passed = carried.sum_by(fed, len(surplus)) - carried.sum_by(source, len(surplus))
        program.equal("surplus", ((passed - surplus) / base)[np.arange(1, len(surplus))])
        undecided = np.flatnonzero(np.isin(carriers, free))
        taken = share[np.searchsorted(free, carriers[undecided])]
        least = surplus[fed[undecided]] * taken
        program.nonnegative("least surplus", (carried[undecided] - least) / base)
        program.nonnegative("most surplus", taken - carried[undecided] / total)
    return carried.sum_by(carriers, len(modes))


def _least_demand(switching: Switching) -> Array:
    """The least active power that each group can draw; -inf if a branch or shunt can give any."""
    assert switching.group is not None
    network = switching.network
    if not _is_passive(network):
        return np.full(switching.group_count, -np.inf)
    most_output = network.limits.hard_range(Quantity.P, len(network.units)).upper.value
    demand = network.demand.real - sum_by(network.units.bus, most_output, len(network.buses))
    if switching.fusing is None:
        relief = _greatest_change_by_voltage(network, most_output)
    else:
        relief = switching.fusing.greatest_change(network, np.ones(len(network.branches), bool))[0]
    return sum_by(switching.group, demand - relief, switching.group_count)


def _is_passive(network: Network) -> bool:
    """Whether no branch and no shunt can give active power."""
    branches, controls = network.branches, network.controls
    shunts = np.r_[network.buses.shunt, controls.gain[controls.kind == SHUNT]]
    gives_power = (np.r_[branches.z, branches.y_fr, branches.y_to, shunts].real < 0).any()
    return not gives_power and bool((branches.z == branches.z_to).all())


def _greatest_change_by_voltage(network: Network, most_output: Array) -> Array:
    """The most by which each bus's active demand can differ from that at 1 pu."""
    buses, limits = network.buses, vm_range_of(network)[np.arange(len(network.buses))]
    vm = np.array([limits.lower.value, limits.upper.value])
    terms = [buses.current_share.real * (vm - 1), buses.impedance_share.real * (vm**2 - 1)]
    factor = np.abs(terms).max(axis=1).sum(axis=0)
    reach = np.abs(network.demand.real) + sum_by(network.units.bus, np.abs(most_output), len(buses))
    return factor * np.where(factor > 0, reach, 0)
