"""Bound tightening: the least and greatest value of some variables over a relaxation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cdf._bounds.certificate import dual_bound
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.clock import Clock
from pp_cdf._core.executors import map_in_order
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array
from pp_cdf._solvers import clarabel
from pp_cdf._solvers.conic import conic_attempts
from pp_cdf._solvers.options import SolverChoice

#: The solves of one task. It is fixed, so that no result depends on the number of workers.
_TASK = 10


def below_cutoff(program: Program, box: Box, cutoff: float) -> tuple[Program, Box]:
    """The program's points whose objective is at most `cutoff`, with no objective of their own."""
    program, squares, linear = program.copy(), program.squares, program.linear
    program.linear, program.squares = Affine.of(np.zeros(1)), Affine.of(np.zeros(0))
    if np.isfinite(cutoff):
        above = program.variables(len(squares))
        program.imply(above, np.zeros(len(squares)), (box.range_of(squares) ** 2).max(axis=0))
        program.cone("square", [squares], Affine.of(np.ones(len(squares))), above)
        program.nonnegative("cutoff", cutoff - linear - above.total())
    return program, box.extended(program)


def tightened(
    program: Program, box: Box, columns: Array, solvers: SolverChoice, clock: Clock, executor: Any
) -> Box:
    """The box with both bounds of some variables at what the program allows. It may be empty."""
    reach = np.r_[box.upper, -box.lower]
    sides = np.c_[columns, columns + len(program)].ravel()
    tasks = [
        _Task(program, box, sides[first : first + _TASK], solvers, clock)
        for first in range(0, len(sides), _TASK)
    ]
    proven = np.concatenate(map_in_order(_Task.run, tasks, executor))
    reach[sides] = np.minimum(reach[sides], proven)
    return Box(-reach[len(program) :], reach[: len(program)])


@dataclass(frozen=True, eq=False)
class _Task:
    program: Program
    box: Box
    sides: Array  # places in the upper bounds followed by the lower ones
    solvers: SolverChoice
    clock: Clock

    def run(self) -> Array:
        """For each side, the upper bound or minus the lower one; `-inf` if there is no point."""
        size, reach = len(self.program), np.full(len(self.sides), np.inf)
        for side, (program, solution) in enumerate(self._solutions()):
            if solution.status is Status.INFEASIBLE:
                if dual_bound(program, solution, self.box, objective=False) > NEGLIGIBLE:
                    return np.full(len(reach), -np.inf)
            elif len(solution.duals) and len(solution.x) == size:
                reach[side] = -dual_bound(program, solution, self.box)
        return reach

    def _solutions(self) -> Iterator[tuple[Program, Solution]]:
        is_lower, columns = np.divmod(self.sides, len(self.program))
        signs = np.where(is_lower, 1.0, -1.0)
        programs = [self._minimising(*side) for side in zip(columns, signs, strict=True)]
        return zip(programs, self._solve_each(programs), strict=True)

    def _minimising(self, column: int, sign: float) -> Program:
        program = self.program.copy()
        program.linear = Affine(np.zeros(1, int), np.array([column]), np.array([sign]), np.zeros(1))
        return program

    def _solve_each(self, programs: list[Program]) -> Iterator[Solution]:
        solvers, clock = self.solvers, self.clock
        if solvers.conic == "gurobi":
            return (next(conic_attempts(one, solvers, clock, rough=True)) for one in programs)
        objectives = [program.expanded_objective(len(program))[1] for program in programs]
        return clarabel.minimise_each(self.program, objectives, solvers.clarabel, clock)
