"""Independent time steps."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pp_cdf._core.progress import shows_progress
from pp_cdf._core.series_result import SeriesResult
from pp_cdf._core.types import Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.read.outages import read_security
from pp_cdf._pandapower.tables import Tables
from pp_cdf._studies.opf.request import Request, read_request
from pp_cdf._studies.over_time.job import Job
from pp_cdf._studies.over_time.parallel import spread
from pp_cdf._studies.over_time.profiles import Profiles, read_profiles
from pp_cdf._studies.over_time.recording import Keep, Recorder, blank_results, collect, kept_keys
from pp_cdf._studies.over_time.steps import essentials


def run_timeseries(
    net: Net,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    executor: Any = None,
    *,
    time_steps: Iterable[Any] | None = None,
    keep: Keep = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> SeriesResult:
    """Solve an OPF for each time step on its own. The net is not changed.

    A step without an answer is recorded with its reason. After Ctrl-C or the loss of a worker,
    the finished steps are returned with a warning.

    Args:
        net: the net.
        profiles: a dict from ``(table, column)`` to a DataFrame of time steps by element index.
            The default is the data of the net's ``ConstControl`` controllers.
        executor: a ``concurrent.futures.Executor`` or a ``dask.distributed.Client``.
        time_steps: the steps to solve, as labels of the profiles' index. The default is all.
        keep: the results to keep, as table names or ``(table, column)``. The default is all.
        progress: whether to show a bar. The default is to show it in a terminal or a notebook.
        kwargs: the keywords of :func:`runopp`. ``time_limit`` is for each step.

    Raises:
        InvalidNet: before any solve, if the net or the profiles have faults.
    """
    tables, request = Tables(net), read_request(net, kwargs)
    checked = read_profiles(tables, profiles, time_steps)
    return solve_steps(tables, checked, request, executor, keep, shows_progress(progress))


def solve_steps(
    tables: Tables, checked: Profiles, request: Request, executor: Any, keep: Keep, progress: bool
) -> SeriesResult:
    """`run_timeseries` with checked arguments."""
    job = Job(essentials(tables.net, request.options), checked[:1], request, [])
    if request.cases:
        read_security(job.problems.first, request.cases)
    job.keys = kept_keys(blank_results(job.problems.first), keep)
    warn(request.notes + tables.notes + job.problems.tables.notes)
    steps = enumerate(job.steps(checked)) if executor is None else spread(job, checked, executor)
    return collect(steps, Recorder(tables, checked.steps, job.keys), request.run.model, progress)
