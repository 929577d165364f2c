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
from pp_cdf._core.flows.regulators import Regulators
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
        self.bus_count, self.regulators = len(network.buses), Regulators(security, base)
        #: The entries of the state that hold the regulators' steps.
        self.step_entries = 2 * self.bus_count + self.regulators.responses
        self.start = np.r_[base.va, base.vm, np.zeros(len(self.responses))]
        #: Where each quantity starts in the vector. The bus angles come last.
        self.first = np.cumsum([0, *row_counts(network)])
        self.quantity_count = self.first[-1] + self.bus_count
        shares, units = self.responses.shares, np.arange(len(network.units))
        self._shares = _matrix(
            shares.weight, shares.unit, shares.response, len(units), len(self.responses)
        )
        self._at_bus = _matrix(1.0, network.units.bus, units, self.bus_count, len(units))
        self._end_bus = network.branches.end_bus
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
        if self.regulators:
            are_working = self.regulators.are_working(buses, in_service)
            acts[self.regulators.responses] = are_working & self.regulators.hold_at_first[:, None]
        applies = np.concatenate([buses, buses, acts]) & self.is_modelled[:, None]
        return Losses(in_service, units, applies, scheduled)

    def no_losses(self) -> Losses:
        """Those of the base case."""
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

    def matrix_of(self, expressions: Expressions) -> sparse.csr_matrix:
        """Some expressions as rows over the vector of quantities."""
        terms = expressions.terms
        places = self.first[terms.quantity] + terms.row
        shape = (len(expressions), self.quantity_count)
        return _matrix(terms.coefficient, terms.expression, places, *shape)

    def by_quantities(self, state: Array, losses: Losses) -> sparse.csr_matrix:
        """The slopes of the equations of one case by the quantities, as if nothing were lost."""
        slopes = self._linear_part
        if self.network.buses.voltage_dependent.any():
            slopes = slopes + self.matrix_of(self._voltage_dependence(state, losses))
        if len(self.network.laws):
            slopes = slopes + self.matrix_of(self._tangents_of_laws(state, losses))
        if self.regulators:
            slopes = slopes + self.matrix_of(self._switched_shunts(state))
        return slopes

    def _tangents_of_laws(self, state: Array, losses: Losses) -> Expressions:
        """What they add to the slopes of all equations."""
        laws, readings = self.network.laws, self.readings(state[:, None], losses, False)
        factor, inputs = (readings.value(part)[:, 0] for part in (laws.factor, laws.input))
        tangents = (
            laws.output
            + laws.factor.scaled(-laws.on_curves(inputs))
            + laws.input.scaled(-factor * laws.on_curves(inputs, derivative=1))
        )
        responses = np.flatnonzero(self.responses.aims.law >= 0)
        tangents = tangents.take(self.responses.aims.law[responses])
        return tangents.sum_by(2 * self.bus_count + responses, len(state))

    def _switched_shunts(self, state: Array) -> Expressions:
        """What they add to the slopes of all equations."""
        drawn = self.regulators.shunts(state[self.step_entries, None])[:, 0].conj()
        each = np.arange(self.bus_count)
        by_w = Expressions.of(Quantity.W, np.tile(each, 2), np.r_[drawn.real, drawn.imag])
        return by_w.sum_by(np.arange(len(by_w)), len(state))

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
        holding = np.flatnonzero(self.responses.aims.angle_bus >= 0)
        angle = self.first[-1] + self.responses.aims.angle_bus[holding]
        vm = self.first[Quantity.VM] + self.regulators.leaders.bus
        rows = np.r_[2 * count + holding, self.step_entries]
        return matrix + _matrix(1.0, rows, np.r_[angle, vm], *matrix.shape)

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
        vm, slopes = self.parts(state)[1], self.flow_slopes(state)
        order, matrix, constant = self._pattern
        values = np.concatenate([2 * vm, slopes.real.ravel(), slopes.imag.ravel(), constant])
        matrix = sparse.csr_matrix((values[order], matrix.indices, matrix.indptr), matrix.shape)
        return matrix + self._by_tap_steps(state, slopes) if self.regulators else matrix

    def flow_slopes(self, state: Array) -> Array:
        """Of each branch's flows by its `local_entries`, in one state: (branches, 2 ends, 4)."""
        va, vm, _ = self.parts(state)
        if not self.regulators:
            return self.grid.slopes(va[self._end_bus], vm[self._end_bus])
        ratios = self.regulators.ratios(state[self.step_entries, None])[:, 0]
        slopes = self.grid.slopes(va[self._end_bus], vm[self._end_bus] / ratios)
        slopes[:, :, 2:] /= ratios.reshape(-1, 1, 2)
        return slopes

    def _by_tap_steps(self, state: Array, slopes: Array) -> sparse.csr_matrix:
        """A higher ratio acts on a branch's flows as a lower voltage at the tapped end would."""
        regulators, vm = self.regulators, self.parts(state)[1]
        end, gain = regulators.tapped_ends, regulators.controls.gain.real[regulators.taps]
        ratio = regulators.ratios(state[self.step_entries, None])[end, 0]
        by_step = (
            slopes[end // 2, :, 2 + end % 2] * (-vm[self._end_bus[end]] * gain / ratio)[:, None]
        )
        ends = (2 * (end // 2)[:, None] + np.arange(2)).ravel()
        rows = np.r_[self.first[Quantity.FLOW_P] + ends, self.first[Quantity.FLOW_Q] + ends]
        columns = np.tile(self.step_entries[regulators.group[regulators.taps]].repeat(2), 2)
        values = np.r_[by_step.real.ravel(), by_step.imag.ravel()]
        return _matrix(values, rows, columns, self.quantity_count, len(state))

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
