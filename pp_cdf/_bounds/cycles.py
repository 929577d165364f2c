"""Bus angles in a relaxation, so that the angle differences add up round each cycle.

Each pair's angle is tied to its voltage product by envelopes, as in Hijazi, Coffrin and Van
Hentenryck's QC relaxation (arXiv:1502.07847), but in the variables of CDF-E alone.
"""

import heapq
from collections import defaultdict

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pp_cdf._bounds.propagation import Box
from pp_cdf._core.network.angles import angles_along_tree
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.graph import on_cycles
from pp_cdf._core.network.point import wrapped
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.cuts import lifted_cut
from pp_cdf._formulations.limits import pair_angle_limits
from pp_cdf._formulations.pairs import end_voltages
from pp_cdf._formulations.state import State

#: The envelopes need angles within this, in radians, of zero.
_WIDEST = 1.5
#: Over a narrower range, a lifted cut says less than the current caps.
_LIFTED_FROM = 0.01


class Cycles:
    """An angle variable for each bus, and one for each pair on a cycle.

    Slacks with fixed angles count as one bus, so a path between two of them is a cycle too.
    """

    def __init__(self, state: State, program: Program, wanted: bool) -> None:
        network, physics, pairs = state.network, state.physics, state.physics.pairs
        self._node = np.where(np.isnan(network.buses.angle), 1 + np.arange(len(network.buses)), 0)
        self.pairs = np.flatnonzero(on_cycles(self._node[pairs.fr], self._node[pairs.to]) & wanted)
        self._fr, self._to = self._node[pairs.fr[self.pairs]], self._node[pairs.to[self.pairs]]
        self.size = (np.abs(pairs.z) * pairs.scale)[self.pairs].clip(1e-6, 0.1)
        self.angle = program.variables(len(self.pairs), self.size)
        nodes, ends = np.unique(np.r_[0, self._fr, self._to], return_inverse=True)
        self._bus_angle = program.variables(len(nodes) - 1 if len(self) else 0, 0.1)
        with_root = Affine.stack([Affine.of(np.zeros(1)), self._bus_angle])
        # Bus angles count from those without any flow, which takes out the large phase shifts.
        idle = angles_along_tree(network, np.angle(network.branches.tap))
        self._offset = wrapped(idle[pairs.fr] - idle[pairs.to] - np.angle(pairs.tap))[self.pairs]
        at_fr, at_to = np.split(ends[1:], 2)
        self._shift, self._shift_columns = (
            pairs.of_shifters(physics.shift)[self.pairs],
            physics.shift.columns,
        )
        across = with_root[at_fr] - with_root[at_to] + self._offset - self._shift
        self._link = (across - self.angle) / self.size
        self._linked = np.zeros(len(self), bool)
        self._product, self._drop = physics.product[self.pairs], np.abs(pairs.z[self.pairs])
        self._ccm = physics.series.ccm[self.pairs]
        self._w = [w[self.pairs] for w in end_voltages(pairs, physics.w)]
        stated = pair_angle_limits(state).hard_range(Quantity.ANGLE, len(pairs))[self.pairs]
        # With one side open, an angle could come round to it the other way.
        closed = (stated.lower.value > -np.pi) & (stated.upper.value < np.pi)
        self._stated = np.where(
            closed, [stated.lower.value, stated.upper.value], [[-np.pi], [np.pi]]
        )

    def __len__(self) -> int:
        return len(self.pairs)

    def narrowed(self, box: Box) -> Box:
        """The box with the angles that its limits, flows and currents allow."""
        (wr_low, _), wi = (box.range_of(part) for part in (self._product.real, self._product.imag))
        least, most = self.magnitudes(box)
        with np.errstate(divide="ignore", invalid="ignore"):
            chord = self._drop * np.sqrt(box.range_of(self._ccm)[1] / least)
            reach = np.nan_to_num(2 * np.arcsin(chord / 2), nan=np.pi)
            low, high = box.range_of(self.angle)
            low = np.max([low, self._stated[0], -reach], axis=0)
            high = np.min([high, self._stated[1], reach], axis=0)
            acute = (wr_low > 0) | (np.maximum(-low, high) <= np.pi / 2)
            sines = np.arcsin(np.array([wi / least, wi / most]).clip(-1, 1))
            low = np.where(acute, np.fmax(low, sines[:, 0].min(axis=0) - 1e-12), low)
            high = np.where(acute, np.fmin(high, sines[:, 1].max(axis=0) + 1e-12), high)
        far = np.full(len(self._bus_angle), 2 * np.pi * len(self))
        return box.within(self.angle, low, high).within(self._bus_angle, -far, far)

    def link(self, box: Box) -> None:
        """Tie to the bus angles each pair whose cycle cannot hold a whole turn within the box."""
        low, high = box.range_of(self.angle)
        reach = np.maximum(np.abs(low - self._offset), np.abs(high - self._offset))
        reach += np.abs(box.range_of(self._shift)).max(axis=0)
        usable = np.flatnonzero(np.maximum(-low, high) < _WIDEST)
        if reach[usable].sum() < 2 * np.pi:
            self._linked = np.isin(np.arange(len(self)), usable)
            return
        graph, self._linked = _Graph(), np.zeros(len(self), bool)
        for pair in usable[np.argsort(reach[usable], kind="stable")].tolist():
            self._linked[pair] = graph.add(int(self._fr[pair]), int(self._to[pair]), reach[pair])

    def error(self, x: Array) -> Array:
        """By how much each angle differs from that of its voltage product, in typical angles."""
        apart = np.abs(self.angle.value(x) - np.angle(self._product.value(x)))
        return np.where(self._linked, apart / self.size, 0)

    @property
    def columns(self) -> Array:
        """Those of all its variables."""
        return np.r_[self.angle.columns, self._bus_angle.columns, self._shift_columns]

    def equations(self, typical: Array) -> Affine:
        """The links, and then each linked angle less `Im W / m` for typical magnitudes m of W."""
        linked = np.flatnonzero(self._linked)
        linear = (self.angle - self._product.imag / typical) / self.size
        return Affine.stack([self._link[linked], linear[linked]])

    def equation_ranges(self, typical: Array, box: Box) -> Array:
        """Their intervals: `angle - r sin(angle) = (1 - r) angle + r (angle - sin(angle))`."""
        angle, ratio = box.range_of(self.angle)[:, None], (self.magnitudes(box) / typical)[None]
        total = np.zeros((2, len(self)))
        for corners in ((1 - ratio) * angle, ratio * (angle - np.sin(angle))):
            total += [corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]
        total = (total / self.size)[:, self._linked]
        return np.c_[np.zeros_like(total), total]

    def magnitudes(self, box: Box) -> Array:
        """The interval of each |W|."""
        return np.sqrt(np.prod([box.range_of(w) for w in self._w], axis=0).clip(min=0))

    def add_to(self, program: Program, box: Box) -> None:
        """The links, and the envelopes over the box."""
        program.equal("cycle", self._link[np.flatnonzero(self._linked)])
        low, high = box.range_of(self.angle)
        kept = np.flatnonzero(np.maximum(-low, high) < _WIDEST)
        low, high, size, (least, most) = (
            low[kept],
            high[kept],
            self.size[kept],
            self.magnitudes(box)[:, kept],
        )
        middle, half = (low + high) / 2, (high - low) / 2 + 1e-4 * size
        angle, product = self.angle[kept], self._product[kept]
        turned = product * np.exp(-1j * middle)

        # Im = Re tan(u) for u = angle - middle, where tan(u) lies within `bend` of its chord.
        top = np.tan(half)
        at = np.arctan(np.sqrt((top / half - 1).clip(min=0)))
        tangent, bend = (angle - middle) * (top / half), (at * top / half - np.tan(at)).clip(min=0)
        for sign in (1, -1):
            program.nonnegative("angle range", (top * turned.real + sign * turned.imag) / size)
            for real, corner in ((least * np.cos(half), -top), (most, top)):
                plane = real * (sign * tangent - bend) + corner * (turned.real - real)
                program.nonnegative("tangent envelope", (sign * turned.imag - plane) / size + 1e-8)

        # |U - V|² = (u - v)² + 4 u v sin²(angle / 2)
        widest = np.maximum(-low, high).clip(min=1e-9)
        w_fr, w_to = (w[kept] for w in self._w)
        (fr_low, fr_high), (to_low, to_high) = (
            np.sqrt(np.maximum(box.range_of(w), 0)) for w in (w_fr, w_to)
        )
        legs = [
            angle * (np.sqrt(least) * 2 * np.sin(widest / 2) / widest),
            (w_fr - w_to) / (fr_high + to_high),
        ]
        distance = self._ccm[kept] * (self._drop[kept] / size) ** 2
        program.cone(
            "angle distance",
            [leg / size for leg in legs],
            Affine.of(np.ones(len(kept))),
            distance + 1e-8,
        )

        wide = np.flatnonzero((half > _LIFTED_FROM) & (least > 0))
        wr, wi, near, far = (part[wide] for part in (product.real, product.imag, w_fr, w_to))
        lower, upper = [fr_low[wide], to_low[wide]], [fr_high[wide], to_high[wide]]
        for voltages in (lower + upper, upper + lower):
            cut = lifted_cut(wr, wi, near, far, low[wide], high[wide], *voltages)
            program.nonnegative("lifted cut", cut / half[wide] + 1e-9)


class _Graph:
    """Takes an edge only if some cycle that it closes is shorter than a whole turn."""

    def __init__(self) -> None:
        self._edges: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
        self._parts = DisjointSet()

    def add(self, first: int, second: int, length: float) -> bool:
        self._parts.add(first)
        self._parts.add(second)
        if not self._parts.merge(first, second) and not self._is_near(
            first, second, 2 * np.pi - length
        ):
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
