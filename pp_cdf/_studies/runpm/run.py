"""The public stand-ins."""

import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pp_cdf._core.models import LOSSLESS
from pp_cdf._core.result import OPFResult
from pp_cdf._core.series_result import SeriesResult
from pp_cdf._core.types import Net
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.convert.to_data import export
from pp_cdf._pandapower.read.fixed import at_set_points
from pp_cdf._pandapower.read.problem import read_problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._powermodels.read.models import as_stated_by, model_named
from pp_cdf._studies.opf.outcome import solve
from pp_cdf._studies.opf.request import Request, read_request
from pp_cdf._studies.opf.runopp import Solved, converted, dispatched, solve_into
from pp_cdf._studies.opf.summary import summarise
from pp_cdf._studies.over_time.multiperiod import solve_profiles
from pp_cdf._studies.over_time.profiles import read_profiles
from pp_cdf._studies.over_time.rolling import Windows
from pp_cdf._studies.over_time.timeseries import solve_steps
from pp_cdf._studies.runpm import objectives
from pp_cdf._studies.runpm.callback import edited_case, in_problem_rows
from pp_cdf._studies.runpm.keywords import runpm_keywords
from pp_cdf._studies.runpm.time_steps import (
    as_decisions,
    solved_copies,
    with_available_power,
    with_held_power,
)

Callback = Callable[..., Any] | None
#: pandapower's default for a storage's losses is this small or smaller, and stands for none.
_NO_LOSS = 1e-6


def _run(net: Net, pm_model: str, callback: Callback, given: Mapping[str, Any]) -> OPFResult:
    def study(tables: Tables, request: Request) -> Solved:
        if request.cases and not callback:
            return dispatched(tables, request)
        request.refuse_outages("pp_to_pm_callback")
        problem = converted(tables, request)
        case = edited_case(problem, callback) if callback else None
        answer = solve(
            as_stated_by(pm_model, case.network if case else problem.network), [problem], request
        )
        result = summarise(answer, problem, request.run)
        if case:
            answer = replace(answer, point=in_problem_rows(case, problem, answer.point))
        return Solved(problem, answer, result)

    return solve_into(net, runpm_keywords(pm_model, given), study)


def to_powermodels(net: Net, **kwargs: Any) -> dict[str, Any]:
    """The net's OPF as PowerModels data, in per unit on ``net.sn_mva``, ready for ``json.dump``.

    Ratings are in MVA, as ``rate_a``. Each bus, gen, load and branch has a ``source_id`` of its
    pandapower table and index. ``kwargs`` are pandapower's power flow options.

    Raises:
        InvalidNet: if the net has faults, or something that PowerModels cannot state.
    """
    tables, request = Tables(net), read_request(net, runpm_keywords("ACPPowerModel", kwargs))
    request.refuse_devices(tables, "PowerModels data")
    problem = read_problem(tables, request.options)
    data = export(problem, float(net["sn_mva"]))
    warn(request.notes + tables.notes)
    return data


def runpm(
    net: Net,
    julia_file: None = None,
    pp_to_pm_callback: Callback = None,
    *,
    pm_model: str = "ACPPowerModel",
    **kwargs: Any,
) -> OPFResult:
    """Minimise cost in one of PowerModels' models, with MVA limits unless ``opf_flow_lim="I"``.

    ``pp_to_pm_callback(net, ppci, pm)`` may edit the data before it is solved. ``kwargs`` are the
    keywords of pandapower's function and of :func:`runopp`.
    """
    if julia_file not in (None, "run_powermodels_opf"):
        raise ValueError("julia_file is not supported: no Julia code is run")
    return _run(net, pm_model, pp_to_pm_callback, kwargs)


def runpm_ac_opf(net: Net, pp_to_pm_callback: Callback = None, **kwargs: Any) -> OPFResult:
    """:func:`runpm` with the AC model."""
    return _run(net, "ACPPowerModel", pp_to_pm_callback, kwargs)


def runpm_dc_opf(
    net: Net, pp_to_pm_callback: Callback = None, *, pm_model: str = "DCMPPowerModel", **kwargs: Any
) -> OPFResult:
    """:func:`runpm` with the DC model that ``rundcpp`` confirms.

    pandapower's default, ``pm_model="DCPPowerModel"``, takes other susceptances and no taps.
    """
    return _run(net, pm_model, pp_to_pm_callback, kwargs)


def runpm_pf(
    net: Net,
    julia_file: None = None,
    pp_to_pm_callback: None = None,
    *,
    pm_model: str = "ACPPowerModel",
    **kwargs: Any,
) -> OPFResult:
    """The power flow at the net's set points, in one of PowerModels' models. No limit applies.

    "ACPPowerModel" gives the result of ``runpp``, and "DCMPPowerModel" that of ``rundcpp``. Units
    at one bus may share their power differently.
    """
    if julia_file not in (None, "run_powermodels_pf") or pp_to_pm_callback:
        raise ValueError("runpm_pf supports neither julia_file nor pp_to_pm_callback")
    decisions = ("taps", "shunt_steps", "objective", "constraints", "nminus1_cases", "soft_limits")
    for name in ("enforce_q_lims", "enforce_p_lims", "distributed_slack", *decisions):
        if np.any(kwargs.get(name)):
            raise ValueError(f"runpm_pf is a plain power flow, and does not take {name}")
    work, kwargs = at_set_points(net), {"trafo_loading": "current"} | kwargs
    try:
        # Least losses single out the solution at normal voltage, and make a relaxation tight.
        objective = "none" if model_named(pm_model).model in LOSSLESS else "losses"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(has no m.._vm_pu|only its per-unit base)")
            return _run(work, pm_model, None, kwargs | {"objective": objective})
    finally:
        net.update({name: work[name] for name in work if name.startswith("res_")})
        net.pop("res_cost", None)
        net.update(converged=bool(work.get("OPF_converged")), OPF_converged=False)


