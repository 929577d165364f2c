"""A network in which some branches can be opened, and the networks that a choice leaves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Objective, Polynomials, Quantity
from pp_cdf._core.network.fusing import Fusing
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.limits import IGNORED, LOWER, Limits
from pp_cdf._core.network.network import Branches, Buses, Network
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array

#: Where a branch is connected.
AT_FROM, AT_TO, NOWHERE, CLOSED = 0, 1, 2, 3


@dataclass(frozen=True, eq=False)
class Modes(Table):
    """The ways in which branches can be. Each branch that is named takes exactly one."""

    branch: Array = column(int)
    state: Array = column(int)
    operations: Array = column(int, 0)  # how many it takes to get there from the present state
    cost: Array = column(float, 0.0)
    #: In a radial grid, the end of a closed branch that it supplies; else -1.
    feeds: Array = column(int, -1)
    label: Array = column(int, -1)  # by which an answer names the mode to the reader; -1 for none


@dataclass(frozen=True, eq=False)
class Switching:
    """The network with every branch closed, and the choice. A choice is a mask over the modes."""

    network: Network
    modes: Modes
    required: Array  # per bus: it must be joined to a slack
    #: If the grid must be radial, each bus's group, within which loops do not count. The slacks
    #: are in group 0.
    group: Array | None = None
    most_operations: float = np.inf
    #: Whether a bus that is not required goes dead without a slack. Else its island must run alone.
    islands_go_dead: bool = False
    fusing: Fusing | None = None

    @cached_property
    def ends(self) -> Array:
        """Each mode's two buses: shape (2, modes)."""
        branches = self.network.branches
        return np.array([branches.fr[self.modes.branch], branches.to[self.modes.branch]])

    @cached_property
    def fixed(self) -> Array:
        """The branches without modes."""
        return np.setdiff1d(np.arange(len(self.network.branches)), self.modes.branch)

    @cached_property
    def group_count(self) -> int:
        """The number of groups in a radial grid."""
        assert self.group is not None
        return int(self.group.max()) + 1

    @cached_property
    def supply(self) -> tuple[Array, Array]:
        """In a radial grid, the group that each closed mode supplies, and its source group."""
        assert self.group is not None
        at_fr, at_to = self.group[self.ends]
        feeds_fr, feeds_to = self.modes.feeds == 0, self.modes.feeds == 1
        return np.where(feeds_fr, at_fr, at_to), np.where(feeds_to, at_fr, at_to)

    def count(self, allowed: Array) -> Array:
        """For each mode, how many of its branch's are allowed."""
        branch = self.modes.branch
        return np.bincount(branch, allowed, len(self.network.branches))[branch].astype(int)

    def decided(self, allowed: Array) -> Array:
        """The allowed modes that are the last one left to their branch."""
        return allowed & (self.count(allowed) == 1)

    def undecided(self, allowed: Array) -> Array:
        """The allowed modes whose branch has another."""
        return allowed & (self.count(allowed) > 1)

    def conducting(self, chosen: Array) -> Array:
        """The branches that are fixed, or that some of these modes close."""
        conducts = np.zeros(len(self.network.branches), bool)
        conducts[self.fixed] = True
        conducts[self.modes.branch[chosen & (self.modes.state == CLOSED)]] = True
        return conducts

    def supplied(self, chosen: Array) -> Array:
        """The buses that these modes, and the fixed branches, join to a slack."""
        branches, slacks = self.network.branches, self.network.buses.is_slack
        conducts = self.conducting(chosen)
        island = components(len(slacks), branches.fr[conducts], branches.to[conducts])
        return np.isin(island, island[slacks])

    def configured(self, chosen: Array) -> Network:
        """The network of a whole choice, with the same rows."""
        network, state = self.network, self._states(chosen)
        if self.fusing is not None:
            network = network.in_same_scales(buses=self.fusing.fused(network, state == CLOSED))
        if self.islands_go_dead and (is_dead := ~self.supplied(chosen)).any():
            hangs_at = np.where(state == AT_TO, network.branches.to, network.branches.fr)
            state = np.where(is_dead[hangs_at], NOWHERE, state)
            shunt = np.where(is_dead, 0, network.buses.shunt)
            network = network.in_same_scales(buses=replace(network.buses, shunt=shunt))
        return self._with_construction(opened(network, state), chosen)

    def decided_part(self, allowed: Array) -> tuple[Network, Array]:
        """The network without the branches that have several modes left, for a relaxation.

        Where the choice may yet change a bus's voltage dependence, the bus has none. The second
        result is by how much its P and its Q may then differ: shape (2, buses).
        """
        chosen, network = self.decided(allowed), self.network
        leeway = np.zeros((2, len(network.buses)))
        if np.array_equal(chosen, allowed):
            return self.configured(chosen), leeway
        if self.fusing is not None:
            is_closed, may_close = self.conducting(chosen), self.conducting(allowed)
            is_undecided = self.fusing.undecided(network, is_closed, may_close)
            leeway = np.where(is_undecided, self.fusing.greatest_change(network, may_close), 0)
            buses = self.fusing.fused(network, is_closed)
            buses = replace(
                buses,
                current_share=buses.current_share * ~is_undecided,
                impedance_share=buses.impedance_share * ~is_undecided,
            )
            network = network.in_same_scales(buses=buses)
        if self.islands_go_dead:
            network = _without_lowest_voltage(network, ~self.required & ~self.supplied(chosen))
        return self._with_construction(opened(network, self._states(chosen)), chosen), leeway

    def _states(self, chosen: Array) -> Array:
        """A branch that has modes, but no chosen one, is out."""
        state = np.full(len(self.network.branches), CLOSED)
        state[self.modes.branch] = NOWHERE
        state[self.modes.branch[chosen]] = self.modes.state[chosen]
        return state

    def _with_construction(self, network: Network, chosen: Array) -> Network:
        if not self.modes.cost.any():
            return network
        paid = Polynomials.of(expression=[0], c0=self.modes.cost[chosen].sum())
        construction = Objective("construction", Expressions(constant=np.zeros(1)), paid)
        return replace(network, objectives=(*network.objectives, construction))


