"""Tap and shunt positions that stay as they are after every outage."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.security import Security
from pp_cdf._core.types import Array
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import Stall, tolerance
from pp_cdf._search.optimise import capped
from pp_cdf._search.outages.secure import BOUND_BUSES, Rounds, Secured, Unsolved
from pp_cdf._search.positions import CLOSE_ENOUGH, Positions, trial_budget
from pp_cdf._search.rounding import neighbours
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled, Unfinished
from pp_cdf._search.soft import as_wide_as, optimise_softly
from pp_cdf._search.tree import Budget, Node, Rules, Search
from pp_cdf._search.violations import violations_at


class RoundsAtPositions:
    """Like `Rounds`, which it runs for each choice of positions that it tries.

    In the bound, each outage may take other positions within a node's range.
    """

    def __init__(
        self, security: Security, run: Run, soft: bool | Mapping[str, float], first: Answer
    ) -> None:
        self.security, self._whole, self.run, self.soft = security, security, run, soft
        self.plain, self._first = replace(run, target_gap=None), first
        self.proof: NoAnswer | None = None
        self._found: dict[tuple[float, ...], tuple[Security, Secured]] = {}
        self._tried: set[tuple[float, ...]] = set()
        self._outages: list[int] = []
        self._trials = trial_budget(security.base)
        target = CLOSE_ENOUGH if run.target_gap is None else run.target_gap
        budget = Budget(
            lambda merit: tolerance(security.base, merit, target),
            nodes=self._trials // 4 if run.target_gap is None else np.inf,
            stalled=Stall(run),
        )
        self._search = Search(Rules(self._bound, _halves, [self._improve]), budget)

    def secured(self) -> Secured:
        """That of the best positions, which `security` then stands at."""
        controls, first, search = self._whole.base.controls, self._first, self._search
        whole = Positions(controls.lowest, controls.highest)
        search.run(Node(whole, -np.inf, first.point))
        if search.best is None:
            raise Stalled("no tap and shunt positions were found with a power flow in every case")
        self.security, last = self._found[tuple(search.best.position)]
        if not all(own.is_secure for own in last.screened):
            try:
                self._relaxed(self._stacked(whole))
            except (NoAnswer, OutOfTime) as failure:
                self.proof = failure if isinstance(failure, Infeasible) else None
        return last

    def with_bound(self) -> Answer:
        """The best answer, with a bound over all positions."""
        answer, bound = self._search.best, -np.inf
        assert answer is not None
        if len(violations_at(answer).limits):
            last = self._found[tuple(answer.position)][1]
            base = Answer(self.security.base, last.stated.points[0])
            with suppress(NoAnswer, OutOfTime):
                bound = self._relaxed(as_wide_as(self._whole.base, base))
        else:
            bound = max(self._search.lower_bound, self._first.lower_bound)
        cut_short = self._search.cut_short
        return replace(answer, lower_bound=bound, solver=self._first.solver, cut_short=cut_short)

    def _bound(self, ranges: Positions, parent: Node[Positions], _: float) -> Node[Positions]:
        bound = max(self._relaxed(self._stacked(ranges)), parent.bound)
        return Node(ranges, bound, parent.point)

    def _stacked(self, ranges: Positions) -> Network:
        security = self._within(ranges)
        outages = self._outages[: BOUND_BUSES // len(security.base.buses)]
        return security.stacked([security.rows(k) for k in outages])[0]

    def _within(self, ranges: Positions) -> Security:
        base, after = map(ranges.applied, (self._whole.base, self._whole.after))
        return replace(self._whole, base=base, after=after)

    def _relaxed(self, network: Network) -> float:
        return capped(relax(network, self.plain), self.plain).lower_bound

    def _improve(self, node: Node[Positions], search: Search[Positions]) -> Iterator[Answer]:
        """At the root, move the devices by a step while that helps; at a leaf, its positions."""
        controls = self._whole.base.controls
        if search.node_count:
            if not np.isnan(node.domain.fixed).any():
                yield from self._attempt(node.domain.fixed)
            return
        for start in (self._first.position, np.round(controls.position)):
            yield from self._attempt(start.clip(controls.lowest, controls.highest))
        before = None
        while (best := search.best) is not before and best is not None:
            before, centre = best, best.position
            for move in (centre + 1, centre - 1, *neighbours(centre, controls.position)):
                if len(self._tried) > self._trials or search.best is not before:
                    break
                yield from self._attempt(move.clip(controls.lowest, controls.highest))

    def _attempt(self, position: Array) -> Iterator[Answer]:
        """With limits that give way, so that less insecure positions count as better."""
        if (key := tuple(position)) in self._tried:
            return
        self._tried.add(key)
        security, soft = self._within(Positions(position, position)), self.soft or True
        try:
            first = optimise_softly(security.base, self.plain, soft)
            last = Rounds(security, self.plain, soft, first).secured()
        except Unfinished as stop:
            raise OutOfTime(str(stop)) from None
        except (NoAnswer, Unsolved):
            return
        if all(own.is_flow for own in last.screened):
            self._found[key] = security, last
            self._outages += [k for k in last.stated.outages if k not in self._outages]
            yield replace(last.stated.answer, position=position + 0.0)  # no negative zero


def _halves(node: Node[Positions]) -> list[Positions]:
    """Of the widest range."""
    low, high = node.domain.lowest, node.domain.highest
    is_widest = np.arange(len(low)) == np.argmax(high - low)
    return node.domain.split(np.where(is_widest & (high > low), (low + high) // 2 + 0.5, low))
