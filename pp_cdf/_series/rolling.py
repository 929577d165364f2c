"""Coupled steps, solved one window after another."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._network.network import Network
from pp_cdf._network.point import Point, mismatch
from pp_cdf._network.stack import unstack
from pp_cdf._pandapower.problem import Problem
from pp_cdf._pandapower.results import Columns, result_columns
from pp_cdf._request import Request
from pp_cdf._search.run import Answer
from pp_cdf._series.coupling import Before, coupled, energy_gain
from pp_cdf._series.profiles import Profiles
from pp_cdf._series.recording import Step, pick
from pp_cdf._series.results import Key
from pp_cdf._series.steps import StepProblems
from pp_cdf._solve import solve
from pp_cdf._summary import figures, violated_limits
from pp_cdf._types import Array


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
    while first < len(profiles):
        window = profiles[first : first + windows.horizon]
        steps_left = len(profiles) - first - len(window)
        problems = list(map(_valid, source.each(window), window.steps))
        network = coupled(problems, before, hours, steps_left)
        answer = _solve_window(network, problems, request, window.steps, is_first=not first)
        violations = violated_limits(answer, source.tables, request.run, window.steps)
        networks = [problem.network for problem in problems]
        points = list(unstack(networks, answer.point, answer.position))
        shares = _shares(figures(answer, request.run), networks, points, hours)
        kept = windows.advance if steps_left else len(window)
        for step, problem in enumerate(problems[:kept]):
            results = result_columns(problem, *points[step])
            before = _after(before, problem, results, hours)
            yield Step(
                "solved",
                figures=shares[step],
                values=pick(with_charge(results, problem, before.energy), keys),
                violations=violations[violations["step"] == window.steps[step]],
                notes=source.own_notes(problem) + _overdrawn(problem, before.energy),
            )
        first += kept


def _solve_window(
    network: Network, problems: Sequence[Problem], request: Request, steps: pd.Index, is_first: bool
) -> Answer:
    try:
        return solve(network, problems, request, steps)
    except OPFInfeasible as error:
        if is_first:
            raise
        # Other choices in the earlier windows might have left this one feasible.
        raise SolverFailed(
            f"The window from step {steps[0]} has no answer from the state that the earlier ones "
            f"left; a longer horizon may find one. Within that window: {error}",
            error.violations,
        ) from None


def _shares(
    whole: Mapping[str, Any],
    networks: Sequence[Network],
    points: Sequence[tuple[Point, Array]],
    hours: float,
) -> list[dict[str, Any]]:
    """Each step's figures. The window's gap is shared in proportion to the steps' costs."""
    steps = list(zip(networks, points, strict=True))
    costs = np.array([network.objective_value(point.values) for network, (point, _) in steps])
    weights = np.abs(costs) if costs.any() else np.ones(len(costs))
    with np.errstate(invalid="ignore"):
        bounds = costs - weights / weights.sum() * (whole["cost"] - whole["lower_bound"])
    return [
        {
            **whole,
            "cost": hours * cost,
            "lower_bound": hours * bound,
            "penalty": hours * whole["penalty"] / len(steps),
            "max_mismatch_mva": mismatch(network.stepped(position), point).max(),
        }
        for (network, (point, position)), cost, bound in zip(steps, costs, bounds, strict=True)
    ]


def _valid(problem: Problem | InvalidNet, label: object) -> Problem:
    if isinstance(problem, InvalidNet):
        problem.args = (f"at step {label}: {problem}",)
        raise problem
    return problem


def _after(
    before: Before, problem: Problem, results: Mapping[str, Columns], hours: float
) -> Before:
    power = {
        name: results[name]["p_mw"] if name in results else np.zeros(0) for name in before.power
    }
    energy = before.energy + energy_gain(problem.tables["storage"], power["storage"], hours)
    return Before(
        energy,
        {name: np.where(problem.dispatch.of[name] >= 0, p, np.nan) for name, p in power.items()},
    )


def _overdrawn(problem: Problem, energy: Array) -> list[str]:
    storage = problem.tables["storage"]
    lowest, capacity = storage.numbers("min_e_mwh", 0.0), storage.numbers("max_e_mwh")
    outside = (problem.dispatch.of["storage"] < 0) & (
        np.abs(energy - np.clip(energy, lowest, capacity)) > 1e-6 * capacity
    )
    if not outside.any():
        return []
    return [
        f"storage {storage.index[outside][0]} is not controllable, and its p_mw takes it beyond "
        "its energy limits"
    ]


def with_charge(results: dict[str, Columns], problem: Problem, energy: Array) -> dict[str, Columns]:
    """The results with the storages' energy and state of charge added."""
    if "storage" in results:
        storage = problem.tables["storage"]
        capacity = storage.numbers("max_e_mwh")
        within = np.clip(energy, storage.numbers("min_e_mwh", 0.0), capacity)
        energy = np.where(
            np.abs(within - energy) <= 1e-6 * capacity, within, energy
        )  # rounding only
        with np.errstate(divide="ignore", invalid="ignore"):
            results["storage"] |= {"e_mwh": energy, "soc_percent": 100 * (energy / capacity)}
    return results
