"""Splitting a region into two halves that together hold all of its power flows."""

from dataclasses import replace

import numpy as np

from pp_cdf._bounds.propagation import Box
from pp_cdf._bounds.relaxation import Relaxation
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._search.directions import both_sides, excess_shortfall
from pp_cdf._search.regions.region import NEARLY_EXACT, Move, Region
from pp_cdf._search.tree import Node

#: In typical values: an open end of an interval is taken to lie here.
_WIDEST = 1e4
#: Of a pair's P, Q, angle and two voltages, those that determine its current.
_OF_CURRENT = [0, 1, 3]


def discrete_halves(node: Node[Region]) -> list[Region]:
    """Split at a position that cannot be set, or else at a unit that runs both ways."""
    region, network = node.domain, node.domain.network
    schedule = replace(region.schedule, move=Move.SOLVE, misses=0)
    # The child has no relaxation and no cuts, since its model is another.
    child = Region(network, region.positions, box=region.box, x=region.x)
    child = replace(child, depth=region.depth + 1, schedule=schedule)
    if halves := region.positions.split(network.controls, node.point):
        return [replace(child, positions=half) for half in halves]
    error = np.abs(excess_shortfall(network, node.point)) * (network.breakpoints.side == 0)
    if error.max(initial=0) > NEARLY_EXACT * network.power_scale:
        return [replace(child, network=side) for side in both_sides(network, int(np.argmax(error)))]
    return []


def spatial_halves(region: Region, relaxation: Relaxation, errors: Array) -> list[Region]:
    """Split the interval of a variable behind the largest error, where its secant errs most."""
    assert region.box is not None
    box, columns = region.box, _columns_behind_largest_error(region.x, relaxation, errors)
    low, high = box.lower[columns].clip(min=-_WIDEST), box.upper[columns].clip(max=_WIDEST)
    # The split lies halfway between the solution and the middle of the interval.
    at = 0.5 * region.x[columns].clip(low, high) + 0.25 * (low + high)
    worst = int(np.argmax((at - low) * (high - at)))
    if high[worst] - low[worst] < CONIC_ACCURACY:
        return []
    is_split = np.arange(len(box.lower)) == columns[worst]
    halves = (
        Box(box.lower, np.where(is_split, at[worst], box.upper)),
        Box(np.where(is_split, at[worst], box.lower), box.upper),
    )
    child = replace(region.with_move(Move.SOLVE, misses=0), is_shared=True, depth=region.depth + 1)
    return [replace(child, box=half) for half in halves]


def _columns_behind_largest_error(x: Array, relaxation: Relaxation, errors: Array) -> Array:
    law_input, law_error = relaxation.dependence.worst_input(x)
    if law_error >= errors.max() / 2:
        return law_input
    is_in_voltages, pair = np.unravel_index(np.argmax(errors), errors.shape)
    columns = relaxation.variables_of_pairs()[pair]
    return np.asarray(columns[columns >= 0] if is_in_voltages else columns[_OF_CURRENT])
