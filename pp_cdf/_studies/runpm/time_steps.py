"""The inputs and outputs of pandapower's OPF functions over time."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pp_cdf._core.series_result import SeriesResult
from pp_cdf._core.types import Net
from pp_cdf._pandapower.read.controls import POSITION_COLUMNS
from pp_cdf._pandapower.read.validation import controllable
from pp_cdf._pandapower.schema import UNIT_SIGNS
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.results import clear_results, write_results
from pp_cdf._studies.over_time.profiles import Profiles


def as_decisions(storage: Any, charge_efficiency: float, discharge_efficiency: float) -> Any:
    """Missing limits follow from `max_p_mw`, or else from the set points."""
    storage = storage.assign(controllable=True)

    def fill(column: str, default: Any) -> None:
        storage[column] = (
            storage.get(column, storage["p_mw"] * np.nan).astype(float).fillna(default)
        )

    fill("max_p_mw", storage["p_mw"].abs())
    fill("min_p_mw", -storage["max_p_mw"])
    fill("max_q_mvar", storage["q_mvar"].abs())
    fill("min_q_mvar", -storage["max_q_mvar"])
    fill("charge_efficiency", charge_efficiency)
    fill("discharge_efficiency", discharge_efficiency)
    return storage


def with_available_power(tables: Tables, profiles: Profiles) -> Profiles:
    """Let the `p_mw` profile of each controllable sgen be its `max_p_mw`."""
    sgen, available = tables["sgen"], []
    for part in profiles.parts:
        if (part.table, part.column) == ("sgen", "p_mw"):
            available.append(replace(part, column="max_p_mw"))
            above = (part.values > sgen.numbers("max_p_mw")[part.elements]).any(axis=0)
            for element in part.elements[above & controllable(sgen)[part.elements]][:1]:
                tables.notes.append(
                    f"sgen {sgen.index[element]}: its p_mw profile replaces max_p_mw, and "
                    "exceeds it"
                )
    return replace(profiles, parts=(*available, *profiles.parts))


def with_held_power(profiles: Profiles) -> Profiles:
    """Let the `p_mw` profile of each sgen be both its limits."""
    powers = [part for part in profiles.parts if (part.table, part.column) == ("sgen", "p_mw")]
    held = (replace(part, column=f"{end}_p_mw") for part in powers for end in ("min", "max"))
    return replace(profiles, parts=(*held, *profiles.parts))


def solved_copies(
    net: Net, steps: list[int], profiles: Profiles, out: SeriesResult, model: str
) -> dict[str, Net]:
    """`net.res_ts_opt`."""
    return {
        str(step): _solved_copy(net, profiles, out, row, model) for row, step in enumerate(steps)
    }


def _solved_copy(net: Net, profiles: Profiles, out: SeriesResult, row: int, model: str) -> Net:
    """A net with one step's values and results. It shares the tables that have no set points."""
    twin, results = copy.copy(net), dict[str, dict[str, Any]]()
    twin.update({name: net[name].copy() for name in (*UNIT_SIGNS, "dcline", *POSITION_COLUMNS)})
    at_step = profiles.laid_over(Tables(net), row)
    for table, column in {(part.table, part.column) for part in profiles.parts}:
        values = at_step[table].numbers(column)
        is_flag = column in net[table] and net[table][column].dtype == bool
        twin[table] = twin[table].assign(**{column: values != 0 if is_flag else values})
    clear_results(twin)
    for (table, column), frame in out.items():
        results.setdefault(table.removeprefix("res_"), {})[column] = frame.iloc[row].to_numpy()
    if storage := results.get("storage"):  # what pandapower's read_pm_storage_results reads
        storage |= {
            "ps": storage["p_mw"],
            "qs": storage["q_mvar"],
            "se": storage["soc_percent"] / 100,
        }
    summary = out.summary.iloc[row].drop(["status", "reason"]).to_dict()
    write_results(twin, results, summary["cost"], summary | {"model": model})
    twin["OPF_converged"] = out.summary["status"].iloc[row] == "solved"
    return twin
