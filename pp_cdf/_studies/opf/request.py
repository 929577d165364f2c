"""The keywords of `runopp`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pp_cdf._core.clock import Clock
from pp_cdf._core.executors import check_executor
from pp_cdf._core.models import ACTIVE_POWER, APPROXIMATIONS, CONVEX, MODELS
from pp_cdf._core.network.limits import SOFT_KINDS
from pp_cdf._core.progress import shows_progress
from pp_cdf._core.types import Net
from pp_cdf._formulations.model import UNTIGHTENED, Tightening
from pp_cdf._pandapower.options import ProblemOptions, read_options
from pp_cdf._pandapower.read.controllers import ignored_controller_notes
from pp_cdf._pandapower.read.outages import Cases
from pp_cdf._pandapower.read.validation import refuse_devices
from pp_cdf._pandapower.tables import Tables
from pp_cdf._search.run import Run
from pp_cdf._solvers.local import check_options
from pp_cdf._solvers.options import SolverChoice, choose_solver

_PROBLEM_KEYWORDS = (
    "flow_limit",
    "objective",
    "taps",
    "shunt_steps",
    "constraints",
    "slack_angles",
)
_RUN_KEYWORDS = (
    "model",
    "solver",
    "tighten",
    "soft_limits",
    "time_limit",
    "target_gap",
    "executor",
    "progress",
    "solver_options",
    "gurobi_env",
    "verbose",
    "nminus1_cases",
    "run_control",
    "corrective",
)


@dataclass(frozen=True, eq=False)
class Request:
    """The checked keywords of `runopp`."""

    options: ProblemOptions
    run: Run
    soft_limits: bool | Mapping[str, float]
    notes: list[str]
    cases: Cases | None

    def refuse_outages(self, study: str) -> None:
        """Raise ValueError if outages were asked of a study that cannot take them."""
        if self.cases:
            raise ValueError(f"nminus1_cases cannot be combined with {study}")

    def refuse_devices(self, tables: Tables, study: str) -> None:
        """Raise if a study that cannot take controllers or devices has been given any."""
        if self.options.run_control or self.options.power_flow.distributed_slack:
            raise ValueError(f"run_control and distributed_slack cannot be combined with {study}")
        refuse_devices(tables, study)

    def restarted(self) -> "Request":
        """The same request with a fresh clock."""
        return replace(self, run=replace(self.run, clock=Clock(self.run.clock.limit)))


def read_request(net: Net, keywords: Mapping[str, Any]) -> Request:
    """Check the keywords and start the clock."""
    run = _read_run(keywords)
    soft_limits = _checked_soft_limits(keywords.get("soft_limits") or False)
    options, notes = _read_problem_options(net, keywords, run.model)
    cases = Cases.of(keywords.get("nminus1_cases"), keywords.get("corrective"))
    if cases and run.model in APPROXIMATIONS and run.model != "dc":
        raise ValueError(f"nminus1_cases is not offered in the {run.model} model")
    return Request(options, run, soft_limits, notes, cases)


def _read_run(keywords: Mapping[str, Any]) -> Run:
    """The keywords that say how to solve."""
    model, tightening = keywords.get("model", "ac"), keywords.get("tighten", True)
    # The stand-ins for `runpm` pass a `Tightening`, and have further models.
    if not isinstance(tightening, Tightening):
        if model not in MODELS:
            raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
        tightening = Tightening() if tightening else UNTIGHTENED
    time_limit = _checked_time_limit(keywords.get("time_limit"))
    target_gap = _checked_target_gap(keywords.get("target_gap"))
    solvers, verbose = _read_solvers(keywords, model), bool(keywords.get("verbose"))
    return Run(
        model=model,
        tightening=tightening,
        solvers=solvers,
        clock=Clock(time_limit),
        verbose=verbose,
        target_gap=target_gap,
        executor=keywords.get("executor"),
        progress=shows_progress(keywords.get("progress", False)) and not verbose,
    )


def _read_solvers(keywords: Mapping[str, Any], model: str) -> SolverChoice:
    solvers = choose_solver(
        keywords.get("solver"),
        keywords.get("solver_options"),
        keywords.get("gurobi_env"),
        local=model not in CONVEX,
    )
    check_options(solvers.ipopt)
    if (executor := keywords.get("executor")) is not None:
        check_executor(executor)
        if solvers.gurobi_env is not None:
            raise ValueError(
                "a gurobipy.Env cannot be sent to workers; pass its settings as a dict"
            )
    return solvers


def _checked_time_limit(given: Any) -> float | None:
    if given is not None and not _is_positive(given):
        raise ValueError(f"time_limit must be a positive number of seconds, not {given!r}")
    return None if given is None else float(given)


def _checked_target_gap(given: Any) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not (isinstance(given, Real) and 0 <= float(given) < 1):
        raise ValueError(
            f"target_gap must be a share from 0 to below 1 (0.001 is 0.1 %), not {given!r}"
        )
    return float(given)


def _read_problem_options(
    net: Net, keywords: Mapping[str, Any], model: str
) -> tuple[ProblemOptions, list[str]]:
    """The keywords that say which problem to solve, and warnings about them."""
    known = _PROBLEM_KEYWORDS + _RUN_KEYWORDS
    ours = {name: keywords[name] for name in _PROBLEM_KEYWORDS if name in keywords}
    others = {name: value for name, value in keywords.items() if name not in known}
    options, notes = read_options(ours, others, net.get("user_pf_options") or {}, known)
    if model in ACTIVE_POWER:
        notes += _check_active_power(model, options)
        options = replace(options, movable_taps="shifters")
    options, device_notes = _with_devices(net, model, options, keywords.get("run_control"))
    return options, notes + device_notes


def _with_devices(
    net: Net, model: str, options: ProblemOptions, run_control: Any
) -> tuple[ProblemOptions, list[str]]:
    """The options with the controllers that this model runs, and warnings of all others."""
    if run_control is not None and not isinstance(run_control, bool | np.bool_):
        raise ValueError(f"run_control must be True or False, not {run_control!r}")
    tables, notes = Tables(net), []
    if run_control is None:
        notes += ignored_controller_notes(tables)
    if model not in APPROXIMATIONS:
        return replace(options, run_control=bool(run_control)), notes
    if model not in ACTIVE_POWER and run_control:
        raise ValueError(f"run_control is not offered in the {model} model")
    refuse_devices(tables, f"the {model} model", ("tcsc", "vsc"))
    if run_control:
        notes.append(f"the {model} model has no voltages, so no controller acts in it")
    if options.power_flow.distributed_slack:
        notes.append(f"as in rundcpp, distributed_slack has no effect in the {model} model")
    return replace(options, power_flow=replace(options.power_flow, distributed_slack=False)), notes


def _check_active_power(model: str, options: ProblemOptions) -> list[str]:
    """Refuse decisions and constraints that such a model cannot see; warn of such objectives."""
    if options.shunt_steps is not False or (options.taps is not False and model != "dc"):
        raise ValueError(f"the {model} model has no voltages, so it cannot choose taps or steps")
    for number, constraint in enumerate(options.constraints):
        terms = constraint.get("terms") if isinstance(constraint, Mapping) else None
        for term in terms if isinstance(terms, Mapping) else ():
            if isinstance(term, tuple) and term and str(term[-1]).endswith(("_mvar", "_pu")):
                raise ValueError(f"constraint {number}: the {model} model has no {term[-1]}")
    named = options.objective if isinstance(options.objective, Mapping) else [options.objective]
    return [
        f"in the {model} model, no dispatch changes the {name}"
        for name in ("losses", "voltage_deviation")
        if name in named and (name, model) != ("losses", "dcpll")
    ]


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and float(value) > 0


def _checked_soft_limits(given: Any) -> bool | Mapping[str, float]:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if not isinstance(given, Mapping):
        raise ValueError(f"soft_limits must be True, False or a dict of prices, not {given!r}")
    for kind, price in given.items():
        if kind not in SOFT_KINDS or not _is_positive(price):
            raise ValueError(
                f"soft_limits takes positive prices for {', '.join(SOFT_KINDS)}, "
                f"not {kind!r}: {price!r}"
            )
    return given
