"""The main entry point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from pp_cdf._core.result import FIGURES, OPFResult
from pp_cdf._core.types import Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.options import FIXED_BY_DEFAULT
from pp_cdf._pandapower.read.problem import Problem, read_problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.columns import Columns, result_columns
from pp_cdf._pandapower.write.results import clear_results, write_results
from pp_cdf._search.run import Answer
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request, read_request
from pp_cdf._studies.opf.secure import secure_dispatch
from pp_cdf._studies.opf.summary import dispatch_cost, stored_options, summarise, warn_about


def runopp(
    net: Net,
    model: str = "ac",
    *,
    solver: str | None = None,
    flow_limit: str = "current",
    tighten: bool = True,
    objective: str | Mapping[str, float] = "cost",
    soft_limits: bool | Mapping[str, float] = False,
    taps: bool | Sequence[int] = False,
    shunt_steps: bool | Sequence[int] = False,
    constraints: Sequence[Mapping[str, Any]] = (),
    slack_angles: str = FIXED_BY_DEFAULT,
    nminus1_cases: bool | Mapping[str, Mapping[str, Any]] | None = None,
    corrective: Mapping[str, float] | None = None,
    run_control: bool | None = None,
    target_gap: float | None = None,
    time_limit: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
    solver_options: Mapping[str, Any] | None = None,
    gurobi_env: Any = None,
    verbose: bool = False,
    **kwargs: Any,
) -> OPFResult:
    """Solve the optimal power flow of a pandapower net and fill its result tables.

    Args:
        net: the net. Its input tables are never changed.
        model: the equations that the result satisfies. "ac" is a power flow within all limits;
            "cdf" and "soc" are the convex relaxations CDF-E and SOC-E; "df" is non-convex DistFlow;
            "dc" is the DC approximation of ``rundcpp``.
        solver: the conic solver: "gurobi", "clarabel", or "auto" for Gurobi whenever its licence
            takes the model. The default is the environment variable ``PP_CDF_SOLVER``, or "auto".
        flow_limit: whether ``max_loading_percent`` bounds "current" or "apparent" power.
        tighten: add valid inequalities to the relaxation. False gives the paper's models.
        objective: "cost", "none", "losses", "curtailment", "voltage_deviation", "redispatch", or a
            dict of weights over them.
        soft_limits: True returns the least-violating dispatch if none meets the limits. A dict
            gives prices per unit of violation for "voltage", "loading", "angle", "power" and
            "constraint"; the kinds that it leaves out stay hard.
        taps: True, or indices of ``net.trafo``: tap changers and phase shifters whose position is
            a decision.
        shunt_steps: True, or indices of ``net.shunt``: shunts whose step is a decision.
        constraints: linear constraints, each a dict such as
            ``{"terms": {("sgen", 0, "p_mw"): 1, ("sgen", 1, "p_mw"): 1}, "max": 5}``.
        slack_angles: with several slacks in an island, "fixed" keeps all their angles, as ``runpp``
            does, and "free" only the first, as ``pandapower.runopp`` does.
        nminus1_cases: outages after which the limits must hold too, as in
            ``pandapower.contingency``: ``{"line": {"index": [0, 1]}}``. True is every branch.
        corrective: how many MW the controllable units of a table may move after an outage, as in
            ``{"gen": 20}``. Without it, every set point stays.
        run_control: whether the net's controllers act, as in ``runpp``. If it is not given, they
            do not, and a warning names them.
        target_gap: go on tightening the bound and improving the answer until ``gap`` is at most
            this (0.001 is 0.1 %). If nothing more helps or ``time_limit`` passes, the answer comes
            with its best bound and a warning.
        time_limit: seconds for the whole call.
        executor: a ``concurrent.futures.Executor`` or a ``dask.distributed.Client`` for the
            independent solves of ``target_gap`` and the screening of outages.
        progress: whether to show a bar while closing the gap or screening takes more than a few
            seconds. The default is to show it in a terminal or a notebook.
        solver_options: options for Gurobi, Clarabel or the local solver, by their own names.
        gurobi_env: a ``gurobipy.Env``, which is left open, or a dict of licence settings.
        verbose: print each stage and a summary.
        kwargs: pandapower's own keywords. Those that change the physics are honoured, such as
            ``distributed_slack``.

    Raises:
        InvalidNet: the input has faults.
        OPFInfeasible: no dispatch meets the limits.
        SolverFailed: no answer was found, without proof that there is none.
    """
    if isinstance(model, bool):  # pandapower's second argument is `verbose`
        model, verbose = "ac", model
    keywords = {name: value for name, value in locals().items() if name not in ("net", "kwargs")}
    return solve_into(net, keywords | kwargs)


def rundcopp(net: Net, verbose: bool = False, **kwargs: Any) -> OPFResult:
    """:func:`runopp` with ``model="dc"``. Its ``lower_bound`` is of the DC problem."""
    if kwargs.pop("model", "dc") != "dc":
        raise ValueError("rundcopp solves the dc model; use runopp for the others")
    return runopp(net, "dc", verbose=verbose, **kwargs)


@dataclass(frozen=True, eq=False)
class Solved:
    """An answer, the problem that it solves, and further result columns and tables."""

    problem: Problem
    answer: Answer
    result: OPFResult
    columns: Mapping[str, Columns] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


def solve_into(
    net: Net, keywords: Mapping[str, Any], study: Callable[[Tables, Request], Solved] | None = None
) -> OPFResult:
    """`runopp`, optionally with another way from the net to its answer."""
    tables = Tables(net)
    try:
        request = read_request(net, keywords)
        warn(request.notes)
        solved, clock = (study or dispatched)(tables, request), request.run.clock
        if solved.problem.tables is not tables:
            warn(solved.problem.tables.notes)
        with clock.stage("results"):
            columns = _write(net, solved, request)
    except BaseException:
        clear_results(net)
        raise
    solved.result.timings["total"] = clock.elapsed
    warn_about(solved.result, solved.answer, solved.problem, columns, request)
    if request.run.verbose:
        print(solved.result)
    return solved.result


def _write(net: Net, solved: Solved, request: Request) -> dict[str, Columns]:
    """Fill the net's result tables, and return their usual columns."""
    problem, answer, result = solved.problem, solved.answer, solved.result
    columns = result_columns(problem, answer.point, answer.position)
    summary = {name: getattr(result, name) for name in FIGURES} | stored_options(request.options)
    summary["time_s"] = request.run.clock.elapsed
    write_results(net, columns, dispatch_cost(problem, answer, result.cost), summary)
    for name, further in solved.columns.items():
        net[f"res_{name}"] = net[f"res_{name}"].assign(**further)
    net.update({f"res_{name}": frame for name, frame in solved.tables.items()})
    return columns


