"""The objectives of pandapower's `runpm*` functions, from their `pm_param/` columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_cdf._errors import Fault
from pp_cdf._network.forms import Forms, Objective, Quantity
from pp_cdf._pandapower.constraints import result_forms
from pp_cdf._pandapower.draft import Draft
from pp_cdf._pandapower.objectives import (
    departures,
    redispatch_prices,
    sum_of_squares,
    voltage_deviation,
)
from pp_cdf._pandapower.schema import TERMINALS
from pp_cdf._pandapower.validation import controllable

_TARGET, _SETPOINT_Q, _SETPOINT_V = (
    f"pm_param/{name}" for name in ("target_branch", "setpoint_q", "setpoint_v")
)


def with_reactive_term(
    main: Callable[[Draft], Objective], column: str
) -> Callable[[Draft], list[Objective]]:
    """`f1 * objective + f2 * sum(Q²)` over gens and sgens, for `net.obj_factors = [f1, f2]`."""

    def objectives(draft: Draft) -> list[Objective]:
        objective = main(draft)
        factors = [*draft.tables.net.get("obj_factors", [1.0]), 0.0, 0.0][:2]
        if not len(objective.forms):
            table = "bus" if column == _SETPOINT_V else "line or trafo"
            draft.tables.faults.append(
                Fault(table, [], column, "marks no element, so there is nothing to minimise")
            )
        if not all(factor >= 0 for factor in factors):
            draft.tables.faults.append(Fault("obj_factors", [], "", "must not be negative"))
        units = np.r_[draft.dispatch.chosen("gen")[1], draft.dispatch.chosen("sgen")[1]]
        reactive = sum_of_squares("reactive_power", Forms.of(Quantity.Q, units))
        return [replace(objective, weight=factors[0]), replace(reactive, weight=factors[1])]

    return objectives


def _target_flows(draft: Draft) -> list[Forms]:
    """P into the marked lines and transformers, at their first ends and at their second."""
    marked = {
        name: np.flatnonzero(draft.tables[name].flags(_TARGET, False)) for name in ("line", "trafo")
    }
    return [
        Forms.join(
            result_forms(draft, name, elements, f"p_{TERMINALS[name][end][0]}_mw")
            for name, elements in marked.items()
        )
        for end in (0, 1)
    ]


def _squared_losses(draft: Draft) -> Objective:
    first, second = _target_flows(draft)
    return sum_of_squares("ploss", first + second)


def _reactive_flows(draft: Draft) -> Objective:
    errors = []
    for name in ("line", "trafo"):
        sheet = draft.tables[name]
        target, side = sheet.numbers(_SETPOINT_Q), sheet.texts("pm_param/side")
        ends = [
            np.isin(side, names) & ~np.isnan(target) for names in (("from", "hv"), ("to", "lv"))
        ]
        sheet.fault(
            ~np.isnan(target) & ~ends[0] & ~ends[1], "pm_param/side", "must be from, to, hv or lv"
        )
        for (label, _, _), chosen in zip(TERMINALS[name], ends, strict=True):
            errors.append(
                result_forms(draft, name, np.flatnonzero(chosen), f"q_{label}_mvar")
                + -target[chosen]
            )
    return sum_of_squares("qflex", Forms.join(errors))


PLOSS = with_reactive_term(_squared_losses, _TARGET)
LOADING = with_reactive_term(
    lambda draft: sum_of_squares("loading", Forms.join(_target_flows(draft))), _TARGET
)
QFLEX = with_reactive_term(_reactive_flows, _SETPOINT_Q)
VSTAB = with_reactive_term(
    lambda draft: voltage_deviation(draft, draft.tables["bus"].numbers(_SETPOINT_V)), _SETPOINT_V
)


def redispatch(draft: Draft, priced: bool, from_results: bool) -> list[Objective]:
    """Gens and sgens with both redispatch prices move; the other controllable ones stay."""
    prices, moves, units = redispatch_prices(draft), [], []
    for name in ("gen", "sgen"):
        sheet = draft.tables[name]
        unit = draft.dispatch.of[name]
        present = sheet.numbers("p_mw") * sheet.numbers("scaling", 1.0)
        if from_results:
            present = draft.tables.result(name, "p_mw")
        free = (unit >= 0) & controllable(sheet)
        sheet.fault(
            free & np.isnan(present),
            "p_mw",
            f"has no value in res_{name} to redispatch from; run a power flow first",
        )
        moving = free & ~np.isnan(prices[0, unit])
        draft.add_set_point(
            sheet,
            "p_mw",
            Quantity.P,
            np.where(free & ~moving & ~sheet.flags("slack", False), unit, -1),
            present,
        )
        moves.append(Forms.of(Quantity.P, unit[moving]) + -present[moving])
        units.append(unit[moving])
    chosen = prices[:, np.concatenate(units)]
    if not chosen.size:
        draft.tables.faults.append(
            Fault(
                "poly_cost",
                [],
                "redispatch_up_eur_per_mw",
                "no controllable gen or sgen has an up and a down price",
            )
        )
    return [departures(Forms.join(moves), chosen if priced else np.full_like(chosen, np.nan))]
