"""A whole solve: the relaxation for the bound, then the answer in the model asked for."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from pp_cdf._bounds.unit_limits import least_objective
from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._formulations.objective import without_idle_penalties
from pp_cdf._search.caps import (
    bounded_below_its_cost,
    capped_at_once,
    disprove,
    is_one_large_radial_step,
    with_caps,
)
from pp_cdf._search.checks import is_feasible
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import close_gap, search_regions
from pp_cdf._search.local import local_optimum, local_optimum_from_flat
from pp_cdf._search.positions import discrete_optimum
from pp_cdf._search.run import Answer, Infeasible, Relaxed, Run, Stalled, Unfinished
from pp_cdf._search.unconstrained import has_free_slacks, unconstrained_flow

_WIDE_GAP = 0.01
#: A local solve that needs more iterations has probably met a net without an answer.
_PATIENCE = 40


def optimise(network: Network, run: Run) -> Answer:
    """The answer and its bound. A `NoAnswer` carries the bound if one was proven."""
    flow = unconstrained_flow(network) if _may_skip_solvers(run) else None
    if flow is not None and is_feasible(network, flow):
        run.log("every unit at its own best gives a power flow within the limits")
        cost = network.objective_value(flow.values)
        return Answer(network, flow, lower_bound=cost, solver="none")
    is_large_feeder = _has_caps(run) and is_one_large_radial_step(network)
    answer = _curtailed_from(flow, network, run) if flow and is_large_feeder else None
    if answer is None:
        network, answer = _by_relaxation(network, run)
    if run.model in CONVEX or answer.cut_short:
        return answer
    # Where laws make the gap, it is their hulls that are loose, and not the caps.
    if is_large_feeder and (
        answer.solver == "none" or (_has_wide_gap(answer) and not network.laws)
    ):
        try:
            answer = bounded_below_its_cost(answer, network, run)
        except OutOfTime:
            return replace(answer, cut_short=True)
    return close_gap(network, run, answer, improve=True)


def _may_skip_solvers(run: Run) -> bool:
    return run.model == "ac" and run.solvers.conic != "gurobi"


def _curtailed_from(flow: Point, network: Network, run: Run) -> Answer | None:
    """On a radial net, the unconstrained flow is as good a start as a relaxation's optimum."""
    hasty = replace(run.with_patience(_PATIENCE), mending=True)
    with _failing_with_bound_of(None), suppress(Stalled):
        point = local_optimum(network, hasty, flow)
        return Answer(network, point, lower_bound=least_objective(network), solver="none")
    return None


def _by_relaxation(network: Network, run: Run) -> tuple[Network, Answer]:
    """The network in the units that suit it, and its answer from the relaxation's optimum."""
    with _failing_with_bound_of(None):
        relaxed = _first_relaxation(network, run)
    with _failing_with_bound_of(relaxed):
        if relaxed is None:  # an answer without the relaxation's bound is still an answer
            answer = discrete_optimum(network, run, local_optimum_from_flat(network, run))
        else:
            relaxed = capped(relaxed, run)
            network = relaxed.network
            answer = _from_relaxed(relaxed, run)
    return network, _with_best_bound(answer, network, relaxed)


def _has_wide_gap(answer: Answer) -> bool:
    return answer.merit - answer.lower_bound > _WIDE_GAP * abs(answer.merit)


@contextmanager
def _failing_with_bound_of(relaxed: Relaxed | None) -> Iterator[None]:
    """Let a search that gives up, or runs out of time, report what it has proven."""
    try:
        yield
    except (Stalled, OutOfTime) as cause:
        failure = Unfinished(cause) if isinstance(cause, OutOfTime) else cause
        if relaxed is not None:
            failure.lower_bound, failure.solver = relaxed.lower_bound, relaxed.solver
        raise failure from None


def _first_relaxation(network: Network, run: Run) -> Relaxed | None:
    """None if the solver stalls and the model can do without it."""
    # The plain relaxation would waste surplus feed-in as fictitious losses, so start with the caps.
    if _has_caps(run) and has_free_slacks(network) and not network.breakpoints.overlapping.any():
        relaxed = capped_at_once(network, run)
        if relaxed is not None and without_idle_penalties(network, relaxed.point.price) is network:
            return relaxed
    try:
        relaxed = relax(network, run)
        rescaled = without_idle_penalties(network, relaxed.point.price)
        return relaxed if rescaled is network else relax(rescaled, run)
    except Stalled:
        if run.model in CONVEX:
            raise
        return None


def _with_best_bound(answer: Answer, network: Network, relaxed: Relaxed | None) -> Answer:
    """The answer with the highest of all bounds that are proven so far."""
    bound = max(answer.lower_bound, least_objective(network))
    if relaxed is None:
        return replace(answer, lower_bound=bound, solver="none")
    bound = max(bound, relaxed.lower_bound)
    return replace(answer, lower_bound=bound, solver=relaxed.solver, iterations=relaxed.iterations)


def _has_caps(run: Run) -> bool:
    return run.model not in CONVEX and run.tightening.current_caps


def capped(relaxed: Relaxed, run: Run) -> Relaxed:
    """With current caps, if the run has them."""
    return with_caps(relaxed, run) if _has_caps(run) and not relaxed.is_capped else relaxed


def _from_relaxed(relaxed: Relaxed, run: Run) -> Answer:
    """If no answer is found, a tighter relaxation may prove that there is none, or lead to one."""
    network = relaxed.network
    try:
        return discrete_optimum(network, run, relaxed.point, is_optimal=not relaxed.is_capped)
    except Stalled:
        if run.model in CONVEX:
            raise
        if run.tightening.current_caps:
            disprove(relaxed, run)
        if run.target_gap is None:
            raise
        return found_or_disproved(network, run, relaxed.lower_bound)


def found_or_disproved(network: Network, run: Run, bound: float) -> Answer:
    """Where no local solve succeeds, search the regions of the tightened relaxation."""
    search, bound, _ = search_regions(network, run, None, bound, improve=True)
    if search.best is not None:
        return replace(search.best, lower_bound=bound, cut_short=search.cut_short)
    if bound == np.inf:
        raise Infeasible("no region of the tightened relaxation has a point")
    raise Stalled("no local solve succeeded, also from the tightened relaxation")
