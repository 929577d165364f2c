"""The objective, written once for all models."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.network.expressions import Objective, Quantity
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.table import is_among, quantile
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array
from pp_cdf._formulations.state import State

#: Prices this far above the next lower one are penalties, as on units that shed load.
_PENALTY_JUMP = 1e3
#: The typical price is at least this share of the highest, which keeps that one in scale.
_LEAST_SHARE = 1e-4
_TYPICAL_VOLTAGE_CHANGE = 0.01  # pu


def objective_scale(network: Network) -> float:
    """The objective's typical change for a typical change of power: the solvers' unit for it."""
    return network.objective_unit or _typical(_price_sizes(network))


def without_idle_penalties(network: Network, nodal_price: Array) -> Network:
    """The network with a smaller objective unit, if idle penalties have set the present one."""
    sizes = _price_sizes(network)
    jumps, scale = np.flatnonzero(sizes[1:] > _PENALTY_JUMP * sizes[:-1]), objective_scale(network)
    if len(jumps) and np.abs(nodal_price).max() * network.power_scale < scale / 30:
        unit = _typical(sizes[: jumps[-1] + 1])
        if NEGLIGIBLE * scale < unit < scale / 10:  # anything smaller is noise beside the others
            return replace(network, objective_unit=unit)
    return network


def _typical(sizes: Array) -> float:
    return float(max(quantile(sizes, 0.5), sizes[-1] * _LEAST_SHARE)) if len(sizes) else 1.0


def _price_sizes(network: Network) -> Array:
    return network.remembered(("price sizes",), lambda: _sorted_price_sizes(network))


def _sorted_price_sizes(network: Network) -> Array:
    sizes = [np.zeros(0)]
    for objective in network.objectives:
        poly, size = objective.polynomials, _expression_size(network, objective)
        smooth = np.abs(poly.c1) * size[poly.expression] + poly.c2 * size[poly.expression] ** 2
        sizes += [
            objective.weight * smooth,
            objective.weight * np.abs(objective.lines.slope) * size[objective.lines.expression],
        ]
    joined = np.concatenate(sizes)
    return np.sort(joined[joined > 0])


def _expression_size(network: Network, objective: Objective) -> Array:
    terms, size = (
        objective.expressions.terms,
        np.full(len(objective.expressions), network.power_scale),
    )
    size[terms.expression[is_among(terms.quantity, (Quantity.VM, Quantity.W))]] = (
        _TYPICAL_VOLTAGE_CHANGE
    )
    return size


def add_objective(state: State, penalty: Affine, scale: float) -> None:
    """Polynomials directly, and each piecewise-linear cost as a variable above its lines."""
    program = state.program
    program.minimise(penalty / scale)
    for objective in state.network.objectives:
        if not objective.weight:
            continue
        x, weight = state.expressions(objective.expressions), objective.weight / scale
        poly, lines = objective.polynomials, objective.lines
        curved = poly[poly.c2 > 0]
        program.minimise(
            weight * (poly.c1 * x[poly.expression] + poly.c0),
            np.sqrt(weight * curved.c2) * x[curved.expression],
        )
        if len(lines):
            expressions, curve = np.unique(lines.expression, return_inverse=True)
            cost = program.slack(len(expressions), 1.0, lower=-np.inf)
            # Intercepts can dwarf the slopes, and would then set the solver's tolerance.
            offset = np.full(len(expressions), -np.inf)
            np.maximum.at(offset, curve, lines.intercept)
            line = lines.slope * x[lines.expression] + (lines.intercept - offset[curve])
            program.nonnegative("piecewise cost", cost[curve] - weight * line)
            program.minimise(cost + weight * offset)
