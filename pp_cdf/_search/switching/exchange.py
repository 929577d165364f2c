"""Branch exchange: close an open branch and open another of its loop, while power flows improve."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, excess, with_ac_flows
from pp_cdf._core.network.power_flow import FixedPointFlow
from pp_cdf._core.network.switching import CLOSED, Switching
from pp_cdf._core.network.table import is_among, sum_by
from pp_cdf._core.tolerances import LIMIT_EXCESS, STIFF_IMPEDANCE
from pp_cdf._core.types import Array
from pp_cdf._search.switching.choices import completed, loops

#: How many branches of a loop are tried, from the least loaded up.
_TRIED = 4
_OF_GRID = (Quantity.VM, Quantity.CURRENT, Quantity.APPARENT, Quantity.ANGLE)


def exchanged(switching: Switching, chosen: Array, dispatch: Point, clock: Clock) -> Array:
    """A radial choice that no exchange improves, at the units' power and the slacks' voltages."""
    rating, flow = _rating(switching, chosen, dispatch)
    seen, position, unimproved = {chosen.tobytes()}, 0, 0
    while unimproved < len(found := list(loops(switching, chosen).items())):
        branch, loop = found[position % len(found)]
        # Far from the optimum, and with few operations to spend, any point of a loop may be best.
        is_thorough = rating[0] > 0 or np.isfinite(switching.most_operations)
        loop = [loop[k] for k in np.argsort(flow[loop])]
        unimproved, position = unimproved + 1, position + 1
        for move in list(_moves(switching, chosen, branch, loop, None if is_thorough else _TRIED)):
            clock.check()
            if move.tobytes() not in seen:
                seen.add(move.tobytes())
                if (trial := _rating(switching, move, dispatch))[0] < rating:
                    chosen, (rating, flow), unimproved = move, trial, 0
    return chosen


def _moves(
    switching: Switching, chosen: Array, branch: int, loop: list[int], most: int | None
) -> Iterator[Array]:
    modes = switching.modes
    is_open = modes.state != CLOSED
    is_on = np.bincount(modes.branch, chosen & ~is_open, len(switching.network.branches)) > 0
    openable = set(modes.branch[is_open].tolist())
    for other in [branch, *[other for other in loop if other in openable][:most]]:
        trial = is_on.copy()
        trial[branch], trial[other] = True, False
        for mode in np.flatnonzero(is_open & (modes.branch == other)):
            move = completed(switching, trial, chosen + 2.0 * (np.arange(len(modes)) == mode))
            if move is not None:
                yield move


def _rating(
    switching: Switching, chosen: Array, dispatch: Point
) -> tuple[tuple[float, float], Array]:
    """The violation of the grid's hard limits and the merit, and each branch's flow."""
    network = switching.configured(chosen)
    point = power_flow(network, dispatch)
    if point is None:
        return (np.inf, np.inf), np.zeros(len(network.branches))
    limits, over = network.limits, excess(network, point)
    is_broken = is_among(limits.quantity, _OF_GRID) & (over > LIMIT_EXCESS * network.limit_size)
    violation = (over / network.limit_size)[is_broken & ~limits.soft].sum()
    paying = is_broken & limits.soft
    merit = network.objective_value(point.values) + limits[paying].penalty(over[paying])
    return (violation, merit), np.abs(point.flow[::2])


def power_flow(network: Network, dispatch: Point) -> Point | None:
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
    if (voltage := flow.voltages(held, injection, tolerance=1e-8)) is None:
        return None
    missing, power = voltage * (flow.admittance @ voltage).conj() - injection, dispatch.injection
    buses, first = np.unique(network.units.bus, return_index=True)
    power[first] += missing[buses] * ~flow.is_free[buses]
    values = dispatch.values | {Quantity.P: power.real, Quantity.Q: power.imag}
    return with_ac_flows(
        network, replace(dispatch, vm=np.abs(voltage), va=np.angle(voltage), values=values)
    )
