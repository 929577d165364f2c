"""Solve a relaxation, and believe the solver only as far as its certificate holds.

An optimum comes with duals, from which `certificate.py` works out the bound. "Infeasible" needs
duals that prove a positive bound on an objective of zero. "Unbounded" needs a ray. A claim whose
certificate fails counts as a stall, and the next solver or setting is tried.
"""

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
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._formulations.model import Model, convex_start
from pp_cdf._solvers.conic import conic_attempts
from pp_cdf._solvers.interior import Start
from pp_cdf._solvers.options import SolverChoice

#: Shares of the solver's claim that its proof may lose. Beyond the first, the duals are cleared of
#: noise; beyond the second, the costly repairs are made; beyond the third, it solves again.
_NO_LOSS, _SMALL_LOSS, _TOLERABLE_LOSS = 1e-7, 1e-5, 1e-3
#: Typical costs: with a smaller optimum, power may be free, and then all duals are noise.
_NEARLY_FREE = 1e-2
#: Share of the largest dual: a proof of infeasibility must clear this, or it may be rounding.
_INFEASIBLE_MARGIN = 1e-11
#: The first barrier of our interior point method, from the middle of a box and from a flat start
#: in a radial grid. There the flows span orders of magnitude, so the optimum is far away.
_CENTRAL_BARRIER, _RADIAL_BARRIER = 1.0, 10.0
#: That method multiplies each inequality by itself, which pays only if few of them are long.
_LONG_ROW, _MOST_PRODUCTS_PER_VARIABLE = 10, 10


def solve_and_prove(model: Model, solvers: SolverChoice, clock: Clock, rough: bool) -> Solution:
    """The first outcome that checks out, or else the best. Its `lower_bound` is proven."""
    box, best = first_box(model), None
    start = partial(_flat_start, model) if model.state.physics.model in ("cdf", "soc") else None
    for claim in conic_attempts(model.program, solvers, clock, rough, start):
        with clock.stage("proof"):
            proven = _checked(model, claim, box)
        if proven.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return proven
        if best is None or _rank(proven) >= _rank(best):
            best = proven
        if proven.status is Status.SOLVED and _loss(claim, proven.lower_bound) < _TOLERABLE_LOSS:
            break
    assert best is not None
    return best


def bound_over(
    program: Program, box: Box, solvers: SolverChoice, clock: Clock
) -> tuple[Solution, float]:
    """A solution, and a proven bound on the objective in the box; infinite if that has no point.

    A solver that stalls has duals too, and they often prove nearly as much.
    """
    for claim in conic_attempts(program, solvers, clock, True, _central_start(program, box)):
        if claim.solver == "presolve":  # two bounds of a variable cross
            return claim, np.inf
        if len(claim.duals):
            with clock.stage("proof"):
                if claim.status is not Status.SOLVED and _proves_empty(program, claim, box):
                    return claim, np.inf
                return claim, dual_bound(program, claim, box)
    return claim, -np.inf


def _checked(model: Model, claim: Solution, box: Box) -> Solution:
    """As much of the solver's claim as its certificate proves."""
    if claim.status is Status.SOLVED:
        return replace(claim, lower_bound=_best_bound(model, claim, box))
    if claim.status is Status.INFEASIBLE and _proves_infeasible(model, claim, box):
        return claim
    if claim.status is Status.UNBOUNDED and is_improving_ray(model.program, claim.x, box):
        return claim
    if claim.status is Status.STALLED:
        return claim
    message = f"{claim.message}, but its certificate does not hold"
    return Solution(Status.STALLED, claim.solver, message, claim.iterations)


def _best_bound(model: Model, claim: Solution, box: Box) -> float:
    """Try ever costlier proofs, for as long as the bound falls short of the claim."""
    prove = partial(dual_bound, model.program, claim)
    bound = prove(box)
    if _loss(claim, bound) > _NO_LOSS or abs(claim.lower_bound) < _NEARLY_FREE:
        bound = max(bound, prove(box, noise=CONIC_ACCURACY))
    if _loss(claim, bound) > _SMALL_LOSS:
        bound = max(bound, prove(box, polish=True))
    if _loss(claim, bound) > _SMALL_LOSS:
        narrow = narrowed(model, box)
        if not narrow.is_empty:
            bound = max(bound, prove(narrow), prove(narrow, noise=CONIC_ACCURACY))
    # Narrow intervals can prove more than the relaxation's optimum, but that is the value wanted.
    return min(bound, claim.lower_bound + CONIC_ACCURACY * max(abs(claim.lower_bound), 1))


def _proves_infeasible(model: Model, claim: Solution, box: Box) -> bool:
    program = model.program
    if (program.lower > program.upper).any() or _proves_empty(program, claim, box):
        return True
    narrow = narrowed(model, box)
    return narrow.is_empty or _proves_empty(program, claim, narrow)


def _proves_empty(program: Program, claim: Solution, box: Box) -> bool:
    """Whether the duals show that no point in the box meets the constraints (Farkas' lemma)."""
    margin = _INFEASIBLE_MARGIN * np.abs(claim.duals).max(initial=0)
    return dual_bound(program, claim, box, objective=False) > margin


def _loss(claim: Solution, bound: float) -> float:
    """The share of the solver's claim that a proven bound falls short of."""
    return (claim.lower_bound - bound) / max(abs(claim.lower_bound), 1)


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.status is Status.SOLVED, solution.lower_bound


def _flat_start(model: Model) -> Start:
    start = Start(*convex_start(model))
    is_radial = model.state.physics.is_nearly_radial
    return replace(start, barrier=_RADIAL_BARRIER) if is_radial else start


def _central_start(program: Program, box: Box) -> Callable[[], Start] | None:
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
