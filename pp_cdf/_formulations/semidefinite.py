"""The SDP relaxation: `V V*` is positive semidefinite on each clique of a chordal extension.

The products W_ij agree in their first digits, and stated in those, the solver stalls. Three changes
of coordinates avoid that. They are congruences, so they leave the relaxation as it is.

1. Each voltage is divided by that of a reference point.
2. Two nodes are related by `D = |V_i - V_j|²` and `Im W_ij`, in place of W_ij.
3. A clique's matrix is that of one voltage and of the differences along a tree. Each difference is
   divided by the root of its electrical distance.

The nodes are the levels: the buses, and the inner sides of variable taps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pp_cdf._core.network.graph import components, path_lengths
from pp_cdf._core.network.network import Network
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import LOCAL_ACCURACY, ROUNDING
from pp_cdf._core.types import Array
from pp_cdf._formulations.chordal import chordal_cliques
from pp_cdf._formulations.pairs import end_voltages, variable_taps
from pp_cdf._formulations.state import State

#: Electrical distances, as the voltage drop in pu at a typical flow: the least that a branch
#: counts for, and what a variable tap or the way between two slacks counts for.
_SHORTEST, _ALIGNED_LENGTH = 1e-4, 0.01
#: In pu: stands in for a slack's lower voltage limit of zero, which is divided by.
_LEAST_VM = 1e-3


@dataclass(frozen=True, eq=False)
class _Edges:
    """The pairs of nodes whose voltage product is known to the program."""

    fr: Array
    to: Array
    length: Array  # electrical distance
    distance: Affine  # D = |V_i - V_j|²
    imaginary: Affine  # Im V_i V_j*
    widest: Array  # a bound on |V_i - V_j|

    def __add__(self, other: "_Edges") -> "_Edges":
        return _Edges(
            np.r_[self.fr, other.fr],
            np.r_[self.to, other.to],
            np.r_[self.length, other.length],
            Affine.stack([self.distance, other.distance]),
            Affine.stack([self.imaginary, other.imaginary]),
            np.r_[self.widest, other.widest],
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
    tap_bus = state.network.branches.end_bus[variable_taps(state.network).end]
    reference = np.r_[reference, reference[tap_bus]]
    w = state.physics.w / np.abs(reference) ** 2
    highest_vm = state.vm_range.upper.value / np.abs(reference)
    edges = _branch_edges(state, reference, range_of)
    edges += _aligned_edges(state, program, w, reference, tap_bus)

    order = np.argsort(edges.length, kind="stable")
    shortest_first = zip(edges.fr[order].tolist(), edges.to[order].tolist(), strict=True)
    cliques, has_all_cliques = chordal_cliques(shortest_first, largest)
    if cliques:
        lookup = _Lookup(edges + _fill_edges(program, edges, cliques, highest_vm))
        for size in sorted(set(map(len, cliques))):
            nodes = np.array([clique for clique in cliques if len(clique) == size])
            program.semidefinite(_as_real(_hermitian_entries(lookup, w, nodes), size), 2 * size)
    return has_all_cliques


def _branch_edges(state: State, reference: Array, range_of: Callable[[Affine], Array]) -> _Edges:
    """With U behind the tap, the divided voltages are `V_i = gamma U = V_j + alpha U + beta I`."""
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
    widest = np.sqrt(range_of(distance)[1].clip(min=ROUNDING))
    return _Edges(pairs.fr_level, pairs.to_level, length, distance, imaginary, widest)


def _aligned_edges(
    state: State, program: Program, w: Affine, reference: Array, tap_bus: Array
) -> _Edges:
    """Across a variable tap, and between slacks, the angle is known and the ratio has a range."""
    network, taps = state.network, variable_taps(state.network)
    in_phase = np.flatnonzero(~taps.is_shifter)
    further, leading = _slack_pairs(network)
    fr, to = np.r_[tap_bus[in_phase], further], np.r_[len(network.buses) + in_phase, leading]
    low = state.vm_range.lower.value / np.abs(reference)
    high = state.vm_range.upper.value / np.abs(reference)
    tap_ratios = taps[in_phase].ratio_range
    least = np.r_[tap_ratios[0], low[further] / high[leading]]
    most = np.r_[tap_ratios[1], high[further] / low[leading].clip(min=_LEAST_VM)]
    length = np.full(len(fr), _ALIGNED_LENGTH)
    distance = program.variables(len(fr), length)
    program.bound(distance, np.zeros(len(fr)), np.maximum(high[fr], high[to]) ** 2)
    # (v_i - least v_j) (most v_j - v_i) >= 0, where 2 v_i v_j = w_i + w_j - D
    product = (w[fr] + w[to] - distance) / 2
    within = (least + most) * product - w[fr] - least * most * w[to]
    program.nonnegative("ratio range", within / (length * most) + LOCAL_ACCURACY)
    return _Edges(fr, to, length, distance, Affine.of(np.zeros(len(fr))), np.full(len(fr), np.inf))


def _slack_pairs(network: Network) -> tuple[Array, Array]:
    """The slacks that are not the first in their island, and that first one for clique."""
    slacks = np.flatnonzero(~np.isnan(network.buses.angle))
    island = components(len(network.buses), network.branches.fr, network.branches.to)[slacks]
    _, first, island_number = np.unique(island, return_index=True, return_inverse=True)
    leading = slacks[first][island_number]
    return slacks[slacks != leading], leading[slacks != leading]


def _fill_edges(
    program: Program, edges: _Edges, cliques: list[list[int]], highest_vm: Array
) -> _Edges:
    """Variables for the nodes that share a clique but no edge, with intervals for the proof."""
    known = {
        (min(ends), max(ends)) for ends in zip(edges.fr.tolist(), edges.to.tolist(), strict=True)
    }
    needed = {ends for clique in cliques for ends in combinations(sorted(clique), 2)}
    fr, to = np.array(sorted(needed - known), int).reshape(-1, 2).T

    def along_shortest_path(per_edge: Array) -> Array:
        return path_lengths(len(highest_vm), edges.fr, edges.to, per_edge, fr, to)

    length = along_shortest_path(edges.length).clip(max=1)
    widest = along_shortest_path(np.fmin(edges.widest, 2 * highest_vm.max()))
    widest = np.minimum(widest, highest_vm[fr] + highest_vm[to])
    distance, imaginary = program.variables(len(fr), length), program.variables(len(fr), length)
    program.imply(distance, np.zeros(len(fr)), widest**2)
    program.imply(imaginary, -highest_vm[fr] * widest, highest_vm[fr] * widest)
    return _Edges(fr, to, length, distance, imaginary, widest)


class _Lookup:
    """Finds the edge between two nodes. An extra edge stands for any node and itself."""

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
    clique, parent = np.arange(count), np.zeros((count, size), int)
    joined = np.tile(np.arange(size) == 0, (count, 1))
    for _ in range(size - 1):
        crossing = np.where(joined[:, :, None] & ~joined[:, None, :], length, np.inf)
        inside, outside = np.divmod(crossing.reshape(count, -1).argmin(axis=1), size)
        parent[clique, outside], joined[clique, outside] = inside, True
    return parent


def _hermitian_entries(lookup: _Lookup, w: Affine, nodes: Array) -> Affine:
    """The upper triangles, by row, of the complex matrices of cliques of one size.

    An entry is `(V_a - V_b) (V_c - V_d)*`, where b and d are the parents of a and c in the tree.
    The first node has no parent, and stands for its voltage itself.
    """
    count, size = nodes.shape
    length = lookup.length(*np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]))
    parent_place = _trees(length)
    parent = np.take_along_axis(nodes, parent_place, axis=1)
    weight = np.take_along_axis(length, parent_place[:, :, None], axis=2)[:, :, 0] ** -0.5
    weight[:, 0] = 1

    row, column = np.triu_indices(size)
    a, b = nodes[:, row].ravel(), parent[:, row].ravel()
    c, d = nodes[:, column].ravel(), parent[:, column].ravel()
    has_b, has_d = np.tile(row > 0, count).astype(float), np.tile(column > 0, count).astype(float)
    departures = (
        lookup.departure(a, c)
        - has_d * lookup.departure(a, d)
        - has_b * lookup.departure(b, c)
        + has_b * has_d * lookup.departure(b, d)
    )
    # The means of w cancel, except in the first row.
    means = (1 - has_b) * (w[c] - has_d * w[d] + (1 - has_d) * w[a]) / 2
    return (departures + means) * (weight[:, row] * weight[:, column]).ravel()


def _as_real(entries: Affine, size: int) -> Affine:
    """The upper triangles, by column, of `[[Re, -Im], [Im, Re]]` for some Hermitian matrices."""
    row, column = np.triu_indices(size)
    count, place = len(entries) // len(row), np.zeros((size, size), int)
    place[row, column] = place[column, row] = np.arange(len(row))
    j, i = np.tril_indices(2 * size)
    source = (len(row) * np.arange(count)[:, None] + place[i % size, j % size]).ravel()
    # The real part of `1j W` is `-Im W`. Below its diagonal, W is the conjugate of what is stored.
    is_diagonal_block = (i < size) == (j < size)
    factor = np.where(is_diagonal_block, 1, np.sign(j % size - i) * 1j)
    return (entries[source] * np.tile(factor, count)).real
