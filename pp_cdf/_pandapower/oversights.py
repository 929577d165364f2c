"""Warnings of inputs that are valid, but more likely an oversight than meant."""

from collections.abc import Mapping

import numpy as np

from pp_cdf._pandapower.results import Columns
from pp_cdf._pandapower.schema import NO_LIMIT
from pp_cdf._pandapower.tables import Sheet, Tables
from pp_cdf._pandapower.validation import controllable, in_service
from pp_cdf._types import Array


def oversights(tables: Tables, results: Mapping[str, Columns]) -> list[str]:
    """Those that a net and its results show."""
    notes = [note for name in ("sgen", "load", "storage") for note in _idle_costs(tables, name)]
    if "sgen" in results:
        notes += _unlimited_sgens(tables["sgen"], results["sgen"])
    if "impedance" in results:
        notes += _unlimited_impedances(tables["impedance"], results["impedance"])
    return notes


def _note(sheet: Sheet, where: Array, text: str) -> list[str]:
    return [f"{sheet.named(where)} {text}"] if where.any() else []


def _idle_costs(tables: Tables, name: str) -> list[str]:
    sheet = tables[name]
    priced = np.zeros(len(sheet), bool)
    for costs in (tables["poly_cost"], tables["pwl_cost"]):
        priced[costs.positions("element", sheet)[costs.texts("et") == name]] = True
    idle = priced & in_service(sheet) & ~controllable(sheet)
    return _note(sheet, idle, "is not controllable, so its cost is not counted")


def _unlimited_sgens(sgen: Sheet, result: Columns) -> list[str]:
    limited = np.fmin(sgen.numbers("max_p_mw"), sgen.numbers("max_s_mva")) < NO_LIMIT
    limited |= sgen.flags("reactive_capability_curve", False)
    above = result["p_mw"] > np.abs(sgen.numbers("p_mw")) * (1 + 1e-6) + 1e-6
    unlimited = controllable(sgen) & ~limited & above
    return _note(sgen, unlimited, "has no max_p_mw, and is dispatched above its p_mw")


def _unlimited_impedances(impedance: Sheet, result: Columns) -> list[str]:
    above = np.hypot(result["p_from_mw"], result["q_from_mvar"]) > impedance.numbers("sn_mva")
    return _note(
        impedance,
        above & np.isnan(impedance.numbers("max_loading_percent")),
        "carries more than its sn_mva, which is only its per-unit base. Set "
        "impedance.max_loading_percent to limit it, or to 0 for no limit.",
    )
