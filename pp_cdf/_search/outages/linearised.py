"""A secure dispatch in "ac" or "dc", by rounds of power flows and linearised limits.

Each round solves the base cases in full, with a linear row for each limit that an outage breaks or
comes near, and then screens all outages at the new dispatch. In "dc" the rows are exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.clock import Clock, OutOfTime
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.network.expressions import Expressions
from pp_cdf._core.network.limits import HARD, SOFT_KINDS, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.table import is_among
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.directions import best_directions, waste
from pp_cdf._search.local import local_optimum
from pp_cdf._search.optimise import optimise
from pp_cdf._search.outages.master import (
    Master,
    decisions_of,
    departures,
    first_moves,
    master_problem,
    steered,
)
from pp_cdf._search.outages.proof import bounded
from pp_cdf._search.outages.rows import Linearised, Watched, keys, linearise
from pp_cdf._search.outages.screening import TOLERATED, Dispatch, Excesses, near_margin, screen
from pp_cdf._search.outages.secured import Secured, SoftLimits, base_answer, prices_of
from pp_cdf._search.outages.watching import with_ranges_of_moved_units, with_worst
from pp_cdf._search.run import Answer, Infeasible, Run, Stalled, Unfinished
from pp_cdf._search.soft import DEAR, optimum_with_few_slacks

_MOST_ROUNDS = 60
#: The rounds end once the objective changes by less than this share, or where limits have given
#: way, the objective and the penalties by the second.
_SETTLED, _SETTLED_WITH_PENALTIES = 1e-6, 1e-4
#: The stiffness stands for the curvature that the rows lack, in typical changes of the objective.
#: From round to round it falls by at most a factor, and rises by it if the round brought nothing.
_FIRST_STIFFNESS, _LEAST_STIFFNESS, _STIFFNESS_FACTOR = 1e-4, 1e-6, 4.0
_BINDING = 1e-6  # a limit's size times its shadow price, in typical changes of the objective
_PATIENCE, _PATIENCE_WITH_SLACKS = 60, 150  # iterations of the local solver
#: An outage that has had no power flow in this many rounds no longer steers the dispatch.
_ROUNDS_WITHOUT_FLOW = 6


@dataclass(frozen=True, eq=False)
class _Round:
    """A dispatch, and what the problem that gave it expected."""

    secured: Secured
    watched: Watched
    predicted: Array  # the excess of each
    penalty: float  # with high prices on the limits that the user keeps hard
    #: By how much the correction has changed the objective, and the square of the step's length.
    corrected: float = 0.0
    squared_step: float = 0.0

    @property
    def rank(self) -> tuple[int, float]:
        """The better of two dispatches has the lower."""
        return len(self.secured.screening.without_flow), self.secured.base.merit + self.penalty


class LinearisedRounds:
    """They start from the answer without outages."""

    def __init__(
        self, contingencies: Contingencies, run: Run, soft: SoftLimits, first: Answer
    ) -> None:
        self.contingencies, self.run, self.soft, self._first = contingencies, run, soft, first
        self.best: Secured | None = None
        self._plain = replace(run, target_gap=None)
        self._scale = objective_scale(contingencies.network)
        self._stiffness = _FIRST_STIFFNESS * self._scale
        # A conic solver finds out quickly whether limits must give way, and is more exact without.
        self._prices: SoftLimits = soft if run.model == "ac" or soft is not True else False
        self._all_give_way = False
        self._rounds_without_flow = np.zeros(len(contingencies), int)
        self._watched_in_best = Watched.of()

    def secure(self) -> None:
        """Go on until the dispatch has settled."""
        # Without one screening nothing true can be said of the outages, so it has no time limit.
        untimed = replace(self.run, clock=Clock(timings=self.run.clock.timings))
        started = self.run.clock.elapsed
        best = last = self._screened(self._first, Watched.of(), np.zeros(0), {}, untimed)
        self._keep(best)
        reserve = self.run.clock.elapsed - started  # for the results
        if not len(last.secured.screening.insecure):
            return
        for _ in range(_MOST_ROUNDS):
            if self.run.clock.remaining < 2 * reserve:
                raise OutOfTime("the time limit leaves no room for another round")
            before, last = last, self._next(last)
            if last is before:
                return
            is_settled = self._has_settled(before, last)
            if last.rank < best.rank or (is_settled and last.penalty <= best.penalty):
                best = self._keep(last)
            else:
                self._stiffness *= _STIFFNESS_FACTOR**2
            if is_settled:
                return

    def _keep(self, best: _Round) -> _Round:
        self.best, self._watched_in_best = best.secured, best.watched
        return best

    def with_bound(self, secured: Secured) -> Answer:
        """The answer to the base cases, with a bound and with prices that count the outages."""
        binding = self._watched_in_best[self._is_binding(self._watched_in_best)]
        return bounded(secured, binding, self._first, self.run)

    def _next(self, last: _Round) -> _Round:
        """The same round if the local solver finds no way on."""
        contingencies, secured = self.contingencies, last.secured
        watched = self._to_watch(last)
        if not len(watched):
            return last
        first_move = first_moves(contingencies, np.unique(watched.case))
        decisions = [decisions_of(security) for security in contingencies.steps]
        with self.run.clock.stage("screening"):
            rows = linearise(
                contingencies, secured.dispatch, watched, first_move, decisions, self.run
            )
        self._adapt_stiffness(last, watched, rows)
        watched, rows = self._without_far_rows(watched, rows)
        point, moves = secured.base.point, secured.dispatch.moves
        master = master_problem(contingencies, point, moves, watched, rows, first_move)
        departure = departures(contingencies, master)
        try:
            answer = self._solved(master, rows.correction, departure)
        except Unfinished as stop:
            raise OutOfTime(str(stop)) from None
        except (Stalled, Infeasible):
            return last
        point = answer.point
        moves = master.moves(contingencies, point)
        found = self._screened(
            answer, master.shadows(point), master.predicted(point), moves, self.run
        )
        corrected = rows.correction.value(point.values) - rows.correction.value(master.start.values)
        squared_step = float(np.sum(departure.value(point.values) ** 2))
        return replace(found, corrected=float(corrected[0]), squared_step=squared_step)

    def _to_watch(self, last: _Round) -> Watched:
        contingencies, screening = self.contingencies, last.secured.screening
        self._rounds_without_flow[screening.without_flow] += 1
        hopeless = screening.without_flow[
            self._rounds_without_flow[screening.without_flow] > _ROUNDS_WITHOUT_FLOW
        ]
        found = Excesses.join([screening.broken, screening.near])
        watched = with_worst(contingencies, last.watched, self._is_binding(last.watched), found)
        watched = watched[~np.isin(watched.case, hopeless)]
        has_moves = any(len(security.moves) for security in contingencies.steps)
        return with_ranges_of_moved_units(contingencies, watched) if has_moves else watched

    def _worth(self, watched: Watched) -> Array:
        return watched.shadow * self.contingencies.limit_size[watched.limit]

    def _is_binding(self, watched: Watched) -> Array:
        return self._worth(watched) > _BINDING * self._scale

    def _without_far_rows(self, watched: Watched, rows: Linearised) -> tuple[Watched, Linearised]:
        """In "dc" a row costs nothing to keep. A case with moves needs its rows to keep them."""
        if self.run.model != "ac" or any(len(step.moves) for step in self.contingencies.steps):
            return watched, rows
        margin = np.concatenate([near_margin(step.after) for step in self.contingencies.steps])
        is_kept = self._is_binding(watched) | (rows.excess > -margin[watched.limit])
        kept = replace(rows, excess=rows.excess[is_kept], rows=rows.rows.among(is_kept))
        return watched[is_kept], kept

    def _adapt_stiffness(self, last: _Round, watched: Watched, rows: Linearised) -> None:
        """Take the curvature along the last step from what its rows had not foreseen."""
        if not last.squared_step:
            return
        old_keys, new_keys = (keys(self.contingencies, pairs) for pairs in (last.watched, watched))
        _, old, new = np.intersect1d(old_keys, new_keys, return_indices=True)
        unforeseen = last.watched.shadow[old] @ (rows.excess[new] - last.predicted[old])
        curvature = (unforeseen - last.corrected) / last.squared_step
        least = max(self._stiffness / _STIFFNESS_FACTOR, _LEAST_STIFFNESS * self._scale)
        self._stiffness = max(curvature, least)

    def _solved(self, master: Master, correction: Expressions, departure: Expressions) -> Answer:
        """Once hard limits have left no answer, they give way too."""
        network = master.network
        if self.run.model == "ac":
            network = steered(network, correction, departure, self._stiffness)
        if not self._all_give_way:
            prices = prices_of(network, master.unscaled, self._prices)
            try:
                return self._optimum(network.priced(prices), master.start)
            except Unfinished:
                raise
            except (Stalled, Infeasible):
                self._all_give_way = True
        limits = master.unscaled
        is_after_outage = limits.step >= len(self.contingencies.steps)
        may_give_way = is_among(limits.kind, SOFT_KINDS) | is_after_outage
        prices = np.where(may_give_way, self._prices_of_all(limits), HARD)
        return self._optimum(network.priced(prices), master.start)

    def _optimum(self, network: Network, start: Point) -> Answer:
        if self.run.model != "ac":
            return optimise(network, self._plain)
        run = replace(self._plain, mending=True, persistent=False)
        if network.limits.soft.any():
            point = optimum_with_few_slacks(
                network, run.with_patience(_PATIENCE_WITH_SLACKS), start
            )
        else:
            point = local_optimum(network, run.with_patience(_PATIENCE), start)
        if waste(network, point).any():
            return best_directions(network, run, point, is_optimal=False)
        return Answer(network, point)

    def _prices_of_all(self, limits: Limits) -> Array:
        """The user's prices, and high ones for the limits that have none."""
        network = self.contingencies.network
        price, high = (prices_of(network, limits, soft) for soft in (self.soft, True))
        for_rigid = DEAR * self._scale / (network.power_scale * np.abs(limits.scale))
        return np.where(price < HARD, price, np.where(high < HARD, high, for_rigid))

    def _screened(
        self, answer: Answer, watched: Watched, predicted: Array, moves: dict[int, Array], run: Run
    ) -> _Round:
        contingencies = self.contingencies
        dispatch = Dispatch(contingencies.points(answer.point), moves)
        screening = screen(contingencies, dispatch, run)
        worth = np.bincount(watched.case, self._worth(watched), len(contingencies))
        order = np.argsort(-worth, kind="stable")
        binding = order[worth[order] > _BINDING * self._scale]
        base = base_answer(contingencies.network, answer)
        secured = Secured(contingencies, base, answer, dispatch, screening, binding)
        limits, over = secured.violations(run.model)
        penalty = limits.priced(self._prices_of_all(limits)).penalty(over)
        run.log(
            f"{len(watched)} rows: objective {base.merit:.9g}, penalty {penalty:.6g}, "
            f"{len(screening.insecure)} outages are not secure"
        )
        return _Round(secured, watched, predicted, penalty)

    def _has_settled(self, before: _Round, last: _Round) -> bool:
        """Whether every broken limit was foreseen, and the last round has changed little."""
        contingencies, screening = self.contingencies, last.secured.screening
        allowed = TOLERATED * contingencies.limit_size[last.watched.limit]
        foreseen = keys(contingencies, last.watched)[last.predicted > allowed]
        if not np.isin(keys(contingencies, screening.broken), foreseen).all():
            return False
        if (self._rounds_without_flow[screening.without_flow] <= _ROUNDS_WITHOUT_FLOW).any():
            return False
        share = _SETTLED_WITH_PENALTIES if last.penalty else _SETTLED
        merit = last.rank[1]
        change = abs(merit - (before.rank[1] if last.penalty else before.secured.base.merit))
        return self.run.model != "ac" or change <= share * max(abs(merit), self._scale)
