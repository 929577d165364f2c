"""A whole solve: the relaxation for the bound, then the answer in the model asked for."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.network import Network
from pp_cdf._formulations.objective import without_idle_penalties
from pp_cdf._search.caps import capped_at_once, disprove, with_caps
from pp_cdf._search.checks import is_feasible
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import close_gap, search_regions
from pp_cdf._search.local import local_optimum_from_flat
from pp_cdf._search.positions import discrete_optimum
from pp_cdf._search.run import Answer, Infeasible, Relaxed, Run, Stalled, Unfinished
from pp_cdf._search.unconstrained import unconstrained_flow


def optimise(network: Network, run: Run) -> Answer:
    """The answer and its bound. A `NoAnswer` carries the bound if one was proven."""
    relaxed: Relaxed | None = None
    flow = (
        unconstrained_flow(network) if run.model == "ac" and run.solvers.conic != "gurobi" else None
    )
    if flow is not None and is_feasible(network, flow):
        run.log("every unit at its own best gives a power flow within the limits")
        return Answer(
            network, flow, lower_bound=network.objective_value(flow.values), solver="none"
        )
    try:
        try:
            # Free power that breaks a limit is burnt by the plain relaxation, so that is skipped.
            is_capped = flow is not None and run.tightening.current_caps
            relaxed = capped_at_once(network, run) if is_capped else None
            if (
                relaxed is None
                or without_idle_penalties(network, relaxed.point.price) is not network
            ):
                plain = relaxed = relax(network, run)
                if (rescaled := without_idle_penalties(network, plain.point.price)) is not network:
                    network = rescaled
                    plain = relaxed = relax(network, run)
                relaxed = capped(plain, run)
                is_capped = relaxed is not plain
        except Stalled:
            if run.model in CONVEX:
                raise
            # An answer without a bound is still an answer.
            answer = discrete_optimum(network, run, local_optimum_from_flat(network, run))
        else:
            answer = _from_relaxed(network, run, relaxed, is_capped)
    except (Stalled, OutOfTime) as cause:
        failure = Unfinished(cause) if isinstance(cause, OutOfTime) else cause
        if relaxed is not None:
            failure.lower_bound, failure.solver = relaxed.lower_bound, relaxed.solver
        raise failure from None
    if relaxed is None:
        answer = replace(answer, solver="none")
    else:
        bound = max(answer.lower_bound, relaxed.lower_bound)
        answer = replace(
            answer, lower_bound=bound, solver=relaxed.solver, iterations=relaxed.iterations
        )
    if run.model in CONVEX or answer.cut_short:
        return answer
    return close_gap(network, run, answer, improve=True)


def capped(relaxed: Relaxed, run: Run) -> Relaxed:
    """With current caps, if the run has them."""
    if run.model in CONVEX or not run.tightening.current_caps:
        return relaxed
    return with_caps(relaxed, run)


def _from_relaxed(network: Network, run: Run, relaxed: Relaxed, is_capped: bool) -> Answer:
    """If no answer is found, a tighter relaxation may prove that there is none, or lead to one."""
    try:
        return discrete_optimum(network, run, relaxed.point, is_optimal=not is_capped)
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
