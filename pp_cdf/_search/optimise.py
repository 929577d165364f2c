"""A whole solve: the relaxation for the bound, then the answer in the model asked for."""

from dataclasses import replace

from pp_cdf._formulations.objective import without_idle_penalties
from pp_cdf._formulations.physics import RELAXATIONS
from pp_cdf._network.network import Network
from pp_cdf._network.point import Point
from pp_cdf._search.continuous import descend, relax
from pp_cdf._search.directions import settle
from pp_cdf._search.run import Answer, NoAnswer, Run, Stalled
from pp_cdf._search.steps import whole_steps
from pp_cdf._solvers.clock import OutOfTime


class Unfinished(Stalled):
    """The time limit ended the search."""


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
            start = descend(network, run, None)  # an answer without a bound is still an answer
        else:
            start, bound = relaxed.point, relaxed.lower_bound
            solver, iterations = relaxed.solver, relaxed.iterations
        answer = (whole_steps if len(network.steppers) else settle)(network, run, start)
    except (Stalled, OutOfTime) as cause:
        failure = Unfinished(cause) if isinstance(cause, OutOfTime) else cause
        failure.lower_bound, failure.solver = bound, solver
        raise failure from None
    return replace(answer, lower_bound=bound, solver=solver, iterations=iterations)


def resume(network: Network, run: Run, feasible: Point, failure: NoAnswer) -> Answer:
    """After a failed local solve, start again from a point that is known to be feasible."""
    close = replace(run, solvers=run.solvers.staying_close())
    start = descend(network, close, feasible, persist=False)
    answer = (whole_steps if len(network.steppers) else settle)(network, close, start)
    return replace(answer, lower_bound=failure.lower_bound, solver=failure.solver)
