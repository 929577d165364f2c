"""A relaxation's outcome, believed only as far as its certificate is confirmed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pp_cdf._bounds.certificate import dual_bound, is_improving_ray
from pp_cdf._bounds.intervals import first_box, narrowed
from pp_cdf._bounds.propagation import Box
from pp_cdf._core.clock import Clock
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution, Status
from pp_cdf._formulations.model import Model, convex_start
from pp_cdf._solvers.conic import conic_attempts
from pp_cdf._solvers.interior import Start
from pp_cdf._solvers.options import SolverChoice

#: How much of the solver's claim may be lost before a closer look, and before another solve.
_NEGLIGIBLE, _TOLERABLE = 1e-7, 1e-3
_CENTRAL_BARRIER = 1.0
#: Our own method multiplies each inequality by itself, which pays only if few of them are long.
_LONG_ROW, _MOST_PRODUCTS_PER_VARIABLE = 10, 10
#: A radial grid's flows span several orders of magnitude, so a flat start is far from any optimum.
_RADIAL_BARRIER = 10.0


def solve_and_prove(model: Model, solvers: SolverChoice, clock: Clock, rough: bool) -> Solution:
    """The first outcome that checks out. Its `lower_bound` is ours and not the solver's."""
    box, best = first_box(model), None
    start = partial(_flat_start, model) if model.state.physics.model in ("cdf", "soc") else None
    for solution in conic_attempts(model.program, solvers, clock, rough, start):
        with clock.stage("proof"):
            checked = _checked(model, solution, box)
        if checked.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return checked
        if best is None or _rank(checked) >= _rank(best):
            best = checked
        if checked.status is Status.SOLVED and _loss(solution, checked.lower_bound) < _TOLERABLE:
            break
    assert best is not None
    return best


def _flat_start(model: Model) -> Start:
    start = Start(*convex_start(model))
    is_radial = model.state.physics.is_nearly_radial
    return replace(start, barrier=_RADIAL_BARRIER) if is_radial else start


def central_start(program: Program, box: Box) -> Callable[[], Start] | None:
    """The middle of a box, well inside cones and caps; None if our own method would be slow."""
    lengths = [np.bincount(block.expression.rows) for block in program.rows if not block.tight]
    products = sum(np.sum(length**2, where=length > _LONG_ROW) for length in lengths)
    if products > _MOST_PRODUCTS_PER_VARIABLE * len(program):
        return None
    return partial(_middle_of, program, box)


def _middle_of(program: Program, box: Box) -> Start:
    with np.errstate(invalid="ignore"):
        middle = np.nan_to_num((box.lower + box.upper) / 2, nan=0.0, posinf=0.0, neginf=0.0)
    x = middle.clip(program.lower, program.upper)
    return Start(x, np.zeros(program.dual_count), barrier=_CENTRAL_BARRIER)


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.status is Status.SOLVED, solution.lower_bound


def _loss(solution: Solution, bound: float) -> float:
    return (solution.lower_bound - bound) / max(abs(solution.lower_bound), 1)


def _checked(model: Model, solution: Solution, box: Box) -> Solution:
    program = model.program
    if solution.status is Status.SOLVED:
        return replace(solution, lower_bound=_best_bound(model, solution, box))
    if solution.status is Status.INFEASIBLE:
        is_confirmed = (program.lower > program.upper).any() or _proves_empty(model, solution, box)
    else:
        is_confirmed = solution.status is Status.STALLED or is_improving_ray(
            program, solution.x, box
        )
    if is_confirmed:
        return solution
    message = f"{solution.message}, but its certificate does not hold"
    return Solution(Status.STALLED, solution.solver, message, solution.iterations)


def _best_bound(model: Model, solution: Solution, box: Box) -> float:
    """Where power is free, the duals are noise round zero, and zero itself proves more."""
    program = model.program
    bound = dual_bound(program, solution, box)
    size = max(abs(solution.lower_bound), 1)
    if _loss(solution, bound) > _NEGLIGIBLE or abs(solution.lower_bound) < 1e-2:
        bound = max(bound, dual_bound(program, solution, box, noise=1e-6))
    if _loss(solution, bound) > 100 * _NEGLIGIBLE:
        bound = max(bound, dual_bound(program, solution, box, polish=True))
    if _loss(solution, bound) > 100 * _NEGLIGIBLE:
        narrow = narrowed(model, box)
        if not narrow.is_empty:
            bound = max(bound, *(dual_bound(program, solution, narrow, noise=n) for n in (0, 1e-6)))
    # Narrow intervals can prove more than the relaxation's optimum, which is what is asked for.
    return min(bound, solution.lower_bound + 1e-6 * size)


def _proves_empty(model: Model, solution: Solution, box: Box) -> bool:
    margin = 1e-11 * np.abs(solution.duals).max(initial=0)
    if dual_bound(model.program, solution, box, objective=False) > margin:
        return True
    narrow = narrowed(model, box)
    return narrow.is_empty or dual_bound(model.program, solution, narrow, objective=False) > margin


def bound_over(
    program: Program, box: Box, solvers: SolverChoice, clock: Clock
) -> tuple[Solution, float]:
    """A solution, and the least objective in the box; infinite if it has no point.

    A solver that stalls has duals too, and they often prove nearly as much.
    """
    for solution in conic_attempts(program, solvers, clock, True, central_start(program, box)):
        if solution.solver == "presolve":
            return solution, np.inf
        if len(solution.duals):
            break
    else:
        return solution, -np.inf
    with clock.stage("proof"):
        margin = 1e-11 * np.abs(solution.duals).max(initial=0)
        if (
            solution.status is not Status.SOLVED
            and dual_bound(program, solution, box, objective=False) > margin
        ):
            return solution, np.inf
        return solution, dual_bound(program, solution, box)
