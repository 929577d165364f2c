"""A network in which some branches can be opened, and the networks that a choice leaves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Objective, Polynomials, Quantity
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.network import Branches, Network
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array

#: Where a branch is connected.
AT_FROM, AT_TO, NOWHERE, CLOSED = 0, 1, 2, 3


@dataclass(frozen=True, eq=False)
class Modes(Table):
    """The ways in which branches can be. Each branch that is named takes exactly one."""

    branch: Array = column(int)
    state: Array = column(int)
    operations: Array = column(int, 0)  # that it takes to get there
    cost: Array = column(float, 0.0)
    #: In a radial grid, the end of a closed branch that it supplies; else -1.
    feeds: Array = column(int, -1)
    label: Array = column(int, -1)  # the reader's own, for an answer to name; -1 for none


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

    @cached_property
    def ends(self) -> Array:
        """Each mode's two buses: shape (2, modes)."""
        branches = self.network.branches
        return np.array([branches.fr[self.modes.branch], branches.to[self.modes.branch]])

    @cached_property
    def fixed(self) -> Array:
        """The branches without modes."""
        return np.setdiff1d(np.arange(len(self.network.branches)), self.modes.branch)

    def count(self, allowed: Array) -> Array:
        """For each mode, how many of its branch's are allowed."""
        branch = self.modes.branch
        return np.bincount(branch, allowed, len(self.network.branches))[branch].astype(int)

    def supplies(self, closed: Array) -> bool:
        """Whether these modes, and the fixed branches, join every required bus to a slack."""
        branches, slacks = self.network.branches, self.network.buses.is_slack
        fr, to = np.c_[[branches.fr[self.fixed], branches.to[self.fixed]], self.ends[:, closed]]
        island = components(len(slacks), fr, to)
        return bool(np.isin(island[self.required], island[slacks]).all())

    def configured(self, chosen: Array) -> Network:
        """The network of a choice, with the same rows. A branch without a chosen mode is out."""
        state = np.full(len(self.network.branches), CLOSED)
        state[self.modes.branch] = NOWHERE
        state[self.modes.branch[chosen]] = self.modes.state[chosen]
        network = opened(self.network, state)
        if not self.modes.cost.any():
            return network
        paid = Polynomials.of(expression=[0], c0=self.modes.cost[chosen].sum())
        part = Objective("construction", Expressions(constant=np.zeros(1)), paid)
        return replace(network, objectives=(*network.objectives, part))


def stub_admittances(branches: Branches) -> Array:
    """What each branch draws at one end while the other is open: shape (2, branches)."""
    y_fr, y_to, z = branches.y_fr, branches.y_to, branches.z
    at_from = (y_fr + y_to / (1 + z * y_to)) / np.abs(branches.tap) ** 2
    return np.array([at_from, y_to + y_fr / (1 + z * y_fr)])


def opened(network: Network, state: Array) -> Network:
    """The network in which each open branch runs from a bus to itself, with the shunt of its stub.

    Its angle limits fall away, and an island without a slack gets an angle to count from.
    """
    own, is_open, limits = network.branches, state != CLOSED, network.limits
    bus = np.select(
        [state == AT_FROM, state == AT_TO], [own.fr, own.to], np.minimum(own.fr, own.to)
    )
    y_fr, y_to = stub_admittances(own) * [state == AT_FROM, state == AT_TO]
    stubs = Branches.of(
        fr=bus,
        to=bus,
        z=1 / network.power_scale,
        z_to=1 / network.power_scale,
        y_fr=y_fr,
        y_to=y_to,
    )
    branches = Branches.join([own, stubs])[np.arange(len(own)) + len(own) * is_open]
    void = np.flatnonzero(limits.quantity == Quantity.ANGLE)
    void = void[is_open[limits.row[void]]]
    if len(void):
        bound = limits.bound.copy()
        bound[void] = limits.side[void] * np.pi
        limits = replace(limits, bound=bound)
    buses, island = network.buses, components(len(network.buses), branches.fr, branches.to)
    first = np.unique(island, return_index=True)[1]
    adrift = np.isin(
        np.arange(len(buses)), first[~np.isin(island[first], island[~np.isnan(buses.angle)])]
    )
    buses = replace(buses, angle=np.where(adrift, 0, buses.angle), is_slack=buses.is_slack | adrift)
    return network.in_same_scales(buses=buses, branches=branches, limits=limits)
