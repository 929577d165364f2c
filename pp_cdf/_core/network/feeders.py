"""The radial parts of a grid: the edges that are the only way to the buses behind them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import depth_first_order

from pp_cdf._core.network.graph import adjacency, on_cycles
from pp_cdf._core.types import Array


@dataclass(frozen=True, eq=False)
class Feeders:
    """Edge k alone feeds the buses `order[first[k] : first[k] + count[k]]`.

    The count is zero for an edge on a cycle, or on a path between two slacks.
    """

    order: Array
    first: Array
    count: Array

    @classmethod
    def of(cls, fr: Array, to: Array, is_slack: Array) -> "Feeders":
        """For some edges between buses."""
        root = len(is_slack)
        node = np.where(is_slack, root, np.arange(root))
        fr, to = node[fr], node[to]
        graph = adjacency(root + 1, fr, to, np.ones(len(fr)))
        order, parent = depth_first_order(graph, root, directed=False)
        position, size = np.zeros(root + 1, int), _subtree_sizes(order, parent)
        position[order] = np.arange(len(order))
        far_end = np.where(position[fr] > position[to], fr, to)
        return cls(order, position[far_end], np.where(on_cycles(fr, to), 0, size[far_end]))

    def buses_behind(self, edge: int) -> Array:
        """Those that one edge feeds, beginning with its far end."""
        return self.order[self.first[edge] : self.first[edge] + self.count[edge]]


def _subtree_sizes(order: Array, parent: Array) -> Array:
    size, parents = [1] * len(parent), parent.tolist()
    for node in order[:0:-1].tolist():
        size[parents[node]] += size[node]
    return np.array(size)
