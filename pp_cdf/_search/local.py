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
from pp_cdf._core.tolerances import LIMIT_EXCESS, POWER_FLOW_ERROR
from pp_cdf._core.types import Array
from pp_cdf._formulations.model import build_model, read_point, start_duals, start_vector
from pp_cdf._search.checks import VM_FLOOR, broken_limits, is_exact, open_below
from pp_cdf._search.pieces import Pieces
from pp_cdf._search.run import Answer, Run, Stalled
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
#: The rounds over the pieces of curves end after this many, or once one gains less than this share.
_MOST_PIECE_ROUNDS, _SETTLED = 12, 1e-5


def local_optimum(network: Network, run: Run, start: Point, near: bool = True) -> Point:
    """A checked local optimum from a start, which is `near` one or merely plausible.

    Branch limits that are far off at the start are left out until they break.
    """
    idle = _idle_limits(network, start) if near else np.zeros(len(network.limits), bool)
    pieces: list[Pieces] = []
    best, fault, rounds = None, "", 0
    while rounds < _MOST_PIECE_ROUNDS:
        try:
            start, pieces = _solved(network, run, start, near, idle, pieces)
        except Stalled:
            if best is None:
                raise
            break
        if idle.any() and (excess(network, start)[idle] > 0).any():
            idle = idle & _far_from_limit(network, start, 0.8)
            continue
        rounds, near = rounds + 1, True
        if fault := _fault(as_set(network, start), start, run.model):
            if not any(part.has_left_curve for part in pieces):
                break
            continue
        before, best = best, Answer(network, start)
        if not any(part.has_changed for part in pieces):
            break
        if before is not None and best.merit > before.merit - _SETTLED * abs(before.merit):
            best = min(before, best, key=lambda answer: answer.merit)
            break
    if best is None:
        raise Stalled(f"the point found {fault}")
    return best.point


def _fault(network: Network, point: Point, model: str) -> str:
    """What keeps a point from being an answer, if anything does."""
    if model != "ac":
        errors = network.laws.errors(point.values)
        return (
            "is off a device's law"
            if (errors > POWER_FLOW_ERROR * network.power_scale).any()
            else ""
        )
    if not is_exact(network, point):
        return "does not satisfy the AC equations"
    return "breaks a limit" if broken_limits(network, point, LIMIT_EXCESS).any() else ""


def _idle_limits(network: Network, start: Point) -> Array:
    """Those that a first solve can leave out."""
    if len(network.branches) < _LAZY_FROM:
        return np.zeros(len(network.limits), bool)
    # The flows that the start's voltages drive show the loop flows that a relaxation omits.
    driven = with_ac_flows(network, start)
    share = 0.3 if network.limits.soft.any() else 0.6  # flows move further when limits give way
    idle = _far_from_limit(network, start, share) & _far_from_limit(network, driven, share)
    return idle & ~_within_reach(network, start) if _gains_by_storing(network, start) else idle


def local_optimum_from_flat(network: Network, run: Run) -> Point:
    """A checked local optimum, without a start to go by."""
    return local_optimum(network, run, flat_point(network), near=False)


def _solved(
    network: Network, run: Run, start: Point, near: bool, idle: Array, pieces: list[Pieces]
) -> tuple[Point, list[Pieces]]:
    """One run of the local solver, unchecked, and the pieces for the next."""
    with run.clock.stage("build"):
        stated = _floored(network, np.where(idle, IGNORED, network.limits.price))
        model = build_model(stated, run.model, run.tightening)
    on_curves, x = model.state.on_curves, start_vector(model, start)
    doubt, barrier = (
        _CLOSE
        if pieces
        else _first_barrier(network, run, start, model.state.physics.is_nearly_radial)
    )
    pieces = pieces or [Pieces.first(on_curve, start) for on_curve in on_curves]
    for on_curve, part in zip(on_curves, pieces, strict=True):
        on_curve.filled.assign(x, on_curve.curve.filled(part.length).ravel())
        model.program.minimise(part.penalty(on_curve))
    pace = _STORING_PACE if _gains_by_storing(network, start) else FAST_PACE
    first = Start(x, start_duals(model, start), doubt, barrier, pace)
    solution = solve_local(model.program, first, near, run.solvers, run.clock)
    run.log(
        f"{'AC-E' if run.model == 'ac' else 'DistFlow'}, {model.program.dual_count} constraints, "
        f"{solution.solver}: {solution.status.value} after {solution.iterations} iterations"
    )
    if solution.status is not Status.SOLVED:
        raise Stalled(f"the local solver reports: {solution.message}")
    point = read_point(model, solution)
    point = replace(point, shadow=point.shadow[: len(network.limits)])
    pieces = [part.after(on, solution) for on, part in zip(on_curves, pieces, strict=True)]
    return with_ac_flows(network, point) if run.model == "ac" else point, pieces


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