def _without_lowest_voltage(network: Network, buses: Array) -> Network:
    """At no voltage, a dead bus meets all equations of a relaxation."""
    limits = network.limits
    is_dropped = (limits.quantity == Quantity.VM) & (limits.side == LOWER)
    is_dropped[is_dropped] = buses[limits.row[is_dropped]]
    return network.priced(np.where(is_dropped, IGNORED, limits.price))


def stub_admittances(branches: Branches) -> Array:
    """What each branch draws at one end while the other is open: shape (2, branches)."""
    y_fr, y_to, z = branches.y_fr, branches.y_to, branches.z
    at_from = (y_fr + y_to / (1 + z * y_to)) / np.abs(branches.tap) ** 2
    return np.array([at_from, y_to + y_fr / (1 + z * y_fr)])


def opened(network: Network, state: Array) -> Network:
    """The network in which each open branch runs from a bus to itself, with the shunt of its stub.

    Its angle limits fall away, and an island without a slack gets an angle to count from.
    """
    branches = _with_stubs(network, state)
    limits = _without_angle_limits(network.limits, state != CLOSED)
    buses = _with_reference_angles(network.buses, branches)
    return network.in_same_scales(buses=buses, branches=branches, limits=limits)


def _with_stubs(network: Network, state: Array) -> Branches:
    closed, z = network.branches, 1 / network.power_scale
    hangs_at = [state == AT_FROM, state == AT_TO]
    bus = np.select(hangs_at, [closed.fr, closed.to], np.minimum(closed.fr, closed.to))
    y_fr, y_to = stub_admittances(closed) * hangs_at
    stubs = Branches.of(fr=bus, to=bus, z=z, z_to=z, y_fr=y_fr, y_to=y_to)
    return Branches.join([closed, stubs])[np.arange(len(closed)) + len(closed) * (state != CLOSED)]


def _without_angle_limits(limits: Limits, is_open: Array) -> Limits:
    void = np.flatnonzero(limits.quantity == Quantity.ANGLE)
    void = void[is_open[limits.row[void]]]
    if not len(void):
        return limits
    bound = limits.bound.copy()
    bound[void] = limits.side[void] * np.pi
    return replace(limits, bound=bound)


def _with_reference_angles(buses: Buses, branches: Branches) -> Buses:
    """The first bus of each island without a fixed angle becomes its slack."""
    island = components(len(buses), branches.fr, branches.to)
    first = np.unique(island, return_index=True)[1]
    has_reference = np.isin(island[first], island[~np.isnan(buses.angle)])
    is_new = np.isin(np.arange(len(buses)), first[~has_reference])
    return replace(buses, angle=np.where(is_new, 0, buses.angle), is_slack=buses.is_slack | is_new)
