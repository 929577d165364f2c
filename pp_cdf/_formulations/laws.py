"""The laws of devices: exact, or relaxed to their convex hulls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.curves import Curve
from pp_cdf._core.network.laws import Laws
from pp_cdf._core.network.point import Point
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.types import Array
from pp_cdf._formulations.envelopes import add_mccormick_within
from pp_cdf._formulations.objective import objective_scale
from pp_cdf._formulations.on_curves import add_on_curve
from pp_cdf._formulations.state import State

#: A hull is this much wider, in its curve's size. That covers what a polyline misses of a bent
#: curve, and leaves an interior where the curve is straight.
_HULL_ROOM = 5e-6


@dataclass(frozen=True, eq=False)
class StatedLaws:
    """`output = factor * y` and `y = curve(input)`. Outputs and factors are in typical flows."""

    laws: Laws
    output: Affine
    factor: Affine
    input: Affine
    y: Affine
    has_product: Array  # the laws whose factor varies

    def add_hulls(self, program: Program, range_of: Callable[[Affine], Array]) -> None:
        """The convex hulls of the curves and products, over the intervals from `range_of`."""
        if not len(self.laws):
            return
        inputs = range_of(self.input)
        for curve, rows in self.laws.by_curve():
            rows = rows[np.isfinite(inputs[:, rows]).all(axis=0)]
            if len(rows):
                owner, (by_x, by_y), reach = curve.hull(*inputs[:, rows])
                x, y = self.input[rows[owner]] / curve.width, self.y[rows[owner]] / curve.height
                program.nonnegative("hull of a curve", reach + _HULL_ROOM - by_x * x - by_y * y)
        add_mccormick_within(program, range_of, *self.products, _HULL_ROOM)

    @property
    def products(self) -> tuple[Affine, Affine, Affine]:
        """The output, factor and y of the laws whose factor varies."""
        rows = self.has_product
        return self.output[rows], self.factor[rows], self.y[rows]

    def errors(self, x: Array) -> Array:
        """By how much a solution is off each law, in typical flows."""
        wanted = self.factor.value(x) * self.laws.on_curves(self.input.value(x))
        return np.abs(self.output.value(x) - wanted)


def add_laws(state: State) -> StatedLaws:
    """State the laws. The limits must be stated first, since the hulls span their ranges."""
    laws, program, base = state.network.laws, state.program, state.network.power_scale
    if not len(laws):
        none = Affine.of(np.zeros(0))
        return StatedLaws(laws, none, none, none, none, np.zeros(0, int))
    output, factor = state.expressions(laws.output) / base, state.expressions(laws.factor) / base
    inputs, count = state.expressions(laws.input), len(laws)
    varies = np.bincount(laws.factor.terms.expression, minlength=count) > 0
    has_curve = np.array([curve is not None for curve in laws.curve])
    # Only a curve times a varying factor needs a variable for y. Elsewhere y is an expression.
    constant, curved = np.flatnonzero(~varies), np.flatnonzero(varies & has_curve)
    without_curve = np.flatnonzero(~has_curve)
    y = (
        (output[constant] / factor.constant[constant]).sum_by(constant, count)
        + _add_curve_values(state, curved).sum_by(curved, count)
        + inputs[without_curve].sum_by(without_curve, count)
    )
    stated = StatedLaws(laws, output, factor, inputs, y, np.flatnonzero(varies))
    if state.physics.convex:
        stated.add_hulls(program, program.range_of)
        return stated
    program.product(*stated.products)
    for curve, rows in laws.by_curve():
        _add_exact_curve(state, stated, curve, rows)
    return stated


def _add_curve_values(state: State, rows: Array) -> Variables:
    """Variables for `curve(input)` of some laws."""
    laws, values = state.network.laws, state.program.variables(len(rows))
    if state.physics.convex:
        inputs = state.program.range_of(state.expressions(laws.input))[:, rows]
        extremes = [laws.curve[row].extremes(*inputs[:, k]) for k, row in enumerate(rows)]
        state.program.bound(values, *np.reshape(extremes, (-1, 2)).T)

    def start(x: Array, point: Point) -> None:
        values.assign(x, laws.on_curves(laws.input.value(point.values))[rows])

    state.starts.append(start)
    return values


def _add_exact_curve(state: State, stated: StatedLaws, curve: Curve, rows: Array) -> None:
    laws, scale = stated.laws, objective_scale(state.network)

    def guess(point: Point) -> tuple[Array, Array]:
        worth = point.price.imag[laws.bus] * laws.factor.value(point.values) * curve.height / scale
        return curve.length_at(laws.input.value(point.values)[rows]), np.abs(worth[rows])

    x, y = stated.input[rows], stated.y[rows]
    state.on_curves.append(add_on_curve(state.program, curve, x, y, guess))
