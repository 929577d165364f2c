"""Solving independent steps, here or in a worker."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from pp_cdf._core.errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._core.series_result import Key
from pp_cdf._core.signals import watching_handlers
from pp_cdf._core.types import Net
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.write.columns import result_columns
from pp_cdf._pandapower.write.oversights import oversights
from pp_cdf._solvers.options import BadOption
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.opf.secure import secure_dispatch
from pp_cdf._studies.opf.summary import figures, search_notes, unstated_limit_notes, violated_limits
from pp_cdf._studies.over_time.profiles import Profiles
from pp_cdf._studies.over_time.recording import Step, pick
from pp_cdf._studies.over_time.steps import StepProblems

_STATUS: dict[type, str] = {
    InvalidNet: "invalid",
    OPFInfeasible: "infeasible",
    SolverFailed: "failed",
}


@dataclass(eq=False)
class Job:
    """All that is common to the steps. A worker is sent it once."""

    net: Net
    first: Profiles
    request: Request
    keys: list[Key]

    @cached_property
    def problems(self) -> StepProblems:
        """The converted net."""
        return StepProblems(self.net, self.first, self.request.options)

    def __reduce__(self) -> tuple[object, ...]:
        return Job, (self.net, self.first, self.request, self.keys)

    def steps(self, profiles: Profiles) -> Iterator[Step]:
        """Solve each step of some profiles. No error in one of them ends the others."""
        for problem in self.problems.each(profiles):
            from_handlers: list[BaseException] = []
            try:
                with watching_handlers(from_handlers, defer=False):
                    step = (
                        self._solved(problem) if isinstance(problem, Problem) else _ended(problem)
                    )
            except Exception as error:
                if isinstance(error, BadOption) or error in from_handlers:
                    raise
                step = _ended(error)
            yield step

    def _solved(self, problem: Problem) -> Step:
        request = self.request.restarted()
        secure = secure_dispatch(problem.network, [problem], request) if request.cases else None
        answer = secure.answer if secure else solve(problem.network, [problem], request)
        results = result_columns(problem, answer.point, answer.position)
        notes = self.problems.further_notes(problem) + search_notes(answer, request.run)
        notes += oversights(problem, results)
        violations, step_figures = None, figures(answer, request.run)
        if secure:
            violations, step_figures["penalty"] = secure.violations, secure.penalties().sum()
            notes += [note.removesuffix("; see res_nminus1") for note in secure.notes]
        elif request.soft_limits or request.run.model != "ac":
            violations = violated_limits(answer, problem.tables, request.run)
            notes += unstated_limit_notes(violations, request)
        values = pick(results, self.keys)
        return Step("solved", "", step_figures, values, violations, notes)


def _ended(error: Exception) -> Step:
    if type(error) not in _STATUS:
        return Step("failed", f"unexpected {type(error).__name__}: {error}")
    bound = {"lower_bound": error.lower_bound} if isinstance(error, SolverFailed) else {}
    violations = getattr(error, "violations", None)
    return Step(_STATUS[type(error)], str(error), bound, violations=violations)
