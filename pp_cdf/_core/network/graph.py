"""The network as a graph."""

import networkx
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_cdf._core.tolerances import TINY
from pp_cdf._core.types import Array


def adjacency(count: int, fr: Array, to: Array, weight: Array) -> sparse.csr_matrix:
    """The matrix of some directed edges. From triplets, scipy takes three times as long."""
    order, starts = np.argsort(fr, kind="stable"), np.zeros(count + 1, np.int32)
    np.cumsum(np.bincount(fr, minlength=count), out=starts[1:])
    matrix = sparse.csr_matrix(
        (weight[order], to[order].astype(np.int32), starts), shape=(count, count)
    )
    matrix.sum_duplicates()
    return matrix


def components(count: int, fr: Array, to: Array) -> Array:
    """For each node, a number that it shares with those that the edges join it to."""
    graph = adjacency(
        count, np.concatenate([fr, to]), np.concatenate([to, fr]), np.ones(2 * len(fr))
    )
    return np.asarray(csgraph.connected_components(graph, connection="strong")[1])


def distances(count: int, fr: Array, to: Array, length: Array, sources: Array) -> Array:
    """The shortest path from each node to any source. Parallel edges add like impedances."""
    ends = (np.concatenate([fr, to]), np.concatenate([to, fr]))
    graph = adjacency(count, *ends, np.tile(1 / length.clip(min=TINY), 2))
    graph.data = 1 / graph.data
    return np.asarray(csgraph.dijkstra(graph, indices=sources, min_only=True))


def on_cycles(fr: Array, to: Array) -> Array:
    """The edges that are left when leaves are cut off for as long as there are any."""
    kept = np.ones(len(fr), bool)
    while True:
        degree = np.bincount(
            np.r_[fr[kept], to[kept]], minlength=max(fr.max(initial=0), to.max(initial=0)) + 1
        )
        at_leaf = kept & ((degree[fr] == 1) | (degree[to] == 1))
        if not at_leaf.any():
            return kept
        kept &= ~at_leaf


def bridges(fr: Array, to: Array) -> Array:
    """Which edges are the only way between their ends."""
    edges = list(zip(np.minimum(fr, to).tolist(), np.maximum(fr, to).tolist(), strict=True))
    found = {tuple(sorted(edge)) for edge in networkx.bridges(networkx.MultiGraph(edges))}
    return np.array([edge in found for edge in edges], bool)


def path_lengths(
    count: int, fr: Array, to: Array, length: Array, start: Array, end: Array
) -> Array:
    """The shortest path from each start to its end. Parallel edges count as if in a row."""
    graph = sparse.csr_matrix((length, (fr, to)), shape=(count, count))
    found, sources = np.zeros(len(start)), np.unique(start)
    for chunk in np.array_split(sources, 1 + len(sources) * count // 10**7):
        if len(chunk):
            in_chunk, table = np.isin(start, chunk), csgraph.dijkstra(graph, False, chunk)
            found[in_chunk] = table[np.searchsorted(chunk, start[in_chunk]), end[in_chunk]]
    return found
