"""PowerModels.jl's functions, with its data and result dictionaries."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pp_cdf._core.clock import Clock, OutOfTime
from pp_cdf._core.errors import InvalidNet, SolverFailed
from pp_cdf._core.models import ACTIVE_POWER, LOSSLESS
from pp_cdf._core.network.network import Network
from pp_cdf._core.sheet import require_finite
from pp_cdf._core.types import Array
from pp_cdf._core.warnings import warn
from pp_cdf._formulations.approximations import as_approximated
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.edit import networks_of
from pp_cdf._powermodels.formats.files import checked, make_per_unit, read_data
from pp_cdf._powermodels.read.case import Case, build_case
from pp_cdf._powermodels.read.components import Components
from pp_cdf._powermodels.read.corrections import correct
from pp_cdf._powermodels.read.models import MODELS, as_stated_by, model_named
from pp_cdf._powermodels.read.power_flow import at_set_points
from pp_cdf._powermodels.read.storage import coupled, with_storages
from pp_cdf._powermodels.read.switching import on_or_off, with_candidates
from pp_cdf._powermodels.write.result import failure_dictionary, result_dictionary, solutions
from pp_cdf._search.optimise import optimise
from pp_cdf._search.run import Answer, NoAnswer, Run, Unfinished
from pp_cdf._search.switching.search import best_switching
from pp_cdf._solvers.gurobi_licence import Unavailable, session
from pp_cdf._solvers.local import check_options
from pp_cdf._solvers.options import choose_solver

Source: TypeAlias = Mapping[str, Any] | str | os.PathLike[str]


def parse_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a MATPOWER, PSS/E or PowerModels file as PowerModels' per-unit data.

    PowerModels' corrections are applied; among them, an angle limit that is missing or beyond
    90 degrees becomes 60 degrees. Those that alter a stated value give a warning.

    Raises:
        InvalidNet: if the file is not such a case.
    """
    data = read_data(path)
    try:
        notes = correct(data)
    except InvalidNet:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InvalidNet(
            f"{path}: a component's field is missing or not a number: {error}"
        ) from None
    warn(f"{path}: as in PowerModels, {note}" for note in notes)
    return data


