"""The local interior-point solver: POUNCE, a port of Ipopt, or else Ipopt through cyipopt."""

import importlib
import os
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.types import Array
from pp_cdf._solvers.derivatives import SmoothProblem
from pp_cdf._solvers.options import BadOption

_INFINITY = 2e19
_CONVERGED = (0, 1, 6)  # optimal, acceptable, or the one feasible point of a square problem
#: Inequalities are kept by this much, so that no result overshoots a limit.
_MARGIN = 2e-9
_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,
    "max_iter": 300,
}
_NEAR_START = {"mu_init": 3e-2}
# The model is scaled already, so POUNCE's linear solver need not be, and saves a third of its time.
_POUNCE_QUICK: dict[str, Any] = {"feral_scaling": "identity", "feral_refine": "no"}
# Other starts do better than POUNCE's own retries from the same one.
_POUNCE_OPTIONS: dict[str, Any] = {
    "feral_infeasibility_scaling_retry": "no",
    "infeasibility_mu_strategy_retry": "no",
    "infeasibility_perturbed_start_retry": "no",
    "feral_increase_quality_retry": "no",
    "acceptable_progress_kappa": 0.0,
}


@cache
def _library() -> Any:
    # POUNCE logs remarks to standard error whatever its print level, unless this is set when it
    # is imported.
    unset = "RUST_LOG" not in os.environ
    os.environ.setdefault("RUST_LOG", "error")
    try:
        return importlib.import_module("pounce")
    except ImportError:
        return importlib.import_module("cyipopt")
    finally:
        if unset:
            del os.environ["RUST_LOG"]


class _Callbacks(SmoothProblem):
    def __init__(self, program: Program, clock: Clock, most: int) -> None:
        super().__init__(program)
        self.clock, self.iterations, self.most = clock, -1, most

    def intermediate(self, *_: object, **__: object) -> bool:
        self.iterations += 1
        # POUNCE's own limit leaves out the iterations that seek feasibility.
        return not self.clock.should_stop() and self.iterations <= self.most


def solve_local(
    program: Program, start: Array, near: bool, options: Mapping[str, Any], clock: Clock
) -> Solution:
    """Seek a local optimum from a start, which is `near` one or merely plausible."""
    library, problem = _library(), _Callbacks(program, clock, {**_OPTIONS, **options}["max_iter"])
    lower, upper = program.lower[problem.free], program.upper[problem.free]
    solver = library.Problem(
        n=len(lower),
        m=program.dual_count,
        problem_obj=problem,
        lb=lower.clip(min=-_INFINITY),
        ub=upper.clip(max=_INFINITY),
        cl=np.where(problem.tight, 0, _MARGIN),
        cu=np.where(problem.tight, 0, _INFINITY),
    )
    settings = _OPTIONS | (_NEAR_START if near else {})
    if library.__name__ == "pounce":
        settings |= _POUNCE_OPTIONS | (_POUNCE_QUICK if near else {})
    for name, value in {**settings, **options}.items():
        try:
            solver.add_option(name, value)
        except TypeError as error:  # cyipopt checks options here, and POUNCE when it solves
            raise BadOption(f"solver_options: {name}: {error}") from error
    first = _with_slacks(problem, start[problem.free].clip(lower, upper))
    with clock.stage("local solver"), clock.deferring_interrupt(), np.errstate(all="ignore"):
        try:
            x, info = solver.solve(first)
        except RuntimeError as error:
            if "OPTION_INVALID" not in str(error):
                raise
            raise BadOption(f"solver_options: {str(error).rpartition('message: ')[2]}") from error
    message = os.fsdecode(info["status_msg"]).replace("_", " ").lower()  # cyipopt's is bytes
    if info["status"] not in _CONVERGED:
        clock.check()
        message = "too many iterations" if problem.iterations > problem.most else message
        return Solution(Status.STALLED, library.__name__, message, problem.iterations)

    y, duals = problem.all_variables(x), -np.array(info["mult_g"])
    rows, columns = problem.jacobianstructure()
    reduced_costs = np.zeros(len(program))
    reduced_costs[problem.free] = problem.gradient(x) - np.bincount(
        columns, duals[rows] * problem.jacobian(x), len(x)
    )
    for cones in program.cones:
        duals[cones.duals] = cones.duals_at(y, duals[cones.duals])[0]
    return Solution(
        Status.SOLVED, library.__name__, message, problem.iterations, y, duals, reduced_costs
    )


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse a bad option, also in a call that turns out to need no local solve."""
    if options:
        program = Program()
        x = program.variables(1)
        program.equal("trivial", x)
        program.minimise(x, x)
        solve_local(program, np.zeros(1), False, {**options, "print_level": 0}, Clock())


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
        np.maximum.at(
            rise,
            columns[eases],
            np.minimum(lacking / slope[eases], np.sqrt(abs(lacking)) + lacking),
        )
        x = x + rise
    return x
