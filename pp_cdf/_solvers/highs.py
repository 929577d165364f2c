"""HiGHS, through scipy, for mixed-integer linear programs."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array


def is_linear(program: Program) -> bool:
    """Whether a program has only rows, bounds and a linear objective."""
    return not (program.cones or program.matrices or program.products or len(program.squares))


def solve_integer(
    program: Program, binaries: Array, gap: float, most_nodes: float, clock: Clock
) -> tuple[Array | None, float]:
    """The best solution, if any, and HiGHS's bound, which is infinite if there is no solution.

    Both also count at the limits on time and nodes. scipy has no callback, so Ctrl-C must wait.
    """
    # The relative gap must include the objective's constant, so a last variable of 1 carries it.
    count = len(program) + 1
    _, cost, constant = program.expanded_objective(count)
    cost[-1] = constant
    rows = Affine.stack([block.expression for block in program.rows])
    is_tight = np.concatenate([np.full(len(b.expression), b.tight) for b in program.rows])
    options = {"mip_rel_gap": gap, "time_limit": max(clock.remaining, 0)}
    if most_nodes < np.inf:
        options["node_limit"] = int(np.ceil(most_nodes))
    with clock.stage("conic solver"), clock.deferring_interrupt():
        result = milp(
            cost,
            integrality=np.isin(np.arange(count), binaries),
            bounds=Bounds(np.r_[program.lower, 1], np.r_[program.upper, 1]),
            constraints=LinearConstraint(
                rows.matrix(count), -rows.constant, np.where(is_tight, -rows.constant, np.inf)
            ),
            options=options,
        )
    if result.x is not None:
        return result.x[:-1], result.mip_dual_bound
    # scipy gives a model that HiGHS refuses the same status as an infeasible one.
    is_infeasible = result.message.startswith("The problem is infeasible")
    return None, np.inf if is_infeasible else -np.inf
