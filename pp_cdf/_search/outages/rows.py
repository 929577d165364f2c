"""Limits after outages as linear rows in the quantities of the base case."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.flows.factors import by_distribution_factors
from pp_cdf._core.flows.slopes import Slopes, set_points
from pp_cdf._core.flows.solver import Flows, OutageFlows
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Expressions, Quantity, Terms
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.types import Array
from pp_cdf._search.outages.screening import Dispatch, Excesses, StepAtDispatch
from pp_cdf._search.run import Run

#: A row keeps no term that is smaller, in its limit's size per typical value of the quantity.
_NEGLIGIBLE = 1e-9
#: The local solver's work grows with the rows times the square of their length. Above this, rows
#: are stated by distribution factors.
_MOST_PRODUCTS = 300_000
#: Exact slopes take a factorisation for each case, so only the dearest cases get a correction.
_MOST_CORRECTED = 40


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
    rows: Array  # among all that are watched
    slopes: Slopes


@dataclass(frozen=True, eq=False)
class _Batch:
    """The watched limits of some cases of one time step."""

    step: int
    solver: OutageFlows
    flows: Flows
    cases: Array  # per column of the flows
    rows: Array  # among all that are watched
    column: Array  # per row
    excess: Array
    tangents: Expressions

    def slopes(self, is_wanted: Array) -> Iterator[CaseSlopes]:
        """The exact ones, for the columns that a mask chooses."""
        for place in np.flatnonzero(is_wanted).tolist():
            is_of_case = self.column == place
            tangents = self.tangents.among(is_of_case)
            slopes = Slopes(self.solver.equations, self.flows, place, tangents)
            yield CaseSlopes(int(self.cases[place]), self.step, self.rows[is_of_case], slopes)


def _batches(
    contingencies: Contingencies, dispatch: Dispatch, watched: Watched
) -> Iterator[_Batch]:
    for step in np.unique(contingencies.step_of(watched.case)).tolist():
        at_dispatch = StepAtDispatch.of(contingencies, dispatch, step)
        first_case = contingencies.first_case[step]
        in_step = np.unique(watched.case[contingencies.step_of(watched.case) == step])
        for flows in at_dispatch.flows(in_step - first_case):
            cases = first_case + flows.numbers
            rows = np.arange(*np.searchsorted(watched.case, [cases[0], cases[-1] + 1]))
            column, limits = np.searchsorted(cases, watched.case[rows]), watched.limit[rows]
            distinct, place = np.unique(limits, return_inverse=True)
            excess = flows.readings.excess(contingencies.limits[distinct])[place, column]
            tangents = flows.readings.tangents(contingencies.limits[limits], column)
            yield _Batch(step, at_dispatch.solver, flows, cases, rows, column, excess, tangents)


def slopes_by_case(
    contingencies: Contingencies, dispatch: Dispatch, watched: Watched
) -> Iterator[CaseSlopes]:
    """For each case that has watched limits."""
    for batch in _batches(contingencies, dispatch, watched):
        yield from batch.slopes(np.ones(len(batch.cases), bool))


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
    is_corrected = _dearest(contingencies, watched) & (run.model == "ac" and not is_dense)
    needs_slopes = is_corrected | is_dense
    needs_slopes[list(first_move)] = True
    of_steps = [set_points(security) for security in contingencies.steps]
    weight = watched.shadow * contingencies.limits.side[watched.limit] * is_corrected[watched.case]
    excess, rows, pulls, moves = np.zeros(len(watched)), [], [], []
    for batch in _batches(contingencies, dispatch, watched):
        run.clock.check()
        excess[batch.rows], step = batch.excess, batch.step
        in_step, pull = [], np.zeros(len(of_steps[step]))
        if not is_dense:
            in_step = [
                by_distribution_factors(batch.solver, batch.flows, batch.tangents, batch.column)
            ]
        for case in batch.slopes(needs_slopes[batch.cases]):
            pull += weight[case.rows] @ case.slopes.by_set_points
            if is_dense:
                in_step.append(
                    combined(case.slopes.by_set_points * decisions[step], of_steps[step])
                )
            if case.case in first_move:
                by_moves = _by_moves(case.slopes, first_move[case.case])
                moves.append(replace(by_moves, expression=case.rows[by_moves.expression]))
        rows.append(Expressions.join(in_step).shifted(contingencies.first[step]))
        pulls.append(of_steps[step].scaled(pull).shifted(contingencies.first[step]))
    size = contingencies.limit_size[watched.limit]
    in_base = _without_negligible(Expressions.join(rows), size, contingencies.network.power_scale)
    lacking = Expressions.join([*pulls, in_base.scaled(-weight)] if weight.any() else [])
    in_moves = Expressions(Terms.join(moves), np.zeros(len(watched)))
    return Linearised(excess, in_base + in_moves, lacking.total())


def _dearest(contingencies: Contingencies, watched: Watched) -> Array:
    """A mask of the cases whose limits are worth most."""
    size = contingencies.limit_size[watched.limit]
    worth = np.bincount(watched.case, watched.shadow * size, len(contingencies))
    is_chosen = worth > 0
    is_chosen[np.argsort(-worth, kind="stable")[_MOST_CORRECTED:]] = False
    return is_chosen


def combined(weights: Array, expressions: Expressions) -> Expressions:
    """A matrix times some expressions."""
    row, place = np.nonzero(weights)
    return expressions.take(place).scaled(weights[row, place]).sum_by(row, len(weights))


def _by_moves(slopes: Slopes, first: int) -> Terms:
    by_moves = slopes.by_moves
    moves = Expressions.of(Quantity.MOVE, first + np.arange(by_moves.shape[1]))
    return combined(by_moves, moves).terms


def _without_negligible(rows: Expressions, size: Array, power_scale: float) -> Expressions:
    terms = rows.terms
    typical = np.where(np.isin(terms.quantity, (Quantity.VM, Quantity.ANGLE)), 1, power_scale)
    is_kept = np.abs(terms.coefficient) * typical > _NEGLIGIBLE * size[terms.expression]
    return replace(rows, terms=terms[is_kept])


def keys(contingencies: Contingencies, pairs: Watched | Excesses) -> Array:
    """One number for each pair of a case and a limit, in the order of `Watched`."""
    return pairs.case * len(contingencies.limits) + pairs.limit


def cell_keys(contingencies: Contingencies, pairs: Watched | Excesses) -> Array:
    """One number for each pair of a case and a user's cell, which both ends of a branch share."""
    return pairs.case * len(contingencies.limits) + contingencies.cell[pairs.limit]
