"""The choice between the conic solvers."""

import logging
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._solvers import clarabel, gurobi
from pp_cdf._solvers.derivatives import SmoothProblem
from pp_cdf._solvers.gurobi_licence import Unavailable
from pp_cdf._solvers.interior import Accuracy, Start, solve_smooth
from pp_cdf._solvers.options import SolverChoice

logger = logging.getLogger("pp_cdf")
#: From this many variables on, pp_cdf's interior-point method is faster than Clarabel.
_INTERIOR_FROM = 5000
_MOST_ITERATIONS = 100
#: To refine a solution's duals, the method restarts this far inside the limits, at this barrier.
_REFINING_DOUBT, _REFINING_BARRIER = 1e-4, 1e-4


def conic_attempts(
    program: Program,
    choice: SolverChoice,
    clock: Clock,
    rough: bool = False,
    start: Callable[[], Start] | None = None,
) -> Iterator[Solution]:
    """Solve a convex program with ever more care, for as long as the caller asks again.

    The order is Gurobi, pp_cdf's interior-point method (given a `start`, on a large program), and
    Clarabel. Even with solver="gurobi", Clarabel certifies that a program has no optimum, and
    steps in if Gurobi's duals prove too little. A `rough` solve is only for a bound.
    """
    if (program.lower > program.upper).any():
        yield Solution(Status.INFEASIBLE, "presolve", "two limits contradict each other")
        return
    if choice.conic != "clarabel":
        try:
            if (yield from _gurobi_attempts(program, choice, clock, rough)):
                return
        except Unavailable as refusal:
            if choice.conic == "gurobi":
                raise
            logger.debug("falling back to Clarabel: %s", refusal)
    if start and len(program) >= _INTERIOR_FROM and not (choice.clarabel or program.matrices):
        accuracy = Accuracy.BOUND if rough else Accuracy.ROUGH
        if solution := _by_interior_point(program, start(), clock, accuracy):
            yield solution
    options = {**choice.clarabel_defaults, **choice.clarabel}
    yield from clarabel.attempts(program, options, clock, rough)


def _gurobi_attempts(
    program: Program, choice: SolverChoice, clock: Clock, rough: bool
) -> Generator[Solution, None, bool]:
    """Returns whether to stop here: the caller insists on Gurobi, and it only ever stalled."""
    if program.matrices:
        raise Unavailable("Gurobi has no semidefinite cones; use solver='clarabel'")
    has_solved = False
    for solution in gurobi.attempts(program, choice, clock):
        if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return False
        has_solved |= solution.status is Status.SOLVED
        yield solution if rough else _with_precise_duals(program, solution, clock)
    return choice.conic == "gurobi" and not has_solved


def _with_precise_duals(program: Program, solution: Solution, clock: Clock) -> Solution:
    """Gurobi's solution after a few more Newton steps.

    Gurobi recovers the duals of cones in a separate solve. They are good to about five digits,
    depending on the processor, and a bound from them would lose the rest.
    """
    if solution.status is not Status.SOLVED or not program.cones:
        return solution
    start = Start(solution.x, solution.duals, _REFINING_DOUBT, _REFINING_BARRIER)
    refined = _by_interior_point(program, start, clock, Accuracy.FULL)
    if refined is None:
        return solution
    return replace(refined, solver=solution.solver, iterations=solution.iterations)


def _by_interior_point(
    program: Program, start: Start, clock: Clock, accuracy: Accuracy
) -> Solution | None:
    """The cones as smooth inequalities. Bounds on their variables exclude the mirror images."""
    with clock.stage("conic solver"), np.errstate(all="ignore"):
        problem = SmoothProblem(program)
        optimum = solve_smooth(problem, start, _MOST_ITERATIONS, clock, accuracy)
    if optimum is None:
        return None
    cone_duals = [cones.duals_at(optimum.x, optimum.duals[cones.duals]) for cones in program.cones]
    solution = problem.solution(optimum.x, optimum.duals, "pp_cdf", "solved", optimum.iterations)
    return replace(solution, lower_bound=program.objective(optimum.x), cone_duals=cone_duals)
