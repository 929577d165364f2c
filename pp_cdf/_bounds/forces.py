"""What each constraint contributes to a solution's dual equations."""

import numpy as np

from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones, Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array


def forces(program: Program, solution: Solution) -> Affine:
    """Each row and cone times its multipliers. Away from its bounds, they pay a variable's cost."""
    of_rows = [block.expression * solution.duals[block.duals] for block in program.rows]
    of_cones = [
        weighted_cones(cones, duals)
        for cones, duals in zip(program.cones, solution.cone_duals, strict=True)
    ]
    return Affine.stack([*of_rows, *of_cones])


def weighted_cones(cones: Cones, duals: Array) -> Affine:
    """The sum of each cone's u, v and x, times their multipliers."""
    total = duals[0] * cones.u
    for factor, entry in zip(duals[1:], (cones.v, *cones.x), strict=True):
        total = total if entry is None else total + factor * entry
    return total


def worth_of_more(variables: Affine, program: Program, solution: Solution) -> Array:
    """The objective's fall per unit of each variable, if no inequality held that down."""
    push = np.zeros(len(program))
    for block in (block for block in program.rows if not block.tight):
        force = block.expression * solution.duals[block.duals]
        push -= np.bincount(force.columns, force.coefficients, len(program))
    return (push[variables.columns] / variables.coefficients).clip(min=0)
