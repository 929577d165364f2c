"""Linear expressions in the network's quantities, and the convex objectives built on them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pp_cdf._core.network.table import Table, column, ranges, sum_by
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array

#: A smaller price, in the user's money, is what a subtraction has left over.
_PRICE_NOISE = 1e-13
#: The relative error of a number that a file gives to four digits.
_FOUR_DIGITS = 5e-4


class Quantity(IntEnum):
    """What an expression can sum or a limit can bound. Each is a vector over one kind of row."""

    VM = 0  # bus: voltage magnitude
    W = 1  # bus: its square
    P = 2  # unit: injection
    Q = 3
    FLOW_P = 4  # branch end: flow into the branch
    FLOW_Q = 5
    SHORTFALL = 6  # breakpoint: max(at - P, 0)
    ENERGY = 7  # energy store
    MOVE = 8  # a unit's change of P after an outage
    SETTING = 9  # a number that a device's laws read, such as a relative susceptance
    ANGLE = 10  # branch: from minus to. Only a model with angles can sum it.
    # The rest can be limited but not summed.
    RATING = 11  # unit: apparent power
    CURRENT = 12  # branch end
    APPARENT = 13  # branch end
    EXPRESSION = 14  # row of `Network.expressions`


Values = Mapping[Quantity, Array]


@dataclass(frozen=True, eq=False)
class Terms(Table):
    """Expression number `expression` contains `coefficient * quantity[row]`."""

    expression: Array = column(int)
    quantity: Array = column(int)
    row: Array = column(int)
    coefficient: Array = column(float, 1.0)


@dataclass(frozen=True, eq=False)
class Expressions:
    """A vector of affine functions of the quantities."""

    terms: Terms = field(default_factory=Terms.of)
    constant: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, quantity: ArrayLike, row: Array, coefficient: ArrayLike = 1.0) -> "Expressions":
        """One expression per row: `coefficient * quantity[row]`."""
        expression = np.arange(len(row))
        terms = Terms.of(expression=expression, quantity=quantity, row=row, coefficient=coefficient)
        return cls(terms, np.zeros(len(row)))

    @classmethod
    def join(cls, parts: Iterable["Expressions"]) -> "Expressions":
        """All expressions of the parts, in order."""
        filled = [part for part in parts if len(part)]
        if not filled:
            return cls()
        starts = np.cumsum([0] + [len(part) for part in filled[:-1]])
        terms = (
            replace(part.terms, expression=part.terms.expression + start)
            for part, start in zip(filled, starts, strict=True)
        )
        return cls(Terms.join(terms), np.concatenate([part.constant for part in filled]))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: "Expressions | Array | float") -> "Expressions":
        if isinstance(other, Expressions):
            return Expressions(
                Terms.join([self.terms, other.terms]), self.constant + other.constant
            )
        return Expressions(self.terms, self.constant + other)

    def __mul__(self, factor: float) -> "Expressions":
        terms = replace(self.terms, coefficient=self.terms.coefficient * factor)
        return Expressions(terms, self.constant * factor)

    def sum_by(self, group: Array, size: int) -> "Expressions":
        """Add up the expressions of each group."""
        terms = replace(self.terms, expression=group[self.terms.expression])
        return Expressions(terms, sum_by(group, self.constant, size))

    def scaled(self, factors: Array) -> "Expressions":
        """Each expression times its own factor."""
        coefficient = self.terms.coefficient * factors[self.terms.expression]
        return Expressions(replace(self.terms, coefficient=coefficient), self.constant * factors)

    def total(self) -> "Expressions":
        """One expression: the sum of all."""
        return self.sum_by(np.zeros(len(self), int), 1)

    def shifted(self, first: Array) -> "Expressions":
        """The same expressions in a larger network, where each quantity's rows start at `first`."""
        row = self.terms.row + first[self.terms.quantity]
        return Expressions(replace(self.terms, row=row), self.constant)

    def take(self, chosen: Array) -> "Expressions":
        """The chosen expressions in their order, each as often as it is chosen."""
        order = np.argsort(self.terms.expression, kind="stable")
        counts = np.bincount(self.terms.expression, minlength=len(self))
        expression, term = ranges((np.cumsum(counts) - counts)[chosen], counts[chosen])
        terms = replace(self.terms[order[term]], expression=expression)
        return Expressions(terms, self.constant[chosen])

    def among(self, kept: Array) -> "Expressions":
        """Those where a mask is true."""
        terms = self.terms[kept[self.terms.expression]]
        renumbered = (np.cumsum(kept) - 1)[terms.expression]
        return Expressions(replace(terms, expression=renumbered), self.constant[kept])

    @cached_property
    def by_quantity(self) -> list[tuple[Quantity, Terms]]:
        """The terms, split by the quantity that they read."""
        kinds = self.terms.quantity
        return [
            (Quantity(int(kind)), self.terms[kinds == kind])
            for kind in np.flatnonzero(np.bincount(kinds))
        ]

    def value(self, values: Values) -> Array:
        """The expressions at given values of the quantities."""
        total = self.constant
        for quantity, terms in self.by_quantity:
            summands = terms.coefficient * values[quantity][terms.row]
            total = total + sum_by(terms.expression, summands, len(self))
        return total


@dataclass(frozen=True, eq=False)
class Polynomials(Table):
    """The cost `c0 + c1 x + c2 x²` of expression x, with c2 >= 0."""

    expression: Array = column(int)
    c0: Array = column(float, 0.0)
    c1: Array = column(float, 0.0)
    c2: Array = column(float, 0.0)


@dataclass(frozen=True, eq=False)
class Lines(Table):
    """A convex piecewise-linear cost: the greatest `slope x + intercept` given for expression x."""

    expression: Array = column(int)
    slope: Array = column(float)
    intercept: Array = column(float, 0.0)


def without_noise(prices: Array) -> Array:
    """Prices, with those set to zero that are only what a subtraction has left over."""
    return np.where(np.abs(prices) < _PRICE_NOISE, 0.0, prices)


def is_convex(slopes: Array) -> bool:
    """Whether the slopes of a piecewise cost rise, but for rounding to four digits."""
    highest = np.maximum.accumulate(slopes)
    allowed_fall = _FOUR_DIGITS * np.abs(highest) + NEGLIGIBLE * np.abs(slopes).max()
    return bool((highest - slopes <= allowed_fall).all())


@dataclass(frozen=True, eq=False)
class Objective:
    """One named, convex part of what is minimised."""

    name: str
    expressions: Expressions
    polynomials: Polynomials = field(default_factory=Polynomials.of)
    lines: Lines = field(default_factory=Lines.of)
    weight: float = 1.0

    def value(self, values: Values) -> float:
        """The part's value before weighting."""
        x = self.expressions.value(values)
        poly, lines = self.polynomials, self.lines
        smooth = poly.c0 + (poly.c1 + poly.c2 * x[poly.expression]) * x[poly.expression]
        if not len(lines):
            return float(smooth.sum())
        highest = np.full(len(x), -np.inf)
        np.maximum.at(
            highest, lines.expression, lines.slope * x[lines.expression] + lines.intercept
        )
        return float(smooth.sum() + highest[np.isfinite(highest)].sum())
