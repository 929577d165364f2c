"""Solving independent steps, here or in a worker."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from pp_cdf._errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._pandapower.problem import Problem
from pp_cdf._pandapower.results import result_columns
from pp_cdf._request import Request
from pp_cdf._series.profiles import Profiles
from pp_cdf._series.recording import Step, pick
from pp_cdf._series.results import Key
from pp_cdf._series.steps import StepProblems
from pp_cdf._solve import solve
from pp_cdf._summary import figures, search_notes, violated_limits
from pp_cdf._types import Net

_STATUS = {InvalidNet: "invalid", OPFInfeasible: "infeasible", SolverFailed: "failed"}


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
        """Solve each step of some profiles."""
        for problem in self.problems.each(profiles):
            try:
                if isinstance(problem, InvalidNet):
                    raise problem
                yield self._solved(problem)
            except (InvalidNet, OPFInfeasible, SolverFailed) as error:
                bound = (
                    {"lower_bound": error.lower_bound} if isinstance(error, SolverFailed) else {}
                )
                yield Step(
                    _STATUS[type(error)],
                    str(error),
                    bound,
                    violations=getattr(error, "violations", None),
                )

    def _solved(self, problem: Problem) -> Step:
        request = self.request.restarted()
        answer = solve(problem.network, [problem], request)
        values = (
            pick(result_columns(problem, answer.point, answer.position), self.keys)
            if self.keys
            else {}
        )
        violations = (
            violated_limits(answer, problem.tables, request.run) if request.soft_limits else None
        )
        return Step(
            "solved",
            "",
            figures(answer, request.run),
            values,
            violations,
            self.problems.own_notes(problem) + search_notes(answer),
        )
