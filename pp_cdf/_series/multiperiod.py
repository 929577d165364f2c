"""Time steps as one coupled problem, whole or in a rolling horizon."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._network.point import mismatch
from pp_cdf._network.stack import unstack
from pp_cdf._pandapower.problem import Problem
from pp_cdf._pandapower.results import Columns, result_columns
from pp_cdf._pandapower.tables import Tables
from pp_cdf._series.coupling import Before, coupled, energy_gain, initial_state
from pp_cdf._series.profiles import Profiles, read_profiles
from pp_cdf._series.results import Keep, Key, Recorder, SeriesResult, Step, kept_keys, pick
from pp_cdf._series.steps import StepProblems
from pp_cdf._series.timeseries import blank_results, collect
from pp_cdf._solve import Request, figures, read_request, solve, violated_limits
from pp_cdf._types import Array, Net
from pp_cdf._warnings import warn


def run_multiperiod(
    net: Net,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_hours: float = 1.0,
    *,
    horizon: int | None = None,
    advance: int | None = None,
    keep: Keep = None,
    progress: bool = True,
    **kwargs: Any,
) -> SeriesResult:
    """Solve time steps together, coupled by stored energy and ramp limits. The net is not changed.

    ``res_storage`` gains ``e_mwh`` and ``soc_percent``, both at the end of each step. A step's
    ``cost`` is its hourly cost times ``step_hours``. The bound is proven for the sum over a
    window; each step's ``lower_bound`` is its share.

    Args:
        net: the net.
        profiles: as for :func:`run_timeseries`, like ``keep`` and ``progress``.
        step_hours: the length of a step.
        horizon: the number of steps to optimise at once. The default is all.
        advance: how many of them to keep before rolling on. The default is half the horizon.
        kwargs: the keywords of :func:`runopp`.

    Raises:
        InvalidNet, OPFInfeasible, SolverFailed: as :func:`runopp`, with the ``step``.
    """
    tables, request = Tables(net), read_request(net, kwargs)
    checked = read_profiles(tables, profiles)
    return solve_profiles(
        tables,
        checked,
        request,
        Windows.of(step_hours, horizon, advance, len(checked)),
        keep,
        progress,
    )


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


def solve_profiles(
    tables: Tables,
    profiles: Profiles,
    request: Request,
    windows: Windows,
    keep: Keep,
    progress: bool,
) -> SeriesResult:
    """`run_multiperiod` with checked arguments."""
    problems = StepProblems(tables.net, profiles[:1], request.options)
    start = initial_state(problems.first)
    keys = kept_keys(
        _with_charge(blank_results(problems.first), problems.first, start.energy), keep
    )
    warn(request.notes + tables.notes + problems.tables.notes)
    steps = _roll(problems, profiles, start, request, windows, keys)
    rolling = windows.horizon < len(profiles)
    # With one window there is nothing to keep after Ctrl-C, and no progress to show.
    recorder = Recorder(tables, profiles.steps, keys)
    return collect(
        enumerate(steps if rolling else list(steps)),
        recorder,
        len(profiles),
        request.run.model,
        progress and rolling,
    )


def _roll(
    source: StepProblems,
    profiles: Profiles,
    before: Before,
    request: Request,
    windows: Windows,
    keys: Sequence[Key],
) -> Iterator[Step]:
    first, hours = 0, windows.hours
    while first < len(profiles):
        window = profiles[first : first + windows.horizon]
        steps_left = len(profiles) - first - len(window)
        problems = [
            _valid(problem, label)
            for problem, label in zip(source.each(window), window.steps, strict=True)
        ]
        try:
            answer = solve(
                coupled(problems, before, hours, steps_left), problems, request, window.steps
            )
        except OPFInfeasible as error:
            if not first:
                raise
            # Other choices in the earlier windows might have left this one feasible.
            lead = (
                f"The window from step {window.steps[0]} has no answer from the state that the "
                "earlier ones left; a longer horizon may find one."
            )
            raise SolverFailed(f"{lead} Within that window: {error}", error.violations) from None
        whole = figures(answer, request.run)
        violations = violated_limits(answer, source.tables, request.run, window.steps)
        networks = [problem.network for problem in problems]
        points = list(unstack(networks, answer.point, answer.position))
        costs = np.array(
            [
                network.objective_value(point.values)
                for network, (point, _) in zip(networks, points, strict=True)
            ]
        )
        shares = (
            np.abs(costs) / np.abs(costs).sum()
            if costs.any()
            else np.full(len(costs), 1 / len(costs))
        )
        with np.errstate(invalid="ignore"):
            bounds = costs - shares * (whole["cost"] - whole["lower_bound"])
        kept = windows.advance if steps_left else len(window)
        for step, (problem, (point, position)) in enumerate(
            zip(problems[:kept], points, strict=False)
        ):
            results = result_columns(problem, point, position)
            before = _after(before, problem, results, hours)
            own = whole | {
                "cost": hours * costs[step],
                "lower_bound": hours * bounds[step],
                "penalty": hours * whole["penalty"] / len(window),
                "max_mismatch_mva": mismatch(problem.network.stepped(position), point).max(),
            }
            values = pick(_with_charge(results, problem, before.energy), keys)
            yield Step(
                "solved",
                "",
                own,
                values,
                violations[violations["step"] == window.steps[step]],
                source.own_notes(problem) + _overdrawn(problem, before.energy),
            )
        first += kept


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


def _with_charge(
    results: dict[str, Columns], problem: Problem, energy: Array
) -> dict[str, Columns]:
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
