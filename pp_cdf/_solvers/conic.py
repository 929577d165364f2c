"""The choice between the conic solvers."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.types import Array
from pp_cdf._solvers import clarabel, gurobi
from pp_cdf._solvers.derivatives import SmoothProblem
from pp_cdf._solvers.gurobi_licence import Unavailable
from pp_cdf._solvers.interior import Start, solve_smooth
from pp_cdf._solvers.options import SolverChoice

logger = logging.getLogger("pp_cdf")
#: From this many variables on, the condensed system saves more than Python costs.
_OWN_FROM = 5000


def conic_attempts(
    program: Program,
    choice: SolverChoice,
    clock: Clock,
    rough: bool = False,
    start: Callable[[], tuple[Array, Array]] | None = None,
) -> Iterator[Solution]:
    """Solve a convex program with ever more care, for as long as the caller asks again.

    "auto" takes Clarabel for whatever Gurobi refuses or fails on. Gurobi has no certificate for a
    conic program without an optimum, so then Clarabel is asked for one in any case, as it is if
    Gurobi's duals did not do. A `rough` solve is only for a bound. Given a `start` of
    variables and duals, our own method goes before Clarabel on a large program.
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
                yield solution
            else:
                if choice.conic == "gurobi" and not has_solved:
                    return
        except Unavailable as refusal:
            if choice.conic == "gurobi":
                raise
            logger.debug("falling back to Clarabel: %s", refusal)
    if (
        start
        and len(program) >= _OWN_FROM
        and not choice.clarabel
        and (own := _own(program, *start(), clock))
    ):
        yield own
    yield from clarabel.attempts(program, choice.clarabel, clock, rough)


def _own(program: Program, x: Array, duals: Array, clock: Clock) -> Solution | None:
    """The cones as smooth inequalities. Bounds on their variables exclude the mirror images."""
    with clock.stage("conic solver"), np.errstate(all="ignore"):
        problem = SmoothProblem(program)
        found = solve_smooth(problem, Start(x, duals), 100, clock, rough=True)
    if found is None:
        return None
    cone_duals = [cones.duals_at(found.x, found.duals[cones.duals]) for cones in program.cones]
    solution = problem.solution(found.x, found.duals, "pp_cdf", "solved", found.iterations)
    return replace(solution, lower_bound=program.objective(found.x), cone_duals=cone_duals)
