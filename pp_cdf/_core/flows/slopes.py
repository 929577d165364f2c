"""How quantities after an outage depend on the base case, by one transposed solve for each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_cdf._core.flows.jacobian import EquationsWithSlopes
from pp_cdf._core.flows.solver import Flows
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.security import Security
from pp_cdf._core.types import Array


def set_points(security: Security) -> Expressions:
    """All that an outage's power flow takes from the base case: P, Q, and the responses' rules."""
    units = np.arange(len(security.base.units))
    powers = (Expressions.of(power, units) for power in (Quantity.P, Quantity.Q))
    return Expressions.join([*powers, security.responses.rules])


@dataclass(frozen=True, eq=False)
class Slopes:
    """Of some expressions, in the power flow after one outage."""

    equations: EquationsWithSlopes
    flows: Flows
    column: int
    expressions: Expressions

    @cached_property
    def _adjoint(self) -> Array:
        """The fall of each expression per unit of error in each equation: (equations, rows)."""
        equations, state = self.equations, self.flows.state[:, self.column]
        losses = self.flows.losses[[self.column]]
        inner = equations.by_state(state)
        by_state = equations.matrix_of(self.expressions) @ inner
        try:
            adjoint = equations.factorised(state, losses, inner).solve(by_state.toarray().T, "T")
        except RuntimeError:  # singular, so nothing is known of the slopes
            adjoint = np.zeros(by_state.shape[::-1])
        return adjoint * losses.applies

    def _through_equations(self, places: Array) -> Array:
        """The fall of each expression per unit of some quantities: (rows, places)."""
        state, losses = self.flows.state[:, self.column], self.flows.losses[[self.column]]
        return (self.equations.by_quantities(state, losses)[:, places].T @ self._adjoint).T

    @cached_property
    def _remaining(self) -> Array:
        return self.equations.remaining(self.flows.losses[[self.column]])

    @cached_property
    def by_set_points(self) -> Array:
        """The exact slopes, with a column for each of `set_points`."""
        equations, terms = self.equations, self.expressions.terms
        powers = np.arange(equations.first[Quantity.P], equations.first[Quantity.Q + 1])
        by_powers = -self._through_equations(powers) * self._remaining[powers]
        direct = terms[(terms.quantity == Quantity.P) | (terms.quantity == Quantity.Q)]
        place = equations.first[direct.quantity] + direct.row - equations.first[Quantity.P]
        np.add.at(by_powers, (direct.expression, place), direct.coefficient)
        return np.hstack([by_powers, self._adjoint[2 * equations.bus_count :].T])

    @property
    def by_moves(self) -> Array:
        """The exact slopes by each corrective move."""
        security = self.equations.security
        unit, direction = security.moves.row, security.move_directions
        by_p, by_q = (
            self.by_set_points[:, first + unit] for first in (0, len(security.base.units))
        )
        return by_p * direction.real + by_q * direction.imag

    @property
    def by_demand(self) -> Array:
        """The rise of each expression per unit of P demand at each bus, plus 1j that of Q."""
        by_p, by_q, _ = self.equations.parts(self._adjoint)
        return -(by_p + 1j * by_q).T
