"""Branch and bound, for every discrete or spatial choice. `Rules` say what is chosen."""

import heapq
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Generic, TypeVar

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.network.point import Point
from pp_cdf._search.run import Answer, Infeasible, NoAnswer
from pp_cdf._search.soundness import is_disproved

#: What a node has narrowed the choices down to.
Domain = TypeVar("Domain")


@dataclass(frozen=True, eq=False)
class Node(Generic[Domain]):
    """A part of the choices, and the best that any of them can give."""

    domain: Domain
    bound: float
    point: Point  # at which the bound is reached


@dataclass(frozen=True)
class Rules(Generic[Domain]):
    """What a search chooses between, and how."""

    #: The node of a domain, given its parent and the merit to beat. It may raise `NoAnswer`.
    bound: Callable[[Domain, Node[Domain], float], Node[Domain]]
    #: Domains that together hold all of a node's choices; none if it cannot be split.
    branch: Callable[[Node[Domain]], Sequence[Domain]]
    #: Each gives answers from a node, and may look at the best so far after every one.
    heuristics: Sequence[Callable[[Node[Domain], "Search[Domain]"], Iterable[Answer]]] = ()
    #: Whether `bound` solves a relaxation. The bounds are then checked against the answers.
    is_proof: bool = False
    #: Whether a domain holds an answer, if that can be told. It makes that check sharper.
    holds: Callable[[Domain, Answer], bool] | None = None


@dataclass(frozen=True)
class Budget:
    """When a search ends, short of the time limit."""

    tolerance: Callable[[float], float]  # by how much a node must promise to beat a merit
    nodes: float = np.inf
    nodes_without_answer: float = 0
    stalled: Callable[["Search[Any]"], bool] = lambda _: False


class Search(Generic[Domain]):
    """Best first. `best` and `lower_bound` hold at any time, also after an exception."""

    def __init__(self, rules: Rules[Domain], budget: Budget, best: Answer | None = None) -> None:
        self.rules, self.budget, self.best = rules, budget, best
        self.node_count, self.cut_short = 0, False
        self.floor = -np.inf  # a bound over all choices that a heuristic has proven
        self._queue: list[tuple[float, int, Node[Domain]]] = []
        self._order = count()
        self._left_aside = np.inf  # the least bound of nodes that could not be split or bounded
        self._in_hand = np.inf  # the bound of the node that is being split
        self._claims: list[tuple[Domain, float]] = []  # bounds that an answer may yet disprove
        self.is_sound = True

    @property
    def merit(self) -> float:
        """The best answer's merit."""
        return np.inf if self.best is None else self.best.merit

    @property
    def lower_bound(self) -> float:
        """Over all choices; infinite if every node is infeasible, and withdrawn after a defect."""
        return min(self._least_open, self.merit) if self.is_sound else -np.inf

    @property
    def _least_open(self) -> float:
        """The least bound of all nodes that have not been ruled out."""
        waiting = self._queue[0][0] if self._queue else np.inf
        return max(min(waiting, self._left_aside, self._in_hand), self.floor)

    def is_promising(self, bound: float) -> bool:
        """Whether a bound leaves room for a better answer."""
        if self.best is None:
            return True
        return max(bound, self.floor) < self.merit - self.budget.tolerance(self.merit)

    def run(self, root: Node[Domain]) -> "Search[Domain]":
        """Search below a node. At the time limit, an answer that has been found is kept."""
        try:
            self._visit(root)
            while self._queue and self.is_promising(self._queue[0][0]) and self._has_budget():
                self._split(heapq.heappop(self._queue)[2])
        except OutOfTime:
            if self.best is None:
                raise
            self.cut_short = True
        return self

    def _has_budget(self) -> bool:
        more = self.budget.nodes_without_answer if self.best is None else 0
        return self.node_count < max(self.budget.nodes, more) and not self.budget.stalled(self)

    def _split(self, node: Node[Domain]) -> None:
        self._in_hand, domains = node.bound, self.rules.branch(node)
        if not domains:
            self._left_aside = min(self._left_aside, node.bound)
        for domain in domains:
            self.node_count += 1
            try:
                child = self.rules.bound(domain, node, self.merit)
            except Infeasible:
                self._claim(domain, np.inf)
                continue
            except NoAnswer:
                self._left_aside = min(self._left_aside, node.bound)
                continue
            self._visit(child)
        self._in_hand = np.inf

    def _visit(self, node: Node[Domain]) -> None:
        heapq.heappush(self._queue, (node.bound, next(self._order), node))
        self._claim(node.domain, node.bound)
        for heuristic in self.rules.heuristics:
            if self.is_promising(node.bound):
                for answer in heuristic(node, self):
                    if answer.merit < self.merit:
                        self._take(answer)
        self._check(())  # a heuristic may have set the floor

    def _claim(self, domain: Domain, bound: float) -> None:
        if self.rules.holds is not None:
            self._claims.append((domain, bound))
            self._check(self._claims[-1:])

    def _take(self, answer: Answer) -> None:
        """Keep a better answer. If it lies below the search's bound, that bound was false."""
        if self.rules.is_proof and self.is_sound:
            self.is_sound = not is_disproved(self.lower_bound, answer.merit, answer.network)
        self.best = answer
        self._check(self._claims)

    def _check(self, claims: Sequence[tuple[Domain, float]]) -> None:
        """A domain's bound may lie above the best answer only if that answer is elsewhere."""
        best, holds = self.best, self.rules.holds
        if best is None or holds is None or not self.is_sound:
            return
        over_best = [
            bound for domain, bound in claims if bound > best.merit and holds(domain, best)
        ]
        highest = max([self.floor, *over_best])
        self.is_sound = not is_disproved(highest, best.merit, best.network)
