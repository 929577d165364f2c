"""The optimal power flow of each whole choice, solved once."""

from collections.abc import Iterator
from dataclasses import replace

from pp_cdf._core.models import CONVEX
from pp_cdf._core.network.switching import Switching
from pp_cdf._core.types import Array
from pp_cdf._search.gap import close_gap
from pp_cdf._search.optimise import optimise
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run


class Outcomes:
    """The answer, or the failure, of each choice that has been tried."""

    def __init__(self, switching: Switching, run: Run) -> None:
        self._switching, self._target_gap = switching, run.target_gap
        solvers = replace(run.solvers, conic="clarabel")
        #: For the many small solves of a search: silent, and on the open solvers.
        self.run = replace(run, solvers=solvers, target_gap=None, verbose=False, progress=False)
        self._by_modes: dict[bytes, Answer | NoAnswer] = {}
        self._modes_by_labels: dict[bytes, Array] = {}

    def __len__(self) -> int:
        return len(self._by_modes)

    def modes_of(self, answer: Answer) -> Array:
        """The choice that gave an answer."""
        return self._modes_by_labels[answer.choice.tobytes()]

    def answers(self, chosen: Array | None, is_timed: bool = True) -> Iterator[Answer]:
        """The answer of a choice, if there is a choice and it has one."""
        if chosen is not None and isinstance(outcome := self._outcome(chosen, is_timed), Answer):
            yield outcome

    def lower_bound(self, chosen: Array, merit: float) -> float:
        """The bound of one choice, raised to the target gap if the choice may beat a merit."""
        outcome = self._outcome(chosen)
        if isinstance(outcome, Infeasible):
            raise Infeasible(str(outcome))
        network = self._switching.configured(chosen)
        can_be_raised = self.run.model not in CONVEX and not network.limits.soft.any()
        if isinstance(outcome, Answer) and can_be_raised and outcome.lower_bound < merit:
            run = replace(self.run, target_gap=self._target_gap)
            outcome = replace(close_gap(network, run, outcome, improve=True), choice=outcome.choice)
            self._by_modes[chosen.tobytes()] = outcome
        return outcome.lower_bound

    def _outcome(self, chosen: Array, is_timed: bool = True) -> Answer | NoAnswer:
        if (key := chosen.tobytes()) not in self._by_modes:
            self._by_modes[key] = self._solve(chosen, is_timed)
        return self._by_modes[key]

    def _solve(self, chosen: Array, is_timed: bool) -> Answer | NoAnswer:
        clock = self.run.clock if is_timed else replace(self.run.clock, limit=None)
        labels = self._switching.modes.label[chosen]
        labels = labels[labels >= 0]
        self._modes_by_labels[labels.tobytes()] = chosen
        try:
            answer = optimise(self._switching.configured(chosen), replace(self.run, clock=clock))
        except NoAnswer as failure:
            clock.check()
            return failure.with_traceback(None)
        return replace(answer, choice=labels)
