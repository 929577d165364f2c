"""The choice between the conic solvers."""

import logging
from collections.abc import Iterator

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._solvers import clarabel, gurobi
from pp_cdf._solvers.gurobi_licence import Unavailable
from pp_cdf._solvers.options import SolverChoice

logger = logging.getLogger("pp_cdf")


def conic_attempts(
    program: Program, choice: SolverChoice, clock: Clock, rough: bool = False
) -> Iterator[Solution]:
    """Solve a convex program with ever more care, for as long as the caller asks again.

    "auto" takes Clarabel for whatever Gurobi refuses or fails on. Gurobi has no certificate for a
    conic program without an optimum, so then Clarabel is asked for one in any case, as it is if
    Gurobi's duals did not do. A `rough` solve is only for a bound.
    """
    if (program.lower > program.upper).any():
        yield Solution(Status.INFEASIBLE, "presolve", "two limits contradict each other")
        return
    if choice.conic != "clarabel":
        try:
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
    yield from clarabel.attempts(program, choice.clarabel, clock, rough)
