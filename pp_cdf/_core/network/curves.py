"""Polylines: the characteristics of controllers, their rounded form, and their convex hulls."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.interpolate import PPoly

from pp_cdf._core.types import Array

#: An edge of a hull has no anchor further outside it than this, in the curve's own size.
_ON_EDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight between its points, and running on straight beyond both ends.

    Its parameter t is the length along it, with x in `width` and y in `height`. That also serves
    where it is vertical. The `anchors` are the few points that a hull is spanned on.
    """

    x: Array
    y: Array
    anchors: Array
    width: float
    height: float

    @cached_property
    def _t(self) -> Array:
        lengths = np.hypot(np.diff(self.x) / self.width, np.diff(self.y) / self.height)
        return np.r_[0, np.cumsum(lengths)]

    @cached_property
    def _path(self) -> PPoly:
        return _polyline(self._t, np.column_stack([self.x / self.width, self.y / self.height]))

    @cached_property
    def _area(self) -> PPoly:
        return self._path.antiderivative()

    @cached_property
    def function(self) -> PPoly:
        """y of x, for a curve whose x rises."""
        return _polyline(self.x, self.y)

    def parameter(self, x: Array) -> Array:
        """t of x, for a curve whose x rises."""
        return np.asarray(_polyline(self.x, self._t)(x))

    def extremes(self, low: float, high: float) -> tuple[float, float]:
        """The least and the greatest y for x within a finite range."""
        values = self.function(self.x.clip(low, high).tolist() + [low, high])
        return values.min(), values.max()

    def rounded(self, t: Array, rounding: float, derivative: int = 0) -> Array:
        """x / width and y / height, averaged over `t ± rounding`, which rounds the corners."""
        before, after = t - rounding, t + rounding
        if derivative:
            change = self._path(after, derivative - 1) - self._path(before, derivative - 1)
            return np.asarray(change.T / (2 * rounding))
        has_corner = np.searchsorted(self._t, before) != np.searchsorted(self._t, after)
        mean = (self._area(after) - self._area(before)) / (2 * rounding)
        return np.where(has_corner, mean.T, self._path(t).T)

    def hull(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """Half-planes `normal · (x / width, y / height) <= reach` for x within some finite ranges.

        Returns which range each is for, the normals with shape (2, planes), and the reaches.
        """
        first, last = self.parameter(low)[:, None], self.parameter(high)[:, None]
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
    along = np.where(length > _ON_EDGE, along / length.clip(min=_ON_EDGE), [1.0, 0.0])
    is_needed = (length[..., 0] > _ON_EDGE) | (length.max(axis=1) <= _ON_EDGE)
    found = []
    for side in (1, -1):
        normal = side * along[..., ::-1] * [-1, 1]
        outermost = np.einsum("sed,spd->sep", normal, corners).max(axis=2)
        is_edge = outermost - np.sum(normal * corners[:, start], axis=2) <= _ON_EDGE
        found.append(np.c_[np.nonzero(is_edge & is_needed)[0], normal[is_edge & is_needed]])
    planes = np.concatenate(found)
    planes = planes[np.unique(planes.round(9) + 0.0, axis=0, return_index=True)[1]]
    return planes[:, 0].astype(int), planes[:, 1:]
