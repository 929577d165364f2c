"""What can be measured in many cases at once. Each array has a column for each case."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.tolerances import ROUNDING
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Readings:
    """The flow of a branch that has lost some circuits is given as if all still carried it."""

    network: Network
    vm: Array
    power: Array  # per unit
    flow: Array  # per branch end
    angle: Array  # per branch

    def of(self, quantity: Quantity, rows: Array) -> Array:
        """The values of some rows of a quantity."""
        match quantity:
            case Quantity.VM:
                return self.vm[rows]
            case Quantity.W:
                return self.vm[rows] ** 2
            case Quantity.P:
                return self.power[rows].real
            case Quantity.Q:
                return self.power[rows].imag
            case Quantity.RATING:
                return np.abs(self.power[rows])
            case Quantity.FLOW_P:
                return self.flow[rows].real
            case Quantity.FLOW_Q:
                return self.flow[rows].imag
            case Quantity.APPARENT:
                return np.abs(self.flow[rows])
            case Quantity.CURRENT:
                vm = self.vm[self.network.branches.end_bus[rows]]
                return np.abs(self.flow[rows]) / vm.clip(min=ROUNDING)
            case Quantity.ANGLE:
                return self.angle[rows]
            case Quantity.SHORTFALL:
                breakpoints = self.network.breakpoints[rows]
                return (breakpoints.at[:, None] - self.power[breakpoints.unit].real).clip(min=0)
        return self.value(self.network.expressions)[rows]

    def value(self, expressions: Expressions) -> Array:
        """The values of some expressions."""
        total = np.tile(expressions.constant[:, None], self.vm.shape[1])
        for quantity, terms in expressions.by_quantity:
            starts = np.arange(len(terms) + 1)
            shape = (len(expressions), len(terms))
            summing = sparse.csc_matrix((terms.coefficient, terms.expression, starts), shape)
            total += summing @ self.of(quantity, terms.row)
        return total

    def excess(self, limits: Limits) -> Array:
        """How far each case is beyond each limit; negative within it."""
        value = np.empty((len(limits), self.vm.shape[1]))
        for quantity in np.flatnonzero(np.bincount(limits.quantity)):
            chosen = limits.quantity == quantity
            value[chosen] = self.of(Quantity(int(quantity)), limits.row[chosen])
        value -= limits.bound[:, None]
        value *= limits.side[:, None]
        return value

    def __getitem__(self, case: int) -> "Readings":
        parts = (self.vm, self.power, self.flow, self.angle)
        return Readings(self.network, *(part[:, [case]] for part in parts))

    def overwrite(self, case: int, point: Point) -> None:
        """Take one case from a point that is known otherwise."""
        self.vm[:, case], self.power[:, case] = point.vm, point.injection
        self.flow[:, case], self.angle[:, case] = point.flow, point.values[Quantity.ANGLE]

    def tangents(self, limits: Limits, case: Array) -> Expressions:
        """How what each limit bounds changes with the summable quantities, in the case given."""
        parts, places = [], []
        for quantity in np.flatnonzero(np.bincount(limits.quantity)):
            places.append(chosen := np.flatnonzero(limits.quantity == quantity))
            parts.append(self._tangents(Quantity(int(quantity)), limits.row[chosen], case[chosen]))
        return Expressions.join(parts).sum_by(np.concatenate(places), len(limits))

    def _tangents(self, quantity: Quantity, rows: Array, case: Array) -> Expressions:
        match quantity:
            case Quantity.RATING:
                return _radial(self.power[rows, case], Quantity.P, Quantity.Q, rows)
            case Quantity.APPARENT:
                return _radial(self.flow[rows, case], Quantity.FLOW_P, Quantity.FLOW_Q, rows)
            case Quantity.CURRENT:
                bus = self.network.branches.end_bus[rows]
                vm = self.vm[bus, case].clip(min=ROUNDING)
                by_power = self._tangents(Quantity.APPARENT, rows, case)
                by_voltage = Expressions.of(Quantity.VM, bus, -np.abs(self.flow[rows, case]) / vm)
                return (by_power + by_voltage).scaled(1 / vm)
            case Quantity.EXPRESSION:
                return self._without_shortfalls(self.network.expressions.take(rows), case)
        return Expressions.of(quantity, rows)

    def _without_shortfalls(self, expressions: Expressions, case: Array) -> Expressions:
        """Below its breakpoint a unit's shortfall falls with its P, and above it stays zero."""
        terms, is_shortfall = expressions.terms, expressions.terms.quantity == Quantity.SHORTFALL
        shortfalls = terms[is_shortfall]
        breakpoints = self.network.breakpoints[shortfalls.row]
        is_below = self.power[breakpoints.unit, case[shortfalls.expression]].real < breakpoints.at
        by_power = Expressions.of(Quantity.P, breakpoints.unit, -shortfalls.coefficient * is_below)
        others = Expressions(terms[~is_shortfall], np.zeros(len(expressions)))
        return others + by_power.sum_by(shortfalls.expression, len(expressions))


def _radial(power: Array, active: Quantity, reactive: Quantity, rows: Array) -> Expressions:
    direction = power / np.abs(power).clip(min=ROUNDING)
    return Expressions.of(active, rows, direction.real) + Expressions.of(
        reactive, rows, direction.imag
    )
