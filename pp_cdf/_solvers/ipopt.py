"""The local interior-point solver: POUNCE, a port of Ipopt, or else Ipopt through cyipopt."""

import importlib
import os
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._core.tolerances import LOCAL_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._solvers.derivatives import MARGIN, SmoothProblem
from pp_cdf._solvers.options import BadOption

_INFINITY = 2e19  # Ipopt takes a bound beyond 1e19 as none
_CONVERGED = (0, 1, 6)  # optimal, acceptable, or the one feasible point of a square problem
_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": LOCAL_ACCURACY,
    "constr_viol_tol": LOCAL_ACCURACY,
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
#: What Ipopt calls on a problem.
_FUNCTIONS = "objective gradient constraints jacobian jacobianstructure hessian hessianstructure"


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


class _Callbacks:
    """The problem's own functions, and the call between iterations."""

    def __init__(self, problem: SmoothProblem, clock: Clock, most: int) -> None:
        self.clock, self.iterations, self.most = clock, -1, most
        for name in _FUNCTIONS.split():
            setattr(self, name, getattr(problem, name))

    def intermediate(self, *_: object, **__: object) -> bool:
        self.iterations += 1
        # POUNCE's own limit leaves out the iterations that seek feasibility.
        return not self.clock.should_stop() and self.iterations <= self.most


def solve(
    problem: SmoothProblem, first: Array, near: bool, options: Mapping[str, Any], clock: Clock
) -> Solution:
    """Seek a local optimum from a start, which is `near` one or merely plausible."""
    library, program = _library(), problem.program
    callbacks = _Callbacks(problem, clock, {**_OPTIONS, **options}["max_iter"])
    lower, upper = program.lower[problem.free], program.upper[problem.free]
    solver = library.Problem(
        n=len(lower),
        m=program.dual_count,
        problem_obj=callbacks,
        lb=lower.clip(min=-_INFINITY),
        ub=upper.clip(max=_INFINITY),
        cl=np.where(problem.tight, 0, MARGIN),
        cu=np.where(problem.tight, 0, _INFINITY),
    )
    _set_options(solver, _defaults(library.__name__, near) | dict(options))
    with clock.stage("local solver"), clock.deferring_interrupt(), np.errstate(all="ignore"):
        x, info = _run(solver, first)
    message = os.fsdecode(info["status_msg"]).replace("_", " ").lower()  # cyipopt's is bytes
    if info["status"] not in _CONVERGED:
        clock.check()
        message = "too many iterations" if callbacks.iterations > callbacks.most else message
        return Solution(Status.STALLED, library.__name__, message, callbacks.iterations)
    return problem.solution(
        x, -np.array(info["mult_g"]), library.__name__, message, callbacks.iterations
    )


def _defaults(library: str, near: bool) -> dict[str, Any]:
    settings = _OPTIONS | (_NEAR_START if near else {})
    if library == "pounce":
        settings |= _POUNCE_OPTIONS | (_POUNCE_QUICK if near else {})
    return settings


def _set_options(solver: Any, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        try:
            solver.add_option(name, value)
        except TypeError as error:  # cyipopt checks its options here
            raise BadOption(f"solver_options: {name}: {error}") from error


def _run(solver: Any, first: Array) -> tuple[Array, dict[str, Any]]:
    try:
        return solver.solve(first)
    except RuntimeError as error:
        if "OPTION_INVALID" not in str(error):  # POUNCE checks its options only now
            raise
        raise BadOption(f"solver_options: {str(error).rpartition('message: ')[2]}") from error
