"""The choice between the local solvers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array
from pp_cdf._solvers import ipopt
from pp_cdf._solvers.derivatives import SmoothProblem
from pp_cdf._solvers.interior import Start, solve_smooth
from pp_cdf._solvers.options import SolverChoice

_MOST_ITERATIONS = 150


def solve_local(
    program: Program, start: Start, near: bool, choice: SolverChoice, clock: Clock
) -> Solution:
    """Seek a local optimum from a start, which is `near` one or merely plausible.

    Our own method goes first from a near start, unless there are options that only POUNCE takes.
    """
    options = {**choice.local_defaults, **choice.ipopt}
    with clock.stage("local solver"), np.errstate(all="ignore"):
        problem = SmoothProblem(program)
        lower, upper = program.lower[problem.free], program.upper[problem.free]
        first = _with_slacks(problem, start.x[problem.free].clip(lower, upper))
        if near and not choice.ipopt and set(options) <= {"max_iter"}:
            # Our iterations are the cheaper ones, so they get twice the patience.
            most = min(2 * options.get("max_iter", _MOST_ITERATIONS), _MOST_ITERATIONS)
            if optimum := solve_smooth(problem, replace(start, x=first), most, clock):
                iterations = optimum.iterations
                return problem.solution(optimum.x, optimum.duals, "pp_cdf", "solved", iterations)
    return ipopt.solve(problem, first, near, options, clock)


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse a bad option, also in a call that turns out to need no local solve."""
    if options:
        program = Program()
        x = program.variables(1)
        program.equal("trivial", x)
        program.minimise(x, x)
        ipopt.solve(
            SmoothProblem(program), np.zeros(1), False, {**options, "print_level": 0}, Clock()
        )


def _with_slacks(problem: SmoothProblem, x: Array) -> Array:
    """Raise each slack until the rows that it eases hold."""
    if not any(map(len, problem.program.slacks)):
        return x
    slacks = np.concatenate([slack.columns for slack in problem.program.slacks])
    rows, columns = problem.jacobianstructure()
    is_slack = np.isin(problem.free[columns], slacks)
    for _ in range(3):  # Newton's method, for the rows that are not linear in their slack
        slope, rise = problem.jacobian(x), np.zeros(len(x))
        eases = is_slack & (slope > 0)
        lacking = -problem.constraints(x)[rows[eases]]
        step = np.minimum(lacking / slope[eases], np.sqrt(abs(lacking)) + lacking)
        np.maximum.at(rise, columns[eases], step)
        x = x + rise
    return x
