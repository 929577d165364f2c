"""The best choice of modes, with a bound over all of them."""

from dataclasses import replace
from functools import partial

import numpy as np

from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.network.switching import CLOSED, Switching
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._search.gap import Stall, progress_bar, tolerance
from pp_cdf._search.run import Answer, Infeasible, Run, Stalled
from pp_cdf._search.switching.choices import directed
from pp_cdf._search.switching.heuristics import Heuristics
from pp_cdf._search.switching.integer import IntegerSolvers
from pp_cdf._search.switching.outcomes import Outcomes
from pp_cdf._search.switching.relaxation import Relaxation, Subset
from pp_cdf._search.tree import Budget, Node, Rules, Search

#: Without a time limit, the search ends after this many nodes times buses.
_NODE_BUSES = 1_000_000
#: After this many nodes, the search first asks whether it has stalled.
_NODES_BEFORE_STALL = 512
#: The weight in branching of what matters less: an open mode, or a share that is whole already.
_MINOR = 0.01
#: In typical flows: this is added to each flow, so that an idle branch can be branched on.
_IDLE_FLOW = 0.1


def best_switching(switching: Switching, run: Run, nodes: float = np.inf) -> Answer:
    """The answer's `choice` holds the labels of the modes that it takes."""
    switching, network = directed(switching), switching.network
    gap = run.target_gap or CONIC_ACCURACY
    if run.clock.limit is None:
        nodes = min(nodes, _NODE_BUSES / len(network.buses))
    stall = Stall(run, _NODES_BEFORE_STALL)
    budget = Budget(lambda merit: tolerance(network, merit, gap), nodes, stalled=stall)
    outcomes = Outcomes(switching, run)
    relaxation, heuristics = Relaxation(switching, run, outcomes), Heuristics(switching, outcomes)
    integer = IntegerSolvers(relaxation, gap / 2, nodes)

    def holds(subset: Subset, answer: Answer) -> bool:
        return bool(subset.allowed[outcomes.modes_of(answer)].all())

    with progress_bar(run, "switching", " nodes") as show:
        steps = [heuristics.present, heuristics.improved, integer.solve, heuristics.rounded, show]
        rules = Rules(relaxation.bound, partial(_branch, switching), steps, True, holds)
        search = Search(rules, budget).run(_root(relaxation))
    return _best_of(search, integer.bound_by or "clarabel")


def _root(relaxation: Relaxation) -> Node[Subset]:
    count = len(relaxation.switching.modes)
    everything = Subset(np.ones(count, bool), np.ones(count))
    start = Node(everything, -np.inf, flat_point(relaxation.switching.network))
    return relaxation.bound(everything, start, np.inf)


def _best_of(search: Search[Subset], solver: str) -> Answer:
    bound = search.lower_bound
    if search.best is not None:
        return replace(search.best, lower_bound=bound, solver=solver, cut_short=search.cut_short)
    if bound == np.inf:
        raise Infeasible("no choice has a dispatch within the limits")
    raise Stalled("no choice with a dispatch within the limits was found")


def _branch(switching: Switching, node: Node[Subset]) -> list[Subset]:
    """The choices that take one undecided mode, and those that do not."""
    allowed, share, modes = node.domain.allowed, node.domain.share, switching.modes
    is_free = switching.undecided(allowed)
    if not is_free.any():
        return []
    mode = np.argmax(np.where(is_free, _branching_scores(switching, node), -1))
    is_mode, is_elsewhere = np.arange(len(modes)) == mode, modes.branch != modes.branch[mode]
    return [Subset(allowed & (is_mode | is_elsewhere), share), Subset(allowed & ~is_mode, share)]


def _branching_scores(switching: Switching, node: Node[Subset]) -> Array:
    """Highest for a closed mode that is half taken and, in a meshed grid, heavily loaded."""
    modes, share = switching.modes, node.domain.share
    is_closed = modes.state == CLOSED
    score = (np.minimum(share, 1 - share) + CONIC_ACCURACY) * np.where(is_closed, 1, _MINOR)
    if switching.group is not None:
        return score
    flow = np.abs(node.point.flow[::2])[modes.branch] / switching.network.power_scale
    return (score + _MINOR * is_closed) * (flow + _IDLE_FLOW)
