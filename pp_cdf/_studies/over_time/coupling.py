"""What ties time steps together: stored energy and ramp limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import UPPER, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.stack import first_rows, stack
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.builder import stated_limits
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.schema import UNIT_SIGNS
from pp_cdf._studies.over_time.energy import Ahead, initial_energy, with_energy

RAMP = "max_ramp_mw_per_h"


@dataclass(frozen=True, eq=False)
class Before:
    """The state that the first step starts from."""

    energy: Array  # MWh by storage
    power: dict[str, Array]  # MW by table and element, in its own sign; NaN if unknown


def initial_state(problem: Problem) -> Before:
    """The state before the first step, which no ramp binds."""
    unknown = {name: np.full(len(problem.tables[name]), np.nan) for name in UNIT_SIGNS}
    return Before(initial_energy(problem), unknown)


def coupled(problems: Sequence[Problem], before: Before, hours: float, ahead: Ahead) -> Network:
    """One network of some steps."""
    networks = [problem.network for problem in problems]
    firsts = first_rows(networks)[:, Quantity.P]
    units = {
        name: np.array(
            [
                np.where(p.dispatch.of[name] < 0, -1, p.dispatch.of[name] + first)
                for p, first in zip(problems, firsts, strict=False)
            ]
        )
        for name in UNIT_SIGNS
    }
    network = with_energy(stack(networks), problems, units["storage"], before.energy, hours, ahead)
    for name in UNIT_SIGNS:
        if RAMP in problems[0].tables[name]:
            network = _with_ramps(
                network, [p.tables[name] for p in problems], units[name], before.power[name], hours
            )
    for problem in problems:
        problem.tables.raise_faults()
    return network


def _with_ramps(
    network: Network, sheets: Sequence[Sheet], unit: Array, start: Array, hours: float
) -> Network:
    """`|P_t - P_(t-1)| <= hours * ramp`, between steps in which an element is dispatched."""
    expressions, limits, first = [network.expressions], [network.limits], len(network.expressions)
    for step, sheet in enumerate(sheets):
        sheet.fault(sheet.numbers(RAMP) < 0, RAMP, "must not be negative")
        known = unit[step - 1] >= 0 if step else ~np.isnan(start)
        ramped = (unit[step] >= 0) & known & np.isfinite(sheet.numbers(RAMP))
        earlier = (
            Expressions.of(Quantity.P, unit[step - 1][ramped], -1.0)
            if step
            else -UNIT_SIGNS[sheet.name] * start[ramped]
        )
        expressions.append(Expressions.of(Quantity.P, unit[step][ramped]) + earlier)
        rows = np.where(ramped, first + np.cumsum(ramped) - 1, -1)
        first += len(expressions[-1])
        limits += [
            stated_limits(
                sheet, RAMP, Quantity.EXPRESSION, rows, UPPER, "ramp", sign / hours
            ).at_step(step)
            for sign in (1, -1)
        ]
    return replace(network, expressions=Expressions.join(expressions), limits=Limits.join(limits))
