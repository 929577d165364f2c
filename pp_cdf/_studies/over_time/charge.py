"""The stored energy that results from a dispatch, and warnings about it."""

from collections.abc import Mapping

import numpy as np

from pp_cdf._core.tolerances import CONIC_ACCURACY
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.write.columns import Columns
from pp_cdf._studies.over_time.coupling import Before
from pp_cdf._studies.over_time.energy import energy_gain

#: A storage has reached its final state of charge within this many per cent.
_FINAL_STATE_ERROR = 0.01


def state_after(
    before: Before, problem: Problem, results: Mapping[str, Columns], hours: float
) -> Before:
    """The state that a step's results leave for the next."""
    power = {
        name: results[name]["p_mw"] if name in results else np.zeros(0) for name in before.power
    }
    energy = before.energy + energy_gain(problem.tables["storage"], power["storage"], hours)
    return Before(
        energy,
        {name: np.where(problem.dispatch.of[name] >= 0, p, np.nan) for name, p in power.items()},
    )


def overdrawn_notes(problem: Problem, energy: Array) -> list[str]:
    """Warn if a storage that is not dispatched leaves its energy limits."""
    storage = problem.tables["storage"]
    lowest, capacity = storage.numbers("min_e_mwh", 0.0), storage.numbers("max_e_mwh")
    outside = (problem.dispatch.of["storage"] < 0) & (
        np.abs(energy - np.clip(energy, lowest, capacity)) > CONIC_ACCURACY * capacity
    )
    if not outside.any():
        return []
    return [
        f"storage {storage.index[outside][0]} is not controllable, and its p_mw takes it beyond "
        "its energy limits"
    ]


def final_state_notes(problem: Problem, energy: Array) -> list[str]:
    """Warn if the last step leaves a storage at another state than the one asked for."""
    storage = problem.tables["storage"]
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = 100 * energy / storage.numbers("max_e_mwh")
    missed = np.flatnonzero(
        np.abs(percent - storage.numbers("final_soc_percent")) > _FINAL_STATE_ERROR
    )
    return [
        f"storage {storage.index[element]} ends at {percent[element]:.4g} % and not at its "
        "final_soc_percent, which only holds for a controllable storage in service"
        for element in missed[:1]
    ]


def with_charge(results: dict[str, Columns], problem: Problem, energy: Array) -> dict[str, Columns]:
    """The results with the storages' energy and state of charge added."""
    if "storage" in results:
        storage = problem.tables["storage"]
        capacity = storage.numbers("max_e_mwh")
        within = np.clip(energy, storage.numbers("min_e_mwh", 0.0), capacity)
        is_solver_error = np.abs(within - energy) <= CONIC_ACCURACY * capacity
        energy = np.where(is_solver_error, within, energy)
        with np.errstate(divide="ignore", invalid="ignore"):
            results["storage"] |= {"e_mwh": energy, "soc_percent": 100 * (energy / capacity)}
    return results
