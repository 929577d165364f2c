"""PowerModels.jl's data and result dictionaries, and its OPF functions, without Julia."""

import os
from collections.abc import Mapping
from typing import Any

from pp_cdf._core.clock import Clock
from pp_cdf._core.errors import InvalidNet, SolverFailed
from pp_cdf._powermodels.formats.files import checked, make_per_unit, read_data
from pp_cdf._powermodels.read.case import MODELS, Case, as_stated_by, build_case, model_named
from pp_cdf._powermodels.read.components import Components
from pp_cdf._powermodels.read.corrections import correct
from pp_cdf._powermodels.write.result import failure_dictionary, result_dictionary
from pp_cdf._search.optimise import optimise
from pp_cdf._search.run import NoAnswer, Run
from pp_cdf._solvers.gurobi_licence import Unavailable, session
from pp_cdf._solvers.local import check_options
from pp_cdf._solvers.options import choose_solver


def parse_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a MATPOWER ``.m`` or PowerModels ``.json`` file as PowerModels' per-unit data.

    PowerModels' corrections are applied; among them, an angle limit that is missing or beyond
    90 degrees becomes 60 degrees.

    Raises:
        InvalidNet: if the file is not such a case, or computes with MATLAB statements.
    """
    data = read_data(path)
    try:
        return correct(data)
    except InvalidNet:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InvalidNet(
            f"{path}: a component's field is missing or not a number: {error}"
        ) from None


def solve_opf(
    data_or_path: Mapping[str, Any] | str | os.PathLike[str],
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
        model: "ACPPowerModel", "ACRPowerModel", "SOCWRPowerModel" or "SOCWRConicPowerModel".
        solver: as for :func:`pp_cdf.runopp`, like ``time_limit`` and ``solver_options``.
        setting: ``{"output": {"duals": True}}`` adds ``lam_kcl_r`` and ``lam_kcl_i`` to each bus.
    """
    return _solve(data_or_path, model, False, solver, setting, time_limit, solver_options)


def solve_opf_bf(
    data_or_path: Mapping[str, Any] | str | os.PathLike[str],
    model: str,
    solver: str | None = None,
    *,
    setting: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """As :func:`solve_opf`, for "SOCBFPowerModel" and "SOCBFConicPowerModel"."""
    return _solve(data_or_path, model, True, solver, setting, time_limit, solver_options)


def _solve(
    source: Mapping[str, Any] | str | os.PathLike[str],
    name: str,
    branch_flow: bool,
    solver: str | None,
    setting: Mapping[str, Any] | None,
    time_limit: float | None,
    solver_options: Mapping[str, Any] | None,
) -> dict[str, Any]:
    model, tightening = model_named(name)
    if name.startswith("SOCBF") != branch_flow:
        offered = ", ".join(other for other in MODELS if other.startswith("SOCBF") == branch_flow)
        raise ValueError(
            f"{name} is solved by {'solve_opf' if branch_flow else 'solve_opf_bf'}; this "
            f"function offers {offered}"
        )
    solvers = choose_solver(solver, solver_options, None, local=model == "ac")
    check_options(solvers.ipopt)
    data = make_per_unit(checked(source)) if isinstance(source, Mapping) else parse_file(source)
    duals = bool((setting or {}).get("output", {}).get("duals"))
    try:
        with session():
            run = Run(model, tightening, solvers, Clock(time_limit))
            return _solve_case(build_case(Components(data)), name, run, duals)
    except Unavailable as refusal:
        raise SolverFailed(str(refusal)) from None


def _solve_case(case: Case, name: str, run: Run, duals: bool) -> dict[str, Any]:
    try:
        answer = optimise(as_stated_by(name, case.network), run)
    except NoAnswer as failure:
        return failure_dictionary(failure, run)
    return result_dictionary(case, name, answer, run, duals)
