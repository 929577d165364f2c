"""Time steps as one coupled problem, whole or in a rolling horizon."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pp_cdf._core.errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._core.progress import shows_progress
from pp_cdf._core.series_result import SeriesResult
from pp_cdf._core.types import Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.tables import Tables
from pp_cdf._studies.opf.request import Request, read_request
from pp_cdf._studies.over_time.charge import with_charge
from pp_cdf._studies.over_time.coupling import initial_state
from pp_cdf._studies.over_time.local_time import first_uneven_step
from pp_cdf._studies.over_time.profiles import Profiles, read_profiles
from pp_cdf._studies.over_time.recording import Keep, Recorder, blank_results, collect, kept_keys
from pp_cdf._studies.over_time.rolling import Windows, roll
from pp_cdf._studies.over_time.steps import StepProblems


def run_multiperiod(
    net: Net,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    step_hours: float = 1.0,
    *,
    horizon: int | None = None,
    advance: int | None = None,
    time_steps: Iterable[Any] | None = None,
    keep: Keep = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> SeriesResult:
    """Solve time steps together, coupled by stored energy and ramp limits. The net is not changed.

    ``res_storage`` gains ``e_mwh`` and ``soc_percent``, both at the end of each step. A step's
    ``cost`` is its hourly cost times ``step_hours``. The bound is proven for the sum over a
    window; each step's ``lower_bound`` is its share.

    Args:
        net: the net.
        profiles: as for :func:`run_timeseries`, like ``time_steps``, ``keep`` and ``progress``.
        step_hours: the length of a step.
        horizon: the number of steps to optimise at once. The default is all.
        advance: how many of them to keep before rolling on. The default is half the horizon.
        kwargs: the keywords of :func:`runopp`. ``time_limit`` is for the whole call.

    Raises:
        InvalidNet, OPFInfeasible, SolverFailed: as :func:`runopp`, with the ``step``. Once solving
            has begun, the error's ``finished`` is the :class:`SeriesResult` so far.
    """
    tables, request = Tables(net), read_request(net, kwargs)
    checked = read_profiles(tables, profiles, time_steps)
    windows = Windows.of(step_hours, horizon, advance, len(checked))
    return solve_profiles(tables, checked, request, windows, keep, shows_progress(progress))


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
    keys = kept_keys(with_charge(blank_results(problems.first), problems.first, start.energy), keep)
    warn(request.notes + tables.notes + problems.tables.notes)
    warn(_spacing_notes(profiles.steps, windows.hours))
    steps = roll(problems, profiles, start, request, windows, keys)
    rolling = windows.horizon < len(profiles)
    # With one window there is nothing to keep after Ctrl-C, and no progress to show.
    recorder = Recorder(tables, profiles.steps, keys)
    try:
        numbered = enumerate(steps if rolling else list(steps))
        return collect(numbered, recorder, request.run.model, progress and rolling)
    except (InvalidNet, OPFInfeasible, SolverFailed) as error:
        vars(error)["finished"] = recorder.result()
        raise


def _spacing_notes(steps: pd.Index, hours: float) -> list[str]:
    times = steps.to_timestamp() if isinstance(steps, pd.PeriodIndex) else steps
    if times.dtype.kind not in "Mm" or len(times) < 2:
        return []
    if (uneven := first_uneven_step(times, hours)) is None:
        return []
    row, apart = uneven
    return [
        f"step {steps[row]} comes {apart:g} h after the one before, but every step is taken to "
        f"last step_hours={hours:g}"
    ]
