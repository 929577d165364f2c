"""Every call into pandapower's private API, and all knowledge of its internal layout."""

import copy
import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandapower
from pandapower.build_branch import _calc_branch_values_from_trafo_df, _trafo_df_from_trafo3w
from pandapower.pypower import idx_brch as br
from pandapower.pypower import idx_bus as bus
from pandapower.pypower import idx_gen as gen

from pp_cdf._core.network.network import Branches
from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.options import PowerFlowOptions


@cache
def _template() -> Net:
    return pandapower.create_empty_network(sn_mva=1.0)


def empty_net() -> Net:
    """A new, empty net; much quicker than pandapower's own function after the first call."""
    return copy.deepcopy(_template())


class _Tables(dict[str, Any]):
    """As much of a net as the conversion of transformers reads."""

    __getattr__ = dict.__getitem__


def transformer_branches(
    name: str, frames: Mapping[str, Any], base_kv: Array, options: PowerFlowOptions
) -> dict[str, Array]:
    """The columns of `Branches` for a clean transformer table, whose buses index `base_kv`."""
    net = _Tables(frames, sn_mva=1.0)
    # A star point has the base voltage of the hv bus, and nothing else of it is read.
    stars = {"trafo3w": np.asarray(frames[name]["hv_bus"])}
    net["_pd2ppc_lookups"] = {"bus": np.arange(len(base_kv)), "aux": stars}
    net["_options"] = {"mode": "pf", **vars(options)}
    nodes = np.zeros((len(base_kv), bus.BASE_KV + 1))
    nodes[:, bus.BASE_KV] = base_kv
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = _trafo_df_from_trafo3w(net) if name == "trafo3w" else frames[name]
        r, x, g, b, g_more, b_more, ratio, shift = _calc_branch_values_from_trafo_df(
            net, {"bus": nodes, "baseMVA": 1.0}, table
        )
    y = (g + 1j * b) / 2
    return {
        "z": r + 1j * x,
        "y_fr": y,
        "y_to": y + (g_more + 1j * b_more) / 2,
        "tap": ratio * np.exp(1j * np.radians(shift)),
    }


def internal_case(base_kv: Array, shunt: Array, is_slack: Array, branches: Branches) -> Any:
    """Nodes and branches in the layout of pandapower's `ppci`, on a 1 MVA base."""
    nodes, rows = np.zeros((len(base_kv), bus.bus_cols)), np.zeros((len(branches), br.branch_cols))
    nodes[:, [bus.BUS_AREA, bus.VM, bus.ZONE, bus.VMAX]] = 1, 1, 1, 2
    nodes[:, bus.BUS_I], nodes[:, bus.BASE_KV] = np.arange(len(base_kv)), base_kv
    nodes[:, bus.BUS_TYPE] = np.where(is_slack, bus.REF, bus.PQ)
    nodes[:, bus.GS], nodes[:, bus.BS] = shunt.real, shunt.imag
    rows[:, [br.BR_STATUS, br.ANGMIN, br.ANGMAX]] = 1, -360, 360
    rows[:, br.F_BUS], rows[:, br.T_BUS] = branches.fr, branches.to
    rows[:, br.TAP], rows[:, br.SHIFT] = np.abs(branches.tap), np.angle(branches.tap, deg=True)
    for real, imaginary, values in (
        (br.BR_R, br.BR_X, branches.z),
        (br.BR_R_ASYM, br.BR_X_ASYM, branches.z_to - branches.z),
        (br.BR_G, br.BR_B, 2 * branches.y_fr),
        (br.BR_G_ASYM, br.BR_B_ASYM, 2 * (branches.y_to - branches.y_fr)),
    ):
        rows[:, real], rows[:, imaginary] = values.real, values.imag
    units = np.zeros((np.count_nonzero(is_slack), 26))
    units[:, gen.GEN_BUS], units[:, [gen.VG, gen.GEN_STATUS]] = np.flatnonzero(is_slack), 1
    case = {"baseMVA": 1.0, "version": 2, "bus": nodes, "branch": rows, "gen": units}
    return case | {"internal": {}}


def branch_collection(segments: Array, **style: Any) -> Any:
    """A matplotlib collection of branches, as pandapower's plotting functions make them."""
    from pandapower.plotting.collections import _create_line2d_collection

    return _create_line2d_collection(list(segments), np.arange(len(segments)), **style)
