"""`V V*` is positive semidefinite on each clique of a chordal extension.

In the products W_ij themselves, which agree in their first digits, the solver stalls. So voltages
are divided by those of a reference point, a pair is known by `D = |V_i - V_j|²` and `Im W_ij`, and
a clique's matrix is that of one voltage and the differences along a tree, each divided by the root
of its electrical distance. That is a congruence, so it changes nothing else.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.graph import components, path_lengths
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.chordal import chordal_cliques
from pp_cdf._formulations.pairs import end_voltages
from pp_cdf._formulations.state import State

_SHORTEST = 1e-4  # electrical distance, as the voltage drop of a typical flow


@dataclass(frozen=True, eq=False)
class _Edges:
    fr: Array
    to: Array
    length: Array
    distance: Affine  # |V_i - V_j|²
    imaginary: Affine  # Im V_i V_j*

    def __add__(self, other: "_Edges") -> "_Edges":
        return _Edges(
            np.r_[self.fr, other.fr],
            np.r_[self.to, other.to],
            np.r_[self.length, other.length],
            Affine.stack([self.distance, other.distance]),
            Affine.stack([self.imaginary, other.imaginary]),
        )


def add_cliques(
    state: State,
    program: Program,
    reference: Array,
    largest: int,
    range_of: Callable[[Affine], Array],
) -> bool:
    """Add the cones, for the complex bus voltages of a reference point that holds the fixed angles.

    `range_of` gives intervals for expressions. Returns whether no clique was too large.
    """
    network = state.network
    taps = network.controls[network.controls.kind != SHUNT]
    tap_bus = network.branches.end_bus[2 * taps.row + taps.kind]
    reference = np.r_[reference, reference[tap_bus]]
    w, reach = (
        state.physics.w / np.abs(reference) ** 2,
        state.vm_range.upper.value / np.abs(reference),
    )
    edges = _branch_edges(state, reference)
    apart = np.sqrt(range_of(edges.distance)[1].clip(min=1e-12))
    edges += _aligned_edges(state, program, w, reference, tap_bus)
    apart = np.fmin(np.r_[apart, np.full(len(edges.fr) - len(apart), np.inf)], 2 * reach.max())
    order = np.argsort(edges.length, kind="stable")
    cliques, is_whole = chordal_cliques(
        zip(edges.fr[order].tolist(), edges.to[order].tolist(), strict=True), largest
    )
    if cliques:
        edges += _fill_edges(program, edges, cliques, apart, reach)
        lookup = _Lookup(edges)
        for size in sorted(set(map(len, cliques))):
            nodes = np.array([clique for clique in cliques if len(clique) == size])
            program.semidefinite(_matrices(lookup, w, nodes), 2 * size)
    return is_whole


def _branch_edges(state: State, reference: Array) -> _Edges:
    """With U behind the tap, `V_i' - V_j' = alpha U + beta I`, and `V_i' = gamma U`."""
    pairs, series = state.physics.pairs, state.physics.series
    w_fr = end_voltages(pairs, state.physics.w)[0]
    gamma, far = pairs.tap / reference[pairs.fr_level], 1 / reference[pairs.to_level]
    alpha, beta = gamma - far, pairs.z * far
    distance = (
        abs(alpha) ** 2 * w_fr
        + (2 * alpha * beta.conj() * series.s_fr).real
        + abs(beta) ** 2 * series.ccm
    )
    imaginary = (-gamma * alpha.conj() * w_fr - gamma * beta.conj() * series.s_fr).imag
    length = (np.abs(pairs.z) * state.network.power_scale).clip(min=_SHORTEST)
    return _Edges(pairs.fr_level, pairs.to_level, length, distance, imaginary)


def _aligned_edges(
    state: State, program: Program, w: Affine, reference: Array, tap_bus: Array
) -> _Edges:
    """Across a variable tap, and between slacks, the angle is known and the ratio has a range."""
    network, size = state.network, np.abs(reference)
    taps = network.controls[network.controls.kind != SHUNT]
    slacks = np.flatnonzero(~np.isnan(network.buses.angle))
    island = components(len(network.buses), network.branches.fr, network.branches.to)[slacks]
    _, first, own = np.unique(island, return_index=True, return_inverse=True)
    further, leading = (
        slacks[slacks != slacks[first][own]],
        slacks[first][own][slacks != slacks[first][own]],
    )
    aligned = np.flatnonzero(~taps.is_shifter)
    fr, to = np.r_[tap_bus[aligned], further], np.r_[len(network.buses) + aligned, leading]
    low, high = state.vm_range.lower.value / size, state.vm_range.upper.value / size
    tap_ratios = taps[aligned].ratio_range
    least = np.r_[tap_ratios[0], low[further] / high[leading]]
    most = np.r_[tap_ratios[1], high[further] / low[leading].clip(min=1e-3)]
    length = np.full(len(fr), 0.01)
    distance = program.variables(len(fr), length)
    program.bound(distance, np.zeros(len(fr)), np.maximum(high[fr], high[to]) ** 2)
    # (v_i - least v_j) (most v_j - v_i) >= 0, where 2 v_i v_j = w_i + w_j - D
    product = (w[fr] + w[to] - distance) / 2
    within = (least + most) * product - w[fr] - least * most * w[to]
    program.nonnegative("ratio range", within / (length * most) + 1e-8)
    return _Edges(fr, to, length, distance, Affine.of(np.zeros(len(fr))))


def _fill_edges(
    program: Program, edges: _Edges, cliques: list[list[int]], apart: Array, reach: Array
) -> _Edges:
    """`apart` bounds each edge's `|V_i - V_j|`, and `reach` each node's `|V_i|`."""
    known = {
        (min(ends), max(ends)) for ends in zip(edges.fr.tolist(), edges.to.tolist(), strict=True)
    }
    needed = {ends for clique in cliques for ends in combinations(sorted(clique), 2)}
    fr, to = np.array(sorted(needed - known), int).reshape(-1, 2).T
    length, apart = (
        path_lengths(len(reach), edges.fr, edges.to, each, fr, to) for each in (edges.length, apart)
    )
    length, apart = length.clip(max=1), np.minimum(apart, reach[fr] + reach[to])
    distance, imaginary = program.variables(len(fr), length), program.variables(len(fr), length)
    program.imply(distance, np.zeros(len(fr)), apart**2)
    program.imply(imaginary, -reach[fr] * apart, reach[fr] * apart)
    return _Edges(fr, to, length, distance, imaginary)


class _Lookup:
    """Any two nodes' edge. One more stands for a node and itself."""

    def __init__(self, edges: _Edges) -> None:
        self._keys, self._edge = np.unique(self._key(edges.fr, edges.to), return_index=True)
        none = Affine.of(np.zeros(1))
        self._fr, self._length = np.append(edges.fr, -1), np.append(edges.length, np.inf)
        self._distance = Affine.stack([edges.distance, none])
        self._imaginary = Affine.stack([edges.imaginary, none])

    @staticmethod
    def _key(first: Array, second: Array) -> Array:
        return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)

    def _find(self, first: Array, second: Array) -> Array:
        at = np.searchsorted(self._keys, self._key(first, second)).clip(max=len(self._keys) - 1)
        return np.where(first == second, len(self._fr) - 1, self._edge[at])

    def length(self, first: Array, second: Array) -> Array:
        return self._length[self._find(first, second)]

    def departure(self, first: Array, second: Array) -> Affine:
        """`W_ij - (w_i + w_j) / 2`."""
        edge = self._find(first, second)
        sign = np.where(self._fr[edge] == first, 1j, -1j)
        return sign * self._imaginary[edge] - self._distance[edge] / 2


