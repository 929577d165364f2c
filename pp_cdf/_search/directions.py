"""One direction for every unit: a storage charges or discharges, a DC line sends or receives.

The continuous problem lets a unit do both at once, which wastes power. That is rarely an
advantage, so it is solved first, and directions are only chosen where it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.continuous import continuous_optimum, optimum_near
from pp_cdf._search.run import Answer, NoAnswer, Run, Stalled
from pp_cdf._search.tree import Budget, Node, Rules, Search

#: In typical flows: a unit that wastes more runs both ways.
_BOTH_WAYS = 1e-7
_DIVES = 3  # rounds after which every remaining direction is fixed
_MOST_NODES, _NODE_BUSES = 60, 12_000  # the search's budget: solves, and solves x buses


def best_directions(network: Network, run: Run, relaxed: Point, is_optimal: bool = True) -> Answer:
    """An optimum of the run's model in which no unit runs both ways."""
    point = continuous_optimum(network, run, relaxed, is_optimal)
    if not waste(network, point).any():
        return Answer(network, point)
    rules, scale = _Directions(run), objective_scale(network)
    budget = Budget(
        tolerance=lambda merit: CONIC_ACCURACY * max(abs(merit), scale),
        nodes=min(_MOST_NODES, _NODE_BUSES // len(network.buses)),
        nodes_without_answer=_MOST_NODES,
    )
    search = Search(Rules(rules.bound, rules.branch, [rules.dive]), budget)
    search.run(Node(network, Answer(network, point).merit, point))
    if search.best is None:
        raise Stalled("no point was found in which every storage and DC line runs one way")
    return replace(search.best, cut_short=search.cut_short)


def excess_shortfall(network: Network, point: Point) -> Array:
    """For each breakpoint, the point's shortfall less the one that its unit's P implies."""
    breakpoints, values = network.breakpoints, point.values
    needed = np.maximum(breakpoints.at - values[Quantity.P][breakpoints.unit], 0)
    return np.asarray(values[Quantity.SHORTFALL] - needed)


def waste(network: Network, point: Point) -> Array:
    """The power that each undecided unit sends both ways."""
    wasted, is_undecided = excess_shortfall(network, point), network.breakpoints.side == 0
    return np.where(is_undecided & (wasted > _BOTH_WAYS * network.power_scale), wasted, 0)


def with_sides(network: Network, chosen: Array, side: Array | int) -> Network:
    """The network with some units held to one side of their breakpoints."""
    sides = np.where(chosen, side, network.breakpoints.side)
    return replace(network, breakpoints=replace(network.breakpoints, side=sides))


def both_sides(network: Network, row: int) -> list[Network]:
    """The two networks in which one unit's direction is given."""
    return [
        with_sides(network, np.arange(len(network.breakpoints)) == row, side) for side in (1, -1)
    ]


@dataclass(frozen=True)
class _Directions:
    """The rules. A domain is the network with some sides given."""

    run: Run

    def bound(self, network: Network, parent: Node[Network], _: float) -> Node[Network]:
        point = optimum_near(network, self.run, parent.point)
        return Node(network, Answer(network, point).merit, point)

    def branch(self, node: Node[Network]) -> list[Network]:
        wasted = waste(node.domain, node.point)
        return both_sides(node.domain, int(np.argmax(wasted))) if wasted.any() else []

    def dive(self, node: Node[Network], search: Search[Network]) -> Iterator[Answer]:
        """From the root, hold wasteful units to the side of their net power until none is left."""
        network, point = node.domain, node.point
        is_root = search.node_count == 0
        for dive in range(_DIVES + 1 if is_root else 0):
            breakpoints, wasted = network.breakpoints, waste(network, point)
            if not wasted.any():
                break
            side = np.where(point.values[Quantity.P][breakpoints.unit] >= breakpoints.at, 1, -1)
            chosen = wasted > 0 if dive < _DIVES else breakpoints.side == 0
            network = with_sides(network, chosen, side)
            try:
                point = optimum_near(network, self.run, point)
            except NoAnswer:
                return
        if not waste(network, point).any():
            yield Answer(network, point)
