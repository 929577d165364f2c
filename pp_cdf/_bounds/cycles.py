"""Bus angles in a relaxation, so that the angle differences add up round each cycle.

Each pair's angle is tied to its voltage product by envelopes, as in Hijazi, Coffrin and Van
Hentenryck's QC relaxation (arXiv:1502.07847), but in the variables of CDF-E alone.
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pp_cdf._bounds.propagation import ROW_SLACK, Box
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.graph import on_cycles
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import NEGLIGIBLE, ROUNDING, STIFF_IMPEDANCE
from pp_cdf._core.types import Array
from pp_cdf._formulations.cuts import lifted_cut
from pp_cdf._formulations.envelopes import mccormick_plane
from pp_cdf._formulations.limits import pair_angle_limits
from pp_cdf._formulations.pairs import end_voltages, no_load_angles
from pp_cdf._formulations.state import State

#: Radians: the envelopes need angles within this of zero.
_WIDEST_ANGLE = 1.5
#: Radians: a typical angle of a bus, and the most that counts as typical for a pair.
_TYPICAL_ANGLE = 0.1
#: Typical angles: each range is widened by this, so that its envelope keeps an interior.
_ANGLE_ROOM = 1e-4
#: Radians: within less than this of its middle, a lifted cut says less than the current caps.
_LIFTED_FROM = 0.01


class Cycles:
    """An angle variable for each bus, and one for each pair on a cycle.

    Slacks with fixed angles count as one bus, so a path between two of them is a cycle too.
    """

    def __init__(self, state: State, program: Program, wanted: bool) -> None:
        physics, pairs, fixed = state.physics, state.physics.pairs, state.network.buses.angle
        node = np.where(np.isnan(fixed), 1 + np.arange(len(fixed)), 0)
        self.pairs = np.flatnonzero(on_cycles(node[pairs.fr], node[pairs.to]) & wanted)
        self._fr, self._to = node[pairs.fr[self.pairs]], node[pairs.to[self.pairs]]
        self._product, self._ccm = physics.product[self.pairs], physics.series.ccm[self.pairs]
        self._w_fr, self._w_to = (w[self.pairs] for w in end_voltages(pairs, physics.w))
        self._impedance = np.abs(pairs.z[self.pairs])
        self._limits = _angle_limits(state, self.pairs)
        self._offset = no_load_angles(state.network, pairs)[1][self.pairs]
        self._shift = pairs.of_shifters(physics.shift)[self.pairs]
        self._shift_columns = physics.shift.columns

        typical_drop = self._impedance * pairs.scale[self.pairs]
        self._size = typical_drop.clip(STIFF_IMPEDANCE, _TYPICAL_ANGLE)
        self.angle = program.variables(len(self.pairs), self._size)
        nodes, ends = np.unique(np.r_[0, self._fr, self._to], return_inverse=True)
        self._bus_angle = program.variables(len(nodes) - 1, _TYPICAL_ANGLE)

        # A link says that a pair's angle is the difference of its buses' angles.
        va = Affine.stack([Affine.of(np.zeros(1)), self._bus_angle])
        at_fr, at_to = np.split(ends[1:], 2)
        across = va[at_fr] - va[at_to] + self._offset - self._shift
        self._link = (across - self.angle) / self._size
        self._is_linked = np.zeros(len(self), bool)

    def __len__(self) -> int:
        return len(self.pairs)

    def narrowed(self, box: Box) -> Box:
        """The box with the angles that its limits, currents and flows allow."""
        low, high = box.range_of(self.angle)
        least, most = self.magnitudes(box)
        wr_low, wi = box.range_of(self._product.real)[0], box.range_of(self._product.imag)
        with np.errstate(divide="ignore", invalid="ignore"):
            # The drop |Z| |I| is at least the chord of the angle.
            chord = self._impedance * np.sqrt(box.range_of(self._ccm)[1] / least)
            reach = np.nan_to_num(2 * np.arcsin(chord / 2), nan=np.pi)
            low = np.max([low, self._limits[0], -reach], axis=0)
            high = np.min([high, self._limits[1], reach], axis=0)
            # An acute angle is `arcsin(Im W / |W|)`.
            is_acute = (wr_low > 0) | (np.maximum(-low, high) <= np.pi / 2)
            angles = np.arcsin(np.array([wi / least, wi / most]).clip(-1, 1))
            low = np.where(is_acute, np.fmax(low, angles[:, 0].min(axis=0) - ROUNDING), low)
            high = np.where(is_acute, np.fmin(high, angles[:, 1].max(axis=0) + ROUNDING), high)
        far = np.full(len(self._bus_angle), 2 * np.pi * len(self))
        return box.within(self.angle, low, high).within(self._bus_angle, -far, far)

    def link(self, box: Box) -> None:
        """Tie to the bus angles each pair whose cycle cannot hold a whole turn within the box."""
        low, high = box.range_of(self.angle)
        reach = np.maximum(np.abs(low - self._offset), np.abs(high - self._offset))
        reach += np.abs(box.range_of(self._shift)).max(axis=0)
        usable = np.flatnonzero(np.maximum(-low, high) < _WIDEST_ANGLE)
        if reach[usable].sum() < 2 * np.pi:
            self._is_linked = np.isin(np.arange(len(self)), usable)
            return
        graph, self._is_linked = _Graph(), np.zeros(len(self), bool)
        for pair in usable[np.argsort(reach[usable], kind="stable")].tolist():
            self._is_linked[pair] = graph.add(int(self._fr[pair]), int(self._to[pair]), reach[pair])

    def error(self, x: Array) -> Array:
        """By how much each angle differs from that of its voltage product, in typical angles."""
        apart = np.abs(self.angle.value(x) - np.angle(self._product.value(x)))
        return np.where(self._is_linked, apart / self._size, 0)

    @property
    def columns(self) -> Array:
        """The columns of all angles and phase shifts."""
        return np.r_[self.angle.columns, self._bus_angle.columns, self._shift_columns]

    def equations(self, typical: Array) -> Affine:
        """The links, and then each linked angle less `Im W / m` for typical magnitudes m of W."""
        linked = np.flatnonzero(self._is_linked)
        linear = (self.angle - self._product.imag / typical) / self._size
        return Affine.stack([self._link[linked], linear[linked]])

    def equation_ranges(self, typical: Array, box: Box) -> Array:
        """The intervals of `equations`. The links are zero.

        With `r = |W| / m`, the others are `(1 - r) angle + r (angle - sin(angle))`.
        """
        angle, ratio = box.range_of(self.angle)[:, None], (self.magnitudes(box) / typical)[None]
        total = np.zeros((2, len(self)))
        for corners in ((1 - ratio) * angle, ratio * (angle - np.sin(angle))):
            total += [corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]
        total = (total / self._size)[:, self._is_linked]
        return np.c_[np.zeros_like(total), total]

    def magnitudes(self, box: Box) -> Array:
        """The interval of each |W|."""
        return np.sqrt((box.range_of(self._w_fr) * box.range_of(self._w_to)).clip(min=0))

    def add_to(self, program: Program, box: Box) -> None:
        """The links, and the envelopes over the box."""
        program.equal("cycle", self._link[np.flatnonzero(self._is_linked)])
        envelopes = self._envelopes(box)
        envelopes.add_tangent_envelope(program)
        envelopes.add_angle_distance(program)
        envelopes.add_lifted_cuts(program)

    def _envelopes(self, box: Box) -> "_Envelopes":
        low, high = box.range_of(self.angle)
        kept = np.flatnonzero(np.maximum(-low, high) < _WIDEST_ANGLE)
        size, w_fr, w_to = self._size[kept], self._w_fr[kept], self._w_to[kept]
        return _Envelopes(
            angle=self.angle[kept],
            product=self._product[kept],
            w_fr=w_fr,
            w_to=w_to,
            drop_squared=self._ccm[kept] * (self._impedance[kept] / size) ** 2,
            size=size,
            low=low[kept],
            high=high[kept],
            magnitude=self.magnitudes(box)[:, kept],
            vm_fr=np.sqrt(np.maximum(box.range_of(w_fr), 0)),
            vm_to=np.sqrt(np.maximum(box.range_of(w_to), 0)),
        )


def _angle_limits(state: State, pairs: Array) -> Array:
    """The range of some pairs' angles. One limit alone is none: the angle can come round to it."""
    limits = pair_angle_limits(state).hard_range(Quantity.ANGLE, len(state.physics.pairs))[pairs]
    low, high = limits.lower.value, limits.upper.value
    return np.where((low > -np.pi) & (high < np.pi), [low, high], [[-np.pi], [np.pi]])


