"""PowerModels' model names, and the limits that each model states."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import Limits
from pp_cdf._core.network.network import Network
from pp_cdf._formulations.model import UNTIGHTENED, Tightening


@dataclass(frozen=True)
class Named:
    """Our model, the inequalities that belong to the name, and the keys of a bus's voltage."""

    model: str
    voltage_keys: tuple[str, ...]
    tightening: Tightening = Tightening(current_secants=False)
    #: The ending of the functions that take it: `solve_opf`, `solve_opf_bf` or `solve_opf_iv`.
    family: str = ""


_POLAR, _SQUARED, _RECTANGULAR = ("vm", "va"), ("w",), ("vr", "vi")
MODELS = {
    "ACPPowerModel": Named("ac", _POLAR, Tightening()),
    "ACRPowerModel": Named("ac", _RECTANGULAR, Tightening()),
    "ACTPowerModel": Named("ac", ("w", "va"), Tightening()),
    "IVRPowerModel": Named("ac", _RECTANGULAR, Tightening(), "_iv"),
    "DCPPowerModel": Named("dcp", _POLAR),
    "DCMPPowerModel": Named("dc", _POLAR),
    "DCPLLPowerModel": Named("dcpll", _POLAR),
    "NFAPowerModel": Named("nfa", ()),
    "LPACCPowerModel": Named("lpac", ("phi", "va")),
    "SOCWRPowerModel": Named("soc", _SQUARED),
    "SOCWRConicPowerModel": Named("soc", _SQUARED),
    "QCRMPowerModel": Named("qc", ("w", *_POLAR)),
    "QCLSPowerModel": Named("qcls", ("w", *_POLAR)),
    "SDPWRMPowerModel": Named("sdp", _SQUARED),
    "SparseSDPWRMPowerModel": Named("sdp", _SQUARED),
    "SOCBFPowerModel": Named("cdf", _SQUARED, UNTIGHTENED, "_bf"),
    "SOCBFConicPowerModel": Named("cdf", _SQUARED, UNTIGHTENED, "_bf"),
    "BFAPowerModel": Named("bfa", _SQUARED, UNTIGHTENED, "_bf"),
}


def model_named(name: object) -> Named:
    """Look up a PowerModels model."""
    if not isinstance(name, str) or name not in MODELS:
        raise ValueError(f"the model {name!r} is not offered; these are: {', '.join(MODELS)}")
    return MODELS[name]


def as_stated_by(name: str, network: Network) -> Network:
    """The network with the limits that a PowerModels model states.

    In a branch flow model, the angle limits of parallel branches all fall on the first. SOCBF
    bounds each current by its MVA limit at the lowest voltage, and QC that of the first.
    """
    named, limits, branches = MODELS[name], network.limits, network.branches
    if named.model not in ("cdf", "bfa", "qc", "qcls"):
        return network
    _, first, pair = np.unique(
        branches.fr * len(network.buses) + branches.to, return_index=True, return_inverse=True
    )
    row, angle = limits.row.copy(), limits.quantity == Quantity.ANGLE
    if named.family == "_bf":
        row[angle] = first[pair[row[angle]]]
    bounded = np.arange(len(branches)) if named.model == "cdf" else first
    if named.model == "bfa":  # it has no currents
        bounded = first[:0]
    rated = limits[(limits.quantity == Quantity.APPARENT) & np.isin(limits.row, 2 * bounded)]
    lowest = limits.hard_range(Quantity.VM, len(network.buses)).lower.value
    lowest = lowest[branches.fr[rated.row // 2]]
    rated, lowest = rated[lowest > 0], lowest[lowest > 0]
    current = replace(
        rated,
        quantity=np.full(len(rated), Quantity.CURRENT),
        bound=rated.bound / lowest,
        scale=rated.scale * lowest,
    )
    return replace(network, limits=Limits.join([replace(limits, row=row), current]))
