"""Upper bounds on each branch's current, so that a relaxation cannot burn power at will."""

import numpy as np

from pp_cdf._bounds.propagation import Box
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Cones
from pp_cdf._core.types import Array

#: Beyond this many typical flows a cap is of no use, and would only spoil the scaling.
_WIDEST = 1e3
#: Room between a cap and its cone, of which an interior point method needs some.
_ROOM = 1e-7


def current_caps(cones: Cones, box: Box) -> Affine:
    """Expressions that are not negative where `P² + Q² = w L` holds within the box.

    The secants of the squares lie above the left side, and McCormick's planes below the right.
    """
    assert cones.v is not None
    ranges = np.array([box.range_of(entry) for entry in (*cones.x, cones.u, cones.v)])
    size = np.abs(ranges[:2]).max(axis=(0, 1))
    kept = np.flatnonzero((size < _WIDEST) & (ranges[3, 1] < _WIDEST**2))
    (p_low, p_high), (q_low, q_high), w_range, ccm_range = ranges[:, :, kept]
    p, q, w, ccm = (entry[kept] for entry in (*cones.x, cones.u, cones.v))
    secants = (p_low + p_high) * p - p_low * p_high + (q_low + q_high) * q - q_low * q_high
    return Affine.stack(
        [
            (secants - (w_end * ccm + ccm_end * w - w_end * ccm_end)) / size[kept].clip(min=1)
            + _ROOM
            for w_end, ccm_end in zip(w_range, ccm_range, strict=True)
        ]
    )


def excess_current(cones: Cones, x: Array) -> Array:
    """By how much each branch's `L` exceeds `(P² + Q²) / w`, in the cone's own units."""
    assert cones.v is not None
    square = sum(leg.value(x) ** 2 for leg in cones.x)
    return np.maximum(cones.v.value(x) - square / cones.u.value(x).clip(min=1e-9), 0)


def room_below_caps(cones: Cones, box: Box, x: Array) -> Array:
    """By how much the secants let each branch's `L` exceed that of the flows in x."""
    room = np.zeros(len(cones.u))
    for leg in cones.x:
        (low, high), flow = box.range_of(leg).clip(-_WIDEST, _WIDEST), leg.value(x)
        room += ((flow - low) * (high - flow)).clip(min=0)
    return room
