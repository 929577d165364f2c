"""Closing the gap between answer and bound to a target.

The search keeps only points that cost less than a cutoff, which lies a little below the best
answer. So the optimum is either above the cutoff or in a region, and the least of the cutoff and
the regions' bounds is proven.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from pp_cdf._core.network.network import Network
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.positions import Positions
from pp_cdf._search.regions.local_solves import LocalSolves
from pp_cdf._search.regions.region import Move, Region
from pp_cdf._search.regions.rules import Regions
from pp_cdf._search.run import Answer, Infeasible, Run, Stalled
from pp_cdf._search.soundness import is_disproved
from pp_cdf._search.tree import Budget, Node, Rules, Search
from pp_cdf._solvers.gurobi_licence import Unavailable

#: The cutoff lies this share of the allowed gap below the best answer. That cuts off the answer
#: itself, so that the intervals can shrink to nothing.
_CUTOFF_MARGIN = 0.8
#: A part that needs more rounds than this gives the bound that it has.
_PART_ROUNDS = 10
#: Shares of the gap that a doubling of the work must close, without and with a time limit.
_LEAST_GAIN, _LEAST_GAIN_IF_TIMED = 0.2, 0.01
#: Receives the bound and its solver before each round, so that Ctrl-C does not lose them.
Tell = Callable[[float, str], None]


def tolerance(network: Network, cost: float, target: float) -> float:
    """By how much a bound may lie below a cost to meet a target."""
    share = max(target * (1 - CONIC_ACCURACY), CONIC_ACCURACY)
    return max(share * abs(cost), CONIC_ACCURACY * objective_scale(network))


def close_gap(
    network: Network,
    run: Run,
    answer: Answer,
    improve: bool,
    cases: int = 1,
    tell: Tell | None = None,
) -> Answer:
    """Raise the bound, and perhaps `improve` the answer, until the run's target is met.

    The network may be one grid in several `cases`, which are then tightened one by one.
    """
    cost, target = network.objective_value(answer.point.values), run.target_gap
    if target is None or cost - answer.lower_bound <= tolerance(network, cost, target):
        return answer
    incumbent = replace(answer, point=replace(answer.point, penalty=0.0))
    regions = Regions(network, run, incumbent, _bound_of_part, cases)
    search, bound, solver = _GapSearch(regions, tell=tell).run(answer.lower_bound, improve)
    best = answer if search.best is incumbent or search.best is None else search.best
    if search.is_sound and bound <= answer.lower_bound:
        bound, solver = answer.lower_bound, answer.solver
    return replace(best, lower_bound=bound, solver=solver, cut_short=search.cut_short)


def found_or_disproved(network: Network, run: Run, bound: float) -> Answer:
    """Where no local solve succeeds, search the regions for an answer, or prove there is none."""
    search, bound, _ = search_regions(network, run, None, bound, improve=True)
    if search.best is not None:
        return replace(search.best, lower_bound=bound, cut_short=search.cut_short)
    if bound == np.inf:
        raise Infeasible("no region of the tightened relaxation has a point")
    raise Stalled("no local solve succeeded, also from the tightened relaxation")


def search_regions(
    network: Network,
    run: Run,
    best: Answer | None,
    bound: float,
    improve: bool,
    nodes: float = np.inf,
) -> tuple[Search[Region], float, str]:
    """The finished search, the bound that it has proven, and the solver of that bound."""
    return _GapSearch(Regions(network, run, best, _bound_of_part)).run(bound, improve, nodes)


def _bound_of_part(answer: Answer, run: Run, allowed: float) -> float:
    """Minus infinity if the time has run out before anything was proven."""
    regions = Regions(answer.network, replace(run, target_gap=0.0), answer, _bound_of_part)
    _, bound, _ = _GapSearch(regions, allowed).run(-np.inf, improve=True, nodes=_PART_ROUNDS)
    return bound


@dataclass(eq=False)
class _GapSearch:
    """The tree search over regions. It ends at the run's target, or at an `allowed` gap."""

    regions: Regions
    allowed: float = 0.0  # in the objective's unit
    tell: Tell | None = None
    tree: Search[Region] = field(init=False)

    def run(
        self, bound: float, improve: bool, nodes: float = np.inf
    ) -> tuple[Search[Region], float, str]:
        regions, network, run = self.regions, self.regions.network, self.regions.run
        whole = Region(network, Positions.all_of(network.controls))
        budget = Budget(self._allowed_gap, nodes, stalled=Stall(run))
        with progress_bar(run, "closing the gap", " rounds") as show:
            heuristics = [LocalSolves(network, run).answers, show] if improve else [show]
            rules = Rules(self._bound, regions.branch, heuristics, is_proof=True)
            self.tree = Search(rules, budget, regions.answer)
            try:
                self.tree.run(Node(whole, bound, regions.reference))
            except Unavailable as refusal:  # the cuts have taken the model beyond Gurobi's licence
                run.log(str(refusal))
        return self.tree, self._proven_bound(), regions.solvers.conic

    def _proven_bound(self) -> float:
        return min(self.tree.lower_bound, self.regions.least_cutoff)

    def _allowed_gap(self, merit: float) -> float:
        target = self.regions.run.target_gap or 0.0
        return max(tolerance(self.regions.network, merit, target), self.allowed)

    def _bound(self, region: Region, parent: Node[Region], merit: float) -> Node[Region]:
        """Bound a region below the cutoff that follows from the best answer's merit."""
        regions = self.regions
        if self.tell is not None:
            self.tell(self._proven_bound(), regions.solvers.conic)
        if region.schedule.move is not Move.SOLVE or region.depth or regions.least_cutoff < merit:
            margin = _CUTOFF_MARGIN * self._allowed_gap(merit) if merit < np.inf else 0.0
            return regions.bound(region, parent, merit - margin)
        # The first solves have no margin, since they may prove more than the target asks for.
        # The region then still holds the best answer, so a bound above that answer is a defect.
        node = regions.bound(region, parent, merit)
        if is_disproved(node.bound, merit, regions.network):
            self.tree.is_sound = False
        return node


@contextmanager
def progress_bar(run: Run, title: str, unit: str) -> Iterator[Callable[..., Iterator[Answer]]]:
    """A heuristic that finds nothing, but shows the gap once a search takes a few seconds."""
    with tqdm(desc=title, unit=unit, delay=3, disable=not run.progress) as bar:
        gap, target = np.inf, run.target_gap or 0

        def show(_: Node[Any], search: Search[Any]) -> Iterator[Answer]:
            nonlocal gap
            if np.isfinite(search.merit) and search.merit:
                gap = min(gap, (search.merit - search.lower_bound) / abs(search.merit))
                bar.set_postfix_str(f"gap {gap:.3%}, target {target:.3%}", refresh=False)
            bar.update()
            yield from ()

        yield show


class Stall:
    """Ends a search once a doubling of its nodes, from `first` on, closes too little of the gap."""

    def __init__(self, run: Run, first: int = 32) -> None:
        self._least_gain = _LEAST_GAIN if run.clock.limit is None else _LEAST_GAIN_IF_TIMED
        self._first, self._next_check, self._gap = first, first, np.inf

    def __call__(self, search: Search[Any]) -> bool:
        if search.node_count < self._next_check:
            return False
        before, self._gap = self._gap, search.merit - search.lower_bound
        self._next_check *= 2
        return self._gap >= (1 - self._least_gain) * before and search.node_count >= 2 * self._first
