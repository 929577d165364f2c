"""The bound that the units' limits give on their own, without the grid."""

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Lines, Polynomials, Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.table import ranges, sum_by
from pp_cdf._core.types import Array


def least_objective(network: Network) -> float:
    """No dispatch costs less than this. For example, curtailment is never below zero."""
    total = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        for objective in (stated for stated in network.objectives if stated.weight):
            low, high = _intervals(network, objective.expressions)
            least = _least_polynomials(objective.polynomials, low, high)
            total += objective.weight * (least + _least_piecewise(objective.lines, low, high))
    return total


def _intervals(network: Network, expressions: Expressions) -> Array:
    """The least and the greatest value of each expression."""
    intervals = np.array([expressions.constant, expressions.constant], float)
    for quantity, terms in expressions.by_quantity:
        ends = np.outer([-np.inf, np.inf], np.ones(len(terms)))
        if quantity in (Quantity.P, Quantity.Q):
            limits = network.limits.hard_range(quantity, len(network.units))
            ends = np.array([limits.lower.value[terms.row], limits.upper.value[terms.row]])
        summands = np.sort(_times(terms.coefficient, ends), axis=0)
        intervals += [sum_by(terms.expression, end, len(expressions)) for end in summands]
    return intervals


def _least_polynomials(costs: Polynomials, low: Array, high: Array) -> float:
    vertex = np.where(costs.c1 == 0, 0, -costs.c1 / (2 * costs.c2))
    best = vertex.clip(low[costs.expression], high[costs.expression])
    return float(np.sum(costs.c0 + _times(costs.c1 + _times(costs.c2, best), best)))


def _least_piecewise(lines: Lines, low: Array, high: Array) -> float:
    """A curve lies above each of its lines, and each crossing of a falling and a rising one."""
    if not len(lines):
        return 0.0
    least = np.full(len(low), -np.inf)
    best_end = np.where(lines.slope > 0, low[lines.expression], high[lines.expression])
    np.maximum.at(least, lines.expression, _times(lines.slope, best_end) + lines.intercept)

    falling, rising = lines[lines.slope < 0], lines[lines.slope > 0]
    rising = rising[np.argsort(rising.expression, kind="stable")]
    counts = np.bincount(rising.expression, minlength=len(low))
    first, second = ranges(
        (counts.cumsum() - counts)[falling.expression], counts[falling.expression]
    )
    down, up = falling[first], rising[second]
    crossing = (up.slope * down.intercept - down.slope * up.intercept) / (up.slope - down.slope)
    np.maximum.at(least, down.expression, crossing)
    return float(least[np.unique(lines.expression)].sum())


def _times(factor: Array, value: Array) -> Array:
    """The product, in which zero times infinity is zero."""
    return np.where(factor == 0, 0.0, factor * value)
