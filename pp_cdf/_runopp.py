"""The main entry point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pp_cdf._errors import InexactRelaxationWarning
from pp_cdf._pandapower.costs import cost_objective, has_costs
from pp_cdf._pandapower.problem import Problem, build_problem, checked_grid
from pp_cdf._pandapower.results import Columns, result_columns
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.writing import clear_results, write_results
from pp_cdf._result import OPFResult
from pp_cdf._search.continuous import VM_FLOOR, on_floor
from pp_cdf._search.run import Answer
from pp_cdf._solve import Request, read_request, solve, summarise
from pp_cdf._types import Net
from pp_cdf._warnings import inexact_note, warn

_IN_RES_OPF = (
    "model",
    "solver",
    "cost",
    "lower_bound",
    "gap",
    "exact",
    "max_mismatch_mva",
    "penalty",
)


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
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
    gurobi_env: Any = None,
    verbose: bool = False,
    **kwargs: Any,
) -> OPFResult:
    """Solve the optimal power flow of a pandapower net and fill its result tables.

    Args:
        net: the net. Its input tables are never changed.
        model: the equations that the result satisfies. "ac" is a power flow within all limits;
            "cdf" and "soc" are the convex relaxations CDF-E and SOC-E; "df" is non-convex DistFlow.
        solver: the conic solver: "gurobi", "clarabel", or "auto" for Gurobi whenever its licence
            takes the model. The default is the environment variable ``PP_CDF_SOLVER``, or "auto".
        flow_limit: whether ``max_loading_percent`` bounds "current" or "apparent" power.
        tighten: add valid inequalities to the relaxation. False gives the paper's models.
        objective: "cost", "none", "losses", "curtailment", "voltage_deviation", "redispatch", or a
            dict of weights over them.
        soft_limits: True returns the least-violating dispatch if none meets the limits. A dict
            gives prices per unit of violation for "voltage", "loading", "angle", "power" and
            "constraint"; the kinds that it leaves out stay hard.
        taps: True, or indices of ``net.trafo``: ratio tap changers whose position is a decision.
        shunt_steps: True, or indices of ``net.shunt``: shunts whose step is a decision.
        constraints: linear constraints, each a dict such as
            ``{"terms": {("sgen", 0, "p_mw"): 1, ("sgen", 1, "p_mw"): 1}, "max": 5}``.
        time_limit: seconds for the whole call.
        solver_options: options for Gurobi, Clarabel or the local solver, by their own names.
        gurobi_env: a ``gurobipy.Env``, which is left open, or a dict of licence settings.
        verbose: print each stage and a summary.
        kwargs: pandapower's own keywords. Those that change the physics are honoured.

    Raises:
        InvalidNet: the input has faults.
        OPFInfeasible: no dispatch meets the limits.
        SolverFailed: no answer was found, without proof that there is none.
    """
    if isinstance(model, bool):  # pandapower's second argument is `verbose`
        model, verbose = "ac", model
    keywords = {name: value for name, value in locals().items() if name not in ("net", "kwargs")}
    return solve_into(net, keywords | kwargs)


def solve_into(
    net: Net,
    keywords: Mapping[str, Any],
    find: Callable[[Problem, Request], tuple[Answer, OPFResult]] | None = None,
) -> OPFResult:
    """`runopp`, optionally with another way from the problem to its answer."""
    tables = Tables(net)
    try:
        request = read_request(net, keywords)
        run, clock = request.run, request.run.clock
        with clock.stage("convert"):
            problem = build_problem(tables, checked_grid(tables, request.options), request.options)
        warn(request.notes + tables.notes)
        network = problem.network
        run.log(
            f"{len(network.buses)} nodes, {len(network.branches)} branches, "
            f"{len(network.units)} units"
        )
        answer, result = (find or _answer)(problem, request)
        with clock.stage("results"):
            columns = result_columns(problem, answer.point, answer.position)
            summary = {name: getattr(result, name) for name in _IN_RES_OPF}
            summary["flow_limit"] = request.options.flow_limit
            summary["voltage_depend_loads"] = bool(request.options.power_flow.voltage_depend_loads)
            write_results(
                net,
                columns,
                dispatch_cost(problem, answer, result.cost),
                summary | {"time_s": clock.elapsed},
            )
    except BaseException:
        clear_results(net)
        raise
    result.timings["total"] = clock.elapsed
    _warn_about(result, answer, problem, columns, request)
    if run.verbose:
        print(result)
    return result


def _answer(problem: Problem, request: Request) -> tuple[Answer, OPFResult]:
    answer = solve(problem.network, [problem], request)
    with request.run.clock.stage("results"):
        return answer, summarise(answer, problem, request.run)


def dispatch_cost(problem: Problem, answer: Answer, objective: float) -> float:
    """`res_cost`: what the net's cost rows give, or the objective if it has none."""
    if problem.options.objective == "cost" or not has_costs(problem.tables):
        return objective
    return cost_objective(problem.tables, problem.dispatch).value(answer.point.values)


def _warn_about(
    result: OPFResult,
    answer: Answer,
    problem: Problem,
    columns: Mapping[str, Columns],
    request: Request,
) -> None:
    notes, impedance = [], problem.tables["impedance"]
    if result.lower_bound == -np.inf:
        notes.append(
            "the relaxation could not be solved accurately, so this result has no proven bound"
        )
    if len(result.violations) and not request.soft_limits:
        notes.append(
            f"the {result.model} model cannot state {len(result.violations)} limits that its "
            "result exceeds; see result.violations"
        )
    if on_floor(answer.network, answer.point):
        notes.append(
            f"a voltage has sunk to {VM_FLOOR} pu or less, near collapse; give the buses a "
            "min_vm_pu"
        )
    if len(impedance):
        flow = np.hypot(columns["impedance"]["p_from_mw"], columns["impedance"]["q_from_mvar"])
        above = (flow > impedance.numbers("sn_mva")) & np.isnan(
            impedance.numbers("max_loading_percent")
        )
        if above.any():
            notes.append(
                f"impedance {', '.join(map(str, impedance.index[above][:8]))} carries more than "
                "its sn_mva, "
                "which is only its per-unit base. Set impedance.max_loading_percent to limit "
                "it, or to 0 for no limit."
            )
    warn(notes)
    if not result.exact:
        warn([inexact_note(result.model, result.max_mismatch_mva)], InexactRelaxationWarning)