@dataclass(frozen=True, eq=False)
class _Envelopes:
    """What ties the angles of some pairs to their voltage products W, within intervals."""

    angle: Affine
    product: Affine
    w_fr: Affine
    w_to: Affine
    drop_squared: Affine  # |Z I|², in typical angles
    size: Array  # typical angle
    low: Array  # the interval of the angle
    high: Array
    magnitude: Array  # the interval of |W|
    vm_fr: Array  # the intervals of both voltages
    vm_to: Array

    @property
    def half_range(self) -> Array:
        return (self.high - self.low) / 2 + _ANGLE_ROOM * self.size

    def add_tangent_envelope(self, program: Program) -> None:
        """With W and the angle u counted from the middle of the range, `Im W = Re W tan(u)`."""
        middle, half, (least, most) = (self.low + self.high) / 2, self.half_range, self.magnitude
        turned = self.product * np.exp(-1j * middle)
        wr, wi, steepest = turned.real, turned.imag, np.tan(half)
        # tan(u) lies within `bend` of its chord. It is farthest where the two slopes are equal.
        chord = (self.angle - middle) * (steepest / half)
        farthest = np.arctan(np.sqrt((steepest / half - 1).clip(min=0)))
        bend = (farthest * steepest / half - np.tan(farthest)).clip(min=0)
        for sign in (1, -1):
            program.nonnegative("angle range", (steepest * wr + sign * wi) / self.size)
            for wr_corner, tan_corner in ((least * np.cos(half), -steepest), (most, steepest)):
                plane = mccormick_plane(wr, wr_corner, sign * chord - bend, tan_corner)
                program.nonnegative("tangent envelope", (sign * wi - plane) / self.size + ROW_SLACK)

    def add_angle_distance(self, program: Program) -> None:
        """`|Z I|² = (vm_fr - vm_to)² + 4 |W| sin²(angle / 2)`, with a lower bound for each term."""
        widest = np.maximum(-self.low, self.high).clip(min=NEGLIGIBLE)
        across = self.angle * (np.sqrt(self.magnitude[0]) * 2 * np.sin(widest / 2) / widest)
        along = (self.w_fr - self.w_to) / (self.vm_fr[1] + self.vm_to[1])
        legs, one = [across / self.size, along / self.size], Affine.of(np.ones(len(self.size)))
        program.cone("angle distance", legs, one, self.drop_squared + ROW_SLACK)

    def add_lifted_cuts(self, program: Program) -> None:
        """The lifted cuts of `_formulations/cuts.py`, over these intervals."""
        half = self.half_range
        wide = np.flatnonzero((half > _LIFTED_FROM) & (self.magnitude[0] > 0))
        quantities = (self.product.real, self.product.imag, self.w_fr, self.w_to)
        wr, wi, w_fr, w_to = (quantity[wide] for quantity in quantities)
        lower, upper = ([self.vm_fr[end, wide], self.vm_to[end, wide]] for end in (0, 1))
        for voltages in (lower + upper, upper + lower):
            cut = lifted_cut(wr, wi, w_fr, w_to, self.low[wide], self.high[wide], *voltages)
            program.nonnegative("lifted cut", cut / half[wide] + NEGLIGIBLE)


class _Graph:
    """Takes an edge only if some cycle that it closes is shorter than a whole turn."""

    def __init__(self) -> None:
        self._edges: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
        self._components = DisjointSet()

    def add(self, first: int, second: int, length: float) -> bool:
        self._components.add(first)
        self._components.add(second)
        closes_cycle = not self._components.merge(first, second)
        if closes_cycle and not self._is_near(first, second, 2 * np.pi - length):
            return False
        self._edges[first].append((second, length))
        self._edges[second].append((first, length))
        return True

    def _is_near(self, start: int, goal: int, within: float) -> bool:
        queue, seen = [(0.0, start)], set()
        while queue and queue[0][0] < within:
            distance, node = heapq.heappop(queue)
            if node == goal:
                return True
            if node not in seen:
                seen.add(node)
                for other, length in self._edges[node]:
                    heapq.heappush(queue, (distance + length, other))
        return False
