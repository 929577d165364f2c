"""The outcome of a solve as PowerModels' result dictionary."""

from collections.abc import Sequence

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.stack import first_rows, unstack
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.types import Array
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.read.case import Case
from pp_cdf._powermodels.read.models import Named
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled, Unbounded, Unfinished
from pp_cdf._search.soundness import proven_bound

_STATUS = {
    Infeasible: "INFEASIBLE",
    Unbounded: "DUAL_INFEASIBLE",
    Unfinished: "TIME_LIMIT",
    Stalled: "NUMERICAL_ERROR",
}


def failure_dictionary(failure: NoAnswer, run: Run) -> Data:
    """The result for a problem without a solution."""
    status = _STATUS[type(failure)]
    if type(failure) is Stalled and run.model == "ac" and failure.lower_bound > -np.inf:
        status = "LOCALLY_INFEASIBLE"
    return {
        "optimizer": "pp_cdf",
        "termination_status": status,
        "primal_status": "NO_SOLUTION",
        "dual_status": "INFEASIBILITY_CERTIFICATE" if status == "INFEASIBLE" else "NO_SOLUTION",
        "solve_time": run.clock.elapsed,
        "objective": float("nan"),
        "objective_lb": float(failure.lower_bound),
        "solution": {},
    }


def result_dictionary(answer: Answer, run: Run, solution: Data) -> Data:
    """The result for a solved case."""
    status = "LOCALLY_SOLVED" if run.model == "ac" else "OPTIMAL"
    return {
        "optimizer": f"pp_cdf ({answer.solver})",
        "termination_status": "TIME_LIMIT" if answer.cut_short else status,
        "primal_status": "FEASIBLE_POINT",
        "dual_status": "FEASIBLE_POINT",
        "solve_time": run.clock.elapsed,
        "objective": answer.network.objective_value(answer.point.values),
        "objective_lb": proven_bound(answer),
        "solution": solution,
    }


def solutions(cases: Sequence[Case], named: Named, answer: Answer, duals: bool) -> list[Data]:
    """The solution of each case, from the answer for all of them side by side."""
    networks, by_case = [case.network for case in cases], []
    rating_duals = np.split(_rating_duals(answer), first_rows(networks)[1:, Quantity.ANGLE], axis=1)
    points = unstack(networks, answer.point, answer.position)
    for case, (point, _), (below, above) in zip(cases, points, rating_duals, strict=False):
        columns = _columns(case, named, point)
        if duals:
            reactive = np.nan if point.is_active_only else -point.price.imag
            columns["bus"] |= {"lam_kcl_r": -point.price.real, "lam_kcl_i": reactive + 0 * point.vm}
        if duals and point.is_active_only:
            columns["branch"] |= {"mu_sm_fr": below, "mu_sm_to": -above}
        solution: Data = {"baseMVA": case.base, "per_unit": True}
        if len(cases) == 1:
            solution |= {"multinetwork": False, "multiinfrastructure": False}
        tables = {name: ids for name, ids in case.ids.items() if len(ids)}
        by_case.append(solution | {name: by_id(ids, columns[name]) for name, ids in tables.items()})
    return by_case


def _rating_duals(answer: Answer) -> Array:
    """For each branch, the price of its limit on flow towards the from end, and away from it."""
    limits, count = answer.network.limits, len(answer.network.branches)
    ratings = np.flatnonzero(limits.quantity == Quantity.FLOW_P)
    is_forward = (limits.side[ratings] > 0) == (limits.row[ratings] % 2 == 0)
    slot = is_forward * count + limits.row[ratings] // 2
    return sum_by(slot, answer.point.shadow[ratings], 2 * count).reshape(2, -1)


def _columns(case: Case, named: Named, point: Point) -> dict[str, dict[str, Array]]:
    """Storages are the last buses, branches and units, which `by_id` leaves out of the others."""
    network, voltage = case.network, point.vm * np.exp(1j * point.va)
    injection, flow = point.injection.copy(), point.flow.copy()
    if point.is_active_only:
        injection.imag = flow.imag = np.nan
    stores, gens = network.store_count, len(case.ids["gen"])
    voltages = {"vm": point.vm, "va": point.va, "vr": voltage.real, "vi": voltage.imag}
    voltages |= {"w": point.vm**2, "phi": point.vm - 1}
    columns = {
        "bus": {key: voltages[key] for key in named.voltage_keys},
        "gen": {"pg": injection.real, "qg": injection.imag},
        "branch": _end_powers(flow),
        "dcline": _end_powers(-injection[gens : len(injection) - stores]),
    }
    if named.model == "cdf":
        columns["branch"]["ccm"] = point.current_squared[::2] * np.abs(network.branches.tap) ** 2
    if named.family == "_iv":
        fed = (injection / voltage[network.units.bus]).conj()
        columns["gen"] |= {"crg": fed.real, "cig": fed.imag}
        currents = (flow / voltage[network.branches.end_bus]).conj().reshape(-1, 2).T
        for end, current in zip(("fr", "to"), currents, strict=True):
            columns["branch"] |= {f"cr_{end}": current.real, f"ci_{end}": current.imag}
    if stores:
        drawn, discharged = flow[::2][-stores:], injection[-stores:]
        columns["storage"] = {
            "ps": drawn.real,
            "qs": drawn.imag,
            "se": point.values[Quantity.ENERGY],
            "sc": (-discharged.real).clip(min=0),
            "sd": discharged.real.clip(min=0),
            "qsc": -discharged.imag,
        }
    return columns


def _end_powers(power: Array) -> dict[str, Array]:
    return {
        "pf": power[::2].real,
        "qf": power[::2].imag,
        "pt": power[1::2].real,
        "qt": power[1::2].imag,
    }


def by_id(ids: Array, columns: dict[str, Array]) -> Data:
    """Columns as PowerModels keeps them: a dictionary for each id."""
    listed = {
        name: np.broadcast_to(values, len(ids)) if np.ndim(values) == 0 else values[: len(ids)]
        for name, values in columns.items()
    }
    rows = zip(ids.tolist(), *(values.tolist() for values in listed.values()), strict=True)
    return {str(key): dict(zip(columns, row, strict=True)) for key, *row in rows}
