"""An answer in the user's terms: its figures, its binding and violated limits, and warnings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import InexactRelaxationWarning
from pp_cdf._core.models import APPROXIMATIONS, CONVEX
from pp_cdf._core.network.limits import VM_CEILING
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import excess, mismatch
from pp_cdf._core.result import OPFResult
from pp_cdf._core.tolerances import LIMIT_EXCESS, LIMIT_EXCESS_IF_CONIC, LOCAL_ACCURACY
from pp_cdf._core.warnings import inexact_note, warn
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.columns import Columns
from pp_cdf._pandapower.write.oversights import oversights
from pp_cdf._pandapower.write.report import binding_table, violation_table
from pp_cdf._search.checks import VM_FLOOR, is_exact, on_ceiling, on_floor
from pp_cdf._search.gap import tolerance
from pp_cdf._search.run import Answer, Run
from pp_cdf._search.soundness import proven_bound
from pp_cdf._search.violations import violations_at
from pp_cdf._studies.opf.request import Request

#: A limit binds if its price times its size is above the first share of a typical cost and it is
#: reached. Above the second share it binds in any case.
_LEAST_WORTH, _CLEAR_WORTH = 1e-7, 1e-3


def figures(answer: Answer, run: Run) -> dict[str, Any]:
    """The scalar results of an answer."""
    network, point = answer.network, answer.point
    cost, bound = network.objective_value(point.values), proven_bound(answer)
    return {
        "model": run.model,
        "solver": answer.solver,
        "cost": cost,
        "lower_bound": bound,
        "gap": relative_gap(cost, bound, network),
        "exact": run.model not in APPROXIMATIONS and is_exact(network, point),
        "max_mismatch_mva": float(mismatch(network, point).max()),
        "penalty": point.penalty if point.penalty and len(violations_at(answer).limits) else 0.0,
    }


def relative_gap(cost: float, bound: float, network: Network) -> float:
    """`(cost - bound) / |cost|`, unless both are zero but for the solver's tolerance."""
    # An interior point method leaves each unit a little short of its limit.
    noise = LOCAL_ACCURACY * len(network.units) * min(objective_scale(network), 1)
    if max(abs(cost), abs(bound)) <= noise:
        return 0.0
    return (cost - bound) / abs(cost) if cost else np.inf


def summarise(answer: Answer, problem: Problem, run: Run) -> OPFResult:
    """The result object of an answer."""
    network, point, tables = answer.network, answer.point, problem.tables
    by_node = np.append(mismatch(network, point), np.nan)
    return OPFResult(
        **figures(answer, run),
        mismatch_mva=pd.Series(by_node[problem.grid.node_of_bus], tables["bus"].index.copy()),
        timings=run.clock.timings,
        terms={part.name: part.value(point.values) for part in network.objectives},
        binding=binding_limits(answer, tables),
        violations=violated_limits(answer, tables, run),
    )


def violated_limits(
    answer: Answer, tables: Tables, run: Run, steps: pd.Index | None = None
) -> pd.DataFrame:
    """The limits that an answer exceeds by more than its solver's tolerance."""
    broken = violations_at(
        answer, tolerance=LIMIT_EXCESS if run.model == "ac" else LIMIT_EXCESS_IF_CONIC
    )
    return violation_table(tables, broken.limits, broken.excess, steps)


def binding_limits(answer: Answer, tables: Tables, steps: pd.Index | None = None) -> pd.DataFrame:
    """The limits that hold an answer back."""
    network, point = answer.network, answer.point
    size = network.limit_size
    # At an interior-point solution, of a limit's price and its distance one is nearly zero.
    worth, distance = point.shadow * size / objective_scale(network), -excess(network, point) / size
    is_reached = (worth > distance) & (distance < LIMIT_EXCESS_IF_CONIC)
    active = (worth > _LEAST_WORTH) & (is_reached | (worth > _CLEAR_WORTH))
    return binding_table(tables, network.limits[active], point.shadow[active], steps)


def stored_options(options: ProblemOptions) -> dict[str, Any]:
    """The options that `res_opf` keeps, since `apply_setpoints` depends on them."""
    stored = {
        "flow_limit": options.flow_limit,
        "voltage_depend_loads": bool(options.power_flow.voltage_depend_loads),
        "slack_angles": str(options.slack_angles),
    }
    if options.run_control:
        stored["run_control"] = True
    if options.power_flow.distributed_slack:
        stored["distributed_slack"] = True
    return stored


def dispatch_cost(problem: Problem, answer: Answer, objective: float) -> float:
    """`res_cost`: what the net's cost rows give, or the objective if it has none."""
    cost = problem.reported_cost
    return objective if cost is None else cost.value(answer.point.values)


def search_notes(answer: Answer, run: Run) -> list[str]:
    """Warn of an answer that is held back by something other than the user's limits."""
    notes, cost = [], answer.network.objective_value(answer.point.values)
    stopped = f"{'Ctrl-C' if answer.interrupted else 'the time limit'} ended the search"
    if run.target_gap is not None and cost - answer.lower_bound > tolerance(
        answer.network, cost, run.target_gap
    ):
        gap = relative_gap(cost, answer.lower_bound, answer.network)
        cause = stopped if answer.cut_short else "nothing more was found to help"
        if run.model in CONVEX:
            cause = f"the {run.model} model is not tightened"
        notes.append(
            f"the gap of {gap:.3%} is above the target_gap of {run.target_gap:.3%}: {cause}"
        )
    elif answer.cut_short:
        notes.append(f"{stopped}; this is the best answer found until then")
    if on_floor(answer.network, answer.point):
        notes.append(
            f"a voltage has sunk to {VM_FLOOR} pu or less, near collapse; give the buses a "
            "min_vm_pu"
        )
    if on_ceiling(answer.point):
        notes.append(
            f"a voltage has risen to {VM_CEILING:g} pu, the limit where a net states none; give "
            "the buses a max_vm_pu"
        )
    return notes


def unstated_limit_notes(violations: pd.DataFrame, request: Request) -> list[str]:
    """Warn of limits that are exceeded although none was soft."""
    if request.soft_limits or not len(violations):
        return []
    return [
        f"the {request.run.model} model cannot state {len(violations)} limits that its result "
        "exceeds; see result.violations"
    ]


def warn_about(
    result: OPFResult,
    answer: Answer,
    problem: Problem,
    columns: Mapping[str, Columns],
    request: Request,
) -> None:
    """Warn of what makes a result less than it seems."""
    notes = search_notes(answer, request.run) + oversights(problem, columns)
    if result.lower_bound == -np.inf or (result.solver == "none" and result.gap > 0):
        notes.append(
            "no relaxation was solved and confirmed, so this result has no proven bound beyond "
            "what the units' own limits give"
        )
    warn(notes + unstated_limit_notes(result.violations, request))
    if not result.exact and result.model not in APPROXIMATIONS:
        warn([inexact_note(result.model, result.max_mismatch_mva)], InexactRelaxationWarning)
