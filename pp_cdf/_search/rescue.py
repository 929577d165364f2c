"""After a search has failed: the limits that are in the way, or an answer after all."""

from dataclasses import dataclass, replace

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._search.explain import explain, feasible_from_flat
from pp_cdf._search.gap import close_gap
from pp_cdf._search.local import local_optimum
from pp_cdf._search.positions import discrete_optimum
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run
from pp_cdf._search.violations import Violations
from pp_cdf._solvers.gurobi_licence import Unavailable


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What is known of a problem that has no answer."""

    #: The violations of the nearest power flow, if one was found. There may be none.
    violations: Violations | None = None
    #: What ended the search for that power flow, or for an optimum from there.
    stop: Exception | None = None


def rescue(network: Network, run: Run, failure: NoAnswer) -> Answer | Diagnosis:
    """Seek the nearest power flow. If it breaks no limit, it is the start that was missing."""
    violations = None
    try:
        violations = explain(network, run)
        if len(violations.limits) and _may_have_missed_answer(network, failure):
            violations = feasible_from_flat(network, run) or violations
        if len(violations.limits) or run.model in CONVEX:
            return Diagnosis(violations)
        answer = _resume(network, run.staying_close(), violations.point)
    except (NoAnswer, OutOfTime, Unavailable) as stop:
        return Diagnosis(violations, stop)
    answer = replace(answer, lower_bound=failure.lower_bound, solver=failure.solver)
    return close_gap(network, run, answer, improve=True)


def _may_have_missed_answer(network: Network, failure: NoAnswer) -> bool:
    """On a meshed net, the least violation has several local minima, and another may be zero."""
    return len(network.branches) >= len(network.buses) and not isinstance(failure, Infeasible)


def _resume(network: Network, run: Run, feasible: Point) -> Answer:
    return discrete_optimum(network, run, local_optimum(network, run, feasible))
