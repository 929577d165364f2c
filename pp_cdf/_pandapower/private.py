"""Every call into pandapower's private API, and all knowledge of its internal layout.

Each is imported where it is called, so that a change in pandapower stops only what needs it.
"""

import copy
import inspect
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from pp_cdf._core.network.network import Branches
from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.known_transformers import BASE_KV, known_branches, known_columns
from pp_cdf._pandapower.options import PowerFlowOptions
from pp_cdf._pandapower.versions import UnfitPandapower, relying_on_internals

#: Per unit: pandapower's branch of a known transformer may differ from the textbook's by rounding.
_CONVERSION_ERROR = 1e-10


@cache
def _template() -> Net:
    with relying_on_internals("create a net"):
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
    """The columns of `Branches` for a clean transformer table, whose buses index `base_kv`.

    The table may be a dict of columns, which some versions accept and convert ten times faster.

    Raises:
        UserWarning: as pandapower does for a transformer that it cannot convert.
    """
    with relying_on_internals("convert transformers", passing=(UserWarning,)):
        from pandapower import build_branch

        functions = tuple(filter(callable, vars(build_branch).values()))
        if isinstance(frames[name], dict) and _takes_plain_columns(name, functions):
            return _converted(name, frames, base_kv, options)
        _check_conversion(name, pd.DataFrame, functions)
        return _converted(name, {**frames, name: pd.DataFrame(frames[name])}, base_kv, options)


@cache
def _takes_plain_columns(name: str, functions: tuple[Any, ...]) -> bool:
    with suppress(UnfitPandapower):
        _check_conversion(name, dict, functions)
        return True
    return False


@cache
def _check_conversion(name: str, form: type, functions: tuple[Any, ...]) -> None:
    """A private call can change its meaning and still run, so it is tried on a known case.

    The outcome holds for as long as pandapower's `functions` stay the same.
    """
    with relying_on_internals("convert transformers"):
        converted = _converted(name, {name: form(known_columns(name))}, BASE_KV, PowerFlowOptions())
        for column, known in known_branches(name).items():
            if not np.allclose(converted[column], known, rtol=0, atol=_CONVERSION_ERROR):
                raise ArithmeticError(f"it gives a known {name} another {column}")


def _converted(
    name: str, frames: Mapping[str, Any], base_kv: Array, options: PowerFlowOptions
) -> dict[str, Array]:
    from pandapower import build_branch
    from pandapower.pypower import idx_bus as bus

    net = _Tables(frames, sn_mva=1.0)
    # A star point has the base voltage of the hv bus, and nothing else of it is read.
    stars = {"trafo3w": np.asarray(frames[name]["hv_bus"])}
    net["_pd2ppc_lookups"] = {"bus": np.arange(len(base_kv)), "aux": stars}
    net["_options"] = {"mode": "pf", **vars(options)}
    nodes = np.zeros((len(base_kv), bus.BASE_KV + 1))
    nodes[:, bus.BASE_KV] = base_kv
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = build_branch._trafo_df_from_trafo3w(net) if name == "trafo3w" else frames[name]
        r, x, g, b, g_more, b_more, ratio, shift = build_branch._calc_branch_values_from_trafo_df(
            net, {"bus": nodes, "baseMVA": 1.0}, table
        )
    y = (g + 1j * b) / 2
    return {
        "z": r + 1j * x,
        "y_fr": y,
        "y_to": y + (g_more + 1j * b_more) / 2,
        "tap": ratio * np.exp(1j * np.radians(shift)),
    }


@relying_on_internals("build the ppci of a callback")
def internal_case(base_kv: Array, shunt: Array, is_slack: Array, branches: Branches) -> Any:
    """Nodes and branches in the layout of pandapower's `ppci`, on a 1 MVA base."""
    from pandapower.pypower import idx_brch as br
    from pandapower.pypower import idx_bus as bus
    from pandapower.pypower import idx_gen as gen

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


def net_from_tables(tables: Mapping[str, pd.DataFrame]) -> Net:
    """A net from the sheets of a workbook. Errors in the call itself are those of the sheets."""
    with relying_on_internals("read a workbook"):
        from pandapower.io_utils import from_dict_of_dfs

        inspect.signature(from_dict_of_dfs).bind(tables)
    return from_dict_of_dfs(tables)
