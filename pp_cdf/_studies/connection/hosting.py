"""The public function for hosting capacity."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cdf._core.errors import InvalidNet, SolverFailed
from pp_cdf._core.progress import shows_progress
from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array, Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.read.fixed import without_decisions
from pp_cdf._pandapower.read.problem import checked_grid
from pp_cdf._pandapower.read.switches import picked
from pp_cdf._pandapower.read.validation import check_net, in_service, slack_buses
from pp_cdf._pandapower.tables import Tables
from pp_cdf._solvers.gurobi_licence import session
from pp_cdf._studies.connection.by_flows import rows_by_flows
from pp_cdf._studies.connection.extremes import refuse
from pp_cdf._studies.connection.plants import SAFETY, Hosting, with_plants
from pp_cdf._studies.connection.waves import in_waves
from pp_cdf._studies.opf.request import read_request
from pp_cdf._studies.over_time.profiles import Profiles, read_profiles
from pp_cdf._studies.over_time.steps import essentials

_COLUMNS = ["p_mw", "upper_bound_mw", "table", "element", "column"]
_BUSES_PER_TASK = 16
_BUSES_NAMED = 8  # in a warning


@session()
def hosting_capacity(
    net: Net,
    buses: Sequence[int] | None = None,
    kind: str = "sgen",
    power_factor: float = 1.0,
    simultaneous: bool = False,
    *,
    controllable: bool = False,
    profiles: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    target_gap: float | None = 0.005,
    executor: Any = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """The largest new plant or load at each bus that keeps the net within its limits.

    Args:
        net: the net. It is not changed.
        buses: their indices. The default is every bus in service, but with ``simultaneous``
            not those of slacks.
        kind: "sgen" or "load".
        power_factor: Q has the sign of P, or for a negative value the opposite one.
        simultaneous: connect at all the buses at once, and maximise the sum. The upper bounds
            then hold only for the sum.
        controllable: let the net's controllable units help. Otherwise they hold their set points.
        profiles: as for :func:`run_timeseries`. The result holds at every step, and its column
            ``step`` names the worst.
        target_gap: how close the upper bounds should be. None leaves them out, which is quicker.
        executor: a ``concurrent.futures.Executor`` or a ``dask.distributed.Client``.
        progress: whether to show a bar. The default is to show it in a terminal or a notebook.
        kwargs: the keywords of :func:`runopp`, such as ``taps`` and ``nminus1_cases``, but not
            ``model``, ``objective`` or ``soft_limits``. ``time_limit`` is for each solve.

    Returns:
        A DataFrame by bus: ``p_mw``, the proven ``upper_bound_mw``, and the ``table``,
        ``element`` and ``column`` of the limit that stops it, with its ``outage`` if there are any.

    Raises:
        InvalidNet: the input has faults.
        OPFInfeasible: the net breaks a limit before anything is connected.
        SolverFailed: no bus was solved.
    """
    refuse(kwargs, "hosting_capacity")
    _check_arguments(kind, power_factor, simultaneous=simultaneous, controllable=controllable)
    tables, simultaneous = Tables(net), bool(simultaneous)
    request = read_request(net, kwargs | {"target_gap": target_gap, "executor": executor})
    check_net(tables)
    chosen = _positions(tables, buses)
    if simultaneous and buses is None:  # what is connected at a slack passes no branch
        node = checked_grid(tables, request.options).node_of_bus
        chosen = chosen[~np.isin(node[chosen], node[slack_buses(tables)])]
        if not len(chosen):
            raise ValueError("buses names no bus")
    steps = Profiles(pd.RangeIndex(1), ())
    if profiles is not None:
        steps = read_profiles(tables, profiles, None)
    count = len(chosen) if simultaneous else 1
    present = essentials(net if controllable else without_decisions(net), request.options)
    work = with_plants(present, kind, count, power_factor)
    job = Hosting(work, steps, request, kind, count)
    warn(request.notes + tables.notes + job.source.tables.notes)
    is_live = np.all([problem.grid.node_of_bus[chosen] >= 0 for problem, _ in job.steps], axis=0)
    if simultaneous:
        rows = _rows(job, [chosen])
    else:
        rows = _each_alone(job, chosen[is_live], power_factor, executor, progress)
    further = ["outage"] * bool(request.cases) + ["step"] * (profiles is not None)
    index = tables["bus"].index[chosen].rename("bus")
    table = pd.DataFrame(
        rows, index[is_live | simultaneous], _COLUMNS + further, dtype=object
    ).reindex(index)
    table.loc[~is_live] = np.nan
    table = table.astype({"p_mw": float, "upper_bound_mw": float})
    if is_live.any() and table["p_mw"].isna().all():
        raise SolverFailed("No capacity was found for any bus; is the time_limit too short?")
    warn(_notes(table, is_live, target_gap))
    return table


def _check_arguments(kind: str, power_factor: float, **flags: Any) -> None:
    if kind not in ("sgen", "load"):
        raise ValueError(f"kind must be 'sgen' or 'load', not {kind!r}")
    if not (isinstance(power_factor, Real) and 0 < abs(float(power_factor)) <= 1):
        raise ValueError(f"power_factor must be between -1 and 1, and not 0, not {power_factor!r}")
    for name, flag in flags.items():
        if flag not in (True, False, None):
            raise ValueError(f"{name} must be True or False, not {flag!r}")


def _positions(tables: Tables, buses: Any) -> Array:
    """The positions of the buses that the user names, in that order and each once."""
    sheet = tables["bus"]
    if buses is None:
        labels: Any = sheet.index[in_service(sheet)]
    elif isinstance(buses, Real):
        labels = [buses]
    else:
        labels = list(buses) if np.iterable(buses) and not isinstance(buses, str) else buses
    if not picked(sheet, labels, "buses").any() and not tables.faults:
        raise ValueError("buses names no bus")
    tables.raise_faults()
    return pd.unique(sheet.find(np.array(labels, float)))


def _each_alone(
    job: Hosting, buses: Array, power_factor: float, executor: Any, progress: bool | None
) -> list[dict[str, Any]]:
    """A row for each bus: from power flows where they settle it, and else from an OPF."""
    rows: dict[int, dict[str, Any]] = {}
    with tqdm(total=len(buses), unit="bus", delay=1, disable=not shows_progress(progress)) as bar:
        for settled in rows_by_flows(job, buses, power_factor, executor):
            rows |= settled
            bar.update(len(settled))
        rest = buses[~np.isin(buses, list(rows))]
        size = 1 if executor is None else _BUSES_PER_TASK
        tasks = [rest[k : k + size, None] for k in range(0, len(rest), size)]
        for task, found in zip(tasks, in_waves(partial(_rows, job), tasks, executor), strict=True):
            rows.update(zip(task.ravel(), found, strict=True))
            bar.update(len(found))
    return [rows[bus] for bus in buses]


@session()
def _rows(job: Hosting, groups: Iterable[Array]) -> list[dict[str, Any]]:
    rows = []
    for buses in groups:
        try:
            rows += job.rows(buses)
        except InvalidNet:  # the net is sound, so the new power has no end
            if len(buses) > 1:
                raise InvalidNet("the sum has no end: leave out the buses of slacks") from None
            rows.append({"p_mw": np.inf, "upper_bound_mw": np.inf})
        except SolverFailed:
            if len(buses) > 1:
                raise
            rows.append({})
    return rows


def _notes(table: pd.DataFrame, is_live: Array, target: float | None) -> list[str]:
    power, bound = table["p_mw"], table["upper_bound_mw"]
    kinds = {
        "has no supply": ~is_live,
        "was not solved": power.isna() & is_live,
        "has no limit to stop it before the voltage collapses": np.isfinite(power)
        & table["table"].isna(),
    }
    if target is not None:
        allowed = power * (1 + target + 10 * SAFETY) + CONIC_ACCURACY
        kinds["has an upper bound beyond target_gap"] = bound > allowed
    return [f"{_named(table.index[where])} {text}" for text, where in kinds.items() if where.any()]


def _named(buses: pd.Index) -> str:
    more = ", ..." if len(buses) > _BUSES_NAMED else ""
    return f"bus {', '.join(map(str, buses[:_BUSES_NAMED]))}{more}"
