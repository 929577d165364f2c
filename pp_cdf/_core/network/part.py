"""The grid behind a transformer as a problem of its own, with prices in place of all the rest."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Objective, Polynomials, Quantity
from pp_cdf._core.network.limits import HARD, LOWER, UPPER, Limits
from pp_cdf._core.network.network import Buses, Network, Units
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.table import interleave, sum_by
from pp_cdf._core.types import Array

_PRICED = (Quantity.P, Quantity.Q, Quantity.W, Quantity.FLOW_P, Quantity.FLOW_Q)


@dataclass(frozen=True, eq=False)
class Part:
    """Its first bus is the transformer's upper one, whose unit stands for the rest of the grid.

    It has the whole network's equations and some of its limits. So whatever bounds its objective,
    bounds `priced` in the whole network too.
    """

    network: Network
    point: Point  # the answer's share
    priced: Expressions  # its objective, in the rows of the whole network


@dataclass(frozen=True, eq=False)
class Ranges:
    """Intervals that are known beyond the limits, each of shape (2, rows)."""

    vm: Array
    p: Array
    q: Array


def marginal_costs(network: Network, point: Point) -> dict[Quantity, Array]:
    """The slopes of the objective's polynomials at a point."""
    costs = {quantity: np.zeros(len(point.values[quantity])) for quantity in _PRICED}
    for objective in network.objectives:
        x, poly = objective.expressions.value(point.values), objective.polynomials
        slope = sum_by(poly.expression, poly.c1 + 2 * poly.c2 * x[poly.expression], len(x))
        for quantity, terms in objective.expressions.by_quantity:
            cost = objective.weight * slope[terms.expression] * terms.coefficient
            if quantity == Quantity.VM:
                quantity, cost = Quantity.W, cost / (2 * point.vm[terms.row])
            if quantity in costs:
                costs[quantity] += sum_by(terms.row, cost, len(costs[quantity]))
    return costs


def part_behind(
    network: Network,
    answer: Point,
    buses: Array,
    costs: dict[Quantity, Array],
    price_of_upper_w: float,
    known: Ranges,
) -> Part:
    """The part with some buses, of which the first is the upper one and the only way in."""
    rows = _rows_of(network, buses)
    part, shadow = _cut_out(network, answer, rows, known)
    coefficients = {quantity: costs[quantity][rows[quantity]] for quantity in _PRICED}
    coefficients[Quantity.W][0] = price_of_upper_w
    objective = Objective("part", _total(coefficients), Polynomials.of(expression=[0], c1=1.0))
    return Part(
        replace(part, objectives=(objective,)),
        _share_of(part, answer, rows, shadow),
        _total(coefficients, rows),
    )


def _rows_of(network: Network, buses: Array) -> dict[Quantity, Array]:
    """For each quantity, the rows of the whole network that the part has."""
    is_behind = np.zeros(len(network.buses), bool)
    is_behind[buses[1:]] = True
    branches = np.flatnonzero(is_behind[network.branches.fr] | is_behind[network.branches.to])
    units = np.flatnonzero(is_behind[network.units.bus])
    at_ends = (Quantity.FLOW_P, Quantity.FLOW_Q, Quantity.CURRENT, Quantity.APPARENT)
    return {
        **dict.fromkeys((Quantity.VM, Quantity.W), buses),
        **dict.fromkeys((Quantity.P, Quantity.Q, Quantity.RATING), units),
        **dict.fromkeys(at_ends, interleave(2 * branches, 2 * branches + 1)),
        Quantity.ANGLE: branches,
    }


def _cut_out(
    network: Network, point: Point, rows: dict[Quantity, Array], known: Ranges
) -> tuple[Network, Array]:
    """The part without an objective, and the shadow prices of its limits."""
    buses = rows[Quantity.VM]
    number = np.full(len(network.buses), -1)
    number[buses] = np.arange(len(buses))
    branches, units = network.branches[rows[Quantity.ANGLE]], network.units[rows[Quantity.P]]
    loads = network.loads[number[network.loads.bus] > 0]
    limits, shadow = _limits_of(network.limits, point.shadow, rows)
    added = [
        _limits_from(known.vm[:, buses[:1]], Quantity.VM),
        _limits_from(known.p[:, rows[Quantity.P]], Quantity.P),
        _limits_from(known.q[:, rows[Quantity.Q]], Quantity.Q),
    ]
    part = Network(
        buses=Buses.join([Buses.of(shunt=0, angle=0.0, is_slack=True), network.buses[buses[1:]]]),
        branches=replace(branches, fr=number[branches.fr], to=number[branches.to]),
        units=Units.join([replace(units, bus=number[units.bus]), Units.of(bus=0)]),
        loads=replace(loads, bus=number[loads.bus]),
        limits=Limits.join([limits, *added]),
    )
    return part, np.r_[shadow, np.zeros(sum(map(len, added)))]


def _limits_of(limits: Limits, shadow: Array, rows: dict[Quantity, Array]) -> tuple[Limits, Array]:
    row = np.full(len(limits), -1)
    for quantity, kept in rows.items():
        chosen = np.flatnonzero((limits.quantity == quantity) & (limits.price == HARD))
        number = np.full(max(limits.row[chosen].max(initial=0), kept.max(initial=0)) + 1, -1)
        number[kept] = np.arange(len(kept))
        row[chosen] = number[limits.row[chosen]]
    return replace(limits[row >= 0], row=row[row >= 0]), shadow[row >= 0]


def _limits_from(intervals: Array, quantity: Quantity) -> Limits:
    end, row = np.nonzero(np.isfinite(intervals))
    side = np.where(end, UPPER, LOWER)
    return Limits.of(row=row, quantity=quantity, side=side, bound=intervals[end, row])


def _share_of(part: Network, point: Point, rows: dict[Quantity, Array], shadow: Array) -> Point:
    buses, ends = rows[Quantity.VM], rows[Quantity.FLOW_P]
    values = {kind: point.values[kind][rows[kind]] for kind in point.values if kind in rows}
    fed = point.flow[ends][part.branches.end_bus == 0].sum()
    values[Quantity.P] = np.append(values[Quantity.P], fed.real)
    values[Quantity.Q] = np.append(values[Quantity.Q], fed.imag)
    values |= dict.fromkeys(
        (Quantity.SHORTFALL, Quantity.ENERGY, Quantity.MOVE, Quantity.SETTING), np.zeros(0)
    )
    angle = point.va[buses] - point.va[buses[0]]
    return Point(
        point.vm[buses], angle, values, point.price[buses], shadow, point.current_squared[ends]
    )


def _total(
    coefficients: dict[Quantity, Array], rows: dict[Quantity, Array] | None = None
) -> Expressions:
    """One expression with these coefficients, in the part's rows or in the given ones."""
    terms = []
    for quantity, coefficient in coefficients.items():
        used = np.flatnonzero(coefficient)
        row = used if rows is None else rows[quantity][used]
        terms.append(Expressions.of(quantity, row, coefficient[used]))
    return Expressions.join(terms).total()
