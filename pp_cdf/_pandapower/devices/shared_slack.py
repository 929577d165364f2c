"""The distributed slack: each ext_grid and gen gives `P = set point + weight * imbalance`.

An ext_grid's set point is zero, and a controllable gen's is a decision. The equations are linear,
and so exact in every relaxation.
"""

import numpy as np

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.responses import Aims, Responses, Shares
from pp_cdf._core.network.security import Reactions
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.devices.device import Device, in_proportion
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.limits import HELD
from pp_cdf._pandapower.read.slacks import slack_nodes
from pp_cdf._pandapower.read.validation import controllable, in_service, scaled, supplied_in_results
from pp_cdf._pandapower.tables import Tables

_SHARING = ("ext_grid", "gen")


def slack_weights(sheet: Sheet) -> Array:
    """By default an ext_grid weighs 1, and a gen nothing."""
    return sheet.numbers("slack_weight", float(sheet.name == "ext_grid"))


def given_set_points(sheet: Sheet) -> Array:
    """The set point of each ext_grid or gen in MW; NaN where it is a decision."""
    if sheet.name == "ext_grid":
        return np.zeros(len(sheet))
    is_free = controllable(sheet) & (HELD not in sheet)
    return np.where(is_free, np.nan, scaled(sheet, "p_mw"))


def imbalance_of_results(tables: Tables) -> float:
    """The imbalance per unit of weight. It is zero if every unit with a weight is a decision."""
    for name in _SHARING:
        weight, given = slack_weights(tables[name]), given_set_points(tables[name])
        shows_it = supplied_in_results(tables, name) & (weight != 0) & ~np.isnan(given)
        if shows_it.any():
            first = np.argmax(shows_it)
            return float((tables.result(name, "p_mw")[first] - given[first]) / weight[first])
    return 0.0


class SharedSlack(Device):
    """The ext_grids and gens, with `distributed_slack=True`."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        return bool(options.power_flow.distributed_slack)

    def state(self, builder: NetworkBuilder) -> None:
        tables, count = builder.tables, len(builder.dispatch.units)
        weight, given = np.zeros(count), np.full(count, np.nan)
        for name in _SHARING:
            element, unit = builder.dispatch.chosen(name)
            weight[unit] = slack_weights(tables[name])[element]
            given[unit] = given_set_points(tables[name])[element]
            is_bad = ~(np.isfinite(weight[unit]) & (weight[unit] >= 0))
            tables[name].fault(element[is_bad], "slack_weight", "must be finite, and not negative")
        _check(builder, weight)
        _free_the_gens(builder)

        held = np.flatnonzero(~np.isnan(given))
        share = Expressions.of(Quantity.P, held) + -given[held]
        builder.equations.append(
            in_proportion(share, weight[held]) if weight[held].any() else share
        )
        builder.reactions.append(_sharing_after_outage(builder, weight))


def _sharing_after_outage(builder: NetworkBuilder, weight: Array) -> Reactions:
    """All units with a weight move together to keep the angle of the first slack."""
    reference, sharing = slack_nodes(builder.tables, builder.grid).min(), np.flatnonzero(weight)
    shares = Shares.of(unit=sharing, response=0, weight=weight[sharing] / weight.sum())
    responses = Responses.aiming(Aims.of(angle_bus=[reference]), shares)
    sources = np.concatenate([builder.dispatch.chosen(name)[1] for name in _SHARING])
    anchors = sources[builder.dispatch.units.bus[sources] == reference]
    return Reactions(responses, anchors, slack_weights=weight)


def _check(builder: NetworkBuilder, weight: Array) -> None:
    tables, grid = builder.tables, builder.grid
    xward = tables["xward"]
    takes_part = in_service(xward) & (xward.numbers("slack_weight", 0.0) != 0)
    xward.fault(takes_part, "slack_weight", "an xward's share of the slack is not supported")
    if not weight.sum() > 0:
        problem = "distributed_slack needs an ext_grid or a gen with a positive weight"
        tables.faults.append(Fault("ext_grid", [], "slack_weight", problem))
    island = components(len(grid), grid.branches.fr, grid.branches.to)
    if len(set(island[slack_nodes(tables, grid)])) > 1:
        problem = "distributed_slack needs one supplied island, as in runpp"
        tables.faults.append(Fault("ext_grid", [], "", problem))
    tables.raise_faults()


def _free_the_gens(builder: NetworkBuilder) -> None:
    """A gen that is not controllable takes its share too, within its limits."""
    gen, unit = builder.tables["gen"], builder.dispatch.of["gen"]
    is_fixed = ~controllable(gen)
    builder.drop_limits("gen", ("p_mw",), is_fixed)
    rows = np.where(is_fixed & (slack_weights(gen) != 0), unit, -1)
    builder.add_range(gen, "p_mw", Quantity.P, rows, "power")
