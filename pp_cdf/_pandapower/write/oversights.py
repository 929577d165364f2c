"""Warnings of inputs that are valid, but more likely an oversight than meant."""

from collections.abc import Mapping

import numpy as np

from pp_cdf._core.network.limits import NO_LIMIT
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.costs import segments
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.read.validation import controllable, in_service
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.columns import Columns

#: How far from nominal a voltage without a limit may lie before that is pointed out.
_FAR_FROM_NOMINAL = 0.1
#: In MW, in pu, or relative: a smaller difference may be the solver's, and gives no warning.
_NOISE = 1e-6


def oversights(
    problem: Problem, results: Mapping[str, Columns], follows_energy: bool = False
) -> list[str]:
    """The warnings that a net and its results give reason for."""
    tables = problem.tables
    notes = [note for name in ("sgen", "load", "storage") for note in _idle_costs(tables, name)]
    notes += _unlimited_voltages(tables, problem.grid.node_of_bus, results["bus"]["vm_pu"])
    if "storage" in results and not follows_energy:
        notes += _exhausted_storages(tables["storage"], results["storage"]["p_mw"])
    if "dcline" in results:
        notes += _reversed_fees(tables, results["dcline"]["p_from_mw"])
    if "sgen" in results:
        notes += _unlimited_sgens(tables["sgen"], results["sgen"])
    if "impedance" in results:
        notes += _unlimited_impedances(tables["impedance"], results["impedance"])
    return notes


def _note(sheet: Sheet, where: Array, text: str) -> list[str]:
    return [f"{sheet.named(where)} {text}"] if where.any() else []


def _idle_costs(tables: Tables, name: str) -> list[str]:
    sheet = tables[name]
    priced, fixed = np.zeros(len(sheet), bool), in_service(sheet) & ~controllable(sheet)
    for costs in (tables["poly_cost"], tables["pwl_cost"]):
        if len(costs):
            priced[costs.positions("element", sheet)[costs.texts("et") == name]] = True
    return _note(sheet, priced & fixed, "is not controllable, so its cost is not counted")


def _unlimited_sgens(sgen: Sheet, result: Columns) -> list[str]:
    limited = np.fmin(sgen.numbers("max_p_mw"), sgen.numbers("max_s_mva")) < NO_LIMIT
    limited |= sgen.flags("reactive_capability_curve", False)
    above = result["p_mw"] > np.abs(sgen.numbers("p_mw")) * (1 + _NOISE) + _NOISE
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


def _unlimited_voltages(tables: Tables, node: Array, vm: Array) -> list[str]:
    bus, notes = tables["bus"], []
    for column, side, none in (("min_vm_pu", -1, 0.0), ("max_vm_pu", 1, 2.0)):
        far = side * (vm - 1) > _FAR_FROM_NOMINAL + _NOISE
        if far.any():
            is_held = side * bus.numbers(column) < side * none  # pandapower's values for no limit
            for name in ("ext_grid", "gen"):
                sheet = tables[name]
                holds = ~controllable(sheet) | np.isfinite(sheet.numbers(column))
                is_held[tables.bus_of(name)[in_service(sheet) & holds]] = True
            far &= ~np.isin(node, node[is_held])
        if far.any():
            worst = side * (side * vm[far]).max()
            notes += _note(bus, far, f"has no {column}, and its voltage reaches {worst:.3f} pu")
    return notes


def _exhausted_storages(storage: Sheet, p_mw: Array) -> list[str]:
    capacity, percent = storage.numbers("max_e_mwh"), storage.numbers("soc_percent")
    moving = controllable(storage) & (np.abs(p_mw) > _NOISE)
    if not moving.any():
        return []
    with np.errstate(invalid="ignore"):
        empty = (percent <= 0) | (percent / 100 * capacity <= storage.numbers("min_e_mwh", 0.0))
    advice = "by its soc_percent. Only run_multiperiod follows the stored energy."
    notes = _note(storage, moving & (p_mw < 0) & empty, f"discharges but is empty {advice}")
    notes += _note(storage, moving & (p_mw > 0) & (percent >= 100), f"charges but is full {advice}")
    return notes


def _reversed_fees(tables: Tables, p_from_mw: Array) -> list[str]:
    dcline, poly, pwl = tables["dcline"], tables["poly_cost"], tables["pwl_cost"]
    has_fee = np.zeros(len(dcline), bool)
    priced = (poly.texts("et") == "dcline") & (poly.numbers("cp1_eur_per_mw") > 0)
    has_fee[poly.positions("element", dcline)[priced]] = True
    for row in np.flatnonzero((pwl.texts("et") == "dcline") & (pwl.texts("power_type") == "p")):
        element, (slope, intercept) = pwl.positions("element", dcline)[row], segments(pwl, row)
        has_fee[element] |= (slope * p_from_mw[element] + intercept).max() < intercept.max()
    return _note(
        dcline,
        has_fee & (p_from_mw < -_NOISE),
        "runs backwards, where its fee on p_from_mw is an income. Set min_p_mw=0 to keep it "
        "forwards, or give it a piecewise cost that rises both ways.",
    )
