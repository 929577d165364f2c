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
from pp_cdf._core.tolerances import LIMIT_EXCESS, TINY, WIDENING_MARGIN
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

#: Share of the load that can be served: this much less is reported, since no power flow converges
#: at the point of voltage collapse.
_DEMAND_MARGIN = 0.02
#: From this many violations on, a single limit is sought whose widening replaces them all.
_MANY = 3
#: The limits that may do so get these relative prices, the most effective first.
_REPLACEMENT_PRICES = (1, 3, 9)
#: No limit may do so that must widen by more than this, weighted as in `violation_prices`.
_MOST_WIDENING = 100
#: The limits that they replace cost this many times as much.
_REPLACED_WEIGHT = 100
#: If the least violation is at collapse, it is sought again above each of these, in pu.
_NORMAL_VOLTAGES = (0.9, 0.7)
#: A controller's band gives way this many times less readily than a bus's limit.
_BAND_WEIGHT = 3.0
#: When load is shed, limits and set points give way this many times less readily than otherwise.
_LIMIT_WEIGHT, _SET_POINT_WEIGHT = 100, 1e4
#: A load that may be shed can rise to this share of its power, so that its full power is interior.
_MOST_SERVED = 1.001


def explain(network: Network, run: Run) -> Violations:
    """Few limits whose widening makes the network solvable; if none is found, load to shed."""
    network = _limits_alone(network)
    run.log("seeking the least violation of limits")
    elastic = _elastic(network)
    if run.model in APPROXIMATIONS:
        nearest = discrete_optimum(elastic, run, relax(elastic, run).point)
        return violations_at(nearest, WIDENING_MARGIN)
    run = replace(run, model="ac")
    if violations := _above_floor(elastic, run):
        return violations
    limits_cannot_help = _is_infeasible_without_limits(elastic, run)
    if not limits_cannot_help and (violations := _at_normal_voltages(elastic, run)):
        return violations
    run.log("seeking the least load to shed")
    return replace(_shedding(network, run), limits_cannot_help=limits_cannot_help)


def _above_floor(elastic: Network, run: Run) -> Violations | None:
    """Those of the nearest power flow; None if none is found, or its voltages have collapsed."""
    try:
        nearest = _nearest(elastic, run)
    except NoAnswer:
        return None
    if on_floor(nearest.network, nearest.point):
        return None
    return violations_at(nearest, WIDENING_MARGIN)


def _at_normal_voltages(elastic: Network, run: Run) -> Violations | None:
    """Near collapse a grid can absorb any power, which looks cheaper than a unit's violation."""
    for lowest in _NORMAL_VOLTAGES:
        run.log(f"seeking it again at {lowest} pu or more")
        if violations := _above_floor(_at_voltages_above(lowest, elastic), run):
            return violations
    return None


def _at_voltages_above(lowest: float, elastic: Network) -> Network:
    """With a hard floor under the voltages, also at buses that have a soft lower limit."""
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
        point = local_optimum_from_flat(elastic, run.with_patience(100))
        violations = violations_at(Answer(elastic, point))
        # The point may keep the limits only because a unit runs both ways.
        if not len(violations.limits) and len(elastic.breakpoints):
            violations = violations_at(discrete_optimum(elastic, run, violations.point))
    except (Stalled, OutOfTime):
        return None
    return None if len(violations.limits) else violations


def _limits_alone(network: Network) -> Network:
    return replace(network, objectives=(), limits=network.limits[network.limits.price == HARD])


def _elastic(network: Network) -> Network:
    """The network in which the user's limits give way at a price."""
    limits, prices = network.limits, violation_prices(network)
    # A slack whose P is a set point cannot balance the net, so that set point gives way too.
    held = np.flatnonzero((limits.kind == SET_POINT) & (limits.quantity == Quantity.P))
    held = held[network.buses.is_slack[network.units.bus[limits.row[held]]]]
    prices[held] = POWER_WEIGHT / network.power_scale
    prices[limits.kind == BAND] = _BAND_WEIGHT * VOLTAGE_WEIGHT
    return network.priced(prices)


