"""One continuous problem in any of the four models."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_cdf._formulations.angles import bus_angles
from pp_cdf._formulations.model import build_model, read_point, start_vector
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._formulations.physics import RELAXATIONS
from pp_cdf._network.forms import Quantity
from pp_cdf._network.limits import HARD, IGNORED, LOWER, Limits
from pp_cdf._network.network import Network
from pp_cdf._network.point import Point, excess, limit_size, mismatch, with_ac_flows
from pp_cdf._program.solution import Status
from pp_cdf._search.run import Answer, Infeasible, Relaxed, Run, Stalled, Unbounded
from pp_cdf._solvers.conic import solve_conic
from pp_cdf._solvers.ipopt import solve_local
from pp_cdf._types import Array

#: A point is a power flow if no bus's balance is off by more than this share of a typical flow.
EXACT = 1e-5
#: Relative excess over a limit that is no more than a solver's tolerance.
WITHIN = 1e-7
#: The power flow equations have further, useless solutions at low voltage. Unless a limit
#: allows less, local solves stay above this.
VM_FLOOR = 0.4
#: With fewer branches, a leaner solve is not worth the risk of needing a second.
_LAZY_FROM = 60
_MOST_STARTS, _START_BUSES = 10, 300  # budget for a concave problem: solves, and solves x buses
_FAILURES = {Status.INFEASIBLE: Infeasible, Status.UNBOUNDED: Unbounded, Status.STALLED: Stalled}


def is_exact(network: Network, point: Point) -> bool:
    """Whether the point satisfies the AC equations."""
    return bool(mismatch(network, point).max() <= EXACT * network.power_scale)


def relax(network: Network, run: Run) -> Relaxed:
    """Solve the run's relaxation: SOC-E if it asks for that, and else CDF-E."""
    name = "soc" if run.model == "soc" else "cdf"
    with run.clock.stage("build"):
        model = build_model(network, name, run.tightening)
    solution = solve_conic(model.program, run.solvers, run.clock)
    run.log(
        f"{name.upper()}-E, {len(model.program)} variables, {solution.solver}: "
        f"{solution.status.value} after {solution.iterations} iterations"
    )
    if solution.status is not Status.SOLVED:
        raise _FAILURES[solution.status](f"{solution.solver} reports {solution.message}")
    bound = solution.lower_bound * model.scale
    return Relaxed(read_point(model, solution), bound, solution.solver, solution.iterations)


def realise(network: Network, run: Run, relaxed: Point) -> Point:
    """From the relaxation's optimum to an optimum of the run's model."""
    if run.model in RELAXATIONS:
        return relaxed
    if not len(network.steppers) and _is_physical_optimum(network, relaxed):
        run.log("the relaxation is exact")
        return with_ac_flows(network, relaxed)
    point = descend(network, run, relaxed)
    if on_floor(network, point) or on_floor(network, relaxed):
        with suppress(Stalled):  # a start near collapse can hide a better, normal solution
            point = _best(network, [point, descend(network, run, None)])
    if (point.price.real * network.power_scale < -1e-6 * objective_scale(network)).all():
        # Where losses pay everywhere, the problem is concave and has many local optima.
        return _best_of_starts(network, run, point)
    return point


