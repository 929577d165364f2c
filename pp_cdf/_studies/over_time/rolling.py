"""Coupled steps, solved one window after another."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, mismatch
from pp_cdf._core.network.stack import unstack
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.series_result import Key
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.columns import result_columns
from pp_cdf._pandapower.write.oversights import oversights
from pp_cdf._search.run import Answer
from pp_cdf._search.violations import violations_at
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.opf.secure import secure_dispatch
from pp_cdf._studies.opf.summary import figures, search_notes, unstated_limit_notes, violated_limits
from pp_cdf._studies.over_time.charge import (
    final_state_notes,
    overdrawn_notes,
    state_after,
    with_charge,
)
from pp_cdf._studies.over_time.coupling import Before, coupled
from pp_cdf._studies.over_time.energy import Ahead, gain_range
from pp_cdf._studies.over_time.profiles import Profiles
from pp_cdf._studies.over_time.recording import Step, pick
from pp_cdf._studies.over_time.steps import StepProblems, at_step


@dataclass(frozen=True)
class Windows:
    """The length of a step, and how many steps each solve looks at and keeps."""

    hours: float
    horizon: int
    advance: int

    @classmethod
    def of(cls, hours: float, horizon: int | None, advance: int | None, count: int) -> "Windows":
        """Check the arguments and fill in the defaults."""
        if not (isinstance(hours, Real) and 0 < float(hours) < np.inf):
            raise ValueError(f"step_hours must be a positive number, not {hours!r}")
        for name, value in (("horizon", horizon), ("advance", advance)):
            if value is not None and not (isinstance(value, Integral) and int(value) > 0):
                raise ValueError(f"{name} must be a positive number of steps, not {value!r}")
        if advance is not None and (horizon is None or advance > horizon):
            raise ValueError("advance needs a horizon that is at least as long")
        horizon = horizon or count
        return cls(hours, horizon, advance or max(horizon // 2, 1))


def roll(
    source: StepProblems,
    profiles: Profiles,
    before: Before,
    request: Request,
    windows: Windows,
    keys: Sequence[Key],
) -> Iterator[Step]:
    """Each step, from the window that keeps it."""
    first, hours = 0, windows.hours
    ahead_of = _look_ahead(source.tables, profiles, hours)
    while first < len(profiles):
        window = profiles[first : first + windows.horizon]
        end = first + len(window)
        problems = list(map(_valid, source.each(window), window.steps))
        network = coupled(problems, before, hours, ahead_of(end))
        # Before the last window, the final state only guides; it is judged once, at the end.
        unjudged = "final_soc_percent" if end < len(profiles) else None
        with _failing_in_window(window.steps, is_first=not first):
            solved = _solved(network, problems, request, window.steps, unjudged)
        answer, violations = solved.answer, solved.violations
        violations = violations[violations["column"] != unjudged]
        networks = [problem.network for problem in problems]
        points = list(unstack(networks, answer.point, answer.position))
        shares = _shares(solved, request, networks, points, hours)
        kept = windows.advance if end < len(profiles) else len(window)
        of_window = search_notes(answer, request.run) + solved.notes
        for step, problem in enumerate(problems[:kept]):
            results = result_columns(problem, *points[step])
            before = state_after(before, problem, results, hours)
            notes = source.further_notes(problem) + of_window
            notes += oversights(problem, results, follows_energy=True)
            notes += overdrawn_notes(problem, before.energy)
            if first + step == len(profiles) - 1 and not request.soft_limits:
                notes += final_state_notes(problem, before.energy)
            yield Step(
                "solved",
                figures=shares[step],
                values=pick(with_charge(results, problem, before.energy), keys),
                violations=violations[violations["step"].isin([window.steps[step]])],
                notes=notes,
            )
        first += kept


def _look_ahead(tables: Tables, profiles: Profiles, hours: float) -> Callable[[int], Ahead]:
    """What lies ahead of a window that ends before a given row."""
    parts = tuple(part for part in profiles.parts if part.table in ("storage", "bus"))
    of_storages = replace(profiles, parts=parts)
    last = of_storages.laid_over(tables, len(profiles) - 1)["storage"]
    gains = np.zeros((len(profiles) + 1, 2, len(last)))
    if "final_soc_percent" in last:
        for row in range(len(profiles)):
            gains[row] = gain_range(of_storages.laid_over(tables, row), hours)
    from_row = np.cumsum(gains[::-1], axis=0)[::-1]
    return lambda row: Ahead(last, *from_row[row])


@dataclass(frozen=True, eq=False)
class _Window:
    answer: Answer
    violations: pd.DataFrame
    penalties: Array  # per step
    notes: list[str]


def _solved(
    network: Network,
    problems: Sequence[Problem],
    request: Request,
    steps: pd.Index,
    unjudged: str | None,
) -> _Window:
    """The `unjudged` column's violations cost nothing."""
    if request.cases:
        found = secure_dispatch(network, problems, request, steps, survives_interrupt=not unjudged)
        notes = [note.removesuffix("; see res_nminus1") for note in found.notes]
        return _Window(found.answer, found.violations, found.penalties(unjudged), notes)
    answer = solve(network, problems, request, steps)
    violations = violated_limits(answer, problems[0].tables, request.run, steps)
    penalties = (
        _penalty_shares(answer, len(steps), unjudged) * figures(answer, request.run)["penalty"]
    )
    notes = unstated_limit_notes(violations[violations["column"] != unjudged], request)
    return _Window(answer, violations, penalties, notes)


