"""The nearest power flow to an impossible problem, and the few limits that it breaks."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._network.forms import Forms, Objective, Polynomials, Quantity
from pp_cdf._network.limits import (
    DEMAND,
    HARD,
    LOWER,
    SET_POINT,
    SOFT_KINDS,
    UPPER,
    Limits,
)
from pp_cdf._network.network import Loads, Network, Units
from pp_cdf._network.point import Point, excess, limit_size
from pp_cdf._search.continuous import WITHIN, descend, relax
from pp_cdf._search.directions import settle
from pp_cdf._search.run import Answer, NoAnswer, Run, Stalled
from pp_cdf._search.steps import whole_steps
from pp_cdf._types import Array

#: Relative room added to what a point needs, so that the widened problem has an interior.
MARGIN = 1e-4
#: Less load than the most that can be served: at voltage collapse, no power flow converges.
_DEMAND_MARGIN = 0.02
#: A voltage 0.1 pu out weighs as much as a flow or a power that is out by its whole size.
_VOLTAGE_WEIGHT, _ANGLE_WEIGHT = 10.0, 3.0
_REWEIGHTINGS = 2


@dataclass(frozen=True, eq=False)
class Violations:
    """Limits, and by how much a power flow exceeds each."""

    limits: Limits
    excess: Array


def violations_at(
    network: Network, point: Point, margin: float = 0.0, tolerance: float = WITHIN
) -> Violations:
    """The limits that a point breaks, with a relative margin added to each excess."""
    over, size = excess(network, point), limit_size(network)
    broken = over > tolerance * size
    return Violations(network.limits[broken], (over + margin * size)[broken])


def violation_weights(network: Network) -> Array:
    """Prices per user's unit that make violations of different kinds comparable."""
    limits = network.limits
    weight = np.select(
        [limits.quantity == Quantity.VM, limits.quantity == Quantity.ANGLE],
        [_VOLTAGE_WEIGHT, _ANGLE_WEIGHT],
        1.0,
    )
    return weight / (limit_size(network) * np.abs(limits.scale))


def explain(network: Network, run: Run) -> Violations:
    """Few limits whose widening makes the network solvable; if none would, load to shed."""
    run = replace(run, model="ac")
    hard = network.limits.price == HARD
    network = replace(network, objectives=(), limits=network.limits[hard])
    limits = network.limits
    try:
        run.log("seeking the least violation of limits")
        answer = _nearest(
            network.priced(
                np.where(np.isin(limits.kind, SOFT_KINDS), violation_weights(network), HARD)
            ),
            run,
        )
    except NoAnswer:
        run.log("no limit would help; seeking the least load to shed")
        return _shedding(network, run)
    answer = _concentrate(answer, run)
    return violations_at(answer.network, answer.point, MARGIN)


def _nearest(elastic: Network, run: Run) -> Answer:
    # Without a price on losses the relaxation's cones are slack, and its point is a poor start.
    ends = np.arange(2 * len(elastic.branches))
    losses = Forms.of(Quantity.FLOW_P, ends).sum_by(np.zeros_like(ends), 1)
    guide = Objective("losses", losses, Polynomials.of(form=[0], c1=1e-2 / elastic.power_scale))
    start = relax(replace(elastic, objectives=(guide,)), run).point
    if len(elastic.steppers):
        return whole_steps(elastic, run, start)
    return settle(elastic, run, start)


def _violated(answer: Answer) -> Array:
    """For each limit, its cell's largest excess, weighted."""
    network = answer.network
    over = excess(network, answer.point)
    over = np.where(over > WITHIN * limit_size(network), over, 0) * np.abs(network.limits.scale)
    return over * violation_weights(network) * network.limits.soft


def _cell_count(answer: Answer) -> int:
    return len(set(answer.network.limits[_violated(answer) > 0].cells()))


def _concentrate(answer: Answer, run: Run) -> Answer:
    """Make the large violations cheap and the small ones dear, which moves the small into them."""
    for _ in range(_REWEIGHTINGS):
        if _cell_count(answer) <= 1:
            break
        network, over = answer.network, _violated(answer)
        cell = network.limits.cells()
        worst = np.zeros(len(over))
        np.maximum.at(worst, cell, over)
        share = worst[cell] / over.max()
        price = np.where(share > 0, violation_weights(network) / (share + 0.01) * 0.1, HARD)
        try:
            fewer = Answer(
                network.priced(price),
                descend(network.priced(price), run, answer.point, persist=False),
            )
        except Stalled:
            break
        if _cell_count(fewer) >= _cell_count(answer):
            break
        answer = fewer
    return answer


def _shedding(network: Network, run: Run) -> Violations:
    sheddable, loads = _with_sheddable_loads(network)
    limits = sheddable.limits
    # Shedding is the cheap way out here, so that the other limits are met where they can be.
    dear = np.isin(limits.kind, (*SOFT_KINDS, SET_POINT))
    factor = np.select(
        [limits.kind == DEMAND, limits.kind == SET_POINT, dear], [1.0, 1e4, 1e3], HARD
    )
    weights = np.where(limits.kind == DEMAND, 1 / network.power_scale, violation_weights(sheddable))
    answer = _nearest(sheddable.priced(factor * weights), run)
    found = violations_at(answer.network, answer.point, MARGIN)
    is_demand = found.limits.kind == DEMAND
    demand = found.limits[is_demand]
    lost = found.excess[is_demand] / np.abs(demand.bound)
    lost = np.minimum(1 - (1 - lost) * (1 - _DEMAND_MARGIN), 1.0)
    shed = loads[demand.row - len(network.units)]
    parts = [Violations(found.limits[~is_demand], found.excess[~is_demand])]
    for column, stated in ((shed.p_column, shed.stated.real), (shed.q_column, shed.stated.imag)):
        cells = replace(
            demand, side=np.full(len(demand), LOWER), column=column, stated=stated, scale=stated
        )
        parts.append(Violations(cells[stated != 0], lost[stated != 0]))
    return Violations(
        Limits.join(part.limits for part in parts), np.concatenate([part.excess for part in parts])
    )


def _with_sheddable_loads(network: Network) -> tuple[Network, Loads]:
    """Turn each fixed demand into a unit between zero and its full power, at its power factor."""
    loads = network.loads[network.loads.power != 0]
    unit, full = len(network.units) + np.arange(len(loads)), -loads.power
    by_p = np.abs(full.real) >= np.abs(full.imag)
    quantity, bound = np.where(by_p, Quantity.P, Quantity.Q), np.where(by_p, full.real, full.imag)
    outwards = np.where(bound > 0, UPPER, LOWER)
    limits = [
        Limits.of(row=unit, quantity=quantity, side=-outwards, bound=0.0),
        Limits.of(row=unit, quantity=quantity, side=outwards, bound=1.001 * bound),
        Limits.of(
            row=unit,
            quantity=quantity,
            side=-outwards,
            bound=bound,
            kind=DEMAND,
            table=loads.table,
            element=loads.element,
            step=loads.step,
        ),
    ]
    same_ratio = Forms.of(Quantity.P, unit, full.imag / abs(full)) + Forms.of(
        Quantity.Q, unit, -full.real / abs(full)
    )
    sheddable = replace(
        network,
        units=Units.join([network.units, Units.of(bus=loads.bus, follows_voltage=True)]),
        loads=Loads.of(),
        limits=Limits.join([network.limits, *limits]),
        equations=Forms.join([network.equations, same_ratio]),
    )
    return sheddable, loads
