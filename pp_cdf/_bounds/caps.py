"""Upper bounds on each branch's current, so that a relaxation cannot burn power at will."""

import numpy as np

from pp_cdf._bounds.propagation import Box
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones
from pp_cdf._core.tolerances import ENVELOPE_ROOM, NEGLIGIBLE, WIDEST_RANGE
from pp_cdf._core.types import Array
from pp_cdf._formulations.envelopes import mccormick_plane


def current_caps(cones: Cones, box: Box) -> Affine:
    """Expressions that are not negative where `P² + Q² = w L` holds within the box.

    The secants of the squares lie above the left side, and McCormick's planes below the right.
    """
    assert cones.v is not None
    entries = (*cones.x, cones.u, cones.v)
    ranges = np.array([box.range_of(entry) for entry in entries])
    largest_flow, largest_ccm = np.abs(ranges[:2]).max(axis=(0, 1)), ranges[3, 1]
    kept = np.flatnonzero((largest_flow < WIDEST_RANGE) & (largest_ccm < WIDEST_RANGE**2))
    (p_low, p_high), (q_low, q_high), w_range, ccm_range = ranges[:, :, kept]
    p, q, w, ccm = (entry[kept] for entry in entries)
    secants = (p_low + p_high) * p - p_low * p_high + (q_low + q_high) * q - q_low * q_high
    planes = [mccormick_plane(w, w_range[end], ccm, ccm_range[end]) for end in (0, 1)]
    size = largest_flow[kept].clip(min=1)
    return Affine.stack([(secants - plane) / size + ENVELOPE_ROOM for plane in planes])


def excess_current(cones: Cones, x: Array) -> Array:
    """By how much each branch's `L` exceeds `(P² + Q²) / w`, in the cone's own units."""
    assert cones.v is not None
    square = sum(leg.value(x) ** 2 for leg in cones.x)
    return np.maximum(cones.v.value(x) - square / cones.u.value(x).clip(min=NEGLIGIBLE), 0)


def room_below_caps(cones: Cones, box: Box, x: Array) -> Array:
    """By how much the secants let each branch's `L` exceed that of the flows in x."""
    room = np.zeros(len(cones.u))
    for leg in cones.x:
        (low, high), flow = box.range_of(leg).clip(-WIDEST_RANGE, WIDEST_RANGE), leg.value(x)
        room += ((flow - low) * (high - flow)).clip(min=0)
    return room
