"""Local solves of "ac" and "df"."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.network.limits import IGNORED, LOWER, Limits
from pp_cdf._core.network.lossless import lossless_flows
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, as_set, excess, with_ac_flows
from pp_cdf._core.network.table import is_among, sum_by
from pp_cdf._core.program.solution import Status
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import build_model, read_point, start_duals, start_vector
from pp_cdf._search.checks import EXACT, VM_FLOOR, WITHIN, broken_limits, is_exact, open_below
from pp_cdf._search.run import Run, Stalled
from pp_cdf._solvers.interior import FAST_PACE, Start
from pp_cdf._solvers.local import solve_local

#: With fewer branches, a leaner solve is not worth the risk of needing a second.
_LAZY_FROM = 60
_CLOSE, _FAR = (0.003, 0.003), (0.1, 0.1)
#: Where power is free, a relaxation runs many units that the answer must curtail. Each has to leave
#: its limit, for which the barrier must be large.
_CURTAILING, _MANY_UNITS = (0.03, 0.3), 200
#: Where losses pay, storages gain by running against each other, and each pattern of who charges
#: when is a local optimum. A barrier that falls slowly lets the strongest pattern form first.
_STORING_PACE = 0.7
#: A rating is within the units' reach if their extremes load it to this share, losses aside.
_WITHIN_REACH = 0.85
#: The corners of the devices' curves are rounded by these shares of their size in turn, until the
#: point is on the true curves. Sharp corners alone would make the solver's steps jump to and fro.
_ROUNDINGS = (1e-2, 1e-4, 1e-6)


def local_optimum(network: Network, run: Run, start: Point, near: bool = True) -> Point:
    """A checked local optimum from a start, which is `near` one or merely plausible."""
    has_corners = len(network.laws) or network.controls.is_regulated.any()
    for rounding in _ROUNDINGS if has_corners else [0.0]:
        point = _with_lazy_limits(network, run, start, near, rounding)
        if not (fault := _fault(as_set(network, point), point, run.model)):
            return point
        start, near, run = point, True, replace(run, mending=False)
    raise Stalled(f"the point found {fault}")


def _fault(network: Network, point: Point, model: str) -> str:
    """What keeps a point from being an answer, if anything does."""
    if model != "ac":
        errors = np.abs(network.laws.errors(point.values))
        return "is off a device's law" if (errors > EXACT * network.power_scale).any() else ""
    if not is_exact(network, point):
        return "does not satisfy the AC equations"
    return "breaks a limit" if broken_limits(network, point, WITHIN).any() else ""


def _with_lazy_limits(
    network: Network, run: Run, start: Point, near: bool, rounding: float
) -> Point:
    """Branch limits that are far off at the start are left out until they break."""
    limits = network.limits
    idle = np.zeros(len(limits), bool)
    if near and len(network.branches) >= _LAZY_FROM:
        # The flows that the start's voltages drive show the loop flows that a relaxation omits.
        driven = with_ac_flows(network, start)
        share = 0.3 if limits.soft.any() else 0.6  # flows move further when limits give way
        idle = _far_from_limit(network, start, share) & _far_from_limit(network, driven, share)
        if _gains_by_storing(network, start):
            idle &= ~_within_reach(network, start)
    while True:
        stated = _floored(network, np.where(idle, IGNORED, limits.price))
        point = run_local_solver(stated, run, start, near, rounding)
        point = replace(point, shadow=point.shadow[: len(limits)])
        if run.model == "ac":
            point = with_ac_flows(network, point)
        if not idle.any() or (excess(network, point)[idle] <= 0).all():
            return point
        idle, start = idle & _far_from_limit(network, point, 0.8), point


def local_optimum_from_flat(network: Network, run: Run) -> Point:
    """A checked local optimum, without a start to go by."""
    return local_optimum(network, run, flat_point(network), near=False)


def run_local_solver(
    network: Network, run: Run, start: Point, near: bool, rounding: float = 0.0
) -> Point:
    """One run of the local solver, unchecked."""
    with run.clock.stage("build"):
        model = build_model(network, run.model, run.tightening, rounding)
    doubt, barrier = _first_barrier(network, run, start, model.state.physics.is_nearly_radial)
    pace = _STORING_PACE if _gains_by_storing(network, start) else FAST_PACE
    first = Start(start_vector(model, start), start_duals(model, start), doubt, barrier, pace)
    solution = solve_local(model.program, first, near, run.solvers, run.clock)
    run.log(
        f"{'AC-E' if run.model == 'ac' else 'DistFlow'}, {model.program.dual_count} constraints, "
        f"{solution.solver}: {solution.status.value} after {solution.iterations} iterations"
    )
    if solution.status is not Status.SOLVED:
        raise Stalled(f"the local solver reports: {solution.message}")
    return read_point(model, solution)


def _first_barrier(
    network: Network, run: Run, start: Point, is_nearly_radial: bool
) -> tuple[float, float]:
    """`Start.doubt` and `Start.barrier`, which grow with the way that is left to go."""
    if run.mending or network.limits.soft.any():
        return _FAR
    has_free_power = start.price.real.min() < 0
    if has_free_power and (len(network.units) >= _MANY_UNITS or not is_nearly_radial):
        return _CURTAILING
    # Without cycles, a relaxation's flows are nearly those of its voltages.
    return _CLOSE if is_nearly_radial else _FAR


def _far_from_limit(network: Network, point: Point, share: float) -> Array:
    limits = network.limits
    rated = is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT))
    room = -excess(network, point)
    return (rated & (room > (1 - share) * limits.bound)) | (
        (limits.quantity == Quantity.ANGLE) & (room > np.radians(8))
    )


def _gains_by_storing(network: Network, start: Point) -> bool:
    """Whether there are storages, and somewhere power that is worth losing."""
    return bool(network.store_count and start.price.real.min() < 0)


def _within_reach(network: Network, start: Point) -> Array:
    """The ratings that the flows come near with all units at their lowest P, or their highest.

    A relaxation loses power without moving it, so its flows do not show where storages will.
    """
    limits, units = network.limits, network.units
    allowed = limits.hard_range(Quantity.P, len(units))
    change = np.array([allowed.lower.value, allowed.upper.value]) - start.values[Quantity.P]
    change[~np.isfinite(change)] = 0
    injections = np.column_stack([sum_by(units.bus, own, len(network.buses)) for own in change])
    moved = lossless_flows(network, injections)
    highest = np.abs(start.flow[::2, None] + moved).max(axis=1)
    rated = np.flatnonzero(is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT)))
    is_reached = np.zeros(len(limits), bool)
    is_reached[rated] = highest[limits.row[rated] // 2] > _WITHIN_REACH * limits.bound[rated]
    return is_reached


def _floored(network: Network, price: Array) -> Network:
    floors = Limits.of(row=open_below(network), quantity=Quantity.VM, side=LOWER, bound=VM_FLOOR)
    if not len(floors) and np.array_equal(price, network.limits.price):
        return network
    return network.with_limits(Limits.join([network.limits.priced(price), floors]))
