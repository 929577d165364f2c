"""The nearest power flow to an impossible problem, and the few limits that it breaks."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pp_cdf._core.clock import OutOfTime
from pp_cdf._core.models import APPROXIMATIONS
from pp_cdf._core.network.expressions import Expressions, Objective, Polynomials, Quantity
from pp_cdf._core.network.limits import BAND, DEMAND, HARD, IGNORED, LOWER, SET_POINT, UPPER, Limits
from pp_cdf._core.network.network import Loads, Network, Units
from pp_cdf._core.network.point import excess
from pp_cdf._core.tolerances import LIMIT_EXCESS, WIDENING_MARGIN
from pp_cdf._core.types import Array
from pp_cdf._search.checks import on_floor
from pp_cdf._search.continuous import relax
from pp_cdf._search.local import local_optimum, local_optimum_from_flat
from pp_cdf._search.positions import discrete_optimum
from pp_cdf._search.run import Answer, Infeasible, NoAnswer, Run, Stalled
from pp_cdf._search.violations import (
    POWER_WEIGHT,
    VOLTAGE_WEIGHT,
    Violations,
    violation_prices,
    violations_at,
)

#: Less load than the most that can be served: at voltage collapse, no power flow converges.
_DEMAND_MARGIN = 0.02
#: From this many violations on, one that replaces them all is sought, of whatever kind.
_MANY = 3
#: If the least violation is at collapse, it is sought again above each of these, in pu.
_NORMAL_VOLTAGES = (0.9, 0.7)
#: A controller's band gives way this many times less readily than a bus's limit.
_BAND_WEIGHT = 3.0


def explain(network: Network, run: Run) -> Violations:
    """Few limits whose widening makes the network solvable; if none is found, load to shed."""
    network = _limits_alone(network)
    run.log("seeking the least violation of limits")
    elastic = _elastic(network)
    if run.model in APPROXIMATIONS:
        return violations_at(
            discrete_optimum(elastic, run, relax(elastic, run).point), WIDENING_MARGIN
        )
    run = replace(run, model="ac")
    if found := _above_floor(elastic, run):
        return found
    limits_cannot_help = _is_infeasible_without_limits(elastic, run)
    # Near collapse a grid can absorb any power, which looked cheaper than a unit's limit.
    for lowest in () if limits_cannot_help else _NORMAL_VOLTAGES:
        run.log(f"seeking it again at {lowest} pu or more")
        if found := _above_floor(_at_voltages_above(lowest, elastic), run):
            return found
    run.log("seeking the least load to shed")
    return replace(_shedding(network, run), limits_cannot_help=limits_cannot_help)


def _above_floor(elastic: Network, run: Run) -> Violations | None:
    with suppress(NoAnswer):
        nearest = _nearest(elastic, run)
        if not on_floor(nearest.network, nearest.point):
            return violations_at(nearest, WIDENING_MARGIN)
    return None


def _at_voltages_above(lowest: float, elastic: Network) -> Network:
    """Also a stated lowest voltage gives way no further."""
    limits = elastic.limits
    highest = limits.hard_range(Quantity.VM, len(elastic.buses)).upper.value
    buses = np.flatnonzero(highest > lowest)
    floors = Limits.of(row=buses, quantity=Quantity.VM, side=LOWER, bound=lowest)
    return elastic.with_limits(Limits.join([limits, floors]))


def _is_infeasible_without_limits(elastic: Network, run: Run) -> bool:
    limits = elastic.limits
    kept = ((limits.kind == SET_POINT) & ~limits.soft) | (limits.table == "")
    try:
        relax(replace(elastic, limits=limits[kept]), run)
    except NoAnswer as failure:
        return isinstance(failure, Infeasible)
    return False


def feasible_from_flat(network: Network, run: Run) -> Violations | None:
    """A power flow that breaks no limit, if the least violation from a flat start is one."""
    run, elastic = replace(run, model="ac"), _elastic(_limits_alone(network))
    if len(elastic.controls):
        return None
    try:
        found = violations_at(
            Answer(elastic, local_optimum_from_flat(elastic, run.with_patience(100)))
        )
        if not len(found.limits) and len(
            elastic.breakpoints
        ):  # it may owe that to running both ways
            found = violations_at(discrete_optimum(elastic, run, found.point))
    except (Stalled, OutOfTime):
        return None
    return None if len(found.limits) else found


def _limits_alone(network: Network) -> Network:
    return replace(network, objectives=(), limits=network.limits[network.limits.price == HARD])


def _elastic(network: Network) -> Network:
    limits, prices = network.limits, violation_prices(network)
    held = np.flatnonzero((limits.kind == SET_POINT) & (limits.quantity == Quantity.P))
    held = held[network.buses.is_slack[network.units.bus[limits.row[held]]]]
    prices[held] = POWER_WEIGHT / network.power_scale  # a slack that may not balance the net
    prices[limits.kind == BAND] = _BAND_WEIGHT * VOLTAGE_WEIGHT
    return network.priced(prices)


def _nearest(elastic: Network, run: Run) -> Answer:
    """A power flow that breaks few of the soft limits."""
    start = relax(_guide(elastic), run).point
    answer = discrete_optimum(elastic, run, start)
    prices, first = elastic.limits.price, answer
    with suppress(Stalled):
        if _cell_count(answer) > 1:
            answer = min(answer, _concentrated(answer, prices, run), key=_cell_count)
    with suppress(NoAnswer):
        if _cell_count(answer) >= _MANY and _cell_count(single := _swapped(first, run)) == 1:
            answer = single
    return answer


def _guide(elastic: Network) -> Network:
    """A stand-in whose relaxation is a good start.

    A price on losses keeps the cones tight, and the excess over an MVA limit is linear where that
    over a current limit would be squared.
    """
    ends, limits = np.arange(2 * len(elastic.branches)), elastic.limits
    losses = Expressions.of(Quantity.FLOW_P, ends).sum_by(np.zeros_like(ends), 1)
    price = Polynomials.of(expression=[0], c1=0.1 / elastic.power_scale)
    quantity = np.where(limits.quantity == Quantity.CURRENT, Quantity.APPARENT, limits.quantity)
    return replace(
        elastic,
        objectives=(Objective("losses", losses, price),),
        limits=replace(limits, quantity=quantity),
    )


def _cell_count(answer: Answer) -> int:
    return len(set(violations_at(answer).limits.cells()))


def _concentrated(answer: Answer, prices: Array, run: Run) -> Answer:
    """Make the large violations cheap and the small ones dear, which moves these into those."""
    network, soft = answer.network, answer.network.limits.soft
    over = excess(network, answer.point)
    over = np.where(soft & (over > LIMIT_EXCESS * network.limit_size), over, 0)
    weighted = network.limits.worst_of_cell(over * np.abs(network.limits.scale)) * np.where(
        soft, prices, 0
    )
    share = weighted / weighted.max()
    network = network.priced(np.where(share > 0, 0.1 * prices / (share + 0.01) ** 2, HARD))
    return Answer(network, local_optimum(network, run, answer.point), answer.position)


def _swapped(answer: Answer, run: Run) -> Answer:
    """Let only the binding limits with the most leverage give way, instead of the violated ones."""
    network, point, limits = answer.network, answer.point, answer.network.limits
    # By the shadow prices, this much widening of one limit would remove all violation.
    amount = point.penalty / np.maximum(point.shadow, 1e-300) * np.abs(limits.scale)
    weight = violation_prices(network) / np.where(limits.kind == "power", POWER_WEIGHT, 1)
    is_met = excess(network, point) <= LIMIT_EXCESS * network.limit_size
    effort = np.where(limits.soft & is_met, np.minimum(amount, 1e30) * weight, np.inf)
    best = np.argsort(effort)[:3]
    best = best[effort[best] < 100]
    others_hard = limits.priced(
        np.where(np.isin(limits.cells(), limits.cells()[best]), IGNORED, HARD)
    )
    relax(replace(network, limits=others_hard), run)  # a quick proof if they cannot suffice
    price = np.where(is_met, HARD, 1e2 * limits.price / point.penalty)
    price[best] = np.array([1, 3, 9])[: len(best)] / amount[best]
    with np.errstate(divide="ignore"):
        network = network.priced(1 / limits.worst_of_cell(1 / price))  # a cell's lowest price
    return Answer(network, local_optimum(network, run, point), answer.position)


def _shedding(network: Network, run: Run) -> Violations:
    sheddable, loads = _with_sheddable_loads(network)
    limits = sheddable.limits
    # Shedding is the cheap way out here, so that the other limits are met where they can be.
    set_point = np.where(limits.quantity == Quantity.VM, VOLTAGE_WEIGHT, 1 / network.power_scale)
    prices = np.select(
        [limits.kind == DEMAND, (limits.kind == SET_POINT) | (limits.kind == BAND)],
        [1 / sheddable.power_scale, 1e4 * set_point / np.abs(limits.scale)],
        100 * violation_prices(sheddable),
    )
    found = violations_at(_nearest(sheddable.priced(prices), run), WIDENING_MARGIN)
    is_demand = found.limits.kind == DEMAND
    demand = found.limits[is_demand]
    served = (1 - found.excess[is_demand] / np.abs(demand.bound)) * (1 - _DEMAND_MARGIN)
    shed = loads[demand.row - len(network.units)]
    named, excesses = [found.limits[~is_demand]], [found.excess[~is_demand]]
    # In the report, the bound is the share that is served.
    for column, stated in ((shed.p_column, shed.stated.real), (shed.q_column, shed.stated.imag)):
        cells = replace(
            demand, side=np.full(len(demand), LOWER), column=column, stated=stated, scale=stated
        )
        named.append(cells[stated != 0])
        excesses.append(1 - served.clip(min=0)[stated != 0])
    # The point may become a start for the network that was asked about, which has fewer units.
    powers = {
        kind: found.point.values[kind][: len(network.units)] for kind in (Quantity.P, Quantity.Q)
    }
    point = replace(found.point, values=found.point.values | powers)
    return Violations(Limits.join(named), np.concatenate(excesses), point)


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
    same_ratio = Expressions.of(Quantity.P, unit, full.imag / abs(full)) + Expressions.of(
        Quantity.Q, unit, -full.real / abs(full)
    )
    sheddable = replace(
        network,
        units=Units.join([network.units, Units.of(bus=loads.bus, follows_voltage=True)]),
        loads=Loads.of(),
        limits=Limits.join([network.limits, *limits]),
        equations=Expressions.join([network.equations, same_ratio]),
    )
    return sheddable, loads
