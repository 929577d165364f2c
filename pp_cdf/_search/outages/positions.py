"""Tap and shunt positions that stay as they are after every outage."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.network import Network
from pp_cdf._core.types import Array
from pp_cdf._search.caps import capped
from pp_cdf._search.continuous import relax
from pp_cdf._search.gap import Stall, tolerance
from pp_cdf._search.outages.proof import with_cases
from pp_cdf._search.outages.secured import Rounds, Secured, SoftLimits, prices_of
from pp_cdf._search.outages.stacking import Unsolved
from pp_cdf._search.positions import CLOSE_ENOUGH, Positions, trial_budget, with_positions
from pp_cdf._search.rounding import neighbours
from pp_cdf._search.run import Answer, NoAnswer, Run, Stalled, Unfinished
from pp_cdf._search.soft import as_wide_as, optimise_softly
from pp_cdf._search.tree import Budget, Node, Rules, Search


class RoundsAtPositions:
    """A tree search over positions, which runs the plain rounds for each choice that it tries.

    In the bound, each outage may take other positions within a node's range.
    """

    def __init__(
        self,
        contingencies: Contingencies,
        run: Run,
        soft: SoftLimits,
        first: Answer,
        plain_rounds: Callable[[Contingencies, Run, SoftLimits, Answer], Rounds],
    ) -> None:
        self.contingencies, self.run, self.soft, self._first = contingencies, run, soft, first
        self.best: Secured | None = None
        self._plain, self._plain_rounds = replace(run, target_gap=None), plain_rounds
        self._best_rounds: Rounds | None = None
        self._tried: set[tuple[float, ...]] = set()
        self._binding: dict[int, None] = {}  # the cases, in the order in which they came to bind
        self._trials = trial_budget(contingencies.network)
        target = CLOSE_ENOUGH if run.target_gap is None else run.target_gap
        budget = Budget(
            lambda merit: tolerance(contingencies.network, merit, target),
            nodes=self._trials // 4 if run.target_gap is None else np.inf,
            stalled=Stall(run),
        )
        self._search = Search(Rules(self._bound, self._halves, [self._improve]), budget)

    def secure(self) -> None:
        """Search the positions."""
        whole_range = Positions.all_of(self.contingencies.network.controls)
        self._search.run(Node(whole_range, -np.inf, self._first.point))
        if self._search.cut_short:
            raise OutOfTime("the time limit ended the search for positions")
        if self.best is None:
            raise Stalled("no tap and shunt positions were found with a power flow in every case")

    def with_bound(self, secured: Secured) -> Answer:
        """The best answer, with a bound over all positions."""
        assert self._best_rounds is not None
        # Only the prices are needed, so `cut_short` makes the plain rounds skip their bound.
        priced = self._best_rounds.with_bound(
            replace(secured, base=replace(secured.base, cut_short=True))
        )
        bound = -np.inf
        if len(secured.violations(self.run.model)[0]):
            with suppress(NoAnswer, OutOfTime):
                bound = self._relaxed(as_wide_as(self.contingencies.network, secured.base))
        else:
            bound = max(self._search.lower_bound, self._first.lower_bound)
        return replace(
            secured.base,
            point=priced.point,
            lower_bound=bound,
            solver=self._first.solver,
            interrupted=priced.interrupted,
        )

    def _bound(self, ranges: Positions, parent: Node[Positions], _: float) -> Node[Positions]:
        within = self.contingencies.within(ranges.lowest, ranges.highest)
        bound = self._relaxed(with_cases(within, np.array(list(self._binding), int)))
        return Node(ranges, max(bound, parent.bound), parent.point)

    def _relaxed(self, network: Network) -> float:
        return capped(relax(network, self._plain), self._plain).lower_bound

    def _improve(self, node: Node[Positions], search: Search[Positions]) -> Iterator[Answer]:
        """At the root, move the devices by a step while that helps; at a leaf, its positions."""
        controls = self.contingencies.network.controls
        if search.node_count:
            if not np.isnan(node.domain.fixed[controls.is_whole]).any():
                yield from self._attempt(node.domain.fixed)
            return
        for start in (self._first.position, np.round(controls.position)):
            yield from self._attempt(start.clip(controls.lowest, controls.highest))
        while (best := search.best) is not None:
            centre = best.position
            for move in (centre + 1, centre - 1, *neighbours(centre, controls.position)):
                if len(self._tried) > self._trials or search.best is not best:
                    break
                yield from self._attempt(move.clip(controls.lowest, controls.highest))
            if search.best is best:
                return

    def _attempt(self, position: Array) -> Iterator[Answer]:
        """The secure dispatch at the nearest whole positions, if they are new and the best."""
        position = self.contingencies.network.controls.whole(position)
        if (key := tuple(np.nan_to_num(position))) in self._tried:
            return
        self._tried.add(key)
        rounds = self._rounds_at(position)
        if rounds is None or rounds.best is None or len(rounds.best.screening.without_flow):
            return
        self._binding |= dict.fromkeys(rounds.best.binding.tolist())
        answer = with_positions(self._with_penalty(rounds.best), position)
        if answer.merit < self._search.merit:
            self._keep(rounds, position)
            yield answer

    def _rounds_at(self, position: Array) -> Rounds | None:
        """The finished rounds. Limits give way, so that less insecure positions count as better."""
        controls = self.contingencies.network.controls
        ranges = np.where(controls.is_whole, position, [controls.lowest, controls.highest])
        contingencies, soft = self.contingencies.within(*ranges), self.soft or True
        rounds = None
        try:
            first = optimise_softly(contingencies.network, self._plain, soft)
            rounds = self._plain_rounds(contingencies, self._plain, soft, first)
            rounds.secure()
        except Unfinished as stop:
            raise OutOfTime(str(stop)) from None
        except OutOfTime:
            if self.best is None and rounds is not None and rounds.best is not None:
                self._keep(rounds, position)
            raise
        except (NoAnswer, Unsolved):
            return None
        return rounds

    def _with_penalty(self, secured: Secured) -> Answer:
        """The base cases' answer, with the penalty for what is broken in any case."""
        limits, over = secured.violations(self.run.model)
        prices = prices_of(secured.contingencies.network, limits, self.soft or True)
        point = replace(secured.base.point, penalty=limits.priced(prices).penalty(over))
        return replace(secured.base, point=point)

    def _keep(self, rounds: Rounds, position: Array) -> None:
        assert rounds.best is not None
        base = with_positions(rounds.best.base, position)
        self.best, self._best_rounds = replace(rounds.best, base=base), rounds

    def _halves(self, node: Node[Positions]) -> list[Positions]:
        """Split the widest range in the middle."""
        controls = self.contingencies.network.controls
        low, high = node.domain.lowest, node.domain.highest
        is_widest = np.arange(len(low)) == np.argmax((high - low) * controls.is_whole)
        middle = np.where(is_widest & (high > low), (low + high) // 2 + 0.5, low)
        return node.domain.split_at(controls, middle)
