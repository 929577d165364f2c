"""The power flow equations after outages, at the set points of a base case.

A state has the bus angles, the magnitudes, and the size of each response. The equations are the
balances of P and of Q, and the responses' rules. Where an equation does not apply, as at a bus that
is cut off, the entry of the state in the same place stays as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_cdf._core.flows.grids import AcGrid, DcGrid
from pp_cdf._core.flows.readings import Readings
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security
from pp_cdf._core.network.stack import row_counts
from pp_cdf._core.network.table import interleave
from pp_cdf._core.types import Array

#: A diagonal entry is the pivot unless it is below this share of its column's largest.
_PIVOT_SHARE = 0.01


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
    """Their derivatives go by way of the quantities, which are numbered through in one vector."""

    def __init__(self, security: Security, base: Point) -> None:
        network = self.network = security.after
        self.security, self.base, self.responses = security, base, security.responses
        self.grid = DcGrid(network, base) if base.is_active_only else AcGrid(network)
        self.bus_count = len(network.buses)
        self.start = np.r_[base.va, base.vm, np.zeros(len(self.responses))]
        #: Where each quantity starts in the vector. The bus angles come last.
        self.first = np.cumsum([0, *row_counts(network)])
        self.quantity_count = self.first[-1] + self.bus_count
        shares, units = self.responses.shares, np.arange(len(network.units))
        self._shares = _matrix(
            shares.weight, shares.unit, shares.response, len(units), len(self.responses)
        )
        self._at_bus = _matrix(1.0, network.units.bus, units, self.bus_count, len(units))
        self._lapsing_rules = security.lapsing(self.responses.rules)
        self._held_rules = self.responses.rules.value(base.values)[:, None]

    def losses(self, numbers: Array, moves: Mapping[int, Array]) -> Losses:
        """Those of some outages, of which a few may have corrective moves."""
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
        applies = np.concatenate([buses, buses, acts]) & self.is_modelled[:, None]
        return Losses(in_service, units, applies, scheduled)

    def no_losses(self) -> Losses:
        """Those of the base case."""
        in_service = np.ones((len(self.network.branches), 1))
        units = np.ones((len(self.network.units), 1), bool)
        return Losses(in_service, units, self.is_modelled[:, None], self.base.injection[:, None])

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
        network, (va, vm, size) = self.network, self.parts(state)
        potential, power = self.grid.potential(va, vm), self._power(size, losses)
        surplus = self.grid.drawn(potential) - self._injected(power, vm)
        branch, column, lost = losses.failed
        ends = (network.branches.fr[branch], network.branches.to[branch])
        flows = self.grid.flows(branch, *(potential[bus, column] for bus in ends))
        for bus, flow in zip(ends, flows, strict=True):
            np.subtract.at(surplus, (bus, column), lost * flow)
        residual = np.concatenate([surplus.real, surplus.imag, self._off_rules(state, losses)])
        residual *= losses.applies
        return residual

    def _power(self, size: Array, losses: Losses) -> Array:
        return (losses.scheduled + self._shares @ size) * losses.live_units

    def _injected(self, power: Array, vm: Array) -> Array:
        """What the units, loads and shunts put into each bus."""
        network = self.network
        injected = self._at_bus @ power - network.demand[:, None]
        shunted = np.flatnonzero(network.buses.shunt)
        injected[shunted] -= network.buses.shunt[shunted, None].conj() * vm[shunted] ** 2
        if network.buses.voltage_dependent.any():
            injected += _by_parts(self._dependent(power), self._voltage_effect(vm))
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
        rules, angle_bus = self.responses.rules, self.responses.angle_bus
        reads_flows = any(
            kind in (Quantity.FLOW_P, Quantity.FLOW_Q) for kind, _ in rules.by_quantity
        )
        off = self.readings(state, losses, reads_flows).value(rules) - self._held_rules
        turned = state[angle_bus] - self.start[angle_bus, None]
        return np.where(angle_bus[:, None] >= 0, turned, off)

    def readings(self, state: Array, losses: Losses, with_flows: bool = True) -> Readings:
        """What can be measured in some states."""
        network, (va, vm, size) = self.network, self.parts(state)
        branches, power = network.branches, self._power(size, losses)
        if not with_flows:
            return Readings(network, vm, power, vm[:0], vm[:0])
        potential, each = self.grid.potential(va, vm), np.arange(len(branches))[:, None]
        ends = self.grid.flows(each, potential[branches.fr], potential[branches.to])
        flow = np.stack(ends, axis=1).reshape(2 * len(branches), -1)
        turned = va - self.base.va[:, None]
        angle = (
            self.base.values[Quantity.ANGLE][:, None] + turned[branches.fr] - turned[branches.to]
        )
        return Readings(network, vm, power, flow, angle)

    def matrix_of(self, expressions: Expressions) -> sparse.csr_matrix:
        """Some expressions as rows over the vector of quantities."""
        terms = expressions.terms
        places = self.first[terms.quantity] + terms.row
        shape = (len(expressions), self.quantity_count)
        return _matrix(terms.coefficient, terms.expression, places, *shape)

    def by_quantities(self, state: Array, losses: Losses) -> sparse.csr_matrix:
        """The slopes of the equations of one case by the quantities, as if nothing were lost."""
        if not self.network.buses.voltage_dependent.any():
            return self._linear_part
        return self._linear_part + self.matrix_of(self._voltage_dependence(state, losses))

    @cached_property
    def _linear_part(self) -> sparse.csr_matrix:
        network, count = self.network, self.bus_count
        buses, units = np.arange(count), np.arange(len(network.units))
        ends, shunt = np.arange(2 * len(network.branches)), network.buses.shunt.conj()
        balances = [
            Expressions.of(flow, ends).sum_by(network.branches.end_bus, count)
            + Expressions.of(power, units, -1.0).sum_by(network.units.bus, count)
            + Expressions.of(Quantity.W, buses, drawn)
            for flow, power, drawn in (
                (Quantity.FLOW_P, Quantity.P, shunt.real),
                (Quantity.FLOW_Q, Quantity.Q, shunt.imag),
            )
        ]
        matrix = self.matrix_of(Expressions.join([*balances, self.responses.rules]))
        holding = np.flatnonzero(self.responses.angle_bus >= 0)
        angle = self.first[-1] + self.responses.angle_bus[holding]
        return matrix + _matrix(1.0, 2 * count + holding, angle, *matrix.shape)

    def _voltage_dependence(self, state: Array, losses: Losses) -> Expressions:
        """What it adds to the slopes of all equations."""
        network, (_, vm, size) = self.network, self.parts(state)
        buses, following = np.arange(self.bus_count), np.flatnonzero(network.units.follows_voltage)
        steepness = network.buses.current_share + 2 * network.buses.impedance_share * vm
        dependent = self._dependent(self._power(size[:, None], losses))[:, 0]
        by_vm, at = -_by_parts(dependent, steepness), network.units.bus[following]
        by_power = -self._voltage_effect(vm[:, None])[at, 0]
        balances = [
            Expressions.of(Quantity.VM, buses, part(by_vm))
            + Expressions.of(power, following, part(by_power)).sum_by(at, len(buses))
            for power, part in ((Quantity.P, np.real), (Quantity.Q, np.imag))
        ]
        return Expressions.join([*balances, Expressions(constant=np.zeros(len(size)))])

    def by_state(self, state: Array) -> sparse.csr_matrix:
        """The slopes of the quantities in one state."""
        va, vm, _ = self.parts(state)
        slopes = self.grid.slopes(va, vm).ravel()
        order, matrix, constant = self._pattern
        values = np.concatenate([2 * vm, slopes.real, slopes.imag, constant])[order]
        return sparse.csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)

    @cached_property
    def _pattern(self) -> tuple[Array, sparse.csr_matrix, Array]:
        """The order of the entries of `by_state`, a matrix with them, and those that never vary."""
        first, count, branches = self.first, self.bus_count, self.network.branches
        buses, each, shares = np.arange(count), np.arange(len(branches)), self.responses.shares
        ends = np.arange(2 * len(branches)).repeat(4)
        at_ends = self.local_entries(each).repeat(2, axis=0).ravel()
        varying = [
            (first[Quantity.W] + buses, count + buses),
            (first[Quantity.FLOW_P] + ends, at_ends),
            (first[Quantity.FLOW_Q] + ends, at_ends),
        ]
        constant = [
            (first[Quantity.VM] + buses, count + buses, np.ones(count)),
            (first[-1] + buses, buses, np.ones(count)),
            (first[Quantity.ANGLE] + each, branches.fr, np.ones(len(each))),
            (first[Quantity.ANGLE] + each, branches.to, -np.ones(len(each))),
            (first[Quantity.P] + shares.unit, 2 * count + shares.response, shares.weight.real),
            (first[Quantity.Q] + shares.unit, 2 * count + shares.response, shares.weight.imag),
        ]
        rows, columns = (
            np.concatenate([part[k] for part in (*varying, *constant)]) for k in (0, 1)
        )
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(self.quantity_count + 1))
        shape = (self.quantity_count, len(self.start))
        matrix = sparse.csr_matrix((np.ones(len(rows)), columns[order], starts), shape)
        return order, matrix, np.concatenate([part[2] for part in constant])

    def local_entries(self, branch: Array) -> Array:
        """The entries of the state that some branches' flows depend on: shape (branches, 4)."""
        fr, to = self.network.branches.fr[branch], self.network.branches.to[branch]
        return np.column_stack([fr, to, self.bus_count + fr, self.bus_count + to])

    def remaining(self, losses: Losses) -> Array:
        """The share of each quantity that still enters the equations, in one case."""
        share, circuits = np.ones(self.quantity_count), losses.in_service[:, 0]
        for quantities, left in (
            ((Quantity.FLOW_P, Quantity.FLOW_Q), interleave(circuits, circuits)),
            ((Quantity.P, Quantity.Q), losses.live_units[:, 0]),
        ):
            for quantity in quantities:
                share[self.first[quantity] : self.first[quantity + 1]] = left
        return share

    def factorised(
        self, state: Array, losses: Losses, by_state: sparse.csr_matrix | None = None
    ) -> Any:
        """The factors of one case's Jacobian. Raises RuntimeError if it is singular."""
        applies, outer = losses.applies[:, 0], self.by_quantities(state, losses)
        kept = applies.repeat(np.diff(outer.indptr)) * self.remaining(losses)[outer.indices]
        outer = sparse.csr_matrix((outer.data * kept, outer.indices, outer.indptr), outer.shape)
        jacobian = outer @ (self.by_state(state) if by_state is None else by_state)
        if not applies.all():
            jacobian += sparse.diags(1.0 * ~applies, format="csr")
        return splu(jacobian.tocsc(), "MMD_AT_PLUS_A", _PIVOT_SHARE, relax=1, panel_size=1)


def _by_parts(power: Array, factor: Array) -> Array:
    """P times the real part of a factor, and Q times its imaginary part."""
    return power.real * factor.real + 1j * power.imag * factor.imag


def _matrix(values: Array | float, rows: Array, columns: Array, *shape: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.broadcast_to(values, len(rows)), (rows, columns)), shape=shape)
