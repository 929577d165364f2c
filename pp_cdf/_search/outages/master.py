"""The problem of one round: the base cases, with a row for each watched limit after an outage."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.flows.slopes import set_points
from pp_cdf._core.network.contingencies import Contingencies, move_limits
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess
from pp_cdf._core.network.security import Security
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.outages.rows import Linearised, Watched

#: A change of a held voltage by this much, in pu, counts like one of a power by a typical flow.
_TYPICAL_VOLTAGE_CHANGE = 0.01


@dataclass(frozen=True, eq=False)
class Master:
    """Its limits are those of the base cases, then the rows, then the reach of the moves."""

    network: Network
    unscaled: Limits  # the same limits in the units of their own quantities
    start: Point
    watched: Watched
    first_move: Mapping[int, int]  # by case
    rows: slice  # among the limits
    factor: Array  # per limit: by which it is scaled
    correction: Expressions  # of the rows' slopes, for the objective
    departure: Expressions  # of each set point and move from the start, in typical changes

    def shadows(self, point: Point) -> Watched:
        """The watched limits with their shadow prices."""
        return replace(self.watched, shadow=(point.shadow * self.factor)[self.rows])

    def excess(self, point: Point) -> Array:
        """That of each limit, in its own unit. For a row it is what the row expects."""
        return excess(self.network, point) / self.factor

    @property
    def size(self) -> Array:
        """That of each limit, in its own unit."""
        return self.network.limit_size / self.factor

    def moves(self, contingencies: Contingencies, point: Point) -> dict[int, Array]:
        """Those of each case that has any."""
        return {
            case: point.values[Quantity.MOVE][first:][: len(contingencies[case].security.moves)]
            for case, first in self.first_move.items()
        }


def first_moves(contingencies: Contingencies, cases: Array) -> dict[int, int]:
    """Where each case's moves start among all."""
    counts = {case: len(contingencies[case].security.moves) for case in cases.tolist()}
    moving = [case for case, count in counts.items() if count]
    return dict(zip(moving, np.cumsum([0, *map(counts.get, moving)]).tolist(), strict=False))


def master_problem(
    contingencies: Contingencies,
    point: Point,
    moves: Mapping[int, Array],
    watched: Watched,
    linearised: Linearised,
    first_move: Mapping[int, int],
) -> Master:
    """The rows are exact at the point and its moves. All limits are hard."""
    base, reaches = (
        contingencies.network,
        [contingencies[case].security.moves for case in first_move],
    )
    moved = [
        moves.get(case, np.zeros(len(reach)))
        for case, reach in zip(first_move, reaches, strict=True)
    ]
    values = point.values | {Quantity.MOVE: np.concatenate([np.zeros(0), *moved])}
    limits = contingencies.labelled(watched.case, watched.limit)
    present = limits.bound + limits.side * linearised.excess
    # A limit on an expression has the size of a typical flow, so each row is scaled to that.
    factor = base.power_scale / contingencies.limit_size[watched.limit]
    rows = (linearised.rows + (present - linearised.rows.value(values))).scaled(factor)
    row_limits = replace(
        limits,
        quantity=np.full(len(limits), Quantity.EXPRESSION),
        row=len(base.expressions) + np.arange(len(limits)),
        bound=limits.bound * factor,
        scale=limits.scale / factor,
    )
    reach = [
        move_limits(limit, len(base.expressions) + len(rows) + first, contingencies[case].label)
        for limit, (case, first) in zip(reaches, first_move.items(), strict=True)
    ]
    all_moves = Expressions.of(Quantity.MOVE, np.arange(len(values[Quantity.MOVE])))
    network = base.in_same_scales(
        expressions=Expressions.join([base.expressions, rows, all_moves]),
        limits=Limits.join([base.limits, row_limits, *reach]),
        move_count=len(all_moves),
        objective_unit=objective_scale(base),
    )
    start = replace(point, values=values, shadow=np.zeros(len(network.limits)))
    places = slice(len(base.limits), len(base.limits) + len(limits))
    unscaled = Limits.join([base.limits, limits, *reach])
    factors = np.ones(len(unscaled))
    factors[places] = factor
    departure = _departures(contingencies, network, start)
    return Master(
        network,
        unscaled,
        start,
        watched,
        first_move,
        places,
        factors,
        linearised.correction,
        departure,
    )


def decisions_of(security: Security) -> Array:
    """Which of a step's set points are free to change, and do not follow from the others."""
    base, rules = security.base, security.responses.rules
    ranges = [base.limits.hard_range(power, len(base.units)) for power in (Quantity.P, Quantity.Q)]
    vm = base.limits.hard_range(Quantity.VM, len(base.buses))
    is_free = np.bincount(rules.terms.expression, minlength=len(rules)) > 0
    held = rules.terms[rules.terms.quantity == Quantity.VM]
    is_free[held.expression] = (vm.lower.value < vm.upper.value)[held.row]
    return np.concatenate([*(own.lower.value < own.upper.value for own in ranges), is_free])


def _departures(contingencies: Contingencies, network: Network, start: Point) -> Expressions:
    """How far each set point and each move is from the start, in typical changes."""
    parts = [Expressions.of(Quantity.MOVE, np.arange(network.move_count))]
    for security, first in zip(contingencies.steps, contingencies.first, strict=False):
        # The set point of a unit that only takes a share of the imbalance is still a decision.
        follows_p = security.responding(Quantity.P) & security.anchors
        follows = np.r_[
            follows_p, security.responding(Quantity.Q), np.zeros(len(security.responses), bool)
        ]
        parts.append(set_points(security).among(decisions_of(security) & ~follows).shifted(first))
    chosen = Expressions.join(parts)
    typical = np.full(len(chosen), network.power_scale)
    typical[chosen.terms.expression[chosen.terms.quantity == Quantity.VM]] = _TYPICAL_VOLTAGE_CHANGE
    return (chosen + -chosen.value(start.values)).scaled(1 / typical)
