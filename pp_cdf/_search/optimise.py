"""A whole solve: the relaxation for the bound, then the answer in the model asked for."""

from dataclasses import replace

from pp_cdf._bounds.unit_limits import least_objective
from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._formulations.objective import without_idle_penalties
from pp_cdf._search.caps import (
    bounded_below_its_cost,
    capped,
    capped_at_once,
    disprove,
    is_large_feeder,
)
from pp_cdf._search.checks import is_feasible
from pp_cdf._search.continuous import relax
from pp_cdf._search.ends import bounded_by_ends
from pp_cdf._search.gap import close_gap, found_or_disproved
from pp_cdf._search.local import local_optimum, local_optimum_from_flat
from pp_cdf._search.positions import discrete_optimum
from pp_cdf._search.run import Answer, Relaxed, Run, Stalled, Unfinished
from pp_cdf._search.unconstrained import has_free_slacks, unconstrained_flow

#: Share of the cost: a wider gap is worth a few more relaxations.
_WIDE_GAP = 0.01
#: A local solve that needs more iterations has probably met a net without an answer.
_PATIENCE = 40


def optimise(network: Network, run: Run) -> Answer:
    """The answer and its bound. A `NoAnswer` carries the bound if one was proven."""
    flow = unconstrained_flow(network) if _may_skip_relaxation(run) else None
    if flow is not None and is_feasible(network, flow):
        return _unconstrained_optimum(network, run, flow)
    answer = _curtail_large_feeder(network, run, flow)
    if answer is None:
        relaxed = _solve_relaxation(network, run)
        network = network if relaxed is None else relaxed.network  # its cost may be rescaled
        answer = _solve_model(network, run, relaxed)
    return _raise_bound(network, run, answer)


def _may_skip_relaxation(run: Run) -> bool:
    return run.model == "ac" and run.solvers.conic != "gurobi"


def _unconstrained_optimum(network: Network, run: Run, flow: Point) -> Answer:
    run.log("every unit at its own best gives a power flow within the limits")
    return Answer(network, flow, lower_bound=network.objective_value(flow.values), solver="none")


def _curtail_large_feeder(network: Network, run: Run, flow: Point | None) -> Answer | None:
    """On a radial net, the unconstrained flow is as good a start as a relaxation's optimum."""
    if flow is None or not run.has_caps or not is_large_feeder(network):
        return None
    hasty = replace(run.with_patience(_PATIENCE), mending=True)
    try:
        point = local_optimum(network, hasty, flow)
    except Stalled:
        return None
    except OutOfTime as stop:
        raise Unfinished(stop) from None
    return Answer(network, point, lower_bound=least_objective(network), solver="none")


def _solve_relaxation(network: Network, run: Run) -> Relaxed | None:
    """None if the solver stalls and the model can do without a relaxation."""
    try:
        return _relax_with_caps_first(network, run) or _relax_plainly(network, run)
    except Stalled:
        if run.model in CONVEX:
            raise
        return None
    except OutOfTime as stop:
        raise Unfinished(stop) from None


def _relax_with_caps_first(network: Network, run: Run) -> Relaxed | None:
    """Where the slacks' power is free, the plain relaxation wastes feed-in as fictitious losses."""
    if not run.has_caps or not has_free_slacks(network) or network.breakpoints.overlapping.any():
        return None
    relaxed = capped_at_once(network, run)
    if relaxed is None or without_idle_penalties(network, relaxed.point.price) is not network:
        return None
    return relaxed


def _relax_plainly(network: Network, run: Run) -> Relaxed:
    """Solve again if penalties that nobody pays have distorted the objective's scale."""
    relaxed = relax(network, run)
    rescaled = without_idle_penalties(network, relaxed.point.price)
    return relaxed if rescaled is network else relax(rescaled, run)


def _solve_model(network: Network, run: Run, relaxed: Relaxed | None) -> Answer:
    """The answer in the run's model, from the relaxation's optimum if there is one."""
    try:
        if relaxed is None:
            return _from_flat(network, run)
        return _from_relaxed(capped(relaxed, run), run)
    except (Stalled, OutOfTime) as cause:
        failure = Unfinished(cause) if isinstance(cause, OutOfTime) else cause
        if relaxed is not None:
            failure.lower_bound, failure.solver = relaxed.lower_bound, relaxed.solver
        raise failure from None


def _from_flat(network: Network, run: Run) -> Answer:
    answer = discrete_optimum(network, run, local_optimum_from_flat(network, run))
    bound = max(answer.lower_bound, least_objective(network))
    return replace(answer, lower_bound=bound, solver="none")


def _from_relaxed(relaxed: Relaxed, run: Run) -> Answer:
    network = relaxed.network
    try:
        answer = discrete_optimum(network, run, relaxed.point, is_optimal=not relaxed.is_capped)
    except Stalled as failure:
        answer = _from_tighter_relaxation(relaxed, run, failure)
    bound = max(answer.lower_bound, least_objective(network), relaxed.lower_bound)
    return replace(answer, lower_bound=bound, solver=relaxed.solver, iterations=relaxed.iterations)


def _from_tighter_relaxation(relaxed: Relaxed, run: Run, failure: Stalled) -> Answer:
    """After the local solves have failed, prove that there is no answer, or find one after all."""
    if run.has_caps:
        disprove(relaxed, run)
    if run.model in CONVEX or run.target_gap is None:
        raise failure
    return found_or_disproved(relaxed.network, run, relaxed.lower_bound)


def _raise_bound(network: Network, run: Run, answer: Answer) -> Answer:
    """By a few more relaxations where those pay, and then as far as the run's target asks."""
    if run.model in CONVEX or answer.cut_short:
        return answer
    try:
        if run.has_caps and is_large_feeder(network) and _needs_tighter_caps(network, answer):
            answer = bounded_below_its_cost(answer, network, run)
        if run.has_caps and _has_wide_gap(answer):
            answer = bounded_by_ends(answer, network, run)
    except OutOfTime:
        return replace(answer, cut_short=True)
    return close_gap(network, run, answer, improve=True)


def _needs_tighter_caps(network: Network, answer: Answer) -> bool:
    if answer.solver == "none":  # no relaxation has been solved
        return True
    # The gap that devices' laws leave comes from their convex hulls, which no cap tightens.
    return not network.laws and _has_wide_gap(answer)


def _has_wide_gap(answer: Answer) -> bool:
    return answer.merit - answer.lower_bound > _WIDE_GAP * abs(answer.merit)
