"""AC-E in polar voltages, with the flows substituted out."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import wrapped
from pp_cdf._core.program.affine import Affine, Variables
from pp_cdf._core.program.program import Program
from pp_cdf._core.tolerances import STIFF_IMPEDANCE
from pp_cdf._core.types import Array
from pp_cdf._formulations.cdf import SeriesVariables, add_current_cone, series_flows
from pp_cdf._formulations.pairs import PairFlows, Pairs, end_voltages

#: Ohm's law on a stiff branch is in tiny voltages. This weight makes the solver meet it closely.
_STIFF_WEIGHT = 1e3


@dataclass(frozen=True, eq=False)
class Voltages:
    """The voltages of a model that states magnitudes and angles."""

    vm: Variables
    va: Affine
    angle: Affine  # over each pair's series impedance


@dataclass(frozen=True, eq=False)
class PolarVariables(Voltages):
    """Voltages, and explicit flows for the pairs whose impedance is too small to divide by."""

    va: Variables
    turned: Variables  # the angle behind each phase shifter
    stiff: Array
    series: SeriesVariables


def add_ac(
    program: Program, network: Network, pairs: Pairs, w: Variables, shift: Variables
) -> tuple[PolarVariables, PairFlows]:
    """`w = vm²`, `Ss = Y* U (U - V_j)*` and `Ls = |Y|² |U - V_j|²` with `U = V_i / T`."""
    vm, va = program.variables(len(w)), program.variables(len(network.buses))
    drop_re, drop_im, distance, angle = (program.variables(len(pairs)) for _ in range(4))
    # Behind a phase shifter, the series impedance sees the bus's angle less the shift.
    shifted, turned = pairs.of_branch[pairs.shifted], program.variables(len(shift))
    program.equal("phase shift", va[pairs.fr[shifted]] - shift - turned)
    va_fr = va.columns[pairs.fr]
    va_fr[shifted] = turned.columns
    arguments = [
        vm.columns[pairs.fr_level],
        vm.columns[pairs.to_level],
        va_fr,
        va.columns[pairs.to],
    ]
    outputs = [output.columns for output in (drop_re, drop_im, distance, angle)]
    program.substitutions += [
        Squares(w.columns[None], vm.columns[None]),
        Drops(np.array(outputs), np.array(arguments), pairs.tap),
    ]
    drop = drop_re + 1j * drop_im

    is_stiff = np.abs(pairs.z) * network.branch_scale[pairs.lead] < 10 * STIFF_IMPEDANCE
    stiff = np.flatnonzero(is_stiff)
    series = SeriesVariables.add(program, pairs.scale[stiff], convex=False)
    ohms_law = (drop[stiff] - pairs.z[stiff].conj() * series.s) * _STIFF_WEIGHT
    program.equal("stiff branch, real", ohms_law.real)
    program.equal("stiff branch, imaginary", ohms_law.imag)
    add_current_cone(program, series, end_voltages(pairs, w)[0][stiff], tight=True)

    y = np.divide(1, pairs.z, out=np.zeros_like(pairs.z), where=~is_stiff)
    s = y.conj() * drop + series.s.sum_by(stiff, len(pairs))
    ccm = np.abs(y) ** 2 * distance + series.ccm.sum_by(stiff, len(pairs))
    return PolarVariables(vm, va, angle, turned, stiff, series), series_flows(pairs.z, s, ccm)


@dataclass(eq=False)
class Squares:
    """`w = vm²`."""

    outputs: Array
    arguments: Array

    def values(self, arguments: Array) -> Array:
        return arguments**2

    def gradients(self, arguments: Array) -> Array:
        return 2 * arguments[None]

    def hessian(self, arguments: Array, weights: Array) -> Array:
        return 2 * weights

    def convex_weights(self, weights: Array) -> Array:
        return weights


@dataclass(eq=False)
class Drops:
    """Both parts of `U (U - V)*`, `|U - V|²` and `angle(U V*)`, of (vm_i, vm_j, va_i, va_j)."""

    outputs: Array
    arguments: Array
    tap: Array

    def __post_init__(self) -> None:
        self._gain, self._shift = 1 / np.abs(self.tap), np.angle(self.tap)

    def _inner(self, arguments: Array) -> tuple[Array, Array, Array]:
        vm_fr, vm_to, va_fr, va_to = arguments
        return self._gain * vm_fr, vm_to, va_fr - va_to - self._shift

    def values(self, arguments: Array) -> Array:
        u, v, theta = self._inner(arguments)
        bend = 2 * u * v * np.sin(theta / 2) ** 2  # u v (1 - cos), without cancellation
        drop_im = -u * v * np.sin(theta)
        return np.array([u * (u - v) + bend, drop_im, (u - v) ** 2 + 2 * bend, wrapped(theta)])

    def gradients(self, arguments: Array) -> Array:
        u, v, theta = self._inner(arguments)
        cos, sin, zero = np.cos(theta), np.sin(theta), np.zeros_like(u)
        by_u = np.array([2 * u - v * cos, -v * sin, 2 * (u - v * cos), zero])
        by_v = np.array([-u * cos, -u * sin, 2 * (v - u * cos), zero])
        by_theta = np.array([u * v * sin, -u * v * cos, 2 * u * v * sin, zero + 1])
        return np.stack([self._gain * by_u, by_v, by_theta, -by_theta], axis=1)

    def hessian(self, arguments: Array, weights: Array) -> Array:
        u, v, theta = self._inner(arguments)
        cos, sin, gain = np.cos(theta), np.sin(theta), self._gain
        on_re, on_im, on_distance, _ = weights
        # The weighted sum is (on_re + on_distance) u² + on_distance v² - u v f(theta).
        f = (on_re + 2 * on_distance) * cos + on_im * sin
        slope = on_im * cos - (on_re + 2 * on_distance) * sin
        uu, vv, uv = 2 * (on_re + on_distance) * gain**2, 2 * on_distance, -f * gain
        ut, vt, tt = -v * slope * gain, -u * slope, u * v * f
        return np.array([uu, uv, vv, ut, vt, tt, -ut, -vt, -tt, tt])

    def convex_weights(self, weights: Array) -> Array:
        # Re(U (U - V)*) holds half of |U - V|², whose total weight is the price of the current.
        on_re, on_im, on_distance, on_angle = weights
        return np.array([on_re, on_im, np.maximum(on_distance, -on_re / 2), on_angle])
