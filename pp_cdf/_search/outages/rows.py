"""Limits after outages as linear rows in the quantities of the base case."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.flows.factors import by_distribution_factors
from pp_cdf._core.flows.slopes import Slopes, set_points
from pp_cdf._core.flows.solver import Flows, OutageFlows
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Expressions, Quantity, Terms
from pp_cdf._core.network.security import Security
from pp_cdf._core.network.table import Table, column
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array
from pp_cdf._search.outages.screening import Dispatch, Excesses, StepAtDispatch
from pp_cdf._search.run import Run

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

    def worth(self, contingencies: Contingencies) -> Array:
        """What widening each limit by its size would save."""
        return self.shadow * contingencies.limit_size[self.limit]

    def worth_by_case(self, contingencies: Contingencies) -> Array:
        """The sum of that worth for every case."""
        return np.bincount(self.case, self.worth(contingencies), len(contingencies))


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

    def sparse_rows(self) -> Expressions:
        """The rows by distribution factors."""
        return by_distribution_factors(self.solver, self.flows, self.tangents, self.column)

    def slopes(self, is_wanted: Array) -> Iterator[CaseSlopes]:
        """The exact slopes, for the columns that a mask chooses."""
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
    """The exact slopes of each case that has watched limits."""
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
    first_move: Mapping[int, int]  # by case: where its corrective moves start among all


def linearise(
    contingencies: Contingencies, dispatch: Dispatch, watched: Watched, run: Run
) -> Linearised:
    """Few rows get their exact slopes, which are dense. Many get sparse distribution factors."""
    decisions = [decisions_of(security) for security in contingencies.steps]
    first_move = _first_moves(contingencies, np.unique(watched.case))
    longest = max(np.count_nonzero(mask) for mask in decisions)
    is_dense = run.model == "ac" and len(watched) * longest**2 <= _MOST_PRODUCTS
    is_corrected = _dearest(contingencies, watched) & (run.model == "ac" and not is_dense)
    needs_slopes = is_corrected | is_dense
    needs_slopes[list(first_move)] = True
    set_points_by_step = [set_points(security) for security in contingencies.steps]
    weight = watched.shadow * contingencies.limits.side[watched.limit] * is_corrected[watched.case]

    excess, rows, pulls, moves = np.zeros(len(watched)), [], [], []
    for batch in _batches(contingencies, dispatch, watched):
        run.clock.check()
        excess[batch.rows] = batch.excess
        of_step, first = set_points_by_step[batch.step], contingencies.first[batch.step]
        in_step = [] if is_dense else [batch.sparse_rows()]
        pull = np.zeros(len(of_step))
        for case in batch.slopes(needs_slopes[batch.cases]):
            pull += weight[case.rows] @ case.slopes.by_set_points
            if is_dense:
                in_step.append(
                    _combined(case.slopes.by_set_points * decisions[batch.step], of_step)
                )
            if case.case in first_move:
                moves.append(_by_moves(case, first_move[case.case]))
        rows.append(Expressions.join(in_step).shifted(first))
        pulls.append(of_step.scaled(pull).shifted(first))

    size = contingencies.limit_size[watched.limit]
    in_base = _without_negligible(Expressions.join(rows), size, contingencies.network.power_scale)
    in_moves = Expressions(Terms.join(moves), np.zeros(len(watched)))
    lacking = Expressions.join([*pulls, in_base.scaled(-weight)] if weight.any() else [])
    return Linearised(excess, in_base + in_moves, lacking.total(), first_move)


def decisions_of(security: Security) -> Array:
    """Which of a step's set points are free to change, and do not follow from the others."""
    base, rules = security.base, security.responses.rules
    ranges = [base.limits.hard_range(power, len(base.units)) for power in (Quantity.P, Quantity.Q)]
    vm = base.limits.hard_range(Quantity.VM, len(base.buses))
    is_free = np.bincount(rules.terms.expression, minlength=len(rules)) > 0
    held = rules.terms[rules.terms.quantity == Quantity.VM]
    is_free[held.expression] = (vm.lower.value < vm.upper.value)[held.row]
    return np.concatenate([*(span.lower.value < span.upper.value for span in ranges), is_free])


def _first_moves(contingencies: Contingencies, cases: Array) -> dict[int, int]:
    first_move, total = {}, 0
    for case in cases.tolist():
        if count := len(contingencies[case].security.moves):
            first_move[case] = total
            total += count
    return first_move


def _dearest(contingencies: Contingencies, watched: Watched) -> Array:
    """A mask of the cases whose limits are worth most."""
    worth = watched.worth_by_case(contingencies)
    is_chosen = worth > 0
    is_chosen[np.argsort(-worth, kind="stable")[_MOST_CORRECTED:]] = False
    return is_chosen


def _combined(weights: Array, expressions: Expressions) -> Expressions:
    """A matrix times some expressions."""
    row, place = np.nonzero(weights)
    return expressions.take(place).scaled(weights[row, place]).sum_by(row, len(weights))


def _by_moves(case: CaseSlopes, first: int) -> Terms:
    """The terms of a case's corrective moves, in its rows among all that are watched."""
    slopes = case.slopes.by_moves
    moves = Expressions.of(Quantity.MOVE, first + np.arange(slopes.shape[1]))
    terms = _combined(slopes, moves).terms
    return replace(terms, expression=case.rows[terms.expression])


def _without_negligible(rows: Expressions, size: Array, power_scale: float) -> Expressions:
    terms = rows.terms
    typical = np.where(np.isin(terms.quantity, (Quantity.VM, Quantity.ANGLE)), 1, power_scale)
    is_kept = np.abs(terms.coefficient) * typical > NEGLIGIBLE * size[terms.expression]
    return replace(rows, terms=terms[is_kept])


def keys(contingencies: Contingencies, pairs: Watched | Excesses) -> Array:
    """One number for each pair of a case and a limit, in the order of `Watched`."""
    return pairs.case * len(contingencies.limits) + pairs.limit


def cell_keys(contingencies: Contingencies, pairs: Watched | Excesses) -> Array:
    """One number for each pair of a case and a user's cell, which both ends of a branch share."""
    return pairs.case * len(contingencies.limits) + contingencies.cell[pairs.limit]
