"""The power flow of a network in which only the slacks hold a voltage."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_cdf._core.network.network import Branches, Network
from pp_cdf._core.tolerances import ROUNDING
from pp_cdf._core.types import Array

_MOST_ITERATIONS = 40


def admittance_matrix(branches: Branches, shunt: Array) -> sparse.csc_matrix:
    """Y, for branches that all have an impedance."""
    fr, to, each = branches.fr, branches.to, np.arange(len(shunt))
    entries = np.concatenate([*two_ports(branches).reshape(4, -1), shunt])
    places = (np.concatenate([fr, fr, to, to, each]), np.concatenate([fr, to, fr, to, each]))
    return sparse.csc_matrix((entries, places), shape=(len(shunt),) * 2)


def two_ports(branches: Branches) -> Array:
    """Each branch's admittance matrix: shape (2, 2, branches)."""
    y_fr, y_to, tap = 1 / branches.z, 1 / branches.z_to, branches.tap
    return np.array(
        [
            [(y_fr + branches.y_fr) / np.abs(tap) ** 2, -y_fr / tap.conj()],
            [-y_to / tap, y_to + branches.y_to],
        ]
    )


class FixedPointFlow:
    """`V = V_0 + Z (S / V)*` from one factorisation of Y. Near collapse it does not converge."""

    def __init__(self, network: Network) -> None:
        self.is_free = np.isnan(network.buses.angle)
        self.admittance = admittance_matrix(network.branches, network.buses.shunt)
        self._factors = splu(self.admittance[:, self.is_free][self.is_free].tocsc())

    @staticmethod
    def of(network: Network) -> "FixedPointFlow":
        """The same for all networks with these branches, shunts and slacks."""
        key = (
            "fixed point flow",
            network.buses.shunt.tobytes(),
            np.isnan(network.buses.angle).tobytes(),
        )
        return network.branches.remembered(key, lambda: FixedPointFlow(network), only_latest=True)

    def voltages(self, held: Array, injection: Array, tolerance: float = ROUNDING) -> Array | None:
        """For the slacks' voltages, which are read from one for each bus, and each bus's power."""
        voltage, power = np.where(self.is_free, 0, held), injection[self.is_free]
        free = idle = self._factors.solve(-(self.admittance @ voltage)[self.is_free])
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                before, free = free, idle + self._factors.solve((power / free).conj())
                if np.abs(free - before).max(initial=0) < tolerance:
                    voltage[self.is_free] = free
                    return voltage
        return None
