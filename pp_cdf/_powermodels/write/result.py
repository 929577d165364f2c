"""The outcome of a solve as PowerModels' result dictionary."""

import numpy as np

from pp_cdf._core.types import Array
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.read.case import Case
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled, Unbounded, Unfinished

_STATUS = {
    Infeasible: "INFEASIBLE",
    Unbounded: "DUAL_INFEASIBLE",
    Unfinished: "TIME_LIMIT",
    Stalled: "NUMERICAL_ERROR",
}


def failure_dictionary(failure: NoAnswer, run: Run) -> Data:
    """As in PowerModels, a problem without a solution is a status and not an error."""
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


def result_dictionary(case: Case, name: str, answer: Answer, run: Run, duals: bool) -> Data:
    """The result for a solved case."""
    point, ids = answer.point, case.ids
    gens, terminals = np.split(point.injection, [len(ids["gen"])])
    voltage = point.vm * np.exp(1j * point.va)
    bus = {
        "ACP": {"vm": point.vm, "va": point.va},
        "ACR": {"vr": voltage.real, "vi": voltage.imag},
    }.get(name[:3], {"w": point.vm**2})
    if duals:
        bus = bus | {"lam_kcl_r": -point.price.real, "lam_kcl_i": -point.price.imag}
    branch = _end_powers(point.flow)
    if name.startswith("SOCBF"):
        branch["ccm"] = point.current_squared[::2] * np.abs(case.network.branches.tap) ** 2
    columns = {
        "bus": bus,
        "gen": {"pg": gens.real, "qg": gens.imag},
        "branch": branch,
        "dcline": _end_powers(-terminals),
    }
    solution: Data = {
        "baseMVA": case.base,
        "per_unit": True,
        "multinetwork": False,
        "multiinfrastructure": False,
    }
    solution |= {
        table: by_id(ids[table], values) for table, values in columns.items() if len(ids[table])
    }
    objective = answer.network.objective_value(point.values)
    return {
        "optimizer": f"pp_cdf ({answer.solver})",
        "termination_status": "LOCALLY_SOLVED" if run.model == "ac" else "OPTIMAL",
        "primal_status": "FEASIBLE_POINT",
        "dual_status": "FEASIBLE_POINT",
        "solve_time": run.clock.elapsed,
        "objective": objective,
        "objective_lb": float(answer.lower_bound),
        "solution": solution,
    }


def _end_powers(power: Array) -> dict[str, Array]:
    return {
        "pf": power[::2].real,
        "qf": power[::2].imag,
        "pt": power[1::2].real,
        "qt": power[1::2].imag,
    }


def by_id(ids: Array, columns: dict[str, Array]) -> Data:
    """Columns as PowerModels keeps them: a dictionary for each id."""
    rows = zip(
        *(np.broadcast_to(values, len(ids)).tolist() for values in columns.values()), strict=True
    )
    return {
        str(key): dict(zip(columns, row, strict=True))
        for key, row in zip(ids.tolist(), rows, strict=True)
    }
