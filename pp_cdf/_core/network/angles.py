"""Bus angles from the angle differences that a relaxation gives."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pp_cdf._core.network.graph import adjacency
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import wrapped
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.tolerances import ROUNDING, STIFF_IMPEDANCE
from pp_cdf._core.types import Array


def bus_angles(network: Network, difference: Array) -> Array:
    """The angles that fit the branches' differences best, weighted by 1 / |Z|."""
    branches, free = network.branches, np.isnan(network.buses.angle)
    # A tree takes up the phase shifts, so that what is left to fit is small and cannot wrap.
    angle = angles_along_tree(network, difference)
    error = wrapped(difference - angle[branches.fr] + angle[branches.to])
    if not free.any() or np.abs(error).max(initial=0) < ROUNDING:
        return angle
    weight = 1 / np.maximum(np.abs(branches.z) * network.power_scale, STIFF_IMPEDANCE)
    ends, signed = np.r_[branches.fr, branches.to], np.r_[weight, -weight]
    rows, columns = np.tile(ends, 2), np.concatenate([branches.fr] * 2 + [branches.to] * 2)
    kept, number = free[rows] & free[columns], np.cumsum(free) - 1
    laplacian = adjacency(
        number[-1] + 1,
        number[rows[kept]],
        number[columns[kept]],
        np.concatenate([signed, -signed])[kept],
    ).T
    pull = sum_by(ends, signed * np.r_[error, error], len(free))
    factors = splu(laplacian, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    angle[free] += factors.solve(pull[free])
    return angle


def angles_along_tree(network: Network, difference: Array) -> Array:
    """The angles that match the differences on a spanning tree, from the fixed angles out."""
    branches, root = network.branches, len(network.buses)
    fixed = np.flatnonzero(~np.isnan(network.buses.angle))
    parents = np.r_[branches.fr, branches.to, np.full(len(fixed), root)]
    children = np.r_[branches.to, branches.fr, fixed]
    steps = np.r_[-difference, difference, network.buses.angle[fixed]]
    graph = adjacency(root + 1, parents, children, np.ones(len(steps)))
    parent = breadth_first_order(graph, root)[1]
    parent[parent < 0] = root
    angle, in_tree = np.zeros(root + 1), parent[children] == parents
    angle[children[in_tree]] = steps[in_tree]
    while (parent != root).any():  # each round doubles the length of path summed
        angle, parent = angle + angle[parent], parent[parent]
    return angle[:root]
