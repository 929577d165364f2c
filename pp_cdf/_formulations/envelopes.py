"""Convex envelopes of the polar voltage product, over the voltage and angle limits.

Hijazi, Coffrin and Van Hentenryck, "Convex Quadratic Relaxations for Mixed-Integer Nonlinear
Programs in Power Systems"; Coffrin and Van Hentenryck, "A Linear-Programming Approximation of AC
Power Flows". A range is an array of shape (2, n).
"""

from collections.abc import Callable
from itertools import product as corners

import numpy as np

from pp_cdf._core.network.limits import Range
from pp_cdf._core.program.affine import Affine
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import ROUNDING, WIDEST_RANGE
from pp_cdf._core.types import Array
from pp_cdf._formulations.ac import Voltages
from pp_cdf._formulations.approximations import add_angles, fine_shift
from pp_cdf._formulations.state import State


def add_qc(state: State, limits: Range, by_corners: bool) -> None:
    """`W_ij = v_i v_j (cos + j sin)`, by McCormick's products or by the hull of its corners.

    A pair without angle limits inside 90 degrees has no envelope.
    """
    program, pairs, w = state.program, state.physics.pairs, state.physics.w
    v_range = np.array([state.vm_range.lower.value, state.vm_range.upper.value])
    vm = _within(program, v_range)
    program.cone("square", [vm], w, Affine.of(np.ones(len(w))))
    program.nonnegative("square secant", v_range.sum(axis=0) * vm - v_range.prod(axis=0) - w)

    angle_range, product = _between_buses(state, limits)
    kept = np.flatnonzero(np.abs(angle_range).max(axis=0) < np.pi / 2)
    angle = (add_angles(program, state.network, pairs)[1] + fine_shift(pairs))[kept]
    angle_range, product = angle_range[:, kept], product[kept]
    program.nonnegative("angle", Affine.stack([angle - angle_range[0], angle_range[1] - angle]))
    cos_range, sin_range = _cosine_range(angle_range), np.sin(angle_range)
    cos, sin = _within(program, cos_range), _within(program, sin_range)
    _add_cosine_cap(program, cos, angle, np.abs(angle_range).max(axis=0))
    program.nonnegative("cosine chord", cos - _chord(np.cos, angle, angle_range))
    _add_sine_envelope(program, sin, angle, angle_range)

    fr, to = ((vm[at[kept]], v_range[:, at[kept]]) for at in (pairs.fr_level, pairs.to_level))
    vv_range = fr[1] * to[1]
    vv = _within(program, vv_range)  # v_i v_j
    if by_corners:
        _add_hull(program, product.real, vv, [fr, to, (cos, cos_range)])
        _add_hull(program, product.imag, vv, [fr, to, (sin, sin_range)])
    else:
        add_mccormick(program, vv, *fr, *to)
        add_mccormick(program, product.real, vv, vv_range, cos, cos_range)
        add_mccormick(program, product.imag, vv, vv_range, sin, sin_range)


def add_lpac_cosine(state: State, limits: Range) -> None:
    """`Re W_ij = cos + (v_i - 1) + (v_j - 1)`. Without angle limits, it is fitted to 60 degrees."""
    voltages, pairs = state.physics.variables, state.physics.pairs
    assert isinstance(voltages, Voltages)
    angle_range, product = _between_buses(state, limits)
    cos = product.real - voltages.vm[pairs.fr_level] - voltages.vm[pairs.to_level] + 2
    widest = np.abs(angle_range).max(axis=0)
    limited = np.flatnonzero(widest < np.pi / 2)
    _add_cosine_cap(
        state.program, cos, product.imag, np.where(widest < np.pi / 2, widest, np.pi / 3)
    )
    least, most = _cosine_range(angle_range[:, limited])
    below_one = np.flatnonzero(most < 1)
    state.program.nonnegative("least cosine", cos[limited] - least)
    state.program.nonnegative("greatest cosine", (most - cos[limited])[below_one])


