"""A secure dispatch in "ac" or "dc", by rounds of power flows and linearised limits.

Each round solves the base cases in full, with a linear row for each limit that an outage breaks or
comes near, and then screens all outages at the new dispatch. In "dc" the rows are exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.clock import Clock, OutOfTime
from pp_cdf._core.network.contingencies import Contingencies
from pp_cdf._core.tolerances import CONIC_ACCURACY, LIMIT_EXCESS_AFTER_OUTAGE
from pp_cdf._core.types import Array
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._search.outages.master import Master, master_problem
from pp_cdf._search.outages.master_solver import MasterSolver
from pp_cdf._search.outages.pace import Pace
from pp_cdf._search.outages.proof import bounded
from pp_cdf._search.outages.rows import Linearised, Watched, cell_keys, keys, linearise
from pp_cdf._search.outages.screening import Dispatch, Excesses, near_margin, screen
from pp_cdf._search.outages.secured import Secured, SoftLimits, base_answer
from pp_cdf._search.outages.watching import with_ranges_of_moved_units, with_worst
from pp_cdf._search.run import Answer, Infeasible, Run, Stalled, Unfinished

_MOST_ROUNDS = 60
#: Where limits give way, the rounds have converged once the merit changes by less than this share.
_SETTLED_WITH_PENALTIES = 3e-2
#: Where limits give way, at most this many further rounds mend the excesses that no row foresaw.
_MOST_FINISHING_ROUNDS = 2
#: In typical changes of the set points: a shorter step says nothing about the curvature.
_SHORTEST_STEP = 1e-4
#: An outage that has had no power flow in this many rounds no longer steers the dispatch.
_ROUNDS_WITHOUT_FLOW = 6


@dataclass(frozen=True, eq=False)
class _Step:
    """What the problem of a round expected of its answer."""

    watched: Watched
    predicted: Array  # the excess of each watched limit
    penalty: float = 0.0  # for those excesses
    is_underpriced: bool = False  # a limit gave way at less than its price
    corrected: float = 0.0  # the change of the objective by the rows' correction
    squared_length: float = 0.0


@dataclass(frozen=True, eq=False)
class _Round:
    """A dispatch, and the step that led to it."""

    secured: Secured
    step: _Step
    penalty: float  # with high prices on the limits that the user keeps hard

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better: first by the outages without a power flow, then by the merit."""
        return len(self.secured.screening.without_flow), self.merit

    @property
    def merit(self) -> float:
        """The objective and the penalties."""
        return self.secured.base.merit + self.penalty

    def is_worse_than(self, other: "_Round") -> bool:
        """Whether this dispatch is worse by more than the solver's noise."""
        return self.rank > (other.rank[0], other.merit + CONIC_ACCURACY * abs(other.merit))

    @property
    def expected_merit(self) -> float:
        """The objective, and the penalties that the rows foresaw."""
        return self.secured.base.merit + self.step.penalty


