"""Constraints that depend on limits, and the shadow prices that follow from their duals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cdf._core.network.limits import Bound, Range
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.program.solution import Solution
from pp_cdf._core.types import Array

#: An expression in some quantities followed by some bounds; it takes arrays as well as `Affine`.
Formula = Callable[..., Any]
#: Share of a limit: the step of the central difference that gives a formula's slope in it.
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class _Dependence:
    formula: Formula
    quantities: Sequence[Affine]
    bounds: Sequence[Bound]
    duals: Callable[[Solution], Array]

    def add_prices(self, shadow: Array, solution: Solution) -> None:
        """Credit each limit with the duals times the formula's slope in it."""
        duals = self.duals(solution)
        at = [quantity.value(solution.x) for quantity in self.quantities]
        values = [np.where(np.isfinite(bound.value), bound.value, 0.0) for bound in self.bounds]
        for place, (bound, value) in enumerate(zip(self.bounds, values, strict=True)):
            step = _STEP * np.where(value == 0, 1, np.abs(value))
            above = self.formula(*at, *values[:place], value + step, *values[place + 1 :])
            below = self.formula(*at, *values[:place], value - step, *values[place + 1 :])
            np.add.at(shadow, bound.owner, duals * bound.side * (above - below) / (2 * step))


class LimitRows:
    """Adds constraints to a program and remembers which limits shape them.

    A limit can shape several: a voltage limit is a bound and enters two kinds of cut. Its shadow
    price is the sum over all of them, of the dual times the constraint's slope in the limit.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self._dependences: list[_Dependence] = []
        self._ranges: list[tuple[Range, Callable[[Solution], Array], int]] = []

    def require(
        self, name: str, formula: Formula, quantities: Sequence[Affine], bounds: Sequence[Bound]
    ) -> None:
        """`formula(*quantities, *bounds) >= 0`."""
        if len(bounds[0]):
            duals = self.program.nonnegative(name, formula(*quantities, *(b.value for b in bounds)))
            self.track(formula, quantities, bounds, lambda solution: solution.duals[duals])

    def bound(self, variables: Variables, limits: Range, power: int = 1) -> None:
        """`lower^power <= variables <= upper^power`."""
        self.program.bound(variables, limits.lower.value**power, limits.upper.value**power)

        def rise(solution: Solution) -> Array:
            return solution.reduced_costs[variables.columns] / variables.coefficients

        self.track_range(limits, rise, power)

    def track_range(self, limits: Range, rise: Callable[[Solution], Array], power: int = 1) -> None:
        """Credit a two-sided constraint's dual to the side that it pushes against."""
        self._ranges.append((limits, rise, power))

    def track(
        self,
        formula: Formula,
        quantities: Sequence[Affine],
        bounds: Sequence[Bound],
        duals: Callable[[Solution], Array],
    ) -> None:
        """Record that `formula` is the part of a constraint that those duals price."""
        self._dependences.append(_Dependence(formula, quantities, bounds, duals))

    def shadow_prices(self, solution: Solution, limit_count: int) -> Array:
        """Fall of the program's objective per unit by which each limit is widened."""
        shadow = np.zeros(limit_count + 1)  # the last entry collects bounds that no limit owns
        for limits, rise, power in self._ranges:
            duals = rise(solution)
            for bound, price in ((limits.lower, duals), (limits.upper, -duals)):
                slope = power * bound.value ** (power - 1)
                shadow += np.bincount(
                    bound.owner % len(shadow), price.clip(min=0) * slope, len(shadow)
                )
        for dependence in self._dependences:
            dependence.add_prices(shadow, solution)
        return shadow[:-1]
