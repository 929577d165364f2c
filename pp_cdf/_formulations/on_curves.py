"""Points on curves with corners, for the local solver.

Each smooth piece of a curve has a variable: how much of its length lies behind the point. They must
fill in their order, which no smooth equation can say. So the search puts a price on every piece
that is out of order with the one where it expects the point. Unlike a rounded corner, that leaves
the solver only bounds, which it knows how to approach.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly

from pp_cdf._core.network.curves import Curve
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class OnCurve:
    """Some points on one curve. Arrays have a row for each piece and a column for each point."""

    curve: Curve
    filled: Variables
    duals: tuple[slice, slice]  # of the equations for x and for y
    #: Of a start: the length along the curve, and a guess of what the curve's height is worth.
    guess: Callable[[Point], tuple[Array, Array]]

    def lengths(self, x: Array) -> Array:
        """How much of each piece lies behind each point of a solution."""
        return self.filled.value(x).reshape(len(self.curve.pieces), -1)


def add_on_curve(
    program: Program,
    curve: Curve,
    x: Affine,
    y: Affine,
    guess: Callable[[Point], tuple[Array, Array]],
) -> OnCurve:
    """`(x, y) = first corner + sum of each piece's way so far`."""
    count = len(x)
    filled = program.variables(len(curve.pieces) * count)
    program.bound(filled, *curve.reach.repeat(count, axis=1))
    first = curve.corners[0]
    rest = [(x - curve.x[first]) / curve.width, (y - curve.y[first]) / curve.height]
    for number, piece in enumerate(curve.pieces):
        length = filled[number * count + np.arange(count)]
        rest = [left - way for left, way in zip(rest, _way(program, piece, length), strict=True)]
    duals = program.equal("curve, x", rest[0]), program.equal("curve, y", rest[1])
    return OnCurve(curve, filled, duals, guess)


def _way(program: Program, piece: PPoly, length: Affine) -> list[Affine]:
    if len(piece.x) == 2:  # it is straight
        return [float(slope) * length for slope in piece(0.0, 1)]
    way = [program.variables(len(length)) for _ in range(2)]
    outputs = np.array([coordinate.columns for coordinate in way])
    program.substitutions.append(_AlongPiece(outputs, length.columns[None], piece))
    return list(way)


@dataclass(eq=False)
class _AlongPiece:
    """The way in x and y along a bent piece, of its length."""

    outputs: Array
    arguments: Array
    piece: PPoly

    def values(self, arguments: Array) -> Array:
        return np.asarray(self.piece(arguments[0]).T)

    def gradients(self, arguments: Array) -> Array:
        return np.asarray(self.piece(arguments[0], 1).T[:, None])

    def hessian(self, arguments: Array, weights: Array) -> Array:
        return np.sum(weights * self.piece(arguments[0], 2).T, axis=0, keepdims=True)

    def convex_weights(self, weights: Array) -> Array:
        return 0 * weights