def _trees(length: Array) -> Array:
    """For each clique, each node's parent in the shortest tree from its first node."""
    count, size = length.shape[:2]
    each, parent = np.arange(count), np.zeros((count, size), int)
    joined = np.tile(np.arange(size) == 0, (count, 1))
    for _ in range(size - 1):
        crossing = np.where(joined[:, :, None] & ~joined[:, None, :], length, np.inf)
        inside, outside = np.divmod(crossing.reshape(count, -1).argmin(axis=1), size)
        parent[each, outside], joined[each, outside] = inside, True
    return parent


def _matrices(lookup: _Lookup, w: Affine, nodes: Array) -> Affine:
    """The upper triangles, by column, of `[[Re, -Im], [Im, Re]]` for cliques of one size."""
    count, size = nodes.shape
    length = lookup.length(*np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
    position = _trees(length)
    parent = np.take_along_axis(nodes, position, axis=1)
    weight = np.take_along_axis(length, position[:, :, None], axis=2)[:, :, 0] ** -0.5
    weight[:, 0] = 1
    row, column = np.triu_indices(size)
    a, b, c, d = (part[:, index].ravel() for index in (row, column) for part in (nodes, parent))
    # The first row and column stand for a voltage, and the others for differences.
    left, right = (np.tile(index > 0, count) * 1.0 for index in (row, column))
    entry = (
        lookup.departure(a, c)
        - right * lookup.departure(a, d)
        - left * lookup.departure(b, c)
        + left * right * lookup.departure(b, d)
        + (1 - left) * (w[c] - right * w[d] + (1 - right) * w[a]) / 2
    ) * (weight[:, row] * weight[:, column]).ravel()
    number = np.zeros((size, size), int)
    number[row, column] = number[column, row] = np.arange(len(row))
    j, i = np.tril_indices(2 * size)
    part = np.where((i < size) == (j < size), 1, np.sign(j % size - i) * 1j)
    chosen = (len(row) * np.arange(count)[:, None] + number[i % size, j % size]).ravel()
    return (entry[chosen] * np.tile(part, count)).real
