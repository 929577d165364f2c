"""Every call into pandapower's private API, above all its conversion of a net."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandapower
from pandapower.auxiliary import _init_runopp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch as br
from pandapower.pypower import idx_bus as bus

from pp_cdf._network.network import Branches
from pp_cdf._pandapower.options import PowerFlowOptions
from pp_cdf._types import Array, Net


@dataclass(frozen=True, eq=False)
class Converted:
    """pandapower's nodes and branches on a 1 MVA base, including those out of service."""

    node_of_bus: Array
    in_service: Array  # per node
    base_kv: Array
    shunt: Array
    branches: Branches
    closed: Array  # per branch
    rows: dict[str, Array]  # per table: the branches of each element, shape (windings, elements)
    ppci: dict[str, Any]


@cache
def _template() -> Net:
    return pandapower.create_empty_network(sn_mva=1.0)


def empty_net() -> Net:
    """A new, empty net; much quicker than pandapower's own function after the first call."""
    return copy.deepcopy(_template())


def convert(frames: Mapping[str, Any], options: PowerFlowOptions) -> Converted:
    """Convert clean tables, indexed by position. They are the only ones that pandapower sees."""
    net = copy.copy(_template())
    net.update(frames)
    net["_pd2ppc_lookups"] = copy.deepcopy(net["_pd2ppc_lookups"])
    _init_runopp_options(
        net,
        calculate_voltage_angles=bool(options.calculate_voltage_angles),
        check_connectivity=True,
        switch_rx_ratio=options.switch_rx_ratio,
        delta=0,
        init="flat",
        numba=False,  # compiling takes longer than any net's conversion
        trafo3w_losses=options.trafo3w_losses,
        consider_line_temperature=options.consider_line_temperature,
    )
    # The OPF mode would only add bounds and costs, which are taken from the element tables.
    net["_options"].update(
        mode="pf",
        enforce_q_lims=False,
        enforce_p_lims=False,
        trafo_model=options.trafo_model,
        neglect_open_switch_branches=options.neglect_open_switch_branches,
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        ppc, ppci = _pd2ppc(net)

    lookups, nodes = net["_pd2ppc_lookups"], ppc["bus"]
    rows = {}
    for table, (first, end) in lookups["branch"].items():
        rows[table] = np.arange(first, end).reshape(3 if table == "trafo3w" else 1, -1)
    if "switch" in rows:
        impedant = np.asarray(net["_impedance_bb_switches"], dtype=bool)
        rows["switch"] = np.where(impedant, rows["switch"][0, 0] + np.cumsum(impedant) - 1, -1)[
            None
        ]
    return Converted(
        node_of_bus=lookups["bus"][: len(frames["bus"])],
        in_service=nodes[:, bus.BUS_TYPE] != bus.NONE,
        base_kv=nodes[:, bus.BASE_KV],
        shunt=nodes[:, bus.GS] + 1j * nodes[:, bus.BS],
        branches=_branches(ppc["branch"].real.T),
        closed=ppci["internal"]["branch_is"],
        rows=rows,
        ppci=ppci,
    )


def _branches(columns: Array) -> Branches:
    z = columns[br.BR_R] + 1j * columns[br.BR_X]
    y = (columns[br.BR_G] + 1j * columns[br.BR_B]) / 2
    return Branches.of(
        fr=columns[br.F_BUS],
        to=columns[br.T_BUS],
        z=z,
        z_to=z + columns[br.BR_R_ASYM] + 1j * columns[br.BR_X_ASYM],
        y_fr=y,
        y_to=y + (columns[br.BR_G_ASYM] + 1j * columns[br.BR_B_ASYM]) / 2,
        tap=columns[br.TAP] * np.exp(1j * np.radians(columns[br.SHIFT])),
    )


def branch_collection(segments: Array, **style: Any) -> Any:
    """A matplotlib collection of branches, as pandapower's plotting functions make them."""
    from pandapower.plotting.collections import _create_line2d_collection

    return _create_line2d_collection(list(segments), np.arange(len(segments)), **style)
