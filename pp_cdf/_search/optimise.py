"""A whole solve: the relaxation for the bound, then the answer in the model asked for."""

from dataclasses import replace

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.network.network import Network
from pp_cdf._formulations.objective import without_idle_penalties
from pp_cdf._formulations.physics import RELAXATIONS
from pp_cdf._search.continuous import relax
from pp_cdf._search.local import local_optimum_from_flat
from pp_cdf._search.positions import discrete_optimum
from pp_cdf._search.run import Answer, Run, Stalled, Unfinished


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
            start = local_optimum_from_flat(
                network, run
            )  # an answer without a bound is still an answer
        else:
            start, bound = relaxed.point, relaxed.lower_bound
            solver, iterations = relaxed.solver, relaxed.iterations
        answer = discrete_optimum(network, run, start)
    except (Stalled, OutOfTime) as cause:
        failure = Unfinished(cause) if isinstance(cause, OutOfTime) else cause
        failure.lower_bound, failure.solver = bound, solver
        raise failure from None
    return replace(answer, lower_bound=bound, solver=solver, iterations=iterations)