class LinearisedRounds:
    """The rounds, which start from the answer without outages."""

    def __init__(
        self, contingencies: Contingencies, run: Run, soft: SoftLimits, first: Answer
    ) -> None:
        self.contingencies, self.run, self.soft, self._first = contingencies, run, soft, first
        self.best: Secured | None = None
        self._scale = objective_scale(contingencies.network)
        self._pace = Pace.first(self._scale)
        self._solver = MasterSolver(contingencies, replace(run, target_gap=None), soft, first)
        self._rounds_without_flow = np.zeros(len(contingencies), int)
        self._watched_in_best = Watched.of()
        self._has_moves = any(len(security.moves) for security in contingencies.steps)

    def secure(self) -> None:
        """Step until the objective has converged, and then until no limit breaks unforeseen."""
        started = self.run.clock.elapsed
        best = last = self._keep(self._first_round())
        screening_time = self.run.clock.elapsed - started
        if not len(last.secured.screening.insecure):
            return
        finishing_rounds = 0
        for _ in range(_MOST_ROUNDS):
            # A round takes one screening, and writing the results takes another.
            if self.run.clock.remaining < 2 * screening_time:
                raise OutOfTime("the time limit leaves no room for another round")
            # Where limits give way, a step that has done harm is taken back; its rows stay.
            start = best if last.step.penalty and last.is_worse_than(best) else last
            following = self._next(start, last, is_finishing=finishing_rounds > 0)
            if following is None:
                return
            last = following
            if last.rank < best.rank:
                best = self._keep(last)
            has_converged = self._has_converged(start, last)
            if has_converged and not self._unforeseen_excess(last):
                return
            if has_converged or finishing_rounds:
                finishing_rounds += 1
            if last.step.penalty and finishing_rounds > _MOST_FINISHING_ROUNDS:
                return

    def with_bound(self, secured: Secured) -> Answer:
        """The answer to the base cases, with a bound and with prices that count the outages."""
        binding = self._watched_in_best[self._is_binding(self._watched_in_best)]
        return bounded(secured, binding, self._first, self.run)

    def _first_round(self) -> _Round:
        """Nothing true can be said of the outages without one screening, so it is not timed."""
        untimed = replace(self.run, clock=Clock(timings=self.run.clock.timings))
        return self._screened(self._first, _Step(Watched.of(), np.zeros(0)), {}, untimed)

    def _keep(self, best: _Round) -> _Round:
        self.best, self._watched_in_best = best.secured, best.step.watched
        return best

    def _next(self, start: _Round, last: _Round, is_finishing: bool) -> _Round | None:
        """A step from `start`, with all that `last` has shown; None if the solver finds none."""
        contingencies, dispatch = self.contingencies, start.secured.dispatch
        watched = self._to_watch(last)
        if not len(watched):
            return None
        with self.run.clock.stage("screening"):
            rows = linearise(contingencies, dispatch, watched, self.run)
        if start is not last:
            self._pace = self._pace.after_harm()
        elif is_finishing:
            self._pace = self._finishing_pace(last)
        elif len(last.step.watched):
            self._pace = self._measured_pace(last, watched, rows)
        if not last.step.penalty:
            watched, rows = self._without_far_rows(watched, rows)
        point = start.secured.base.point
        return self._solved(master_problem(contingencies, point, dispatch.moves, watched, rows))

    def _solved(self, master: Master) -> _Round | None:
        try:
            answer = self._solver.solved(master, self._pace)
        except Unfinished as stop:
            raise OutOfTime(str(stop)) from None
        except (Stalled, Infeasible):
            return None
        moves = master.moves(self.contingencies, answer.point)
        return self._screened(answer, self._step(master, answer), moves, self.run)

    def _step(self, master: Master, answer: Answer) -> _Step:
        start, end = master.start.values, answer.point.values
        over = master.excess(answer.point)
        is_broken = over > LIMIT_EXCESS_AFTER_OUTAGE * master.size
        price = self._solver.prices(master.unscaled)
        return _Step(
            watched=master.shadows(answer.point),
            predicted=over[master.rows],
            penalty=master.unscaled.priced(price)[is_broken].penalty(over[is_broken]),
            is_underpriced=bool((answer.network.limits.price < price)[is_broken].any()),
            corrected=float(master.correction.value(end)[0] - master.correction.value(start)[0]),
            squared_length=float(np.sum(master.departure.value(end) ** 2)),
        )

    def _to_watch(self, last: _Round) -> Watched:
        """The limits of the last round, and the worst that its screening has found."""
        contingencies, screening = self.contingencies, last.secured.screening
        without_flow, watched = screening.without_flow, last.step.watched
        self._rounds_without_flow[without_flow] += 1
        excesses = Excesses.join([screening.broken, screening.near])
        watched = with_worst(contingencies, watched, self._is_binding(watched), excesses)
        watched = watched[~np.isin(watched.case, without_flow[self._is_hopeless(without_flow)])]
        return with_ranges_of_moved_units(contingencies, watched) if self._has_moves else watched

    def _is_hopeless(self, cases: Array) -> Array:
        return self._rounds_without_flow[cases] > _ROUNDS_WITHOUT_FLOW

    def _is_binding(self, watched: Watched) -> Array:
        return watched.worth(self.contingencies) > CONIC_ACCURACY * self._pace.unit

    def _without_far_rows(self, watched: Watched, rows: Linearised) -> tuple[Watched, Linearised]:
        """In "dc" a row costs nothing to keep. A case with moves would lose them with its rows."""
        if self.run.model != "ac" or self._has_moves:
            return watched, rows
        margin = np.concatenate([near_margin(step.after) for step in self.contingencies.steps])
        is_kept = self._is_binding(watched) | (rows.excess > -margin[watched.limit])
        kept = replace(rows, excess=rows.excess[is_kept], rows=rows.rows.among(is_kept))
        return watched[is_kept], kept

    def _finishing_pace(self, last: _Round) -> Pace:
        # Without penalties, one short step mostly mends the limits, and a backoff would only cost.
        is_cautious = last.step.penalty or self._pace.is_finishing
        return self._pace.finishing(self._unforeseen_excess(last) if is_cautious else 0.0)

    def _measured_pace(self, last: _Round, watched: Watched, rows: Linearised) -> Pace:
        """The curvature is what the last step's rows failed to predict, per squared length."""
        contingencies, step, dearest = self.contingencies, last.step, self._solver.dearest
        length = max(step.squared_length, _SHORTEST_STEP**2)
        old_keys, new_keys = keys(contingencies, step.watched), keys(contingencies, watched)
        _, old, new = np.intersect1d(old_keys, new_keys, return_indices=True)
        unforeseen = step.watched.shadow[old] @ (rows.excess[new] - step.predicted[old])
        pace = self._pace.with_curvature((unforeseen - step.corrected) / length)
        pace = pace.with_worth(step.watched.worth(contingencies).max(), self._scale, dearest)
        if not step.penalty:
            return pace
        return pace.with_penalty_curvature((last.penalty - step.penalty) / length, dearest)

    def _screened(self, answer: Answer, step: _Step, moves: dict[int, Array], run: Run) -> _Round:
        contingencies, watched = self.contingencies, step.watched
        dispatch = Dispatch(contingencies.points(answer.point), moves)
        screening = screen(contingencies, dispatch, run)
        worth = watched.worth_by_case(contingencies)
        order = np.argsort(-worth, kind="stable")
        binding = order[worth[order] > CONIC_ACCURACY * self._pace.unit]
        base = base_answer(contingencies.network, answer)
        secured = Secured(contingencies, base, answer, dispatch, screening, binding)
        limits, over = secured.violations(run.model)
        penalty = limits.priced(self._solver.prices(limits)).penalty(over)
        run.log(
            f"{len(watched)} rows: objective {base.merit:.9g}, penalty {penalty:.6g}, "
            f"{len(screening.insecure)} outages are not secure"
        )
        return _Round(secured, step, penalty)

    def _has_converged(self, before: _Round, last: _Round) -> bool:
        """Whether the objective has nothing more to gain."""
        without_flow = last.secured.screening.without_flow
        if last.step.is_underpriced or not self._is_hopeless(without_flow).all():
            return False
        if self.run.model != "ac":
            return not self._unforeseen_excess(last)
        size = max(abs(last.expected_merit), self._scale)
        if last.step.penalty:
            return abs(last.merit - before.merit) <= _SETTLED_WITH_PENALTIES * size
        highest_worth = last.step.watched.worth(self.contingencies).max(initial=0)
        cost_of_mending = self._unforeseen_excess(last) * highest_worth
        change = abs(last.expected_merit - before.expected_merit)
        return change + cost_of_mending <= CONIC_ACCURACY * size

    def _unforeseen_excess(self, last: _Round) -> float:
        """The largest relative excess among the broken limits that the rows expected to hold."""
        contingencies, step, broken = self.contingencies, last.step, last.secured.screening.broken
        allowed = LIMIT_EXCESS_AFTER_OUTAGE * contingencies.limit_size[step.watched.limit]
        foreseen = cell_keys(contingencies, step.watched)[step.predicted > allowed]
        broken = broken[~np.isin(cell_keys(contingencies, broken), foreseen)]
        return float((broken.excess / contingencies.limit_size[broken.limit]).max(initial=0))
