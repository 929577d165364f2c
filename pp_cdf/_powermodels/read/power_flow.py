"""PowerModels' power flow problem: set points in place of limits."""

from dataclasses import replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Objective, Polynomials, Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.sheet import require_finite
from pp_cdf._core.types import Array
from pp_cdf._powermodels.read.case import Case
from pp_cdf._powermodels.read.components import Components


def at_set_points(case: Case, parts: Components) -> Case:
    """Buses with a gen or a DC line hold their `vm`, and the first gen at a reference balances.

    Least losses single out the solution at normal voltage, and make a relaxation tight.
    """
    network, count = case.network, len(case.ids["gen"])

    def number(name: str, column: str) -> Array:
        return parts[name].numbers(column, 0.0)[parts.active[name]]

    require_finite(parts["gen"], ("pg",), parts.active["gen"])
    parts.raise_faults()
    at, gens = network.units.bus, np.arange(count)
    at_reference = gens[network.buses.is_slack[at[:count]]]
    balancing = at_reference[np.unique(at[at_reference], return_index=True)[1]]
    fixed, further = np.setdiff1d(gens, balancing), np.setdiff1d(at_reference, balancing)
    held = np.unique(at)
    vm = parts["bus"].numbers("vm", 1.0)[parts.active["bus"]]
    set_points = (
        (Quantity.VM, held, vm[held]),
        (Quantity.P, fixed, number("gen", "pg")[fixed]),
        (Quantity.Q, further, number("gen", "qg")[further]),
        (Quantity.P, np.arange(count, len(at), 2), -number("dcline", "pf")),
    )
    limits = Limits.join(
        Limits.of(row=rows, quantity=quantity, side=side, bound=value)
        for quantity, rows, value in set_points
        for side in (LOWER, UPPER)
    )
    ends = np.arange(2 * len(network.branches))
    losses = Expressions.of(Quantity.FLOW_P, ends).sum_by(0 * ends, 1)
    objective = Objective("losses", losses, Polynomials.of(expression=[0], c1=1.0))
    return replace(case, network=replace(network, limits=limits, objectives=(objective,)))
