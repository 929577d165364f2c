"""The choice between the conic solvers."""

import logging
from collections.abc import Callable, Iterator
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
#: From this many variables on, the condensed system saves more than Python costs.
_OWN_FROM = 5000
_MOST_ITERATIONS = 100
#: How far inside its limits, and at which barrier, a solution is taken up again for its duals.
_REFINING_DOUBT, _REFINING_BARRIER = 1e-4, 1e-4


def conic_attempts(
    program: Program,
    choice: SolverChoice,
    clock: Clock,
    rough: bool = False,
    start: Callable[[], Start] | None = None,
) -> Iterator[Solution]:
    """Solve a convex program with ever more care, for as long as the caller asks again.

    "auto" takes Clarabel for whatever Gurobi refuses or fails on. Gurobi has no certificate for a
    conic program without an optimum, so then Clarabel is asked for one in any case, as it is if
    Gurobi's duals did not do. A `rough` solve is only for a bound. Given a `start`, our own method
    goes before Clarabel on a large program.
    """
    if (program.lower > program.upper).any():
        yield Solution(Status.INFEASIBLE, "presolve", "two limits contradict each other")
        return
    if choice.conic != "clarabel":
        try:
            if program.matrices:
                raise Unavailable("Gurobi has no semidefinite cones; use solver='clarabel'")
            has_solved = False
            for solution in gurobi.attempts(program, choice, clock):
                if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                    break
                has_solved |= solution.status is Status.SOLVED
                yield solution if rough else _with_precise_duals(program, solution, clock)
            else:
                if choice.conic == "gurobi" and not has_solved:
                    return
        except Unavailable as refusal:
            if choice.conic == "gurobi":
                raise
            logger.debug("falling back to Clarabel: %s", refusal)
    accuracy = Accuracy.BOUND if rough else Accuracy.ROUGH
    if (
        start
        and len(program) >= _OWN_FROM
        and not (choice.clarabel or program.matrices)
        and (found := _by_own_method(program, start(), clock, accuracy))
    ):
        yield found
    yield from clarabel.attempts(
        program, {**choice.clarabel_defaults, **choice.clarabel}, clock, rough
    )


def _with_precise_duals(program: Program, solution: Solution, clock: Clock) -> Solution:
    """Gurobi's solution after a few more Newton steps.

    Gurobi recovers the duals of cones in a separate solve. They are good to about five digits,
    depending on the processor, and a bound from them would lose the rest.
    """
    if solution.status is not Status.SOLVED or not program.cones:
        return solution
    start = Start(solution.x, solution.duals, _REFINING_DOUBT, _REFINING_BARRIER)
    refined = _by_own_method(program, start, clock, Accuracy.FULL)
    if refined is None:
        return solution
    return replace(refined, solver=solution.solver, iterations=solution.iterations)


def _by_own_method(
    program: Program, start: Start, clock: Clock, accuracy: Accuracy
) -> Solution | None:
    """The cones as smooth inequalities. Bounds on their variables exclude the mirror images."""
    with clock.stage("conic solver"), np.errstate(all="ignore"):
        problem = SmoothProblem(program)
        found = solve_smooth(problem, start, _MOST_ITERATIONS, clock, accuracy)
    if found is None:
        return None
    cone_duals = [cones.duals_at(found.x, found.duals[cones.duals]) for cones in program.cones]
    solution = problem.solution(found.x, found.duals, "pp_cdf", "solved", found.iterations)
    return replace(solution, lower_bound=program.objective(found.x), cone_duals=cone_duals)
