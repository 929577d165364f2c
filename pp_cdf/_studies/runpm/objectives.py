"""The objectives of pandapower's `runpm*` functions, from their `pm_param/` columns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.expressions import Expressions, Objective, Quantity
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.constraints import result_expressions
from pp_cdf._pandapower.read.objectives import (
    departures,
    redispatch_prices,
    sum_of_squares,
    voltage_deviation,
)
from pp_cdf._pandapower.read.validation import controllable
from pp_cdf._pandapower.schema import TERMINALS

_TARGET, _SETPOINT_Q, _SETPOINT_V = (
    f"pm_param/{name}" for name in ("target_branch", "setpoint_q", "setpoint_v")
)


def with_reactive_term(
    main: Callable[[NetworkBuilder], Objective], column: str
) -> Callable[[NetworkBuilder], list[Objective]]:
    """`f1 * objective + f2 * sum(Q²)` over gens and sgens, for `net.obj_factors = [f1, f2]`."""

    def objectives(builder: NetworkBuilder) -> list[Objective]:
        objective = main(builder)
        factors = [*builder.tables.net.get("obj_factors", [1.0]), 0.0, 0.0][:2]
        if not len(objective.expressions):
            table = "bus" if column == _SETPOINT_V else "line or trafo"
            builder.tables.faults.append(
                Fault(table, [], column, "marks no element, so there is nothing to minimise")
            )
        if not all(factor >= 0 for factor in factors):
            builder.tables.faults.append(Fault("obj_factors", [], "", "must not be negative"))
        units = np.r_[builder.dispatch.chosen("gen")[1], builder.dispatch.chosen("sgen")[1]]
        reactive = sum_of_squares("reactive_power", Expressions.of(Quantity.Q, units))
        return [replace(objective, weight=factors[0]), replace(reactive, weight=factors[1])]

    return objectives


def _target_flows(builder: NetworkBuilder) -> list[Expressions]:
    """P into the marked lines and transformers, at their first ends and at their second."""
    marked = {
        name: np.flatnonzero(builder.tables[name].flags(_TARGET, False))
        for name in ("line", "trafo")
    }
    return [
        Expressions.join(
            result_expressions(builder, name, elements, f"p_{TERMINALS[name][end][0]}_mw")
            for name, elements in marked.items()
        )
        for end in (0, 1)
    ]


def _squared_losses(builder: NetworkBuilder) -> Objective:
    first, second = _target_flows(builder)
    return sum_of_squares("ploss", first + second)


def _reactive_flows(builder: NetworkBuilder) -> Objective:
    errors = []
    for name in ("line", "trafo"):
        sheet = builder.tables[name]
        target, side = sheet.numbers(_SETPOINT_Q), sheet.texts("pm_param/side")
        ends = [
            np.isin(side, names) & ~np.isnan(target) for names in (("from", "hv"), ("to", "lv"))
        ]
        sheet.fault(
            ~np.isnan(target) & ~ends[0] & ~ends[1], "pm_param/side", "must be from, to, hv or lv"
        )
        for (label, _, _), chosen in zip(TERMINALS[name], ends, strict=True):
            errors.append(
                result_expressions(builder, name, np.flatnonzero(chosen), f"q_{label}_mvar")
                + -target[chosen]
            )
    return sum_of_squares("qflex", Expressions.join(errors))


PLOSS = with_reactive_term(_squared_losses, _TARGET)
LOADING = with_reactive_term(
    lambda builder: sum_of_squares("loading", Expressions.join(_target_flows(builder))), _TARGET
)
QFLEX = with_reactive_term(_reactive_flows, _SETPOINT_Q)
VSTAB = with_reactive_term(
    lambda builder: voltage_deviation(builder, builder.tables["bus"].numbers(_SETPOINT_V)),
    _SETPOINT_V,
)


def redispatch(builder: NetworkBuilder, priced: bool, from_results: bool) -> list[Objective]:
    """Gens and sgens with both redispatch prices move; the other controllable ones stay."""
    prices, moves, units = redispatch_prices(builder), [], []
    for name in ("gen", "sgen"):
        sheet = builder.tables[name]
        unit = builder.dispatch.of[name]
        present = sheet.numbers("p_mw") * sheet.numbers("scaling", 1.0)
        if from_results:
            present = builder.tables.result(name, "p_mw")
        free = (unit >= 0) & controllable(sheet)
        sheet.fault(
            free & np.isnan(present),
            "p_mw",
            f"has no value in res_{name} to redispatch from; run a power flow first",
        )
        moving = free & ~np.isnan(prices[0, unit])
        builder.add_set_point(
            sheet,
            "p_mw",
            Quantity.P,
            np.where(free & ~moving & ~sheet.flags("slack", False), unit, -1),
            present,
        )
        moves.append(Expressions.of(Quantity.P, unit[moving]) + -present[moving])
        units.append(unit[moving])
    chosen = prices[:, np.concatenate(units)]
    if not chosen.size:
        builder.tables.faults.append(
            Fault(
                "poly_cost",
                [],
                "redispatch_up_eur_per_mw",
                "no controllable gen or sgen has an up and a down price",
            )
        )
    return [departures(Expressions.join(moves), chosen if priced else np.full_like(chosen, np.nan))]
