"""Local solves of "ac" and "df"."""

from dataclasses import replace

import numpy as np

from pp_cdf._formulations.angles import bus_angles
from pp_cdf._formulations.model import build_model, read_point, start_vector
from pp_cdf._network.forms import Quantity
from pp_cdf._network.limits import IGNORED, LOWER, Limits
from pp_cdf._network.network import Network
from pp_cdf._network.point import Point, excess, with_ac_flows
from pp_cdf._program.solution import Status
from pp_cdf._search.checks import VM_FLOOR, WITHIN, broken_limits, is_exact, open_below
from pp_cdf._search.run import Run, Stalled
from pp_cdf._solvers.ipopt import solve_local
from pp_cdf._types import Array

#: With fewer branches, a leaner solve is not worth the risk of needing a second.
_LAZY_FROM = 60


def descend(network: Network, run: Run, start: Point, near: bool = True) -> Point:
    """A checked local optimum from a start, which is `near` one or merely plausible.

    Branch limits that are far off at the start are left out until they break.
    """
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
    if run.model == "ac" and broken_limits(plain, point, WITHIN).any():
        raise Stalled("the point found breaks a limit")
    return point


def descend_flat(network: Network, run: Run) -> Point:
    """A checked local optimum, without a start to go by."""
    return descend(network, run, flat_point(network), near=False)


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
        raise Stalled(f"the local solver reports: {solution.message}")
    return read_point(model, solution)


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


def _far_from_limit(network: Network, point: Point, share: float) -> Array:
    limits = network.limits
    rated = np.isin(limits.quantity, (Quantity.CURRENT, Quantity.APPARENT))
    room = -excess(network, point)
    return (rated & (room > (1 - share) * limits.bound)) | (
        (limits.quantity == Quantity.ANGLE) & (room > np.radians(8))
    )


def _floored(network: Network, price: Array) -> Network:
    floors = Limits.of(row=open_below(network), quantity=Quantity.VM, side=LOWER, bound=VM_FLOOR)
    return replace(network, limits=Limits.join([network.limits.priced(price), floors]))
