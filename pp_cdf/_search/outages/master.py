"""The problem of one round: the base cases, with a row for each watched limit after an outage."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.flows.slopes import set_points
from pp_cdf._core.network.contingencies import Contingencies, move_limits
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.outages.rows import Linearised, Watched, decisions_of

#: A change of a held voltage by this much, in pu, counts like one of a power by a typical flow.
_TYPICAL_VOLTAGE_CHANGE = 0.01


@dataclass(frozen=True, eq=False)
class Master:
    """The problem. Its limits are those of the base cases, the rows, and the reach of the moves."""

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
        """Each limit's excess, in its own unit. After an outage, it is the row's prediction."""
        return excess(self.network, point) / self.factor

    @property
    def size(self) -> Array:
        """Each limit's size, in its own unit."""
        return self.network.limit_size / self.factor

    def moves(self, contingencies: Contingencies, point: Point) -> dict[int, Array]:
        """The corrective moves of each case that has any."""
        return {
            case: point.values[Quantity.MOVE][first:][: len(contingencies[case].security.moves)]
            for case, first in self.first_move.items()
        }


def master_problem(
    contingencies: Contingencies,
    point: Point,
    moves: Mapping[int, Array],
    watched: Watched,
    linearised: Linearised,
) -> Master:
    """The rows are exact at the point and its moves. All limits are hard."""
    base, first_move = contingencies.network, linearised.first_move
    present_moves = _joined_moves(contingencies, first_move, moves)
    values = point.values | {Quantity.MOVE: present_moves}
    limits = contingencies.labelled(watched.case, watched.limit)
    present = limits.bound + limits.side * linearised.excess
    # A limit on an expression has the size of a typical flow, so each row is scaled to that.
    factor = base.power_scale / contingencies.limit_size[watched.limit]
    rows = (linearised.rows + (present - linearised.rows.value(values))).scaled(factor)
    row_limits = _on_expressions(limits, len(base.expressions), factor)
    reach = _reach_of_moves(contingencies, first_move, len(base.expressions) + len(rows))
    all_moves = Expressions.of(Quantity.MOVE, np.arange(len(present_moves)))
    network = base.in_same_scales(
        expressions=Expressions.join([base.expressions, rows, all_moves]),
        limits=Limits.join([base.limits, row_limits, *reach]),
        move_count=len(all_moves),
        objective_unit=objective_scale(base),
    )
    start = replace(point, values=values, shadow=np.zeros(len(network.limits)))
    places = slice(len(base.limits), len(base.limits) + len(limits))
    factors = np.ones(len(network.limits))
    factors[places] = factor
    return Master(
        network=network,
        unscaled=Limits.join([base.limits, limits, *reach]),
        start=start,
        watched=watched,
        first_move=first_move,
        rows=places,
        factor=factors,
        correction=linearised.correction,
        departure=_departures(contingencies, network, start),
    )


def _joined_moves(
    contingencies: Contingencies, cases: Iterable[int], moves: Mapping[int, Array]
) -> Array:
    """The moves of some cases in one array, with zeros for a case that has made none yet."""
    of_cases = [
        moves.get(case, np.zeros(len(contingencies[case].security.moves))) for case in cases
    ]
    return np.concatenate([np.zeros(0), *of_cases])


def _on_expressions(limits: Limits, first_expression: int, factor: Array) -> Limits:
    """The same limits, each on a scaled expression."""
    return replace(
        limits,
        quantity=np.full(len(limits), Quantity.EXPRESSION),
        row=first_expression + np.arange(len(limits)),
        bound=limits.bound * factor,
        scale=limits.scale / factor,
    )


def _reach_of_moves(
    contingencies: Contingencies, first_move: Mapping[int, int], first_expression: int
) -> list[Limits]:
    cases = [(contingencies[number], first) for number, first in first_move.items()]
    return [
        move_limits(case.security.moves, first_expression + first, case.label)
        for case, first in cases
    ]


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
