"""An estimate of where power goes, which is exact on a radial grid without losses."""

import numpy as np
from scipy import sparse

from pp_cdf._core.network.island import factorise
from pp_cdf._core.network.network import Network
from pp_cdf._core.tolerances import STIFF_IMPEDANCE
from pp_cdf._core.types import Array


def lossless_flows(network: Network, injections: Array) -> Array:
    """The flow into each branch's from end, for each column of power into the buses.

    The buses with a fixed angle take up the power, and parallel paths share it by 1 / |Z|.
    """
    branches, is_free = network.branches, np.isnan(network.buses.angle)
    incidence = sparse.csc_matrix(
        (
            np.tile([1.0, -1.0], len(branches)),
            (np.arange(len(branches)).repeat(2), branches.end_bus),
        ),
        shape=(len(branches), len(network.buses)),
    )[:, is_free]
    impedance = np.maximum(np.abs(branches.z), STIFF_IMPEDANCE / network.branch_scale)
    conducting = sparse.diags(1 / impedance) @ incidence
    potential = factorise((incidence.T @ conducting).tocsc()).solve(injections[is_free])
    return np.asarray(conducting @ potential)
