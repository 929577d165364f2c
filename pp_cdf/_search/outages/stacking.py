"""A secure dispatch in "cdf", "soc" or "df", with a copy of the grid for each outage that matters.

A solution of these models is no power flow, so nothing can be linearised round it. And only if the
outages are relaxed like the base case is the cost of "cdf" and "soc" a bound on that of "ac".
"""

from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.network.contingencies import Contingencies, stacked
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.security import extended
from pp_cdf._core.network.stack import unstack
from pp_cdf._core.types import Array
from pp_cdf._search.outages.screening import Dispatch, screen
from pp_cdf._search.outages.secured import Secured, SoftLimits
from pp_cdf._search.run import Answer, NoAnswer, Run, Unfinished
from pp_cdf._search.soft import optimise_softly

#: Once limits give way, no further outage is stated beyond this many buses in all.
MOST_BUSES = 20_000
_LEAST_ADDED = 4


class Unsolved(Exception):
    """No answer was found for this network, which states some outages."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network


class StackedRounds:
    """The outages that are the worst for some limit join the problem, until none breaks one."""

    def __init__(
        self, contingencies: Contingencies, run: Run, soft: SoftLimits, first: Answer
    ) -> None:
        self.contingencies, self.run, self.soft, self._first = contingencies, run, soft, first
        self.best: Secured | None = None

    def secure(self) -> None:
        """Add outages until no other matters."""
        cases, given_up = np.zeros(0, int), np.zeros(0, int)
        self.best = self._screened(self._first, [self.contingencies.network], cases)
        while len(added := self._worst(self.best, np.r_[cases, given_up])):
            try:
                self.best = self._solved(np.r_[cases, added])
                cases = np.r_[cases, added]
            except Unsolved:
                collapsing = np.intersect1d(added, self.best.screening.without_flow)
                if not self.soft or not len(collapsing):
                    raise
                given_up = np.r_[given_up, collapsing]

    def with_bound(self, secured: Secured) -> Answer:
        """The last problem's bound holds, since it states only some of the outages."""
        return secured.base

    def _worst(self, secured: Secured, passed_over: Array) -> Array:
        """The cases to add. Mending the worst case of each limit mostly mends the others."""
        contingencies, broken = self.contingencies, secured.screening.broken
        worst = np.zeros(len(contingencies.limits))
        np.maximum.at(worst, broken.limit, broken.excess)
        size = broken.excess / contingencies.limit_size[broken.limit]
        is_worst = broken.excess >= worst[broken.limit]
        leads = np.bincount(broken.case, size * is_worst, len(contingencies))
        total = np.bincount(broken.case, size, len(contingencies))
        cases = np.setdiff1d(secured.screening.insecure, passed_over)
        cases = cases[np.lexsort((-total[cases], -leads[cases]))]
        if leads[cases].any():
            cases = cases[leads[cases] > 0]
        return cases[: self._most_added(secured)]

    def _most_added(self, secured: Secured) -> int:
        """The stated outages may double in a round, until limits give way in one of them."""
        stated = list(secured.dispatch.known)
        most = max(_LEAST_ADDED, len(stated))
        if not np.isin(secured.screening.broken.case, stated).any():
            return most
        fitting = max(MOST_BUSES // len(self.contingencies.steps[0].base.buses) - 1, 1)
        return min(most, max(fitting - len(stated), 0))

    def _solved(self, cases: Array) -> Secured:
        stated = [self.contingencies[case] for case in cases]
        network, parts = stacked(self.contingencies.network, stated)
        try:
            answer = optimise_softly(network, self.run, self.soft)
        except Unfinished as stop:
            raise OutOfTime(str(stop)) from None
        except NoAnswer:
            raise Unsolved(network) from None
        return self._screened(answer, parts, cases)

    def _screened(self, answer: Answer, parts: list[Network], cases: Array) -> Secured:
        contingencies = self.contingencies
        base, *after = (point for point, _ in unstack(parts, answer.point, answer.position))
        points, price, known, moves = contingencies.points(base), base.price.copy(), {}, {}
        for number, point in zip(cases.tolist(), after, strict=True):
            case = contingencies[number]
            rows, unit = case.security.rows(case.outage), case.security.moves.row
            known[number] = extended(point, rows)
            # A demand is there in every case, so its price is the sum over them.
            price[case.first[Quantity.VM] + np.flatnonzero(rows.of[Quantity.VM])] += point.price
            if len(unit):
                before = base.values[Quantity.P][case.first[Quantity.P] + unit]
                remains = rows.of[Quantity.P][unit]
                moves[number] = (known[number].values[Quantity.P][unit] - before) * remains
        dispatch = Dispatch(points, moves, known)
        base = replace(base, price=price, shadow=np.zeros(len(contingencies.network.limits)))
        alone = replace(answer, network=contingencies.network, point=base)
        screening = screen(contingencies, dispatch, self.run)
        self.run.log(f"with {len(cases)} outages stated, {len(screening.insecure)} are not secure")
        return Secured(contingencies, alone, answer, dispatch, screening, cases)