def converted(tables: Tables, request: Request) -> Problem:
    """The net's problem, with the warnings of reading it."""
    with request.run.clock.stage("convert"):
        problem = read_problem(tables, request.options)
    warn(tables.notes)
    network = problem.network
    request.run.log(
        f"{len(network.buses)} nodes, {len(network.branches)} branches, {len(network.units)} units"
    )
    return problem


def dispatched(tables: Tables, request: Request) -> Solved:
    """The plain OPF, or the one that is secure against the request's outages."""
    problem = converted(tables, request)
    if request.cases:
        return _secured(problem, request)
    answer = solve(problem.network, [problem], request)
    with request.run.clock.stage("results"):
        return Solved(problem, answer, summarise(answer, problem, request.run))


def _secured(problem: Problem, request: Request) -> Solved:
    assert request.cases is not None
    secure = secure_dispatch(problem.network, [problem], request, survives_interrupt=True)
    warn(secure.notes)
    with request.run.clock.stage("results"):
        after_outages, moves = secure.results()
        result = replace(
            summarise(secure.answer, problem, request.run),
            binding=secure.binding(),
            violations=secure.violations,
            penalty=float(secure.penalties().sum()),
        )
    tables = {"nminus1": after_outages.cases}
    if request.cases.corrective:
        tables["corrective"] = moves
    return Solved(problem, secure.answer, result, after_outages.columns, tables)
