"""The network as a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_cdf._core.types import Array


def components(count: int, fr: Array, to: Array) -> Array:
    """For each node, a number that it shares with those that the edges join it to."""
    graph = sparse.csr_matrix((np.ones(len(fr)), (fr, to)), shape=(count, count))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def distances(count: int, fr: Array, to: Array, length: Array, sources: Array) -> Array:
    """The shortest path from each node to any source. Parallel edges add like impedances."""
    ends = (np.concatenate([fr, to]), np.concatenate([to, fr]))
    graph = sparse.csr_matrix((np.tile(1 / length.clip(min=1e-30), 2), ends), shape=(count, count))
    graph.data = 1 / graph.data
    return np.asarray(csgraph.dijkstra(graph, indices=sources, min_only=True))
