"""Sums of a feeder's equations along its lines, through which intervals pass many branches at once.

As in a skip list, a bus whose depth is a multiple of 2^k gets sums over 2^k levels. They help
where the losses are bounded, as ratings make them.
"""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from pp_cdf._core.network.graph import adjacency
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.types import Array
from pp_cdf._formulations.cdf import voltage_drop
from pp_cdf._formulations.model import Model
from pp_cdf._formulations.pairs import end_voltages
from pp_cdf._formulations.physics import Physics

_LONGEST = 64  # levels in one sum


def summed_equations(model: Model) -> Affine:
    """Balances summed below a bus, and voltage drops summed above it. Each expression is zero."""
    network, physics = model.state.network, model.state.physics
    is_slack = ~np.isnan(network.buses.angle)
    shortcuts = physics.remembered(("shortcuts",), lambda: _Shortcuts(physics, is_slack))
    balance = (shortcuts.below(model.balance.injection) - shortcuts.outflow) / network.power_scale
    return Affine.stack([balance.real, balance.imag, shortcuts.drops])


class _Shortcuts:
    """The sums along a spanning tree, as far as the branches alone determine them."""

    def __init__(self, physics: Physics, is_root: Array) -> None:
        pairs, self._count = physics.pairs, len(is_root)
        graph = adjacency(self._count, pairs.fr, pairs.to, np.ones(len(pairs)))
        depth, parent, _ = dijkstra(
            graph, False, np.flatnonzero(is_root), True, unweighted=True, min_only=True
        )
        depth = np.where(np.isfinite(depth), depth, 0).astype(int)
        power_of_two = depth & -depth  # the largest that divides the depth
        span = np.where(depth % 2, 0, np.minimum(power_of_two, _LONGEST))
        upper, lower = _ancestry(parent, depth)
        levels = depth[lower] - depth[upper]
        self._upper, self._lower = upper[levels < span[upper]], lower[levels < span[upper]]
        self.outflow = self.below(physics.outflow).merged(len(physics.program))

        feeding, sign = np.zeros(self._count, int), np.zeros(self._count)
        for child, other, direction in ((pairs.to, pairs.fr, 1), (pairs.fr, pairs.to, -1)):
            in_tree = np.flatnonzero(parent[child] == other)
            feeding[child[in_tree]], sign[child[in_tree]] = in_tree, direction
        series, on_path = physics.series, levels < span[lower]
        drop = voltage_drop(pairs.z, *end_voltages(pairs, physics.w), series.s_fr, series.ccm)
        along = drop[feeding[upper[on_path]]] * sign[upper[on_path]]
        self.drops = along.sum_by(lower[on_path], self._count).merged(len(physics.program))

    def below(self, at_buses: Affine) -> Affine:
        """For each bus, the sum over itself and the buses below it within its span."""
        return at_buses[self._lower].sum_by(self._upper, self._count)


def _ancestry(parent: Array, depth: Array) -> tuple[Array, Array]:
    """Each bus with itself and with each of its nearest ancestors: the upper and the lower ones."""
    upper = lower = np.flatnonzero(depth)
    uppers, lowers = [upper], [lower]
    while len(upper) and len(uppers) < _LONGEST:
        goes_on = depth[upper] > 1
        upper, lower = parent[upper[goes_on]], lower[goes_on]
        uppers.append(upper)
        lowers.append(lower)
    return np.concatenate(uppers), np.concatenate(lowers)