def _nearest(elastic: Network, run: Run) -> Answer:
    """A power flow that breaks few of the soft limits."""
    least = discrete_optimum(elastic, run, relax(_guide(elastic), run).point)
    fewest = least
    if _cell_count(least) > 1:
        with suppress(Stalled):
            fewest = min(least, _concentrated(least, elastic.limits.price, run), key=_cell_count)
    if _cell_count(fewest) >= _MANY:
        with suppress(NoAnswer):
            swapped = _swapped(least, run)
            fewest = swapped if _cell_count(swapped) == 1 else fewest
    return fewest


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
    """Make large violations cheap and small ones dear, so that the small ones vanish."""
    network, soft = answer.network, answer.network.limits.soft
    over = excess(network, answer.point)
    over = np.where(soft & (over > LIMIT_EXCESS * network.limit_size), over, 0)
    over = network.limits.worst_of_cell(over * np.abs(network.limits.scale))
    weighted = over * np.where(soft, prices, 0)
    share = weighted / weighted.max()
    network = network.priced(np.where(share > 0, 0.1 * prices / (share + 0.01) ** 2, HARD))
    return Answer(network, local_optimum(network, run, answer.point), answer.position)


def _swapped(answer: Answer, run: Run) -> Answer:
    """Let only the binding limits with the most leverage give way, instead of the violated ones."""
    network, point, limits = answer.network, answer.point, answer.network.limits
    # By the shadow prices, this much widening of one limit would remove all violation.
    widening = point.penalty / np.maximum(point.shadow, TINY) * np.abs(limits.scale)
    weight = violation_prices(network) / np.where(limits.kind == "power", POWER_WEIGHT, 1)
    is_met = excess(network, point) <= LIMIT_EXCESS * network.limit_size
    effort = np.where(limits.soft & is_met, widening * weight, np.inf)
    best = np.argsort(effort)[: len(_REPLACEMENT_PRICES)]
    best = best[effort[best] < _MOST_WIDENING]
    # The relaxation without these limits raises `Infeasible` quickly if they cannot suffice.
    is_dropped = np.isin(limits.cells(), limits.cells()[best])
    relax(replace(network, limits=limits.priced(np.where(is_dropped, IGNORED, HARD))), run)
    price = np.where(is_met, HARD, _REPLACED_WEIGHT * limits.price / point.penalty)
    price[best] = np.array(_REPLACEMENT_PRICES)[: len(best)] / widening[best]
    with np.errstate(divide="ignore"):
        network = network.priced(1 / limits.worst_of_cell(1 / price))  # a cell's lowest price
    return Answer(network, local_optimum(network, run, point), answer.position)


def _shedding(network: Network, run: Run) -> Violations:
    """The least load to shed, and the limits that are broken even then."""
    sheddable, loads = _with_sheddable_loads(network)
    priced = sheddable.priced(_shedding_prices(network, sheddable))
    violations = violations_at(_nearest(priced, run), WIDENING_MARGIN)
    is_demand, unit_count = violations.limits.kind == DEMAND, len(network.units)
    demand = violations.limits[is_demand]
    served = (1 - violations.excess[is_demand] / np.abs(demand.bound)) * (1 - _DEMAND_MARGIN)
    shed = loads[demand.row - unit_count]
    limits, excesses = [violations.limits[~is_demand]], [violations.excess[~is_demand]]
    # The report names each load's P and Q cells, with the share that is shed as their excess.
    for column, stated in ((shed.p_column, shed.stated.real), (shed.q_column, shed.stated.imag)):
        cells = replace(
            demand, side=np.full(len(demand), LOWER), column=column, stated=stated, scale=stated
        )
        limits.append(cells[stated != 0])
        excesses.append(1 - served.clip(min=0)[stated != 0])
    # The point may become a start for the network that was asked about, which has fewer units.
    values = violations.point.values
    powers = {quantity: values[quantity][:unit_count] for quantity in (Quantity.P, Quantity.Q)}
    point = replace(violations.point, values=values | powers)
    return Violations(Limits.join(limits), np.concatenate(excesses), point)


def _shedding_prices(network: Network, sheddable: Network) -> Array:
    """Shedding is the cheap way out, so that the other limits are met where they can be."""
    limits = sheddable.limits
    set_point = np.where(limits.quantity == Quantity.VM, VOLTAGE_WEIGHT, 1 / network.power_scale)
    return np.select(
        [limits.kind == DEMAND, (limits.kind == SET_POINT) | (limits.kind == BAND)],
        [1 / sheddable.power_scale, _SET_POINT_WEIGHT * set_point / np.abs(limits.scale)],
        _LIMIT_WEIGHT * violation_prices(sheddable),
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
        Limits.of(row=unit, quantity=quantity, side=outwards, bound=_MOST_SERVED * bound),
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
