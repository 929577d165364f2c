"""Which piece of its curve each device is on, by a few local solves.

A solve may take a point to another piece, at a price. It may also leave the curve, if that gains
more than the price. So each round prices the pieces by what the last one showed they would gain.
"""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array
from pp_cdf._formulations.on_curves import OnCurve

#: A price is this many times the gain that it must outweigh, and the first so many times a guess.
#: Prices never fall, or points would leave their curves again and again.
_SAFETY, _FIRST_SAFETY = 4.0, 10.0
#: In the objective's typical change per size of the curve: the least price, and a negligible gain.
_LEAST_PRICE, _NO_GAIN = 0.01, 1e-5
#: Lengths, in the curve's size: a point is at a corner, and it is off its curve.
_AT_CORNER, _OFF_CURVE = 1e-5, 1e-6


@dataclass(frozen=True, eq=False)
class Pieces:
    """Where the points of one curve are expected, and what leaving that order costs."""

    length: Array  # along the curve
    piece: Array
    price: Array  # per piece and point
    has_changed: bool = False  # some point has moved on to another piece
    has_left_curve: bool = False

    @classmethod
    def first(cls, on_curve: OnCurve, start: Point) -> "Pieces":
        """The pieces that a start is on."""
        length, worth = on_curve.guess(start)
        price = np.tile(_FIRST_SAFETY * worth + _LEAST_PRICE, (len(on_curve.curve.pieces), 1))
        return cls(length, on_curve.curve.piece_at(length), price)

    def penalty(self, on_curve: OnCurve) -> Affine:
        """The pieces behind each point should be full, and those ahead of it empty."""
        return (_directions(self.piece, len(self.price)) * self.price).ravel() * on_curve.filled

    def after(self, on_curve: OnCurve, solution: Solution) -> "Pieces":
        """The pieces and prices for the next solve."""
        curve, filled = on_curve.curve, on_curve.lengths(solution.x)
        length = filled.sum(axis=0)
        is_off = np.abs(filled - curve.filled(length)).max(axis=0) > _OFF_CURVE
        duals = np.array([solution.duals[rows] for rows in on_curve.duals])
        # What filling each piece would gain, at the end of it that is next to the point.
        gain = -np.einsum("jpd,dp->jp", curve.directions(curve.filled(length)), duals)
        piece = self._next_piece(on_curve, length, gain)
        price = np.maximum(self.price, _SAFETY * _directions(piece, len(gain)) * gain)
        price = np.maximum(price, _SAFETY * self.price.max(axis=0) * is_off)
        return Pieces(length, piece, price, bool((piece != self.piece).any()), is_off.any())

    def _next_piece(self, on_curve: OnCurve, length: Array, gain: Array) -> Array:
        """A point that only the price has stopped at a corner moves on."""
        behind, ahead = (on_curve.curve.piece_at(length + side * _AT_CORNER) for side in (-1, 1))
        points = np.arange(len(length))
        goes_on, goes_back = gain[ahead, points], -gain[behind, points]
        stays = self.piece.clip(behind, ahead)
        is_drawn = np.maximum(goes_on, goes_back) > _NO_GAIN
        return np.where(is_drawn, np.where(goes_on > goes_back, ahead, behind), stays)


def _directions(piece: Array, piece_count: int) -> Array:
    """Per piece and point: -1 for a piece behind the point's, and 1 for one ahead of it."""
    return np.sign(np.arange(piece_count)[:, None] - piece)
