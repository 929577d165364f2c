"""One continuous problem in any of the models."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_cdf._bounds.proof import solve_and_prove
from pp_cdf._core.models import APPROXIMATIONS, CONVEX
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, with_ac_flows
from pp_cdf._core.program.solution import Status
from pp_cdf._core.tolerances import CONIC_ACCURACY, LIMIT_EXCESS
from pp_cdf._formulations.model import build_model, read_point
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.checks import is_exact, is_feasible, on_floor
from pp_cdf._search.local import local_optimum, local_optimum_from_flat
from pp_cdf._search.run import Answer, Infeasible, Relaxed, Run, Stalled, Unbounded

#: A concave problem gets this many random starts divided by its buses, and at most the second.
_START_BUSES, _MOST_STARTS = 300, 10
#: With fewer variables, a relaxation's last digits cost next to nothing.
_ROUGH_FROM = 400
_FAILURES = {Status.INFEASIBLE: Infeasible, Status.UNBOUNDED: Unbounded, Status.STALLED: Stalled}


def relax(network: Network, run: Run) -> Relaxed:
    """Solve the run's relaxation: its own model if that is convex, and else CDF-E."""
    relaxed = _relax(network, run)
    if not network.breakpoints.overlapping.any():
        return relaxed
    # The bound holds for all that a DC line can do. The start avoids the range that both of its
    # directions cover.
    try:
        narrow = _relax(replace(network, breakpoints=network.breakpoints.without_overlap()), run)
    except Infeasible:
        raise Stalled(
            "only a DC line that sends less than it draws at its far end may do"
        ) from None
    return replace(relaxed, point=narrow.point)


def _relax(network: Network, run: Run) -> Relaxed:
    name = run.model if run.model in CONVEX else "cdf"
    with run.clock.stage("build"):
        model = build_model(network, name, run.tightening)
    # On a meshed net the solution is only a start, which need not have the last digits.
    is_meshed = not model.state.physics.is_nearly_radial and len(model.program) > _ROUGH_FROM
    rough = run.model not in CONVEX and is_meshed
    solution = solve_and_prove(model, run.solvers, run.clock, rough)
    title = name.upper() + ("" if name in APPROXIMATIONS else "-E")
    run.log(
        f"{title}, {len(model.program)} variables, {solution.solver}: "
        f"{solution.status.value} after {solution.iterations} iterations"
    )
    if solution.status is not Status.SOLVED:
        raise _FAILURES[solution.status](f"{solution.solver} reports {solution.message}")
    bound = solution.lower_bound * model.scale
    return Relaxed(
        read_point(model, solution), bound, solution.solver, solution.iterations, model, solution.x
    )


def continuous_optimum(
    network: Network, run: Run, relaxed: Point, is_optimal: bool = True
) -> Point:
    """From a relaxation's solution to an optimum of the run's model.

    `is_optimal` says that `relaxed` is the optimum of this network's plain relaxation. If it is
    also a power flow, it is the answer, with the right prices.
    """
    if run.model in CONVEX:
        return relaxed
    if is_optimal and _is_physical_optimum(network, relaxed):
        run.log("that is a power flow already")
        return with_ac_flows(network, relaxed)
    try:
        point = _local_optimum_with_restart(network, run, relaxed)
    except Stalled:
        # Limits that leave no interior defeat the local solver, and are only met to a tolerance.
        if _is_physical_optimum(network, relaxed, LIMIT_EXCESS):
            return with_ac_flows(network, relaxed)
        raise
    if on_floor(network, point) or on_floor(network, relaxed):
        point = _best_with_flat_start(network, run, point)
    if _losses_pay_everywhere(network, point):
        point = _best_with_random_starts(network, run, point)
    return point


def optimum_near(network: Network, run: Run, start: Point) -> Point:
    """An optimum of the run's model, given that of a similar problem."""
    if run.model in CONVEX:
        return relax(network, run).point
    return local_optimum(network, run, start)


def _best_with_flat_start(network: Network, run: Run, first: Point) -> Point:
    """A start near voltage collapse can hide a better, normal solution."""
    try:
        return _best(network, [first, local_optimum_from_flat(network, run)])
    except Stalled:
        return first


def _losses_pay_everywhere(network: Network, point: Point) -> bool:
    """The problem is then concave, and has many local optima."""
    price = point.price.real * network.power_scale
    return bool((price < -CONIC_ACCURACY * objective_scale(network)).all())


def _best_with_random_starts(network: Network, run: Run, first: Point) -> Point:
    """Each start has every Q far out, so that the solver begins at a random one of its limits."""
    points, flat = [first], flat_point(network)
    run = run.staying_close()
    random = np.random.default_rng(0)  # seeded: equal nets give identical numbers
    for _ in range(min(_MOST_STARTS, _START_BUSES // len(network.buses))):
        q = 20 * network.power_scale * random.normal(size=len(network.units))
        start = replace(
            flat, vm=random.uniform(0.9, 1.1, len(flat.vm)), values=flat.values | {Quantity.Q: q}
        )
        with suppress(Stalled):
            points.append(local_optimum(network, run, start, near=False))
    return _best(network, points)


def _best(network: Network, points: list[Point]) -> Point:
    return min(points, key=lambda point: (on_floor(network, point), Answer(network, point).merit))


def _is_physical_optimum(network: Network, point: Point, tolerance: float = 0.0) -> bool:
    if len(network.controls) or network.limits.soft.any():
        return False
    if not is_exact(network, point) or on_floor(network, point):
        return False
    return is_feasible(network, with_ac_flows(network, point), tolerance)


def _local_optimum_with_restart(network: Network, run: Run, start: Point) -> Point:
    try:
        return local_optimum(network, run, start)
    except Stalled:
        if not run.persistent:
            raise
    run.log("trying a flat start")
    # A problem that has failed once is mostly infeasible, which the solver is slow to find out.
    iterations = min(50 + len(network.buses) // 10, 300)
    return local_optimum_from_flat(network, run.with_patience(iterations))
