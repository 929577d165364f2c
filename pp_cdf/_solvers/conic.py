"""The choice between the conic solvers."""

import logging

from pp_cdf._program.program import Program
from pp_cdf._program.solution import Solution, Status
from pp_cdf._solvers import clarabel, gurobi
from pp_cdf._solvers.clock import Clock
from pp_cdf._solvers.options import SolverChoice

logger = logging.getLogger("pp_cdf")


def solve_conic(program: Program, choice: SolverChoice, clock: Clock) -> Solution:
    """Solve a convex program. "auto" takes Clarabel for whatever Gurobi refuses or fails on."""
    if (program.lower > program.upper).any():
        return Solution(Status.INFEASIBLE, "presolve", "two limits contradict each other")
    if choice.conic != "clarabel":
        try:
            solution = gurobi.solve(program, choice.gurobi, choice.gurobi_env, clock)
        except gurobi.Unavailable as refusal:
            if choice.conic == "gurobi":
                raise
            logger.debug("falling back to Clarabel: %s", refusal)
        else:
            if choice.conic == "gurobi" or solution.status is not Status.STALLED:
                return solution
    return clarabel.solve(program, choice.clarabel, clock)
