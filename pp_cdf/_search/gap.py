"""Closing the gap between answer and bound to a target."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from pp_cdf._core.network.flat import flat_point
from pp_cdf._core.network.network import Network
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.positions import Positions
from pp_cdf._search.regions import Move, Region, Regions
from pp_cdf._search.run import Answer, Run
from pp_cdf._search.soundness import is_disproved
from pp_cdf._search.tree import Budget, Node, Rules, Search
from pp_cdf._solvers.gurobi_licence import Unavailable

#: A difference between cost and bound that is within the solvers' tolerances: relative, and in
#: the objective's typical unit.
_RESOLUTION = 1e-6
#: Cutting off all that is not better by this share of the target lets intervals shrink to nothing.
_CUTOFF = 0.8
#: A part that needs more rounds than this gives the bound that it has.
_PART_ROUNDS = 10
#: This is told the bound and its solver before each round, so that Ctrl-C does not lose them.
Tell = Callable[[float, str], None]


def tolerance(network: Network, cost: float, target: float) -> float:
    """By how much a bound may lie below a cost to meet a target."""
    return max(
        max(target * (1 - 1e-6), _RESOLUTION) * abs(cost), _RESOLUTION * objective_scale(network)
    )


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
    cost = network.objective_value(answer.point.values)
    incumbent = replace(answer, point=replace(answer.point, penalty=0.0))
    if run.target_gap is None or cost - answer.lower_bound <= tolerance(
        network, cost, run.target_gap
    ):
        return answer
    search, bound, solver = search_regions(
        network, run, incumbent, answer.lower_bound, improve, cases=cases, tell=tell
    )
    best = answer if search.best is incumbent or search.best is None else search.best
    if search.is_sound and bound <= answer.lower_bound:
        bound, solver = answer.lower_bound, answer.solver
    return replace(best, lower_bound=bound, solver=solver, cut_short=search.cut_short)


def search_regions(
    network: Network,
    run: Run,
    best: Answer | None,
    bound: float,
    improve: bool,
    nodes: float = np.inf,
    allowed: float = 0.0,
    cases: int = 1,
    tell: Tell | None = None,
) -> tuple[Search[Region], float, str]:
    """The finished search, what it has proven, and by which solver.

    It ends at the run's target, or once the bound is within `allowed` of the best answer.
    """
    start, target = flat_point(network) if best is None else best.point, run.target_gap or 0.0
    bound_of_part = None if best is None or cases > 1 else _bound_of_part
    regions = Regions(network, run, start, improve, bound_of_part, cases)

    def enough(merit: float) -> float:
        return max(tolerance(network, merit, target), allowed)

    def below_best(region: Region, parent: Node[Region], merit: float) -> Node[Region]:
        if tell is not None:
            tell(*proven())
        # The first solves may prove more than is asked for, which a lower cutoff would hide.
        has_moved = region.schedule.move is not Move.SOLVE
        is_begun = has_moved or regions.least_cutoff < merit or region.depth
        margin = _CUTOFF * enough(merit) if is_begun and merit < np.inf else 0.0
        node = regions.bound(region, parent, merit - margin)
        # Before any cutoff, the whole region holds the best answer.
        if not is_begun and is_disproved(node.bound, merit, network):
            search.is_sound = False
        return node

    def proven() -> tuple[float, str]:
        return min(search.lower_bound, regions.least_cutoff), regions.solvers.conic

    with progress_bar(run, "closing the gap", " rounds") as show:
        budget = Budget(enough, nodes, stalled=Stall(run))
        rules = Rules(below_best, regions.branch, [regions.solve_locally, show], is_proof=True)
        search = Search(rules, budget, best)
        whole = Region(network, Positions(network.controls.lowest, network.controls.highest))
        try:
            search.run(Node(whole, bound, start))
        except Unavailable as refusal:  # the cuts have taken the model beyond Gurobi's licence
            run.log(str(refusal))
    return search, *proven()


def _bound_of_part(answer: Answer, run: Run, allowed: float) -> float:
    """Minus infinity if the time has run out before anything was proven."""
    alone = replace(run, target_gap=0.0)
    return search_regions(answer.network, alone, answer, -np.inf, True, _PART_ROUNDS, allowed)[1]


@contextmanager
def progress_bar(run: Run, title: str, unit: str) -> Iterator[Callable[..., Iterator[Answer]]]:
    """A heuristic that finds nothing, but shows the gap once a search takes a few seconds."""
    with tqdm(desc=title, unit=unit, delay=3, disable=not run.progress) as bar:
        gap = np.inf

        def show(_: Node[Any], search: Search[Any]) -> Iterator[Answer]:
            nonlocal gap
            if np.isfinite(search.merit) and search.merit:
                gap = min(gap, (search.merit - search.lower_bound) / abs(search.merit))
                bar.set_postfix_str(
                    f"gap {gap:.3%}, target {run.target_gap or 0:.3%}", refresh=False
                )
            bar.update()
            yield from ()

        yield show


class Stall:
    """Nothing more helps once a doubling of the work has closed too little of the gap."""

    def __init__(self, run: Run, first: int = 32) -> None:
        self._least = 0.2 if run.clock.limit is None else 0.01
        self._first, self._count, self._gap = first, first, np.inf

    def __call__(self, search: Search[Any]) -> bool:
        if search.node_count < self._count:
            return False
        before, self._gap = self._gap, search.merit - search.lower_bound
        self._count *= 2
        return self._gap >= (1 - self._least) * before and search.node_count >= 2 * self._first
