"""The power flow equations after outages, at the set points of a base case.

A state has the bus angles, the magnitudes, and the size of each response. The equations are the
balances of P and of Q, and the responses' rules. Where an equation does not apply, as at a bus that
is cut off, the entry of the state in the same place stays as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pp_cdf._core.flows.grids import AcGrid, DcGrid
from pp_cdf._core.flows.readings import Readings
from pp_cdf._core.flows.regulators import Regulators
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Losses:
    """What some outages take away. Each array has a column for each outage."""

    in_service: Array  # per branch: the share of its circuits, also where it is cut off
    live_units: Array
    applies: Array  # per equation
    scheduled: Array  # per unit: its complex power before any response, with its move

    def __getitem__(self, chosen: Array | list[int]) -> "Losses":
        parts = (self.in_service, self.live_units, self.applies, self.scheduled)
        return Losses(*(part[:, chosen] for part in parts))

    @cached_property
    def failed(self) -> tuple[Array, Array, Array]:
        """Each branch that fails, the column of its outage, and the share of it that is lost."""
        column, branch = np.nonzero(self.in_service.T < 1)
        return branch, column, 1 - self.in_service[branch, column]


class FlowEquations:
    """The equations of one time step, which can be evaluated for many outages at once."""

    def __init__(self, security: Security, base: Point) -> None:
        network = self.network = security.after
        self.security, self.base, self.responses = security, base, security.responses
        self.grid = DcGrid(network, base) if base.is_active_only else AcGrid(network)
        self.bus_count, self.regulators = len(network.buses), Regulators(security, base)
        #: The entries of the state that hold the regulators' steps.
        self.step_entries = 2 * self.bus_count + self.regulators.responses
        self.start = np.r_[base.va, base.vm, np.zeros(len(self.responses))]
        shares, units = self.responses.shares, np.arange(len(network.units))
        self._shares = sparse_matrix(
            shares.weight, shares.unit, shares.response, len(units), len(self.responses)
        )
        self._at_bus = sparse_matrix(1.0, network.units.bus, units, self.bus_count, len(units))
        self._end_bus = network.branches.end_bus
        self._lapsing_rules = security.lapsing(self.responses.rules)
        self._held_rules = self.responses.rules.value(base.values)[:, None]

    def losses(self, numbers: Array, moves: Mapping[int, Array]) -> Losses:
        """What some outages take away. A few of them may have corrective moves."""
        security = self.security
        buses, _, units = security.live(numbers)
        in_service = np.ones((len(self.network.branches), len(numbers)))
        scheduled = np.tile(self.base.injection[:, None], len(numbers))
        for column, number in enumerate(numbers.tolist()):
            outage = security.outages[number]
            in_service[outage.branches, column] = outage.left
            if number in moves:
                scheduled[security.moves.row, column] += moves[number] * security.move_directions
        acts = (abs(self._shares).T @ units > 0) & ~self._lapsing_rules[:, numbers].toarray()
        if self.regulators:
            are_working = self.regulators.are_working(buses, in_service)
            acts[self.regulators.responses] = are_working & self.regulators.hold_at_first[:, None]
        applies = np.concatenate([buses, buses, acts]) & self.is_modelled[:, None]
        return Losses(in_service, units, applies, scheduled)

    def no_losses(self) -> Losses:
        """The base case, stated as an outage that takes nothing away."""
        in_service = np.ones((len(self.network.branches), 1))
        units = np.ones((len(self.network.units), 1), bool)
        applies = self.is_modelled.copy()
        applies[self.step_entries] = self.regulators.hold_at_first
        return Losses(in_service, units, applies[:, None], self.base.injection[:, None])

    @cached_property
    def is_modelled(self) -> Array:
        """The DC model has no equation for Q, and no response that gives only Q."""
        has_q = not self.base.is_active_only
        gives_p = abs(self._shares.real).T @ np.ones(self._shares.shape[0]) > 0
        return np.r_[np.ones(self.bus_count, bool), np.full(self.bus_count, has_q), gives_p | has_q]

    def parts(self, state: Array) -> list[Array]:
        """The angles, the magnitudes and the responses."""
        return np.split(state, [self.bus_count, 2 * self.bus_count])

    def residual(self, state: Array, losses: Losses) -> Array:
        """The error of each equation in each case."""
        va, vm, size = self.parts(state)
        potential, power = self.grid.potential(va, vm), self._power(size, losses)
        surplus = self.grid.drawn(potential) - self._injected(power, vm)
        branch, column, lost = losses.failed
        self._add_flows(surplus, branch, column, potential, -lost)
        if self.regulators:
            self._add_regulated(surplus, state, potential, losses)
        residual = np.concatenate([surplus.real, surplus.imag, self._off_rules(state, losses)])
        residual *= losses.applies
        return residual

    def _add_flows(
        self,
        surplus: Array,
        branch: Array,
        column: Array,
        potential: Array,
        weight: Array,
        ratios: Array | None = None,
    ) -> None:
        """Add a multiple of some branches' flows, each in one case, to the buses at their ends."""
        ends = np.array([2 * branch, 2 * branch + 1])
        buses = self._end_bus[ends]
        inner = potential[buses, column] / (1 if ratios is None else ratios[ends, column])
        for bus, flow in zip(buses, self.grid.flows(branch, *inner), strict=True):
            np.add.at(surplus, (bus, column), weight * flow)

    def _add_regulated(
        self, surplus: Array, state: Array, potential: Array, losses: Losses
    ) -> None:
        """What the taps and shunts change by being away from the network's own positions."""
        steps, cases = state[self.step_entries], np.arange(state.shape[1])
        surplus += self.regulators.shunts(steps).conj() * np.abs(potential) ** 2
        tapped = self.regulators.tapped_ends // 2
        branch, column = tapped.repeat(len(cases)), np.tile(cases, len(tapped))
        left = losses.in_service[branch, column]
        self._add_flows(surplus, branch, column, potential, -left)
        self._add_flows(surplus, branch, column, potential, left, self.regulators.ratios(steps))

    def _power(self, size: Array, losses: Losses) -> Array:
        return (losses.scheduled + self._shares @ size) * losses.live_units

    def _injected(self, power: Array, vm: Array) -> Array:
        """What the units, loads and shunts put into each bus."""
        network = self.network
        injected = self._at_bus @ power - network.demand[:, None]
        shunted = np.flatnonzero(network.buses.shunt)
        injected[shunted] -= network.buses.shunt[shunted, None].conj() * vm[shunted] ** 2
        if network.buses.voltage_dependent.any():
            injected += by_parts(self._dependent(power), self._voltage_effect(vm))
        return injected

    def _dependent(self, power: Array) -> Array:
        """The injection at each bus that varies with its voltage, at 1 pu."""
        following = power * self.network.units.follows_voltage[:, None]
        return self._at_bus @ following - self.network.demand[:, None]

    def _voltage_effect(self, vm: Array) -> Array:
        buses = self.network.buses
        by_current = buses.current_share[:, None] * (vm - 1)
        return by_current + buses.impedance_share[:, None] * (vm**2 - 1)

    def _off_rules(self, state: Array, losses: Losses) -> Array:
        rules, aims = self.responses.rules, self.responses.aims
        reads_flows = any(
            kind in (Quantity.FLOW_P, Quantity.FLOW_Q) for kind, _ in rules.by_quantity
        )
        readings = self.readings(state, losses, reads_flows)
        off = readings.value(rules) - self._held_rules
        angle_bus, leaders = aims.angle_bus[aims.angle_bus >= 0], self.regulators.leaders
        off[aims.angle_bus >= 0] = state[angle_bus] - self.start[angle_bus, None]
        off[self.regulators.responses] = readings.vm[leaders.bus] - leaders.vm_low[:, None]
        if len(laws := self.network.laws):
            output, factor, inputs = map(readings.value, laws.expressions)
            off[aims.law >= 0] = (output - factor * laws.on_curves(inputs))[aims.law[aims.law >= 0]]
        return off

    def readings(self, state: Array, losses: Losses, with_flows: bool = True) -> Readings:
        """What can be measured in some states."""
        network, (va, vm, size) = self.network, self.parts(state)
        branches, power = network.branches, self._power(size, losses)
        if not with_flows:
            return Readings(network, vm, power, vm[:0], vm[:0])
        potential, each = self.grid.potential(va, vm), np.arange(len(branches))[:, None]
        inner = potential[self._end_bus]
        if self.regulators:
            inner /= self.regulators.ratios(state[self.step_entries])
        ends = self.grid.flows(each, inner[::2], inner[1::2])
        flow = np.stack(ends, axis=1).reshape(2 * len(branches), -1)
        turned = va - self.base.va[:, None]
        angle = (
            self.base.values[Quantity.ANGLE][:, None] + turned[branches.fr] - turned[branches.to]
        )
        return Readings(network, vm, power, flow, angle)


def by_parts(power: Array, factor: Array) -> Array:
    """P times the real part of a factor, and Q times its imaginary part."""
    return power.real * factor.real + 1j * power.imag * factor.imag


def sparse_matrix(
    values: Array | float, rows: Array, columns: Array, *shape: int
) -> sparse.csr_matrix:
    """A matrix with some entries, of which repeated ones add up."""
    return sparse.csr_matrix((np.broadcast_to(values, len(rows)), (rows, columns)), shape=shape)
