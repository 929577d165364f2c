"""One problem from Network to outcome, with failures told in the user's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._formulations.model import UNTIGHTENED, Tightening
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._formulations.physics import MODELS, RELAXATIONS
from pp_cdf._network.limits import DEMAND, SOFT_KINDS
from pp_cdf._network.network import Network
from pp_cdf._network.point import excess, limit_size, mismatch
from pp_cdf._pandapower.costs import record_unbounded
from pp_cdf._pandapower.options import ProblemOptions, read_options
from pp_cdf._pandapower.problem import Problem
from pp_cdf._pandapower.report import binding_table, describe, violation_table
from pp_cdf._pandapower.tables import Tables
from pp_cdf._result import OPFResult
from pp_cdf._search.continuous import EXACT, WITHIN
from pp_cdf._search.explain import explain, violations_at
from pp_cdf._search.optimise import Unfinished, resume
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Unbounded
from pp_cdf._search.soft import optimise_softly
from pp_cdf._solvers.clock import Clock, OutOfTime
from pp_cdf._solvers.gurobi import Unavailable
from pp_cdf._solvers.options import choose_solver
from pp_cdf._types import Net

_PROBLEM_KEYWORDS = ("flow_limit", "objective", "taps", "shunt_steps", "constraints")
_RUN_KEYWORDS = (
    "model",
    "solver",
    "tighten",
    "soft_limits",
    "time_limit",
    "solver_options",
    "gurobi_env",
    "verbose",
)


@dataclass(frozen=True, eq=False)
class Request:
    """The checked keywords of `runopp`."""

    options: ProblemOptions
    run: Run
    soft_limits: bool | Mapping[str, float]
    notes: list[str]

    def restarted(self) -> "Request":
        """The same request with a fresh clock."""
        return replace(self, run=replace(self.run, clock=Clock(self.run.clock.limit)))


def read_request(net: Net, keywords: Mapping[str, Any]) -> Request:
    """Check the keywords and start the clock."""
    model = keywords.get("model", "ac")
    limit = keywords.get("time_limit")
    soft_limits = keywords.get("soft_limits") or False
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
    if limit is not None and not (isinstance(limit, Real) and float(limit) > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, not {limit!r}")
    if not isinstance(soft_limits, Mapping | bool | np.bool_):
        raise ValueError(
            f"soft_limits must be True, False or a dict of prices, not {soft_limits!r}"
        )
    for kind, price in soft_limits.items() if isinstance(soft_limits, Mapping) else ():
        if kind not in SOFT_KINDS or not (isinstance(price, Real) and float(price) > 0):
            raise ValueError(
                f"soft_limits takes positive prices for {', '.join(SOFT_KINDS)}, not {kind!r}: "
                f"{price!r}"
            )
    known = _PROBLEM_KEYWORDS + _RUN_KEYWORDS
    own = {name: keywords[name] for name in _PROBLEM_KEYWORDS if name in keywords}
    others = {name: value for name, value in keywords.items() if name not in known}
    options, notes = read_options(own, others, net.get("user_pf_options") or {}, known)
    solvers = choose_solver(
        keywords.get("solver"),
        keywords.get("solver_options"),
        keywords.get("gurobi_env"),
        local=model not in RELAXATIONS,
    )
    tightening = Tightening() if keywords.get("tighten", True) else UNTIGHTENED
    run = Run(
        model,
        tightening,
        solvers,
        Clock(None if limit is None else float(limit)),
        bool(keywords.get("verbose")),
    )
    return Request(
        options, run, soft_limits if isinstance(soft_limits, Mapping) else bool(soft_limits), notes
    )


def solve(
    network: Network, problems: Sequence[Problem], request: Request, steps: pd.Index | None = None
) -> Answer:
    """The answer for a network made of some problems, or the error that says why there is none."""
    try:
        return optimise_softly(network, request.run, request.soft_limits)
    except Unavailable as refusal:
        raise SolverFailed(str(refusal)) from None
    except Unbounded:
        for problem in problems:
            record_unbounded(problem.tables, problem.grid.node_of_bus)
            problem.tables.raise_faults()
        raise InvalidNet("the cost is unbounded: give the units limits on their power") from None
    except OutOfTime as stop:
        raise SolverFailed(f"No answer: {stop}.") from None
    except NoAnswer as failure:
        return _explain_or_rescue(failure, network, problems[0].tables, request.run, steps)


def _explain_or_rescue(
    failure: NoAnswer, network: Network, tables: Tables, run: Run, steps: pd.Index | None
) -> Answer:
    """Seek the nearest power flow. If it breaks no limit, it is the start that was missing."""
    proven, bound = isinstance(failure, Infeasible), failure.lower_bound
    if proven:
        message = "No dispatch meets all limits; the relaxation proves it."
    elif isinstance(failure, Unfinished) or run.model in RELAXATIONS:
        raise SolverFailed(f"No answer: {failure}.", None, bound) from None
    elif bound == -np.inf:
        message = f"Neither the relaxation nor the AC problem was solved ({failure})."
    else:
        message = (
            "The relaxation is feasible, but no AC power flow within the limits was found "
            f"({failure})."
        )
    violations = None
    try:
        found = explain(network, run)
        if len(found.limits):
            violations = violation_table(tables, found.limits, found.excess, steps)
            shed = (found.limits.kind == DEMAND).any()
            advice = (
                "No wider limit would help: the grid cannot carry this power."
                if shed
                else "With these limits widened, there is one:"
            )
            advice += f"\n{describe(violations)}"
        else:
            proven = False
            message = "A power flow within the limits exists, but no optimum was found."
            advice = "The limits leave almost no room; widen them slightly."
            if run.model not in RELAXATIONS:
                return resume(network, run, found.point, failure)
    except (NoAnswer, OutOfTime, Unavailable) as stop:
        advice = f"The search for a nearby power flow ended: {stop}."
    if proven:
        raise OPFInfeasible(f"{message} {advice}", violations) from None
    raise SolverFailed(f"{message} {advice}", violations, bound) from None


def figures(answer: Answer, run: Run) -> dict[str, Any]:
    """The scalar results of an answer."""
    network, point = answer.network, answer.point
    cost = network.objective_value(point.values)
    bound = float(answer.lower_bound)
    error = float(mismatch(network, point).max())
    # Solvers work to a tolerance in the objective's typical unit, so smaller differences are noise.
    noise = 1e-6 * objective_scale(network)
    if bound > cost:
        bound = (
            cost
            if bound - cost <= 1e-5 * abs(cost) + 10 * noise * np.sqrt(len(network.buses))
            else -np.inf
        )
    size = max(abs(cost), noise) if np.isfinite(bound) else 1.0
    return {
        "model": run.model,
        "solver": answer.solver,
        "cost": cost,
        "lower_bound": bound,
        "gap": 0.0 if cost - bound <= noise else (cost - bound) / size,
        "exact": error <= EXACT * network.power_scale,
        "max_mismatch_mva": error,
        "penalty": point.penalty if len(violations_at(answer).limits) else 0.0,
    }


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
    broken = violations_at(answer, tolerance=WITHIN if run.model == "ac" else 1e-4)
    return violation_table(tables, broken.limits, broken.excess, steps)


def binding_limits(answer: Answer, tables: Tables) -> pd.DataFrame:
    """The limits that hold an answer back."""
    network, point = answer.network, answer.point
    size = limit_size(network)
    # At an interior-point solution, of a limit's price and its distance one is nearly zero.
    worth, distance = point.shadow * size / objective_scale(network), -excess(network, point) / size
    active = (worth > 1e-7) & ((worth > distance) & (distance < 1e-4) | (worth > 1e-3))
    return binding_table(tables, network.limits[active], point.shadow[active])
