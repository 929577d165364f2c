"""The largest new plants or loads at some buses, over all time steps."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._core.network.expressions import Expressions, Objective, Quantity
from pp_cdf._core.network.graph import distances
from pp_cdf._core.network.point import Point
from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.objectives import total
from pp_cdf._pandapower.read.problem import Problem, build_problem
from pp_cdf._pandapower.schema import BRANCH_TABLES, SCHEMAS, UNIT_SIGNS
from pp_cdf._pandapower.tables import Tables
from pp_cdf._search.checks import is_feasible
from pp_cdf._search.unconstrained import unconstrained_flow
from pp_cdf._studies.connection.extremes import Extreme, extreme
from pp_cdf._studies.connection.walking import has_stepping_controllers, share_reached
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.over_time.profiles import Profiles
from pp_cdf._studies.over_time.steps import StepProblems, at_step

#: What is reported is this much less than the optimum, which meets its limit only to a tolerance.
SAFETY = 1e-6


def with_plants(net: Net, kind: str, count: int, power_factor: float) -> Net:
    """A shallow copy with some idle units as the last rows of a table."""
    twin, present = copy.copy(net), net[kind]
    row = {"bus": net["bus"].index[0], "p_mw": 0.0, "q_mvar": 0.0, "scaling": 1.0, "min_p_mw": 0.0}
    row |= {"in_service": False, "controllable": True}
    is_unity = abs(power_factor) == 1
    row |= (
        {"min_q_mvar": 0.0, "max_q_mvar": 0.0} if is_unity else {"fixed_power_factor": power_factor}
    )
    added = pd.DataFrame(row, max([-1, *present.index]) + 1 + np.arange(count))
    twin[kind] = pd.concat([present.dropna(axis=1, how="all"), added]) if len(present) else added
    return twin


def _most(kind: str, count: int, builder: NetworkBuilder) -> list[Objective]:
    units = builder.dispatch.of[kind][-count:]
    return [total("connected", Expressions.of(Quantity.P, units[units >= 0], -UNIT_SIGNS[kind]))]


@dataclass(eq=False)
class Hosting:
    """All that is common to the buses. It can be sent to a worker."""

    net: Net  # `with_plants`
    profiles: Profiles
    request: Request
    kind: str
    count: int

    def __post_init__(self) -> None:
        options = replace(self.request.options, objective=partial(_most, self.kind, self.count))
        run = replace(self.request.run, executor=None, progress=False)
        cases = self.request.cases and replace(self.request.cases, firm={self.kind: self.count})
        self.request = replace(self.request, options=options, run=run, cases=cases)

    def __reduce__(self) -> tuple[object, ...]:
        return Hosting, (self.net, self.profiles, self.request, self.kind, self.count)

    @cached_property
    def source(self) -> StepProblems:
        """The converted net."""
        return StepProblems(self.net, self.profiles[:1], self.request.options)

    @cached_property
    def _unproven(self) -> Request:
        return replace(self.request, run=replace(self.request.run, target_gap=None))

    @cached_property
    def steps(self) -> list[tuple[Problem, Point]]:
        """Each step before anything is connected, which must be within the limits."""
        found = []
        for label, problem in zip(
            self.profiles.steps, self.source.each(self.profiles), strict=True
        ):
            if isinstance(problem, InvalidNet):
                raise at_step(problem, label)
            try:
                found.append((problem, extreme(problem, self._unproven, None).answer.point))
            except (OPFInfeasible, SolverFailed) as error:
                when = f" at step {label}" if self.profiles.parts else ""
                message = f"The net breaks a limit{when} before anything is connected. {error}"
                raise type(error)(message, error.violations) from None
        return found

    def rows(self, buses: Array) -> list[dict[str, Any]]:
        """The result for some buses that are connected together, by position."""
        order = self._order_of_steps(buses)
        power, worst, optimum = self._least_over_steps(buses, order)
        bound = self._upper_bound(buses, worst, optimum)
        limits = list(self._limits(worst, buses, optimum))
        if has_stepping_controllers(self.steps[0][0]):
            for step in order:
                reached, limit = self._walked(step, buses, power)
                if limit:
                    power, worst = reached * power, step
                    limits = [{key: limit[key] for key in named} for named in limits]
        when = {"step": self.profiles.steps[worst]} if self.profiles.parts else {}
        return [
            {"p_mw": p * (1 - SAFETY), "upper_bound_mw": upper} | limit | when
            for p, upper, limit in zip(power, _shared_out(bound, power), limits, strict=True)
        ]

    def _order_of_steps(self, buses: Array) -> list[int]:
        """Among several buses, the step with the least room comes first and shares it out."""
        order, unlimited = list(range(len(self.steps))), np.full(len(buses), np.nan)
        if len(buses) > 1 and len(order) > 1:
            order.sort(
                key=lambda step: -self._solved(step, buses, unlimited, self._unproven).answer.merit
            )
        return order

    def _least_over_steps(self, buses: Array, order: list[int]) -> tuple[Array, int, Extreme]:
        """The powers that fit every step, the step that limits them, and its optimum."""
        request = self._unproven if len(order) > 1 else self.request
        worst = order[0]
        optimum = self._solved(worst, buses, np.full(len(buses), np.nan), request)
        least = self._power(worst, buses, optimum.answer.point)
        for step in order[1:]:
            if self._fits(step, buses, least):
                continue
            of_step = self._solved(step, buses, least, request)
            power = self._power(step, buses, of_step.answer.point)
            if np.nansum(power) < np.nansum(least) * (1 - 10 * SAFETY):
                worst, optimum = step, of_step
            least = np.fmin(least, power)
        return least, worst, optimum

    def _upper_bound(self, buses: Array, worst: int, optimum: Extreme) -> float:
        """No larger sum fits the worst step."""
        if self.request.run.target_gap is None:
            return np.inf
        if len(self.steps) > 1:
            optimum = self._solved(worst, buses, np.full(len(buses), np.nan), self.request)
        return -optimum.answer.lower_bound

    def _problem(self, step: int, buses: Array, most: Array) -> Problem:
        problem = self.steps[step][0]
        sheet, labels = problem.tables[self.kind], problem.tables["bus"].index[buses]
        of_new_units = {"bus": labels, "in_service": np.ones(len(buses)), "max_p_mw": most}
        columns = {
            name: np.r_[sheet.numbers(name)[: -self.count], values]
            for name, values in of_new_units.items()
        }
        return build_problem(
            problem.tables.changed({self.kind: columns}), problem.grid, problem.options
        )

    def _solved(self, step: int, buses: Array, most: Array, request: Request) -> Extreme:
        problem, (before, point) = self._problem(step, buses, most), self.steps[step]
        kept = np.setdiff1d(
            np.arange(len(problem.network.units)), problem.dispatch.of[self.kind][-self.count :]
        )
        values = dict(point.values)
        for quantity in (Quantity.P, Quantity.Q):
            values[quantity] = np.zeros(len(problem.network.units))
            values[quantity][kept] = point.values[quantity]
        # At a slack there may be no end to it, which only the relaxation can tell.
        at_slack = before.network.buses.is_slack[before.grid.node_of_bus[buses]].any()
        return extreme(problem, request, None if at_slack else replace(point, values=values))

    def _walked(self, step: int, buses: Array, most: Array) -> tuple[float, dict[str, Any]]:
        problem = self._problem(step, buses, most)
        answer = self._solved(step, buses, most, self._unproven).answer
        units = problem.dispatch.of[self.kind][-self.count :]
        return share_reached(problem, answer, units[units >= 0], self.request.cases)

    def _fits(self, step: int, buses: Array, most: Array) -> bool:
        """Whether a power flow shows that some powers fit. False if there is more to choose."""
        network = self._problem(step, buses, most * (1 - SAFETY)).network
        flow = None if self.request.cases else unconstrained_flow(network)
        return flow is not None and is_feasible(network, flow)

    def _power(self, step: int, buses: Array, point: Point) -> Array:
        """The new units follow those of their table. A bus without supply has none."""
        before = self.steps[step][0]
        earlier = [
            before.dispatch.of[name]
            for name in list(UNIT_SIGNS)[: list(UNIT_SIGNS).index(self.kind) + 1]
        ]
        is_live = before.grid.node_of_bus[buses] >= 0
        unit = np.count_nonzero(np.concatenate(earlier) >= 0) + np.cumsum(is_live) - 1
        power = UNIT_SIGNS[self.kind] * point.values[Quantity.P][unit]
        return np.where(is_live, power.clip(min=0), np.nan)

    def _limits(self, step: int, buses: Array, found: Extreme) -> Iterator[dict[str, Any]]:
        """A limit of the grid goes before a unit's: the dearest, or for several the nearest."""
        problem, binding = self.steps[step][0], found.binding
        new = problem.tables[self.kind].index[-self.count :]
        rows = [
            row
            for row in binding.to_dict("records")
            if row["table"] != self.kind or row["element"] not in new
        ]
        rows = [row for row in rows if row["table"] in ("bus", *BRANCH_TABLES)] or rows
        rows.sort(key=lambda row: -row["shadow_price"] * abs(row["limit"]))
        nearest = np.zeros(len(buses), int)
        if len(buses) > 1 < len(rows):
            nearest = np.argmin([_distances(problem, row)[buses] for row in rows], axis=0)
        keys = ("table", "element", "column", *(["outage"] if self.request.cases else []))
        return ({key: rows[k][key] if rows else None for key in keys} for k in nearest)


def _shared_out(bound: float, power: Array) -> Array:
    """Each bus's power, plus its share of what a bound on the sum leaves."""
    total = np.nansum(power)
    spare = max(bound - total, 0)
    share = power / total if total > 0 and np.isfinite(spare) else 1 / len(power)
    return power + spare * share


def _distances(problem: Problem, limit: dict[Any, Any]) -> Array:
    """The impedance from each bus to a limit's element."""
    tables: Tables = problem.tables
    name, branches, node = limit["table"], problem.network.branches, problem.grid.node_of_bus
    if name not in SCHEMAS:
        return np.full(len(node), np.inf)
    element = tables[name].find(np.array([limit["element"]], float))
    at = node[
        np.concatenate(
            [tables.bus_of(name, end)[element] for end in SCHEMAS[name].buses] or [element]
        )
    ]
    return distances(len(problem.grid), branches.fr, branches.to, np.abs(branches.z), at[at >= 0])[
        node
    ]
