"""A whole solve: the relaxation for the bound, then the answer in the model asked for."""

from dataclasses import replace

from pp_cdf._formulations.objective import without_idle_penalties
from pp_cdf._formulations.physics import RELAXATIONS
from pp_cdf._network.network import Network
from pp_cdf._search.continuous import relax
from pp_cdf._search.local import descend_flat
from pp_cdf._search.run import Answer, Run, Stalled, Unfinished
from pp_cdf._search.steps import make_whole
from pp_cdf._solvers.clock import OutOfTime


def optimise(network: Network, run: Run) -> Answer:
    """The answer and its bound. A `NoAnswer` carries the bound if one was proven."""
    bound, solver, iterations = -float("inf"), "none", 0
    try:
        try:
            relaxed = relax(network, run)
            if (rescaled := without_idle_penalties(network, relaxed.point.price)) is not network:
                network, relaxed = rescaled, relax(rescaled, run)
        except Stalled:
            if run.model in RELAXATIONS:
                raise
            start = descend_flat(network, run)  # an answer without a bound is still an answer
        else:
            start, bound = relaxed.point, relaxed.lower_bound
            solver, iterations = relaxed.solver, relaxed.iterations
        answer = make_whole(network, run, start)
    except (Stalled, OutOfTime) as cause:
        failure = Unfinished(cause) if isinstance(cause, OutOfTime) else cause
        failure.lower_bound, failure.solver = bound, solver
        raise failure from None
    return replace(answer, lower_bound=bound, solver=solver, iterations=iterations)
