"""What closing a coupler does to voltage-dependent loads.

`runpp` fuses the coupler's buses, and gives their whole demand the dependence of one of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.limits import VM_CEILING
from pp_cdf._core.network.network import Buses, Network
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Fusing:
    """The couplers that may change, and the rules by which fused buses share a dependence."""

    couplers: Array  # branches
    precedence: Array  # per bus: the highest gives its dependence to all; -1 without a load
    holds_voltage: Array  # per bus: if so, no Q that is fused with it depends on the voltage

    def fused(self, network: Network, is_closed: Array) -> Buses:
        """The buses with the dependence that they have while some branches are closed."""
        buses, node = network.buses, self._nodes(network, is_closed)
        leader = np.zeros(len(buses), int)
        rising = np.argsort(self.precedence, kind="stable")
        leader[node[rising]] = rising
        has_slack = np.bincount(node, buses.is_slack)[node] > 0
        is_held = np.bincount(node, self.holds_voltage)[node] > 0

        def shared(share: Array) -> Array:
            share = share[leader[node]]
            return np.where(has_slack, 0, np.where(is_held, share.real, share))

        return replace(
            buses,
            current_share=shared(buses.current_share),
            impedance_share=shared(buses.impedance_share),
        )

    def undecided(self, network: Network, is_closed: Array, may_close: Array) -> Array:
        """The buses whose dependence the couplers that may still close can change."""
        node = self._nodes(network, may_close)
        undecided_couplers = np.intersect1d(self.couplers, np.flatnonzero(may_close & ~is_closed))
        may_be_fused = np.isin(node, node[network.branches.fr[undecided_couplers]])
        return may_be_fused & np.isin(node, node[network.buses.voltage_dependent])

    def greatest_change(self, network: Network, may_close: Array) -> Array:
        """The most by which any dependence that a bus can get moves its P, and its Q."""
        buses, units, node = network.buses, network.units, self._nodes(network, may_close)
        limits = network.limits.hard_range(Quantity.VM, len(buses))
        vm = np.array([limits.lower.value, limits.upper.value]).clip(0, VM_CEILING)
        changes = []
        for quantity, component in ((Quantity.P, np.real), (Quantity.Q, np.imag)):
            shares = np.abs([component(buses.current_share), component(buses.impedance_share)])
            largest = np.zeros((len(buses), 2))
            np.maximum.at(largest, node, shares.T)
            by_term = largest[node].T[:, None] * np.abs([vm - 1, vm**2 - 1])
            factor = by_term.sum(axis=0).max(axis=0)  # at the worse of the two voltage limits
            allowed = network.limits.hard_range(quantity, len(units))
            reach = np.maximum(-allowed.lower.value, allowed.upper.value)
            varying = sum_by(units.bus, np.where(units.follows_voltage, reach, 0), len(buses))
            changes.append(
                factor * np.where(factor > 0, np.abs(component(network.demand)) + varying, 0)
            )
        return np.array(changes)

    def _nodes(self, network: Network, is_closed: Array) -> Array:
        closed = network.branches[self.couplers[is_closed[self.couplers]]]
        return components(len(network.buses), closed.fr, closed.to)