def runpm_ploss(
    net: Net, pp_to_pm_callback: Callback = None, *, pm_model: str = "ACPPowerModel", **kwargs: Any
) -> OPFResult:
    """Minimise the squared losses of the branches marked in ``pm_param/target_branch``."""
    return _run(net, pm_model, pp_to_pm_callback, kwargs | {"objective": objectives.PLOSS})


def runpm_loading(
    net: Net, pp_to_pm_callback: Callback = None, *, pm_model: str = "ACPPowerModel", **kwargs: Any
) -> OPFResult:
    """Minimise ``p_from² + p_to²`` of the branches marked in ``pm_param/target_branch``."""
    return _run(net, pm_model, pp_to_pm_callback, kwargs | {"objective": objectives.LOADING})


def runpm_vstab(
    net: Net, pp_to_pm_callback: Callback = None, *, pm_model: str = "ACPPowerModel", **kwargs: Any
) -> OPFResult:
    """Minimise the squared deviation of voltages from the buses' ``pm_param/setpoint_v``."""
    return _run(net, pm_model, pp_to_pm_callback, kwargs | {"objective": objectives.VSTAB})


def runpm_qflex(
    net: Net, pp_to_pm_callback: Callback = None, *, pm_model: str = "ACPPowerModel", **kwargs: Any
) -> OPFResult:
    """Minimise the squared deviation of Q at ``pm_param/side`` from ``pm_param/setpoint_q``."""
    return _run(net, pm_model, pp_to_pm_callback, kwargs | {"objective": objectives.QFLEX})


def runpm_redispatch(
    net: Net,
    redispatch_cost: bool = False,
    pp_to_pm_callback: Callback = None,
    *,
    pm_model: str = "ACPPowerModel",
    **kwargs: Any,
) -> OPFResult:
    """Move the gens and sgens that have redispatch prices least from the last power flow.

    The measure is the squared distance, or with ``redispatch_cost=True`` the up and down prices.
    """
    from_results = kwargs.get("init_pq", "results") == "results"
    objective = partial(objectives.redispatch, priced=redispatch_cost, from_results=from_results)
    return _run(net, pm_model, pp_to_pm_callback, kwargs | {"objective": objective})


def runpm_storage_opf(
    net: Net,
    from_time_step: int,
    to_time_step: int,
    *,
    time_elapsed: float = 1.0,
    charge_efficiency: float = 1.0,
    discharge_efficiency: float = 1.0,
    pm_model: str = "ACPPowerModel",
    **kwargs: Any,
) -> SeriesResult:
    """:func:`run_multiperiod` over the ``ConstControl`` steps from one up to before the other.

    As in pandapower, every storage is a decision, a profile of a controllable sgen's ``p_mw`` is
    its available power, and ``net.res_ts_opt`` maps each step, as a string, to a solved net.
    """
    for name in ("standby_loss", "p_loss", "q_loss"):
        if abs(kwargs.pop(name, 0)) > _NO_LOSS:
            raise ValueError(f"{name} is not supported")
    net.pop("res_ts_opt", None)
    work = copy.copy(net)
    work["storage"] = as_decisions(net["storage"], charge_efficiency, discharge_efficiency)
    tables = Tables(work)
    request = read_request(net, runpm_keywords(pm_model, kwargs))
    steps = np.arange(from_time_step, to_time_step).tolist()
    profiles = read_profiles(tables, None, steps)
    windows = Windows.of(time_elapsed, None, None, len(profiles))
    bounded = with_available_power(tables, profiles)
    out = solve_profiles(tables, bounded, request, windows, keep=None, progress=False)
    net["res_ts_opt"] = solved_copies(net, steps, profiles, out, request.run.model)
    return out


def runpm_multi_vstab(net: Net, pp_to_pm_callback: None = None, **kwargs: Any) -> SeriesResult:
    """:func:`runpm_vstab` for each step from ``from_time_step`` up to before ``to_time_step``.

    The profiles are those of the ``ConstControl`` controllers, and an sgen holds the ``p_mw`` of
    its profile. ``net.res_ts_opt`` maps each step, as a string, to a solved net.
    """
    return _run_steps(net, pp_to_pm_callback, kwargs | {"objective": objectives.VSTAB})


def runpm_multi_qflex(net: Net, pp_to_pm_callback: None = None, **kwargs: Any) -> SeriesResult:
    """:func:`runpm_qflex` over time, as :func:`runpm_multi_vstab`."""
    return _run_steps(net, pp_to_pm_callback, kwargs | {"objective": objectives.QFLEX})


def _run_steps(net: Net, callback: Callback, given: dict[str, Any]) -> SeriesResult:
    span = [given.pop(name, None) for name in ("from_time_step", "to_time_step")]
    if not all(isinstance(step, int | np.integer) for step in span):
        raise ValueError("from_time_step and to_time_step must be given, as whole numbers")
    if callback:
        raise ValueError("pp_to_pm_callback can only be combined with the cost objective")
    net.pop("res_ts_opt", None)
    request = read_request(net, runpm_keywords(given.pop("pm_model", "ACPPowerModel"), given))
    tables, steps = Tables(net), list(range(*span))
    profiles = read_profiles(tables, None, steps)
    out = solve_steps(tables, with_held_power(profiles), request, None, None, progress=False)
    net["res_ts_opt"] = solved_copies(net, steps, profiles, out, request.run.model)
    return out