def _best_of_starts(network: Network, run: Run, first: Point) -> Point:
    """Try starts with Q at random limits."""
    points, flat = [first], flat_point(network)
    run = replace(run, solvers=run.solvers.staying_close())
    random = np.random.default_rng(0)  # seeded: equal nets give identical numbers
    for _ in range(min(_MOST_STARTS, _START_BUSES // len(network.buses))):
        q = 20 * network.power_scale * random.normal(size=len(network.units))
        start = replace(
            flat, vm=random.uniform(0.9, 1.1, len(flat.vm)), values=flat.values | {Quantity.Q: q}
        )
        with suppress(Stalled):
            points.append(_descend_lazily(network, run, start, near=False))
    return _best(network, points)


def _best(network: Network, points: list[Point]) -> Point:
    return min(points, key=lambda point: (on_floor(network, point), Answer(network, point).merit))


def _is_physical_optimum(network: Network, point: Point) -> bool:
    if not is_exact(network, point) or network.limits.soft.any() or on_floor(network, point):
        return False
    physical = with_ac_flows(network, point)
    return not _broken(network, physical, 0.0).any()


def on_floor(network: Network, point: Point) -> bool:
    """Whether a voltage that no limit holds up has sunk to VM_FLOOR."""
    return bool(
        point.vm.min() < VM_FLOOR + 1e-4
        and point.vm[_open_below(network)].min(initial=1) < VM_FLOOR + 1e-4
    )


def _open_below(network: Network) -> Array:
    vm = network.limits.hard_range(Quantity.VM, len(network.buses))
    return np.flatnonzero((vm.lower.value <= 0) & (vm.upper.value > VM_FLOOR))


def _broken(network: Network, point: Point, tolerance: float) -> Array:
    """The hard limits that the point exceeds. Those on forms can be equations, met to tolerance."""
    limits = network.limits
    allowed = np.where(limits.quantity == Quantity.FORM, WITHIN, tolerance) * limit_size(network)
    return (limits.price == HARD) & (excess(network, point) > allowed)


def descend(network: Network, run: Run, start: Point | None, persist: bool = True) -> Point:
    """A checked local optimum of "ac" or "df", from the start or else from a flat one."""
    if start is not None:
        try:
            return _descend_lazily(network, run, start, near=True)
        except Stalled:
            if not (persist and run.persistent):
                raise
            run.log("trying a flat start")
        # What failed once is mostly infeasible, and proving that locally can take very long.
        patience = {"max_iter": min(50 + len(network.buses) // 10, 300)}
        run = replace(run, solvers=replace(run.solvers, ipopt={**patience, **run.solvers.ipopt}))
    return _descend_lazily(network, run, flat_point(network), near=False)


def flat_point(network: Network) -> Point:
    """Nominal voltages, angles that only follow the phase shifts, and units in mid-range."""
    buses, branches, units = len(network.buses), network.branches, len(network.units)
    values = {
        quantity: np.zeros(2 * len(branches)) for quantity in (Quantity.FLOW_P, Quantity.FLOW_Q)
    }
    values |= {
        Quantity.SHORTFALL: np.zeros(len(network.kinks)),
        Quantity.ENERGY: np.zeros(network.store_count),
    }
    for quantity in (Quantity.P, Quantity.Q):
        limits, reach = network.limits.hard_range(quantity, units), 20 * network.power_scale
        values[quantity] = (
            limits.lower.value.clip(-reach, reach) + limits.upper.value.clip(-reach, reach)
        ) / 2
    steppers = network.steppers
    return Point(
        vm=np.ones(buses),
        va=bus_angles(network, np.angle(branches.tap)),
        values=values,
        price=np.zeros(buses, complex),
        shadow=np.zeros(len(network.limits)),
        current_squared=np.zeros(2 * len(branches)),
        position=steppers.position.clip(steppers.lowest, steppers.highest),
    )


def _descend_lazily(network: Network, run: Run, start: Point, near: bool) -> Point:
    """Solve with the branch limits that are near at the start, and add any other that breaks."""
    limits = network.limits
    idle = np.zeros(len(limits), bool)
    if near and len(network.branches) >= _LAZY_FROM:
        # The flows that the start's voltages drive show the loop flows that a relaxation omits.
        driven = with_ac_flows(network, start)
        share = 0.3 if limits.soft.any() else 0.6  # flows move further when limits give way
        idle = _far_from_limit(network, start, share) & _far_from_limit(network, driven, share)
    while True:
        point = descend_once(
            _floored(network, np.where(idle, IGNORED, limits.price)), run, start, near
        )
        point = replace(point, shadow=point.shadow[: len(limits)])
        plain = network.stepped(point.position) if len(network.steppers) else network
        if run.model == "ac":
            point = with_ac_flows(plain, point)
        if not idle.any() or (excess(plain, point)[idle] <= 0).all():
            break
        idle, start = idle & _far_from_limit(plain, point, 0.8), point
    if run.model == "ac" and not is_exact(plain, point):
        raise Stalled("the point found does not satisfy the AC equations")
    if run.model == "ac" and _broken(plain, point, WITHIN).any():
        raise Stalled("the point found breaks a limit")
    return point


def _far_from_limit(network: Network, point: Point, share: float) -> Array:
    limits = network.limits
    rated = np.isin(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT))
    room = -excess(network, point)
    return (rated & (room > (1 - share) * limits.bound)) | (
        (limits.quantity == Quantity.ANGLE) & (room > np.radians(8))
    )


def _floored(network: Network, price: Array) -> Network:
    floors = Limits.of(row=_open_below(network), quantity=Quantity.VM, side=LOWER, bound=VM_FLOOR)
    return replace(network, limits=Limits.join([network.limits.priced(price), floors]))


def descend_once(network: Network, run: Run, start: Point, near: bool) -> Point:
    """One run of the local solver, unchecked."""
    with run.clock.stage("build"):
        model = build_model(network, run.model, run.tightening)
    x = start_vector(model, start)
    solution = solve_local(model.program, x, near, run.solvers.ipopt, run.clock)
    run.log(
        f"{'AC-E' if run.model == 'ac' else 'DistFlow'}, {model.program.dual_count} constraints, "
        f"{solution.solver}: {solution.status.value} after {solution.iterations} iterations"
    )
    if solution.status is not Status.SOLVED:
        raise Stalled(f"{solution.solver} reports {solution.message}")
    return read_point(model, solution)
