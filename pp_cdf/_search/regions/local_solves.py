"""Better answers, by local solves from the solutions of the regions' relaxations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pp_cdf._core.network.network import Network
from pp_cdf._search.directions import best_directions
from pp_cdf._search.positions import with_positions
from pp_cdf._search.regions.branching import discrete_halves
from pp_cdf._search.regions.region import NEARLY_EXACT, Move, Region
from pp_cdf._search.run import Answer, NoAnswer, Run
from pp_cdf._search.tree import Node, Search

#: Share of the merit: an answer that gains less is the same local optimum again.
_LEAST_GAIN = 1e-7


class LocalSolves:
    """One is made for each new choice of positions and directions, and otherwise rarely."""

    def __init__(self, network: Network, run: Run) -> None:
        self._hasty = run.hasty(40 + len(network.buses) // 20)
        self._nearly_exact = NEARLY_EXACT * network.power_scale
        self._tried: set[bytes] = set()

    def answers(self, node: Node[Region], search: Search[Region]) -> Iterator[Answer]:
        """The local optimum from the node's point, if it is worth a solve and beats the best."""
        region = node.domain
        if region.relaxation is None:
            return
        position = region.network.controls.whole(node.point.position)
        choice = position.tobytes() + region.network.breakpoints.side.tobytes()
        is_exact = region.relaxation.errors(region.x).max(initial=0) < self._nearly_exact
        is_promising = (is_exact or choice not in self._tried) and not discrete_halves(node)
        if not is_promising and not _is_due(region, search.node_count):
            return
        self._tried.add(choice)
        start = replace(node.point, position=node.point.position[np.isnan(position)])
        network = region.network.at_positions(position)
        try:
            answer = best_directions(network, self._hasty, start, is_optimal=False)
        except NoAnswer:
            return
        if answer.merit < search.merit - _LEAST_GAIN * abs(answer.merit):
            yield with_positions(answer, position)


def _is_due(region: Region, node_count: int) -> bool:
    # Beside a round of tightening on a large net, a local solve costs little.
    follows_dear_move = region.is_large and region.schedule.move is not Move.SOLVE
    return node_count in (1, 2, 4, 8) or node_count % 16 == 0 or follows_dear_move
