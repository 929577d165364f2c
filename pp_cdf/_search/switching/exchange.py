"""Branch exchange: close an open branch and open another of its loop, while power flows improve."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess, with_ac_flows
from pp_cdf._core.network.power_flow import FixedPointFlow
from pp_cdf._core.network.switching import CLOSED, Switching
from pp_cdf._core.network.table import is_among, sum_by
from pp_cdf._core.tolerances import LIMIT_EXCESS, LOCAL_ACCURACY, STIFF_IMPEDANCE
from pp_cdf._core.types import Array
from pp_cdf._search.switching.choices import OVERRIDING, completed, loops

#: How many branches of a loop are tried, from the least loaded up.
_TRIED = 4
_GRID_LIMITS = (Quantity.VM, Quantity.CURRENT, Quantity.APPARENT, Quantity.ANGLE)


class _Score(NamedTuple):
    """Choices compare by their violation of the grid's hard limits first."""

    violation: float
    merit: float


def exchanged(switching: Switching, chosen: Array, dispatch: Point, clock: Clock) -> Array:
    """A radial choice that no exchange improves, at the units' power and the slacks' voltages."""
    score, flow = _score_and_flows(switching, chosen, dispatch)
    seen, turn, turns_without_gain = {chosen.tobytes()}, 0, 0
    while turns_without_gain < len(open_loops := list(loops(switching, chosen).items())):
        branch, loop = open_loops[turn % len(open_loops)]
        turn, turns_without_gain = turn + 1, turns_without_gain + 1
        least_loaded_first = [loop[k] for k in np.argsort(flow[loop])]
        # Far from the optimum, and with few operations to spend, any point of a loop may be best.
        is_thorough = score.violation > 0 or np.isfinite(switching.most_operations)
        most = None if is_thorough else _TRIED
        for move in _moves(switching, chosen, branch, least_loaded_first, most):
            clock.check()
            if move.tobytes() in seen:
                continue
            seen.add(move.tobytes())
            new_score, new_flow = _score_and_flows(switching, move, dispatch)
            if new_score < score:
                chosen, score, flow, turns_without_gain = move, new_score, new_flow, 0
    return chosen


def _moves(
    switching: Switching, chosen: Array, branch: int, loop: list[int], most: int | None
) -> Iterator[Array]:
    """The choices that open the open `branch` in another way, or instead one of its loop."""
    modes, is_on = switching.modes, switching.conducting(chosen)
    is_open = modes.state != CLOSED
    openable = set(modes.branch[is_open].tolist())
    for other in [branch, *[other for other in loop if other in openable][:most]]:
        trial = is_on.copy()
        trial[branch], trial[other] = True, False
        for mode in np.flatnonzero(is_open & (modes.branch == other)):
            preference = chosen + OVERRIDING * (np.arange(len(modes)) == mode)
            if (move := completed(switching, trial, preference)) is not None:
                yield move


def _score_and_flows(switching: Switching, chosen: Array, dispatch: Point) -> tuple[_Score, Array]:
    network = switching.configured(chosen)
    point = _power_flow(network, dispatch)
    if point is None:
        return _Score(np.inf, np.inf), np.zeros(len(network.branches))
    limits, over = network.limits, excess(network, point)
    is_broken = is_among(limits.quantity, _GRID_LIMITS) & (over > LIMIT_EXCESS * network.limit_size)
    violation = (over / network.limit_size)[is_broken & ~limits.soft].sum()
    paying = is_broken & limits.soft
    merit = network.objective_value(point.values) + limits[paying].penalty(over[paying])
    return _Score(violation, merit), np.abs(point.flow[::2])


def _power_flow(network: Network, dispatch: Point) -> Point | None:
    """Close enough to compare choices: loads are at nominal voltage, and couplers less stiff."""
    branches, least = network.branches, 10 * STIFF_IMPEDANCE / network.power_scale
    z, z_to = (np.where(np.abs(z) < least, least, z) for z in (branches.z, branches.z_to))
    network = network.in_same_scales(branches=replace(branches, z=z, z_to=z_to))
    injection = sum_by(network.units.bus, dispatch.injection, len(network.buses)) - network.demand
    try:
        flow = FixedPointFlow(network)
    except RuntimeError:  # singular
        return None
    held = dispatch.vm * np.exp(1j * np.nan_to_num(network.buses.angle))
    if (voltage := flow.voltages(held, injection, tolerance=LOCAL_ACCURACY)) is None:
        return None
    missing, power = voltage * (flow.admittance @ voltage).conj() - injection, dispatch.injection
    buses, first = np.unique(network.units.bus, return_index=True)
    power[first] += missing[buses] * ~flow.is_free[buses]
    values = dispatch.values | {Quantity.P: power.real, Quantity.Q: power.imag}
    return with_ac_flows(
        network, replace(dispatch, vm=np.abs(voltage), va=np.angle(voltage), values=values)
    )
