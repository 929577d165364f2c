"""Solving the PowerModels data that a `pp_to_pm_callback` has edited."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point, wrapped
from pp_cdf._core.network.table import interleave
from pp_cdf._core.types import Array
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.convert.to_data import angle_offsets, export, gen_units
from pp_cdf._pandapower.private import internal_case
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.files import checked
from pp_cdf._powermodels.read.case import Case, build_case
from pp_cdf._powermodels.read.components import Components


def edited_case(problem: Problem, callback: Callable[..., Any]) -> Case:
    """Hand the data to the callback, in MW as pandapower does, and read it back."""
    if problem.options.objective != "cost" or len(problem.network.controls):
        raise ValueError(
            "pp_to_pm_callback can only be combined with the cost objective and fixed taps"
        )
    data: Data = export(problem, base=1.0) | {"user_defined_params": {}}
    before = {name: list(data[name]) for name in ("bus", "gen", "branch", "dcline")}
    turned = [row["reversed"] for row in data["dcline"].values()]
    grid, is_slack = problem.grid, problem.network.buses.is_slack
    callback(
        problem.tables.net, internal_case(grid.base_kv, grid.shunt, is_slack, grid.branches), data
    )
    if data.get("user_defined_params"):
        warn(["user_defined_params are for custom Julia models, and are not read"])
    parts = Components(checked(data))
    if (
        any(not set(data[name]) <= set(ids) for name, ids in before.items())
        or list(data["bus"]) != before["bus"]
        or not parts.active["bus"].all()
    ):
        raise InvalidNet(
            "pp_to_pm_callback may not add buses, gens, branches or DC lines, or remove buses: "
            "the net has no rows for their results"
        )
    case = build_case(parts, currents=True)
    unit = _unit_rows(case, problem, turned)
    network = _with_origins(case.network, problem, unit, case.ids["branch"] - 1)
    return replace(case, network=network, ids=case.ids | {"unit": unit})


def _unit_rows(case: Case, problem: Problem, turned: list[bool]) -> Array:
    """For each unit of the case, the problem's unit."""
    fr, to = (problem.dispatch.chosen(name)[1] for name in ("dcline", "dcline_to"))
    ends = np.c_[np.where(turned, to, fr), np.where(turned, fr, to)].astype(int)
    return np.r_[gen_units(problem)[case.ids["gen"] - 1], ends[case.ids["dcline"] - 1].ravel()]


def _with_origins(network: Network, problem: Problem, unit: Array, branch: Array) -> Network:
    """Give each limit the user's cell that it came from, with the value that it now has."""
    limits, original = network.limits, problem.network.limits
    rows = {
        Quantity.VM: np.arange(len(network.buses)),
        Quantity.P: unit,
        Quantity.Q: unit,
        Quantity.ANGLE: branch,
    }
    rows |= dict.fromkeys(
        (Quantity.APPARENT, Quantity.CURRENT), interleave(2 * branch, 2 * branch + 1)
    )
    owner = np.full(len(limits), -1)
    for quantity, row in rows.items():
        tightest = original.hard_range(
            quantity, max(row.max(initial=0), original.row.max(initial=0)) + 1
        )
        for side, bound in ((LOWER, tightest.lower), (UPPER, tightest.upper)):
            is_alike = (limits.quantity == quantity) & (limits.side == side)
            owner[is_alike] = bound.owner[row[limits.row[is_alike]]]
    known, source = limits[owner >= 0], original[owner[owner >= 0]]
    moved = np.where(known.quantity == Quantity.ANGLE, 0, known.bound - source.bound)
    named = replace(
        source, row=known.row, bound=known.bound, stated=source.stated + moved * source.scale
    )
    return replace(network, limits=Limits.join([named, limits[owner < 0]]))


def in_problem_rows(case: Case, problem: Problem, point: Point) -> Point:
    """The case's point in the rows of the net's own problem. What was switched off is zero."""
    network, branch = problem.network, case.ids["branch"] - 1
    values = dict(point.values)
    for quantities, rows, size in (
        ((Quantity.P, Quantity.Q), case.ids["unit"], len(network.units)),
        (
            (Quantity.FLOW_P, Quantity.FLOW_Q),
            interleave(2 * branch, 2 * branch + 1),
            2 * len(network.branches),
        ),
    ):
        for quantity in quantities:
            values[quantity] = np.zeros(size)
            values[quantity][rows] = point.values[quantity]
    return replace(point, va=wrapped(point.va + angle_offsets(problem)), values=values)
