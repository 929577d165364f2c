"""One direction for every unit: a storage charges or discharges, a DC line sends or receives.

The continuous problem lets a unit do both at once, which wastes power. That is rarely an
advantage, so it is solved first, and directions are only chosen where it is.
"""

import heapq
from dataclasses import replace

import numpy as np

from pp_cdf._formulations.objective import objective_scale
from pp_cdf._formulations.physics import RELAXATIONS
from pp_cdf._network.forms import Quantity
from pp_cdf._network.network import Network
from pp_cdf._network.point import Point
from pp_cdf._search.continuous import realise, relax
from pp_cdf._search.local import descend
from pp_cdf._search.run import Answer, NoAnswer, Run, Stalled
from pp_cdf._solvers.clock import OutOfTime
from pp_cdf._types import Array

_BOTH_WAYS = 1e-7  # of a typical flow
_DIVES = 3  # rounds after which every remaining direction is fixed
_MOST_BRANCHINGS, _BRANCHING_BUSES = 60, 12_000  # the search's budget: solves, and solves x buses


def settle(network: Network, run: Run, relaxed: Point) -> Answer:
    """An optimum of the run's model in which no unit runs both ways."""
    root = Answer(network, realise(network, run, relaxed))
    if not _waste(root).any():
        return root
    try:
        best: Answer | None = _dive(root, run)
    except NoAnswer:
        best = None
    best = _branch(root, run, best)
    if best is None:
        raise Stalled("no point was found in which every storage and DC line runs one way")
    return best


def _waste(answer: Answer) -> Array:
    """The power that each undecided unit sends both ways."""
    kinks, values = answer.network.kinks, answer.point.values
    waste = values[Quantity.SHORTFALL] - np.maximum(kinks.at - values[Quantity.P][kinks.unit], 0)
    return np.where((kinks.side == 0) & (waste > _BOTH_WAYS * answer.network.power_scale), waste, 0)


def _with_sides(answer: Answer, run: Run, side: Array) -> Answer:
    network = replace(answer.network, kinks=replace(answer.network.kinks, side=side))
    if run.model in RELAXATIONS:
        return Answer(network, relax(network, run).point)
    return Answer(network, descend(network, run, answer.point))


def _dive(answer: Answer, run: Run) -> Answer:
    """Give each wasteful unit the direction of its net power, until none is left."""
    for dive in range(_DIVES + 1):
        kinks, waste = answer.network.kinks, _waste(answer)
        if not waste.any():
            break
        net_side = np.where(answer.point.values[Quantity.P][kinks.unit] >= kinks.at, 1, -1)
        chosen = (waste > 0) if dive < _DIVES else (kinks.side == 0)
        answer = _with_sides(answer, run, np.where(chosen, net_side, kinks.side))
    return answer


def _branch(root: Answer, run: Run, best: Answer | None) -> Answer | None:
    """Best-first search over directions, for as long as the budget lasts."""
    budget = min(_MOST_BRANCHINGS, _BRANCHING_BUSES // len(root.network.buses))
    tolerance = 1e-6 * max(abs(root.merit), objective_scale(root.network))
    queue, solves = [(root.merit, 0, root)], 0
    while queue and (solves < budget or (best is None and solves < _MOST_BRANCHINGS)):
        merit, _, node = heapq.heappop(queue)
        if best is not None and merit > best.merit - tolerance:
            break
        for direction in (1, -1):
            side = node.network.kinks.side.copy()
            side[np.argmax(_waste(node))] = direction
            solves += 1
            try:
                child = _with_sides(node, run, side)
            except NoAnswer:
                continue
            except OutOfTime:
                if best is None:
                    raise
                return replace(best, cut_short=True)
            if _waste(child).any():
                heapq.heappush(queue, (child.merit, solves, child))
            elif best is None or child.merit < best.merit:
                best = child
    return best
