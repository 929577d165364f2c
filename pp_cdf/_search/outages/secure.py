"""The rounds of screening and solving."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Security, extended, restricted
from pp_cdf._core.network.stack import stack_points, unstack
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.caps import capped_at_once
from pp_cdf._search.continuous import relax
from pp_cdf._search.directions import waste
from pp_cdf._search.gap import close_gap, tolerance
from pp_cdf._search.local import local_optimum
from pp_cdf._search.optimise import capped, found_or_disproved, optimise
from pp_cdf._search.outages.screening import Screened, points_after, screen
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Relaxed, Run, Stalled, Unfinished
from pp_cdf._search.soft import as_wide_as, optimum_with_few_slacks, soft_prices
from pp_cdf._search.violations import violations_at

#: Once limits give way, no further outage is stated beyond this many buses in all.
MOST_BUSES = 20_000
BOUND_BUSES = 10_000  # the same for the relaxation that gives the bound
_LEAST_ADDED = 4


@dataclass(frozen=True, eq=False)
class Stated:
    """The answer to the base case with some outages, which are its further steps."""

    outages: list[int]
    answer: Answer
    points: list[Point]  # of each step, in its own rows


@dataclass(frozen=True, eq=False)
class Secured:
    """The last round. Its dispatch is secure unless limits have given way."""

    stated: Stated
    screened: list[Screened]
    known: dict[int, Point]  # the stated outages' points, in the base case's rows


class Unsolved(Exception):
    """Not even with soft limits was this network solved."""

    def __init__(self, network: Network, outages: list[int]) -> None:
        super().__init__()
        self.network, self.outages = network, outages


class Rounds:
    """With hard limits, they give way too if they must, to show which."""

    def __init__(
        self, security: Security, run: Run, soft: bool | Mapping[str, float], first: Answer
    ) -> None:
        self.security, self.run, self.soft = security, run, soft
        self.plain = replace(run, target_gap=None)
        self.is_priced = isinstance(soft, Mapping) or bool(first.network.limits.soft.any())
        self.stated, self.bound = Stated([], first, [first.point]), first
        self.proof: NoAnswer | None = None
        self._given_up: set[int] = set()

    def secured(self) -> Secured:
        """Add outages until no other matters."""
        while True:
            stated, security = self.stated, self.security
            known = {
                k: extended(p, security.rows(k))
                for k, p in zip(stated.outages, stated.points[1:], strict=True)
            }
            screened = screen(security, stated.points[0], known, self.run)
            added = self._worst(screened)
            broken = sum(not own.is_secure for own in screened)
            self.run.log(f"{broken} outages break a limit; {len(added)} are added to {len(known)}")
            if not added:
                return Secured(stated, screened, known)
            try:
                self._solve(added)
            except Unsolved:
                collapsing = {k for k in added if not screened[k].is_flow}
                if not self.soft or not collapsing:
                    raise
                self._given_up |= collapsing

    def _worst(self, screened: Sequence[Screened]) -> list[int]:
        """First those that are the worst for some limit, since mending them mends the others."""
        after, stated = self.security.after, self.stated.outages
        worst = np.zeros(len(after.limits))
        for own in screened:
            worst[own.limits] = np.maximum(worst[own.limits], own.excess)
        ranks = {}
        for k, own in enumerate(screened):
            if not own.is_secure and k not in stated and k not in self._given_up:
                size = own.excess / after.limit_size[own.limits]
                leads = size[own.excess >= worst[own.limits]].sum()
                ranks[k] = (leads, size.sum()) if own.is_flow else (0, 0)
        order = sorted(ranks, key=ranks.__getitem__, reverse=True)
        order = [k for k in order if ranks[k][0]] or order
        most = max(_LEAST_ADDED, len(stated))
        if self.stated.answer.point.penalty and len(violations_at(self.stated.answer).limits):
            most = min(most, max(MOST_BUSES // len(after.buses) - 1, 1) - len(stated))
        return order[: max(most, 0)]

    def _solve(self, added: list[int]) -> None:
        security, base = self.security, self.stated.points[0]
        outages = self.stated.outages + added
        network, parts = security.stacked([security.rows(k) for k in outages])
        starts = (
            restricted(own or base, rows)
            for _, rows, own in points_after(security, base, added, {})
        )
        start, answer = stack_points([*self.stated.points, *starts]), None
        if not self.is_priced:
            try:
                answer = self._optimum(network, start, is_thorough=not self.soft)
            except (Infeasible, Stalled) as failure:
                if isinstance(failure, Unfinished):
                    raise
                self.is_priced, self.proof = True, failure
        if answer is None:
            try:
                answer = self._optimum(network.priced(soft_prices(network, self.soft)), start, True)
            except NoAnswer:
                self.run.clock.check()
                raise Unsolved(network, outages) from None
        points = [point for point, _ in unstack(parts, answer.point, answer.position)]
        self.stated = Stated(outages, answer, points)

    def _optimum(self, network: Network, start: Point, is_thorough: bool) -> Answer:
        """From the last answer if that works, and else from the relaxation."""
        if self.run.model not in CONVEX and network.limits.soft.any():
            with suppress(Stalled):
                point = optimum_with_few_slacks(network, self.plain.with_patience(150), start)
                if not waste(network, point).any():
                    return Answer(network, point)
        if self.run.model not in CONVEX:
            try:
                patience = 300 if network.limits.soft.any() else 40
                mending = replace(self.plain.with_patience(patience), mending=True)
                point = local_optimum(network, mending, start)
                if not waste(network, point).any():
                    return Answer(network, point)
            except Stalled:
                if not is_thorough:
                    raise
        uncapped = replace(
            self.run.tightening,
            current_caps=not network.limits.soft.any() and self.run.tightening.current_caps,
        )
        try:
            return optimise(network, replace(self.plain, tightening=uncapped))
        except Stalled as failure:
            is_asked = self.run.target_gap is not None and self.run.model not in CONVEX
            if not is_asked or isinstance(failure, Unfinished) or network.limits.soft.any():
                raise
            return found_or_disproved(network, self.run, failure.lower_bound)

    def with_bound(self) -> Answer:
        """The stated answer with a bound, from the outages that hold it back the most."""
        stated, security, run = self.stated, self.security, self.run
        answer, network = stated.answer, stated.answer.network
        is_soft = bool(network.limits.soft.any())
        if run.model in CONVEX and not is_soft:
            return answer
        worth = np.bincount(
            network.limits.step, answer.point.shadow * network.limit_size, len(stated.points)
        )
        order = np.argsort(-worth[1:], kind="stable")
        # A bound that is loose anyway gains nothing from outages that cost next to nothing.
        share = 1e-3 if self._has_gap and run.target_gap is None else 0.0
        least = max(1e-6 * objective_scale(network), share * worth[1:].sum())
        order = order[worth[1:][order] > least]
        order = order[: BOUND_BUSES // len(security.base.buses)]
        fewer, parts = security.stacked([security.rows(stated.outages[k]) for k in order])
        point = stack_points([stated.points[0], *(stated.points[1 + k] for k in order)])
        best = Answer(fewer, replace(point, shadow=np.zeros(len(fewer.limits))))
        if is_soft:
            fewer = as_wide_as(fewer, best)
        else:
            best = replace(best, lower_bound=self.bound.lower_bound, solver=self.bound.solver)
        with suppress(NoAnswer, OutOfTime):
            if is_soft or len(order):
                relaxed = self._relaxed(fewer)
                if relaxed.lower_bound > best.lower_bound:
                    best = replace(best, lower_bound=relaxed.lower_bound, solver=relaxed.solver)
            if run.model not in CONVEX:
                best = close_gap(fewer, run, best, improve=False)
        return replace(
            answer,
            lower_bound=best.lower_bound,
            solver=best.solver or "none",
            cut_short=best.cut_short,
        )

    @property
    def _has_gap(self) -> bool:
        """Whether the base case alone has one."""
        first = self.bound
        return first.merit - first.lower_bound > tolerance(first.network, first.merit, 1e-3)

    def _relaxed(self, network: Network) -> Relaxed:
        """Where the base case has a gap, the plain relaxation is skipped."""
        run = self.plain
        may_cap = run.model not in CONVEX and run.tightening.current_caps
        at_once = capped_at_once(network, run) if self._has_gap and may_cap else None
        return at_once or capped(relax(network, run), run)
