"""The flows that bus voltages drive through the branches, in AC and in the DC approximation.

Voltages have a row for each bus and a column for each case. Slopes are by the angle of the from
bus, that of the to bus, and their magnitudes, in that order.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_cdf._core.network.network import Network
from pp_cdf._core.network.point import Point
from pp_cdf._core.network.power_flow import admittance_matrix, two_ports
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.tolerances import STIFF_IMPEDANCE
from pp_cdf._core.types import Array


class AcGrid:
    """`S_ij = V_i (Y_ii V_i + Y_ij V_j)*`."""

    def __init__(self, network: Network) -> None:
        branches, least = network.branches, STIFF_IMPEDANCE / network.power_scale
        z, z_to = (np.where(np.abs(z) < least, least * 1j, z) for z in (branches.z, branches.z_to))
        branches = replace(branches, z=z, z_to=z_to)
        self._ports = two_ports(branches)
        self._admittance = admittance_matrix(branches, np.zeros(len(network.buses))).tocsr()

    def potential(self, va: Array, vm: Array) -> Array:
        """The complex voltages."""
        voltage = np.empty(va.shape, complex)
        voltage.real, voltage.imag = vm * np.cos(va), vm * np.sin(va)
        return voltage

    def drawn(self, voltage: Array) -> Array:
        """The power that each bus gives to all its branches."""
        return voltage * (self._admittance @ voltage).conj()

    def flows(self, branch: Array, at_from: Array, at_to: Array) -> tuple[Array, Array]:
        """The power into both ends of some branches, given the potentials there."""
        (from_from, from_to), (to_from, to_to) = self._ports[:, :, branch]
        return (
            at_from * (from_from * at_from + from_to * at_to).conj(),
            at_to * (to_from * at_from + to_to * at_to).conj(),
        )

    def slopes(self, va: Array, vm: Array) -> Array:
        """Of the flows in one case, given the voltage at each end: shape (branches, 2 ends, 4)."""
        voltage, fr, to = self.potential(va, vm), slice(0, None, 2), slice(1, None, 2)
        (from_from, from_to), (to_from, to_to) = self._ports.conj()
        product = voltage[fr] * voltage[to].conj()
        ahead, back = from_to * product, to_from * product.conj()
        of_from = [1j * ahead, -1j * ahead, ahead / vm[fr] + 2 * from_from * vm[fr], ahead / vm[to]]
        of_to = [-1j * back, 1j * back, back / vm[fr], back / vm[to] + 2 * to_to * vm[to]]
        return np.array([of_from, of_to]).transpose(2, 0, 1)


class DcGrid:
    """`P_ij = angle / (x |T|)`, counted from a base case that has the phase shifts in it."""

    def __init__(self, network: Network, base: Point) -> None:
        branches, count = network.branches, len(network.buses)
        reactance = np.where(
            branches.z.imag == 0, STIFF_IMPEDANCE / network.power_scale, branches.z.imag
        )
        self._susceptance = 1 / (reactance * np.abs(branches.tap))
        self._base_angle, self._base_flow = base.va[:, None], base.flow.real[::2]
        self._base_drawn = sum_by(branches.end_bus, base.flow.real, count)[:, None]
        places = (np.arange(len(branches)).repeat(2), branches.end_bus)
        signs = np.tile([1.0, -1.0], len(branches))
        incidence = sparse.csr_matrix((signs, places), shape=(len(branches), count))
        self._laplacian = (incidence.T @ sparse.diags(self._susceptance) @ incidence).tocsr()

    def potential(self, va: Array, vm: Array) -> Array:
        """The change of the angles."""
        return va - self._base_angle

    def drawn(self, turned: Array) -> Array:
        """The power that each bus gives to all its branches."""
        return self._base_drawn + self._laplacian @ turned

    def flows(self, branch: Array, at_from: Array, at_to: Array) -> tuple[Array, Array]:
        """The power into both ends of some branches, given the potentials there."""
        flow = self._base_flow[branch] + self._susceptance[branch] * (at_from - at_to)
        return flow, -flow

    def slopes(self, va: Array, vm: Array) -> Array:
        """Of the flows in any case: shape (branches, 2 ends, 4)."""
        return self._susceptance[:, None, None] * np.array([[1, -1, 0, 0], [-1, 1, 0, 0]])
