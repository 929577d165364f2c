"""Limits after outages as linear rows in the quantities of the base case."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.flows.equations import FlowEquations
from pp_cdf._core.flows.slopes import Slopes, set_points
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array
from pp_cdf._search.outages.screening import Dispatch, Excesses, StepAtDispatch
from pp_cdf._search.run import Run

#: A row keeps no term that is smaller, in its limit's size per typical value of the quantity.
_NEGLIGIBLE = 1e-9
#: The local solver's work grows with the rows times the square of their length. Above this, rows
#: are stated by distribution factors.
_MOST_PRODUCTS = 300_000


@dataclass(frozen=True, eq=False)
class Watched(Table):
    """Limits in cases, in rising order of both, with their shadow prices in the last solve."""

    case: Array = column(int)
    limit: Array = column(int)
    shadow: Array = column(float, 0.0)


@dataclass(frozen=True, eq=False)
class CaseSlopes:
    """The slopes of one case's watched limits."""

    case: int
    step: int
    rows: slice  # among all that are watched
    excess: Array
    slopes: Slopes


def slopes_by_case(
    contingencies: Contingencies, dispatch: Dispatch, watched: Watched
) -> Iterator[CaseSlopes]:
    """For each case that has watched limits."""
    for step in np.unique(contingencies.step_of(watched.case)).tolist():
        at_dispatch = StepAtDispatch.of(contingencies, dispatch, step)
        equations = FlowEquations(at_dispatch.security, at_dispatch.base)
        first_case = contingencies.first_case[step]
        cases = np.unique(watched.case[contingencies.step_of(watched.case) == step])
        for flows in at_dispatch.flows(cases - first_case):
            for place, case in enumerate((first_case + flows.numbers).tolist()):
                rows = slice(*np.searchsorted(watched.case, [case, case + 1]))
                limits, readings = contingencies.limits[watched.limit[rows]], flows.readings[place]
                slopes = Slopes(equations, flows, place, readings.tangents(limits))
                yield CaseSlopes(case, step, rows, readings.excess(limits)[:, 0], slopes)


@dataclass(frozen=True, eq=False)
class Linearised:
    """The watched limits at one dispatch. The expressions lack their constants."""

    excess: Array
    rows: Expressions
    #: What rows by distribution factors lack in their slopes, weighted by their shadow prices. With
    #: this in the objective, the rounds still end at an optimum of the true problem.
    correction: Expressions


def linearise(
    contingencies: Contingencies,
    dispatch: Dispatch,
    watched: Watched,
    first_move: Mapping[int, int],
    decisions: list[Array],
    run: Run,
) -> Linearised:
    """`decisions` masks the set points of each step that can change."""
    longest = max(np.count_nonzero(mask) for mask in decisions)
    is_dense = run.model == "ac" and len(watched) * longest**2 <= _MOST_PRODUCTS
    of_steps = [set_points(security) for security in contingencies.steps]
    pulls = [np.zeros(len(points)) for points in of_steps]
    weight = watched.shadow * contingencies.limits.side[watched.limit]
    excess, rows, moves = np.zeros(len(watched)), [], []
    for found in slopes_by_case(contingencies, dispatch, watched):
        run.clock.check()
        slopes, step = found.slopes, found.step
        excess[found.rows] = found.excess
        if is_dense:
            in_step = combined(slopes.by_set_points * decisions[step], of_steps[step])
        else:
            in_step = slopes.by_distribution_factors()
        rows.append(in_step.shifted(contingencies.first[step]))
        if run.model == "ac" and not is_dense and weight[found.rows].any():
            pulls[step] += weight[found.rows] @ slopes.by_set_points
        moves.append(_by_moves(slopes, first_move.get(found.case)))
    size = contingencies.limit_size[watched.limit]
    in_base = _without_negligible(Expressions.join(rows), size, contingencies.network.power_scale)
    correction = Expressions().total()
    if any(pull.any() for pull in pulls):
        exact = zip(pulls, of_steps, contingencies.first, strict=False)
        parts = [points.scaled(pull).shifted(first) for pull, points, first in exact]
        correction = Expressions.join([*parts, in_base.scaled(-weight)]).total()
    return Linearised(excess, in_base + Expressions.join(moves), correction)


def combined(weights: Array, expressions: Expressions) -> Expressions:
    """A matrix times some expressions."""
    row, place = np.nonzero(weights)
    return expressions.take(place).scaled(weights[row, place]).sum_by(row, len(weights))


def _by_moves(slopes: Slopes, first: int | None) -> Expressions:
    if first is None:
        return Expressions(constant=np.zeros(len(slopes.expressions)))
    by_moves = slopes.by_moves
    return combined(by_moves, Expressions.of(Quantity.MOVE, first + np.arange(by_moves.shape[1])))


def _without_negligible(rows: Expressions, size: Array, power_scale: float) -> Expressions:
    terms = rows.terms
    typical = np.where(np.isin(terms.quantity, (Quantity.VM, Quantity.ANGLE)), 1, power_scale)
    is_kept = np.abs(terms.coefficient) * typical > _NEGLIGIBLE * size[terms.expression]
    return replace(rows, terms=terms[is_kept])


def keys(contingencies: Contingencies, pairs: Watched | Excesses) -> Array:
    """One number for each pair of a case and a limit, in the order of `Watched`."""
    return pairs.case * len(contingencies.limits) + pairs.limit
