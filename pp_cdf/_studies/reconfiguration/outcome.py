"""From a net and its candidates to the best switching, or to the reason why there is none."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._core.models import LOSSLESS
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.switching import Switching
from pp_cdf._core.result import operations_table
from pp_cdf._core.warnings import warn
from pp_cdf._formulations.approximations import as_approximated, ignored_shift_notes
from pp_cdf._pandapower.read.costs import check_costs
from pp_cdf._pandapower.read.problem import Problem, read_problem
from pp_cdf._pandapower.read.switches import (
    Candidates,
    Change,
    all_closed,
    changed,
    read_switching,
    state_column,
    state_of,
)
from pp_cdf._pandapower.read.validation import check_net
from pp_cdf._pandapower.tables import Tables
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Unbounded
from pp_cdf._search.soft import as_wide_as, soft_prices
from pp_cdf._search.switching.search import best_switching
from pp_cdf._solvers.gurobi_licence import Unavailable, session
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.opf.runopp import Solved
from pp_cdf._studies.opf.summary import summarise

#: The problem of the net as an answer switches it, and the changes that lead there.
ProblemOf = Callable[[Answer], tuple[Problem, list[Change]]]
SWITCHING_MODELS = ("ac", "cdf", "soc", "df", *LOSSLESS)
#: The budget for the choice that breaks the limits least, which needs no proof.
_NODES_TO_EXPLAIN = 64


@session()
def switch(
    tables: Tables, request: Request, candidates: Candidates, reported: tuple[str, ...]
) -> Solved:
    """The best choice. The `reported` tables get their state as a result column."""
    run = request.run
    request.refuse_outages("switching")
    request.refuse_devices(tables, "switching")
    if run.model not in SWITCHING_MODELS:
        raise ValueError(
            f"switching is offered in the AC, SOC, CDF and lossless DC models, not {run.model}"
        )
    with run.clock.stage("convert"):
        check_net(tables)
        check_costs(tables)
        tables.raise_faults()
        closed = read_problem(Tables(all_closed(tables, candidates)), request.options)
        switching, changes = read_switching(tables, closed, candidates)
    switching = _for_model(switching, run.model)

    def problem_of(answer: Answer) -> tuple[Problem, list[Change]]:
        made = [change for label in answer.choice for change in changes[label]]
        return read_problem(Tables(changed(tables, made)), request.options), made

    try:
        best = _best(switching, request, problem_of)
    except Unbounded:
        closed.raise_unbounded()
        raise InvalidNet("the cost is unbounded: give the units limits on their power") from None
    except (OutOfTime, Unavailable) as stop:
        raise SolverFailed(f"No answer: {stop}.") from None
    problem, made = problem_of(best)
    answer = solve(_with_construction(problem, best), [problem], _unhurried(request))
    answer = replace(
        answer, lower_bound=best.lower_bound, solver=best.solver, cut_short=best.cut_short
    )
    result = replace(summarise(answer, problem, run), operations=_operations(tables, made))
    states = {name: {state_column(name): state_of(problem.tables[name])} for name in reported}
    return Solved(problem, answer, result, states)


def _for_model(switching: Switching, model: str) -> Switching:
    """With the model's limits, and a typical construction cost as the objective's unit."""
    network, cost = as_approximated(switching.network, model), switching.modes.cost
    warn(ignored_shift_notes(network, model))
    if cost.any():
        network = replace(network, objective_unit=float(np.median(np.abs(cost[cost != 0]))))
    return replace(switching, network=network)


def _unhurried(request: Request) -> Request:
    """For the one solve that turns a choice into results: no time limit, and no target gap."""
    run = request.run
    solvers = replace(run.solvers, conic="clarabel")
    return replace(
        request,
        run=replace(run, target_gap=None, solvers=solvers, clock=replace(run.clock, limit=None)),
    )


def _with_construction(problem: Problem, best: Answer) -> Network:
    paid = [part for part in best.network.objectives if part.name == "construction"]
    return replace(problem.network, objectives=(*problem.network.objectives, *paid))


def _best(switching: Switching, request: Request, problem_of: ProblemOf) -> Answer:
    """The best choice within the limits, or else the one that breaks them least."""
    if not isinstance(request.soft_limits, bool):
        return _with_bound(switching, request, _with_soft_limits(switching, request, None))
    try:
        return best_switching(switching, request.run)
    except Unbounded:
        raise
    except NoAnswer as error:
        failure = error
    nearest = _with_soft_limits(switching, request, failure)
    if request.soft_limits:
        return _with_bound(switching, request, nearest)
    _raise_if_beyond_limits(switching, request, failure, *problem_of(nearest))
    return replace(nearest, lower_bound=-np.inf)


def _with_soft_limits(switching: Switching, request: Request, failure: NoAnswer | None) -> Answer:
    """The choice of least cost plus penalty. `failure` is that of a search with hard limits."""
    network = switching.network
    priced = replace(switching, network=network.priced(soft_prices(network, request.soft_limits)))
    try:
        return best_switching(priced, request.run, _NODES_TO_EXPLAIN if failure else np.inf)
    except NoAnswer as error:
        reason = f"Nor was one found with wider limits: {error}."
        if isinstance(error, Infeasible):
            reason = "Wider limits would not help."
        if switching.group is not None and np.isfinite(switching.most_operations):
            reason += " Each loop takes an operation to open: allow more, or pass radial=False."
        raise _error(failure or error, switching, reason) from None


def _raise_if_beyond_limits(
    switching: Switching, request: Request, failure: NoAnswer, nearest: Problem, made: list[Change]
) -> None:
    """Name the nearest choice and the limits that it breaks, unless it keeps them after all."""
    try:
        solve(nearest.network, [nearest], _unhurried(request))
    except (OPFInfeasible, SolverFailed) as error:
        steps = _operations(nearest.tables, made)
        after = ", ".join(f"{row.action} {row.table} {row.element}" for row in steps.itertuples())
        nearest_is = f"to {after}" if after else "the present one"
        reason = f"The nearest choice is {nearest_is}. For it: {error}"
        raise _error(failure, switching, reason, error.violations) from None


def _with_bound(switching: Switching, request: Request, soft: Answer) -> Answer:
    """The bound is over the choices and dispatches that exceed no limit by more."""
    bound, widened = -np.inf, replace(switching, network=as_wide_as(switching.network, soft))
    with suppress(NoAnswer, OutOfTime):
        bound = best_switching(widened, request.run).lower_bound
    return replace(soft, lower_bound=bound)


def _error(
    failure: NoAnswer,
    switching: Switching,
    reason: str,
    violations: pd.DataFrame | None = None,
) -> OPFInfeasible | SolverFailed:
    most = switching.most_operations
    choice = f"choice within max_operations={most:g}" if np.isfinite(most) else "choice"
    choice = choice if switching.group is None else f"radial {choice}"
    if isinstance(failure, Infeasible):
        return OPFInfeasible(
            f"No {choice} supplies every bus within the limits. {reason}", violations
        )
    return SolverFailed(f"No {choice} within the limits was found. {reason}", violations)


def _operations(tables: Tables, changes: list[Change]) -> pd.DataFrame:
    """Closing comes first, so that no customer is cut off on the way."""
    return operations_table(
        (
            table,
            tables[table].index[position],
            tables[table].texts("name")[position] or None,
            "close" if value else "open",
        )
        for table, position, value in sorted(changes, key=lambda c: (not c.value, c))
    )
