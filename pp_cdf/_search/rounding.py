"""Whole positions for tap changers and switched shunts that lie near continuous ones."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from pp_cdf._core.network.controls import FROM_TAP, SHUNT, TO_TAP, Controls
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale

#: In steps: a position this near a whole one is whole, to the solver's tolerance.
NEARLY_WHOLE = 1e-3
#: In typical costs per pu: a voltage limit with a higher shadow price binds.
_BINDING = 1e-5
#: Steps of two devices at once are tried among this many.
_MOST_PAIRED = 8
#: Another dispatch may make up for this share of a tap's step.
_MADE_UP = 0.1


def round_safely(network: Network, point: Point) -> Array:
    """Round away from the voltage limits if those of one side bind, and else to the nearest."""
    limits, controls, target = network.limits, network.controls, point.position
    is_voltage = (limits.quantity == Quantity.VM) & (limits.kind == "voltage")
    sides = set(limits.side[is_voltage & (point.shadow > _BINDING * objective_scale(network))])
    if len(sides) != 1:
        return np.round(target)
    # How a step moves the voltages behind a transformer, or at a shunt.
    lift = np.select(
        [controls.kind == FROM_TAP, controls.kind == TO_TAP],
        [-controls.gain.real, controls.gain.real],
        controls.gain.imag,
    )
    down, up = np.floor(target + NEARLY_WHOLE), np.ceil(target - NEARLY_WHOLE)
    return np.where(lift * sides.pop() > 0, down, up)


def leaves_band(controls: Controls, position: Array, known: Point) -> bool:
    """Whether some taps would take a controller out of its band, if nothing else changed."""
    taps = controls.is_regulated & (controls.kind != SHUNT) & ~np.isnan(position)
    raising = np.sign(controls.raising_end - controls.lowering_end) * np.abs(controls.gain)
    vm = known.vm[controls.bus] * (1 + raising * (position - known.position))
    room = _MADE_UP * np.abs(controls.gain)
    too_low = (vm < controls.vm_low - room) & (position != controls.raising_end)
    too_high = (vm > controls.vm_high + room) & (position != controls.lowering_end)
    return bool((taps & (too_low | too_high)).any())


def neighbours(centre: Array, target: Array) -> Iterator[Array]:
    """Single steps, towards the continuous optimum first; then steps of two devices at once."""
    order = np.argsort(-np.abs(target - centre), kind="stable")
    towards = np.where(target >= centre, 1.0, -1.0)
    for count, candidates in ((1, order), (2, order[:_MOST_PAIRED])):
        for signs in product((1, -1), repeat=count):
            for devices in combinations(candidates, count):
                moved = centre.copy()
                moved[list(devices)] += signs * towards[list(devices)]
                yield moved