@contextmanager
def _failing_in_window(steps: pd.Index, is_first: bool) -> Iterator[None]:
    try:
        yield
    except (OPFInfeasible, SolverFailed) as error:
        if is_first:
            raise
        if isinstance(error, SolverFailed):
            message = f"In the window from step {steps[0]}: {error}"
            raise SolverFailed(message, error.violations) from None
        # Other choices in the earlier windows might have left this one feasible.
        raise SolverFailed(
            f"The window from step {steps[0]} has no answer from the state that the earlier ones "
            f"left; a longer horizon may find one. Within that window: {error}",
            error.violations,
        ) from None


def _shares(
    window: _Window,
    request: Request,
    networks: Sequence[Network],
    points: Sequence[tuple[Point, Array]],
    hours: float,
) -> list[dict[str, Any]]:
    """Each step's figures. The window's gap is shared in proportion to the steps' costs."""
    whole, steps = figures(window.answer, request.run), list(zip(networks, points, strict=True))
    costs = np.array([network.objective_value(point.values) for network, (point, _) in steps])
    weights = np.abs(costs) if costs.any() else np.ones(len(costs))
    with np.errstate(invalid="ignore"):
        bounds = costs - weights / weights.sum() * (whole["cost"] - whole["lower_bound"])
    return [
        {
            **whole,
            "cost": hours * cost,
            "lower_bound": hours * bound,
            "penalty": hours * penalty,
            "max_mismatch_mva": mismatch(network.at_positions(position), point).max(),
        }
        for (network, (point, position)), cost, bound, penalty in zip(
            steps, costs, bounds, window.penalties, strict=True
        )
    ]


def _penalty_shares(answer: Answer, count: int, unjudged: str | None) -> Array:
    """Each step's part of what the violations cost. A cell that holds two limits pays once."""
    broken = violations_at(answer)
    limits = broken.limits
    paid = np.where(limits.soft, limits.price, 0) * broken.excess * np.abs(limits.scale)
    once = np.unique(limits.cells(), return_index=True)[1]
    paid, limits = limits.worst_of_cell(paid)[once], limits[once]
    return sum_by(limits.step, paid * (limits.column != unjudged), count) / (paid.sum() or 1)


def _valid(problem: Problem | InvalidNet, label: object) -> Problem:
    if isinstance(problem, InvalidNet):
        raise at_step(problem, label)
    return problem
