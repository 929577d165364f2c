"""Local solves of "ac" and "df".

One local optimum can take several solves, for two reasons. Branch limits that are far off at the
start are left out until they break. And devices may move on to other pieces of their curves.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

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
from pp_cdf._formulations.model import Model, build_model, read_point, start_duals, start_vector
from pp_cdf._search.checks import VM_FLOOR, broken_limits, is_exact, open_below
from pp_cdf._search.pieces import Pieces
from pp_cdf._search.run import Answer, Run, Stalled
from pp_cdf._solvers.interior import FAST_PACE, Start
from pp_cdf._solvers.local import solve_local

#: With fewer branches, leaving limits out is not worth the risk of needing a second solve.
_LAZY_FROM = 60
#: A rating is left out if it is loaded to less than this share: at the start, at the start if
#: limits are soft (flows then move further), and after a solve that broke another rating.
_IDLE_LOADING, _IDLE_LOADING_IF_SOFT, _STILL_IDLE_LOADING = 0.6, 0.3, 0.8
#: An angle limit is left out if it has this much room.
_IDLE_ANGLE = np.radians(8)
#: `Start.doubt` and `Start.barrier`, for a start that is close to the optimum or far from it.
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


@dataclass(frozen=True, eq=False)
class _State:
    """What one solve hands on to the next."""

    point: Point
    near: bool  # the point is near an optimum
    idle: Array  # the limits that are left out
    pieces: list[Pieces]  # per curve; empty before the first solve

    @property
    def has_changed_piece(self) -> bool:
        return any(pieces.has_changed for pieces in self.pieces)

    @property
    def has_left_curve(self) -> bool:
        return any(pieces.has_left_curve for pieces in self.pieces)


def local_optimum(network: Network, run: Run, start: Point, near: bool = True) -> Point:
    """A checked local optimum from a start, which is `near` one or merely plausible."""
    idle = _idle_limits(network, start) if near else np.zeros(len(network.limits), bool)
    rounds = _rounds_over_pieces(network, run, _State(start, near, idle, []))
    best = Answer(network, next(rounds).point)
    with suppress(Stalled):  # if a later round fails, the answer before it stands
        for state in rounds:
            before, best = best, Answer(network, state.point)
            has_settled = best.merit > before.merit - _SETTLED * abs(before.merit)
            if state.has_changed_piece and has_settled:
                return min(before, best, key=lambda answer: answer.merit).point
    return best.point


def local_optimum_from_flat(network: Network, run: Run) -> Point:
    """A checked local optimum, without a start to go by."""
    return local_optimum(network, run, flat_point(network), near=False)


def _rounds_over_pieces(network: Network, run: Run, state: _State) -> Iterator[_State]:
    """Each round that passes the checks, until no device moves on. Without curves there is one."""
    for _ in range(_MOST_PIECE_ROUNDS):
        state = _solve_adding_limits(network, run, state)
        fault = _fault(as_set(network, state.point), state.point, run.model)
        if not fault:
            yield state
            if not state.has_changed_piece:
                return
        elif not state.has_left_curve:  # higher prices on the pieces would not mend the fault
            break
    if fault:
        raise Stalled(f"the point found {fault}")


def _solve_adding_limits(network: Network, run: Run, state: _State) -> _State:
    """Solve until the point keeps all limits that are left out."""
    state = _solve_once(network, run, state)
    while state.idle.any() and (excess(network, state.point)[state.idle] > 0).any():
        idle = state.idle & _far_from_limit(network, state.point, _STILL_IDLE_LOADING)
        state = _solve_once(network, run, replace(state, idle=idle))
    return state


def _solve_once(network: Network, run: Run, state: _State) -> _State:
    """One run of the local solver, unchecked."""
    with run.clock.stage("build"):
        model = build_model(_as_stated(network, state.idle), run.model, run.tightening)
    curves = model.state.on_curves
    pieces = state.pieces or [Pieces.first(curve, state.point) for curve in curves]
    start = _solver_start(network, run, model, state)
    for curve, expected in zip(curves, pieces, strict=True):
        curve.filled.assign(start.x, curve.curve.filled(expected.length).ravel())
        model.program.minimise(expected.penalty(curve))
    solution = solve_local(model.program, start, state.near, run.solvers, run.clock)
    run.log(
        f"{'AC-E' if run.model == 'ac' else 'DistFlow'}, {model.program.dual_count} constraints, "
        f"{solution.solver}: {solution.status.value} after {solution.iterations} iterations"
    )
    if solution.status is not Status.SOLVED:
        raise Stalled(f"the local solver reports: {solution.message}")
    point = read_point(model, solution)
    point = replace(point, shadow=point.shadow[: len(network.limits)])
    point = with_ac_flows(network, point) if run.model == "ac" else point
    pieces = [old.after(curve, solution) for curve, old in zip(curves, pieces, strict=True)]
    return _State(point, True, state.idle, pieces)


def _fault(network: Network, point: Point, model: str) -> str:
    """What keeps a point from being an answer, if anything does."""
    if model != "ac":
        is_off = network.laws.errors(point.values) > POWER_FLOW_ERROR * network.power_scale
        return "is off a device's law" if is_off.any() else ""
    if not is_exact(network, point):
        return "does not satisfy the AC equations"
    return "breaks a limit" if broken_limits(network, point, LIMIT_EXCESS).any() else ""


def _solver_start(network: Network, run: Run, model: Model, state: _State) -> Start:
    point, is_nearly_radial = state.point, model.state.physics.is_nearly_radial
    doubt, barrier = (
        _CLOSE if state.pieces else _first_barrier(network, run, point, is_nearly_radial)
    )
    pace = _STORING_PACE if _gains_by_storing(network, point) else FAST_PACE
    return Start(start_vector(model, point), start_duals(model, point), doubt, barrier, pace)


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


def _idle_limits(network: Network, start: Point) -> Array:
    """The limits that the first solve leaves out."""
    if len(network.branches) < _LAZY_FROM:
        return np.zeros(len(network.limits), bool)
    # The flows that the start's voltages drive show the loop flows that a relaxation omits.
    driven = with_ac_flows(network, start)
    share = _IDLE_LOADING_IF_SOFT if network.limits.soft.any() else _IDLE_LOADING
    idle = _far_from_limit(network, start, share) & _far_from_limit(network, driven, share)
    return idle & ~_within_reach(network, start) if _gains_by_storing(network, start) else idle


def _far_from_limit(network: Network, point: Point, share: float) -> Array:
    limits = network.limits
    rated = is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT))
    room = -excess(network, point)
    is_far_angle = (limits.quantity == Quantity.ANGLE) & (room > _IDLE_ANGLE)
    return (rated & (room > (1 - share) * limits.bound)) | is_far_angle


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
    injections = np.column_stack([sum_by(units.bus, p, len(network.buses)) for p in change])
    moved = lossless_flows(network, injections)
    highest = np.abs(start.flow[::2, None] + moved).max(axis=1)
    rated = np.flatnonzero(is_among(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT)))
    is_reached = np.zeros(len(limits), bool)
    is_reached[rated] = highest[limits.row[rated] // 2] > _WITHIN_REACH * limits.bound[rated]
    return is_reached


def _as_stated(network: Network, idle: Array) -> Network:
    """The network without its idle limits, and with a floor under voltages that have no limit."""
    price = np.where(idle, IGNORED, network.limits.price)
    floors = Limits.of(row=open_below(network), quantity=Quantity.VM, side=LOWER, bound=VM_FLOOR)
    if not len(floors) and np.array_equal(price, network.limits.price):
        return network
    return network.with_limits(Limits.join([network.limits.priced(price), floors]))
