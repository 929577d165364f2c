"""Distribution factors: how much of what an outage takes away arrives in some other quantity."""

import numpy as np

from pp_cdf._core.flows.solver import Flows, OutageFlows
from pp_cdf._core.network.expressions import Expressions, Terms
from pp_cdf._core.types import Array


def by_distribution_factors(
    solver: OutageFlows, flows: Flows, expressions: Expressions, column: Array
) -> Expressions:
    """Each expression's change after the outage in its column, in the base case's quantities.

    That is its own change there, plus shares of what the outage takes. So it has a handful of
    terms, however many set points there are. It is exact in the DC model. In AC it neglects that
    the voltages after the outage are not those of the base case.
    """
    equations = solver.equations
    by_state = (equations.matrix_of(expressions) @ solver.base_slopes_by_state).tocoo()
    shares = [expressions.terms]
    for columns, places, responses in solver.responses_to_losses(flows):
        case = np.full(len(flows.numbers), -1)
        case[columns] = np.arange(len(columns))
        entries = np.flatnonzero(case[column[by_state.row]] >= 0)
        row, state = by_state.row[entries], by_state.col[entries]
        factors = np.zeros((len(expressions), places.shape[1]))
        summands = by_state.data[entries, None] * responses[case[column[row]], :, state]
        np.add.at(factors, row, summands)
        expression, lost = np.nonzero(factors)
        place = places[case[column[expression]], lost]
        quantity = np.searchsorted(equations.first, place, side="right") - 1
        shares.append(
            Terms.of(
                expression=expression,
                quantity=quantity,
                row=place - equations.first[quantity],
                coefficient=factors[expression, lost],
            )
        )
    return Expressions(Terms.join(shares), np.zeros(len(expressions)))
