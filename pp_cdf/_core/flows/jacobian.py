"""The Jacobian of the power flow equations after outages.

It is a product of two matrices: the slopes of the equations by the network's quantities, such as
branch flows, and the slopes of those quantities by the state. An outage only takes quantities out
of the first.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_cdf._core.flows.equations import FlowEquations, Losses, by_parts, sparse_matrix
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.stack import row_counts
from pp_cdf._core.network.table import interleave
from pp_cdf._core.types import Array

#: A diagonal entry is the pivot unless it is below this share of its column's largest.
_PIVOT_SHARE = 0.01


class EquationsWithSlopes(FlowEquations):
    """The quantities are numbered through in one vector, with the bus angles last."""

    @cached_property
    def first(self) -> Array:
        """Where each quantity starts in that vector."""
        return np.cumsum([0, *row_counts(self.network)])

    @property
    def quantity_count(self) -> int:
        """The length of that vector."""
        return int(self.first[-1] + self.bus_count)

    def matrix_of(self, expressions: Expressions) -> sparse.csr_matrix:
        """Some expressions as rows over the vector of quantities."""
        terms = expressions.terms
        places = self.first[terms.quantity] + terms.row
        shape = (len(expressions), self.quantity_count)
        return sparse_matrix(terms.coefficient, terms.expression, places, *shape)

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
        """What the devices' laws add to the slopes of the equations."""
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
        """What the steps of regulated shunts add to the slopes of the equations."""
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
        return matrix + sparse_matrix(1.0, rows, np.r_[angle, vm], *matrix.shape)

    def _voltage_dependence(self, state: Array, losses: Losses) -> Expressions:
        """What voltage-dependent loads add to the slopes of the equations."""
        network, (_, vm, size) = self.network, self.parts(state)
        buses, following = np.arange(self.bus_count), np.flatnonzero(network.units.follows_voltage)
        steepness = network.buses.current_share + 2 * network.buses.impedance_share * vm
        dependent = self._dependent(self._power(size[:, None], losses))[:, 0]
        by_vm, at = -by_parts(dependent, steepness), network.units.bus[following]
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
        return sparse_matrix(values, rows, columns, self.quantity_count, len(state))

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