def solve_opf(
    data_or_path: Source,
    model: str,
    solver: str | None = None,
    *,
    setting: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Solve an OPF in a bus injection model, and return PowerModels' result dictionary.

    Args:
        data_or_path: PowerModels data, which is not changed, or a file for :func:`parse_file`.
        model: the name of a model, such as "ACPPowerModel", "DCPPowerModel" or "SOCWRPowerModel".
        solver: as for :func:`pp_cdf.runopp`, like ``time_limit`` and ``solver_options``.
        setting: ``{"output": {"duals": True}}`` adds ``lam_kcl_r`` and ``lam_kcl_i`` to each bus,
            and in a model of active power ``mu_sm_fr`` and ``mu_sm_to`` to each branch.
    """
    return Call(model, "", solver, setting, time_limit, solver_options).opf(data_or_path)


def solve_opf_bf(
    data_or_path: Source,
    model: str,
    solver: str | None = None,
    *,
    setting: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """As :func:`solve_opf`, for "SOCBFPowerModel", "SOCBFConicPowerModel" and "BFAPowerModel"."""
    return Call(model, "_bf", solver, setting, time_limit, solver_options).opf(data_or_path)


def solve_opf_iv(
    data_or_path: Source, model: str = "IVRPowerModel", solver: str | None = None, **kwargs: Any
) -> dict[str, Any]:
    """As :func:`solve_opf`, for "IVRPowerModel". The result also has currents."""
    return Call(model, "_iv", solver, **kwargs).opf(data_or_path)


def solve_ac_opf(data_or_path: Source, solver: str | None = None, **kwargs: Any) -> dict[str, Any]:
    """:func:`solve_opf` with "ACPPowerModel"."""
    return solve_opf(data_or_path, "ACPPowerModel", solver, **kwargs)


def solve_dc_opf(data_or_path: Source, solver: str | None = None, **kwargs: Any) -> dict[str, Any]:
    """:func:`solve_opf` with "DCPPowerModel"."""
    return solve_opf(data_or_path, "DCPPowerModel", solver, **kwargs)


def solve_pf(
    data_or_path: Source, model: str, solver: str | None = None, **kwargs: Any
) -> dict[str, Any]:
    """The power flow at the data's ``pg``, ``pf`` and ``vm``, in any model. No limit applies."""
    call, parts = Call(model, None, solver, **kwargs), Components(data_of(data_or_path))
    result = call.single(at_set_points(build_case(parts), parts))
    return result | ({"objective": 0.0, "objective_lb": 0.0} if result["solution"] else {})


def solve_mn_opf(
    data_or_path: Source, model: str, solver: str | None = None, **kwargs: Any
) -> dict[str, Any]:
    """As :func:`solve_opf`, for the sum over a multinetwork. Its solutions are under ``"nw"``."""
    return Call(model, "", solver, **kwargs).multinetwork(data_or_path, storage=False)


def solve_mn_opf_strg(
    data_or_path: Source, model: str, solver: str | None = None, **kwargs: Any
) -> dict[str, Any]:
    """As :func:`solve_mn_opf`, with storages. Each network lasts its ``time_elapsed`` in hours."""
    return Call(model, "", solver, **kwargs).multinetwork(data_or_path, storage=True)


def solve_mn_opf_bf_strg(
    data_or_path: Source, model: str, solver: str | None = None, **kwargs: Any
) -> dict[str, Any]:
    """As :func:`solve_mn_opf_strg`, for the models of :func:`solve_opf_bf`."""
    return Call(model, "_bf", solver, **kwargs).multinetwork(data_or_path, storage=True)


def solve_ots(
    data_or_path: Source, model: str, solver: str | None = None, **kwargs: Any
) -> dict[str, Any]:
    """As :func:`solve_opf`, with any branches switched off. Each gets a ``br_status``.

    Offered for the AC, SOCWR, DCP, DCMP and NFA models. ``objective_lb`` is over all choices.
    """
    call, case = Call(model, "", solver, **kwargs), build_case(Components(data_of(data_or_path)))
    return call.switched(case, np.arange(len(case.ids["branch"])), None, "br_status")


def solve_tnep(
    data_or_path: Source, model: str, solver: str | None = None, **kwargs: Any
) -> dict[str, Any]:
    """Build the rows of ``ne_branch`` that meet the limits at the least ``construction_cost``.

    The solution's ``ne_branch`` says which are ``built``. The models are as for switching.
    """
    call, (data, ids) = Call(model, "", solver, **kwargs), with_candidates(data_of(data_or_path))
    parts = Components(data)
    is_new = np.isin(parts["branch"].index, [int(key) for key in ids])
    require_finite(parts["branch"], ("construction_cost",), is_new & parts.active["branch"])
    case, new = build_case(parts), np.flatnonzero(is_new[parts.active["branch"]])
    cost = parts["branch"].numbers("construction_cost")[parts.active["branch"]][new]
    result = call.switched(case, new, cost, "built")
    if branches := result["solution"].get("branch"):
        built = {ids[key]: branches.pop(key) for key in ids if key in branches}
        result["solution"]["ne_branch"] = built
    return result


def data_of(source: Source) -> Data:
    """A checked copy of one network, in per unit."""
    data = source if isinstance(source, Mapping) else parse_file(source)
    if data.get("multinetwork"):
        raise InvalidNet("multinetwork data is solved by solve_mn_opf and solve_mn_opf_strg")
    return make_per_unit(checked(data))


class Call:
    """The checked arguments of a function that takes one `family` of models, or any."""

    def __init__(
        self,
        name: str,
        family: str | None,
        solver: str | None,
        setting: Mapping[str, Any] | None = None,
        time_limit: float | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.name, self.named = name, model_named(name)
        if family not in (None, self.named.family):
            offered = ", ".join(other for other in MODELS if MODELS[other].family == family)
            raise ValueError(
                f"{name} is solved by solve_opf{self.named.family}; this function offers {offered}"
            )
        solvers = choose_solver(solver, solver_options, None, local=self.named.model == "ac")
        check_options(solvers.ipopt)
        self.duals = bool((setting or {}).get("output", {}).get("duals"))
        self.run = Run(self.named.model, self.named.tightening, solvers, Clock(time_limit))

    def opf(self, source: Source) -> Data:
        """The result of one network's OPF."""
        return self.single(build_case(Components(data_of(source))))

    def single(self, case: Case) -> Data:
        """The result of a case."""
        return self.result(
            case.network, lambda answer: solutions([case], self.named, answer, self.duals)[0]
        )

    def multinetwork(self, source: Source, storage: bool) -> Data:
        """The result of all networks together."""
        steps = networks_of(source if isinstance(source, Mapping) else parse_file(source))
        parts = [Components(data, storage) for data in steps.values()]
        active_only = self.named.model in ACTIVE_POWER
        cases = [with_storages(build_case(step), step, active_only) for step in parts]
        hours = [data.get("time_elapsed", 1.0) for data in steps.values()]
        if not all(isinstance(span, int | float) and 0 < span < np.inf for span in hours):
            raise InvalidNet("time_elapsed must be a positive number of hours")

        def solution(answer: Answer) -> Data:
            by_id = dict(zip(steps, solutions(cases, self.named, answer, self.duals), strict=True))
            shared = {"per_unit": True, "multinetwork": True, "multiinfrastructure": False}
            return shared | {"nw": by_id}

        network = coupled([case.network for case in cases], parts, np.array(hours, float))
        return self.result(network, solution)

    def switched(self, case: Case, rows: Array, cost: Array | None, key: str) -> Data:
        """The result with each of the branches in `rows` in or out, as its field `key` says."""
        if self.named.model not in ("ac", "soc", *LOSSLESS):
            raise ValueError(f"{self.name} has no switching; AC, SOCWR, DCP, DCMP and NFA have")

        def search(network: Network, run: Run) -> Answer:
            # Parallel branches that may be out cannot share their voltage product.
            tightening = replace(run.tightening, shared_products=run.model == "ac")
            return best_switching(
                on_or_off(network, rows, cost), replace(run, tightening=tightening)
            )

        def solution(answer: Answer) -> Data:
            tables = solutions([case], self.named, answer, duals=False)[0]
            for row in rows:
                tables["branch"][str(case.ids["branch"][row])][key] = float(row in answer.choice)
            return tables

        return self.result(case.network, solution, search)

    def result(
        self,
        network: Network,
        solution: Callable[[Answer], Data],
        search: Callable[[Network, Run], Answer] = optimise,
    ) -> Data:
        """As in PowerModels, a problem without a solution is a status and not an error."""
        network = as_approximated(as_stated_by(self.name, network), self.run.model)
        try:
            with session():
                answer = search(network, self.run)
        except Unavailable as refusal:
            raise SolverFailed(str(refusal)) from None
        except OutOfTime as stop:
            return failure_dictionary(Unfinished(stop), self.run)
        except NoAnswer as failure:
            return failure_dictionary(failure, self.run)
        return result_dictionary(answer, self.run, solution(answer))