def _between_buses(state: State, limits: Range) -> tuple[Array, Affine]:
    """Each pair's range of `va_i - va_j`, and its `W_ij`."""
    pairs = state.physics.pairs
    shift = fine_shift(pairs)
    product = state.physics.product * (np.abs(pairs.tap) * np.exp(1j * shift))
    return np.array([limits.lower.value, limits.upper.value]) + shift, product


def _within(program: Program, limits: Array) -> Affine:
    added = program.variables(limits.shape[1])
    program.bound(added, *limits)
    return added


def _cosine_range(angle: Array) -> Array:
    return np.cos([np.abs(angle).max(axis=0), np.clip(0, *angle)])


def _chord(function: np.ufunc, angle: Affine, limits: Array) -> Affine:
    low, high = limits
    slope = (function(high) - function(low)) / (high - low).clip(min=ROUNDING)
    return slope * (angle - low) + function(low)


def _add_cosine_cap(program: Program, cos: Affine, angle: Affine, widest: Array) -> None:
    """`cos <= 1 - (1 - cos(widest)) (angle / widest)²`."""
    leg = angle * (np.sinc(widest / (2 * np.pi)) / np.sqrt(2))
    # Both sides of the cone are then about as large as a typical angle.
    program.cone("cosine", [leg], Affine.of(np.full(len(cos), 0.1)), 10 * (1 - cos))


def _add_sine_envelope(program: Program, sin: Affine, angle: Affine, limits: Array) -> None:
    half, chord = np.abs(limits).max(axis=0) / 2, _chord(np.sin, angle, limits)
    for sign, is_bent in ((1, limits[1] > 0), (-1, limits[0] < 0)):
        tangent = np.cos(half) * (angle - sign * half) + sign * np.sin(half)
        program.nonnegative("sine envelope", sign * (tangent * is_bent + chord * ~is_bent - sin))


def mccormick_plane(x: Affine, x_corner: Array, y: Affine, y_corner: Array) -> Affine:
    """The tangent plane of `x y` at a corner of their ranges."""
    return x_corner * y + y_corner * (x - x_corner)


def add_mccormick(
    program: Program, product: Affine, x: Affine, x_range: Array, y: Affine, y_range: Array
) -> None:
    """The convex hull of `product = x y`."""
    for i, j in corners((0, 1), repeat=2):
        above_plane = product - mccormick_plane(x, x_range[i], y, y_range[j])
        program.nonnegative("McCormick", above_plane if i == j else -above_plane)


def add_mccormick_within(
    program: Program,
    range_of: Callable[[Affine], Array],
    product: Affine,
    x: Affine,
    y: Affine,
    room: float,
) -> None:
    """The hull over the factors' intervals, widened by `room`, wherever they are narrow enough."""
    x_range, y_range = (range_of(factor) + [[-room], [room]] for factor in (x, y))
    kept = np.flatnonzero(np.abs([x_range, y_range]).max(axis=(0, 1), initial=0) < WIDEST_RANGE)
    add_mccormick(program, product[kept], x[kept], x_range[:, kept], y[kept], y_range[:, kept])


def _add_hull(
    program: Program, product: Affine, first_two: Affine, factors: list[tuple[Affine, Array]]
) -> None:
    """The product of three factors, and of the first two, as one mean over their corners."""
    count = len(product)
    sums = [Affine.of(np.zeros(count))] * 6
    for corner in corners((0, 1), repeat=3):
        weight = _within(program, np.array([np.zeros(count), np.ones(count)]))
        x, y, z = (limits[side] for (_, limits), side in zip(factors, corner, strict=True))
        at = (x, y, z, x * y, x * y * z, 1.0)
        sums = [total + weight * value for total, value in zip(sums, at, strict=True)]
    means = [*(factor for factor, _ in factors), first_two, product, Affine.of(np.ones(count))]
    program.equal("hull", Affine.stack(sums) - Affine.stack(means))
