"""Polylines: the characteristics of controllers, their smooth pieces, and their convex hulls."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight between its points, and running on straight beyond both ends.

    Lengths along it count from its first corner, with x in `width` and y in `height`. The points
    between two `corners` lie on a smooth piece, and the first and the last piece are straight. The
    `anchors` are the few points that a hull is spanned on.
    """

    x: Array
    y: Array
    corners: Array
    anchors: Array
    width: float
    height: float

    @cached_property
    def _t(self) -> Array:
        lengths = np.hypot(np.diff(self.x) / self.width, np.diff(self.y) / self.height)
        return np.r_[0, np.cumsum(lengths)] - lengths[: self.corners[0]].sum()

    @cached_property
    def _path(self) -> PPoly:
        return _polyline(self._t, np.column_stack([self.x / self.width, self.y / self.height]))

    @cached_property
    def function(self) -> PPoly:
        """y of x, for a curve whose x rises."""
        return _polyline(self.x, self.y)

    def length_at(self, x: Array) -> Array:
        """The length along a curve whose x rises."""
        return np.asarray(_polyline(self.x, self._t)(x))

    def extremes(self, low: float, high: float) -> tuple[float, float]:
        """The least and the greatest y for x within a finite range."""
        values = self.function([*self.x.clip(low, high), low, high])
        return values.min(), values.max()

    @cached_property
    def pieces(self) -> list[PPoly]:
        """The way along each smooth piece, in the curve's size. The first ends at length 0."""
        points, pieces = self._path(self._t), []
        for first, last in pairwise([0, *self.corners, len(self.x) - 1]):
            origin, rows = max(first, self.corners[0]), slice(first, last + 1)
            pieces.append(
                CubicSpline(self._t[rows] - self._t[origin], points[rows] - points[origin])
            )
        return pieces

    @cached_property
    def reach(self) -> Array:
        """The least and the greatest length of each piece: shape (2, pieces)."""
        between = np.diff(self._t[self.corners])
        return np.array([np.r_[-np.inf, 0 * between, 0], np.r_[0, between, np.inf]])

    def piece_at(self, length: Array) -> Array:
        """The piece that has each of some lengths."""
        return np.searchsorted(self._t[self.corners], length)

    def filled(self, length: Array) -> Array:
        """How much of each piece lies behind some lengths: shape (pieces, lengths)."""
        behind = length - np.r_[0, self._t[self.corners]][:, None]
        return np.asarray(behind.clip(*self.reach[:, :, None]))

    def directions(self, filled: Array) -> Array:
        """The tangent of each piece where it is filled to: shape (pieces, points, 2)."""
        return np.array([piece(at, 1) for piece, at in zip(self.pieces, filled, strict=True)])

    def hull(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Half-planes `normal · (x / width, y / height) <= reach` for x within some finite ranges.

        Returns which range each is for, the normals with shape (2, planes), and the reaches.
        """
        first, last = self.length_at(low)[:, None], self.length_at(high)[:, None]
        corners = self._path(np.c_[first, self._t[self.anchors].clip(first, last), last])
        owner, normal = _edges(corners)
        # Between the anchors the curve may bulge beyond an edge, so all its points set the reach.
        at_ends = np.einsum("pkd,pd->pk", corners[owner], normal).max(axis=1)
        is_inside = (self._t > first[owner]) & (self._t < last[owner])
        between = np.where(is_inside, normal @ self._path(self._t).T, -np.inf).max(axis=1)
        return owner, normal.T, np.maximum(at_ends, between)


def _polyline(knots: Array, values: Array) -> PPoly:
    slopes = (np.diff(values, axis=0).T / np.diff(knots)).T
    return PPoly(np.array([slopes, values[:-1]]), knots)


def _edges(corners: Array) -> tuple[Array, Array]:
    """The outer normals of the convex hulls of some sets of points: shape (sets, points, 2)."""
    start, end = np.array(list(combinations(range(corners.shape[1]), 2))).T
    along = corners[:, end] - corners[:, start]
    length = np.linalg.norm(along, axis=2, keepdims=True)
    # A set of one point has no edge, so it gets the two horizontal planes.
    along = np.where(length > NEGLIGIBLE, along / length.clip(min=NEGLIGIBLE), [1.0, 0.0])
    is_needed = (length[..., 0] > NEGLIGIBLE) | (length.max(axis=1) <= NEGLIGIBLE)
    found = []
    for side in (1, -1):
        normal = side * along[..., ::-1] * [-1, 1]
        outermost = np.einsum("sed,spd->sep", normal, corners).max(axis=2)
        is_edge = outermost - np.sum(normal * corners[:, start], axis=2) <= NEGLIGIBLE
        found.append(np.c_[np.nonzero(is_edge & is_needed)[0], normal[is_edge & is_needed]])
    planes = np.concatenate(found)
    planes = planes[np.unique(planes.round(9) + 0.0, axis=0, return_index=True)[1]]
    return planes[:, 0].astype(int), planes[:, 1:]
