"""Hosting capacity where taps or shunts move in whole steps, from the net's own positions.

An optimisation may choose any position at which a controller is at rest, but the controller stops
at the first. So the new power is raised by power flows, up to what the optimisation has found.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_cdf._core.flows.solver import Flows, OutageFlows
from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.security import Outage, Security
from pp_cdf._core.tolerances import LIMIT_EXCESS_AFTER_OUTAGE
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.outages import Cases, read_security
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.write.report import violation_table
from pp_cdf._search.outages.screening import excess_after
from pp_cdf._search.run import Answer

#: The power rises in this many equal steps, and the first that breaks a limit is halved so often.
_STEPS, _HALVINGS = 40, 20


def has_stepping_controllers(problem: Problem) -> bool:
    """Whether any controller moves in whole steps."""
    controls = problem.network.controls
    return bool((controls.is_regulated & controls.is_whole).any())


def share_reached(
    problem: Problem, answer: Answer, new_units: Array, cases: Cases | None
) -> tuple[float, dict[str, Any]]:
    """How much of an answer's new power is reached, and the limit that stops it short of all."""
    walk = _Walk.of(problem, answer, new_units, cases)
    shares = np.linspace(0, 1, _STEPS + 1)
    first = next((k for k, share in enumerate(shares) if walk.broken_limit(share)), None)
    if first is None:
        return 1.0, {}
    low, high = shares[max(first - 1, 0)], shares[first]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if walk.broken_limit(middle) else (middle, high)
    return float(low), walk.broken_limit(high)


@dataclass(frozen=True, eq=False)
class _Walk:
    problem: Problem
    point: Point
    new_units: Array
    intact: Security  # its one outage takes nothing away
    outages: Security
    labels: list[str]

    @classmethod
    def of(cls, problem: Problem, answer: Answer, new_units: Array, cases: Cases | None) -> "_Walk":
        security, failures = read_security(problem, cases or Cases([], {}, {}))
        controls = problem.network.controls
        position = np.where(
            controls.is_regulated & controls.is_whole, controls.position, answer.position
        )
        intact = replace(security, after=security.base, outages=[Outage.together([])])
        intact, security = (part.within(position, position) for part in (intact, security))
        return cls(problem, answer.point, new_units, intact, security, [f.label for f in failures])

    def broken_limit(self, share: float) -> dict[str, Any]:
        """The worst one with a share of the new power; empty if there is none."""
        values = dict(self.point.values)
        for power in (Quantity.P, Quantity.Q):
            values[power] = values[power].copy()
            values[power][self.new_units] *= share
        start = replace(self.point, values=values)
        solver = OutageFlows(self.intact, start)
        flows = solver.after(np.zeros(1, int), {})
        if found := self._worst(self.intact, flows, [None]):
            return found
        steps = flows.state[solver.equations.step_entries]
        outages = replace(self.outages, position=solver.equations.regulators.positions(steps)[:, 0])
        batches = OutageFlows(outages, flows.point(0, start)).batches(
            np.arange(len(self.labels)), {}
        )
        return next(
            filter(None, (self._worst(outages, batch, self.labels) for batch in batches)), {}
        )

    def _worst(self, security: Security, flows: Flows, labels: list[Any]) -> dict[str, Any]:
        if not flows.has_converged.all():
            return dict.fromkeys(("table", "element", "column")) | {"outage": None}
        over = excess_after(security, flows) / security.after.limit_size[security.checked, None]
        if over.max(initial=0) <= LIMIT_EXCESS_AFTER_OUTAGE:
            return {}
        limit, case = np.unravel_index(np.argmax(over), over.shape)
        row = violation_table(
            self.problem.tables, security.checked_limits[np.array([limit])], np.zeros(1)
        )
        return {
            **row.iloc[0][["table", "element", "column"]],
            "outage": labels[flows.numbers[case]],
        }
