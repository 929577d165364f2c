"""A net whose only dispatch is its power flow."""

import copy

import numpy as np
import pandas as pd

from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.read.validation import in_service
from pp_cdf._pandapower.tables import Tables

_LIMITED = (
    "bus", "dcline", "ext_grid", "gen", "impedance", "line", "load", "sgen", "storage", "trafo",
    "trafo3w",
)  # fmt: skip
_LIMITS = (
    "controllable", "fixed_power_factor", "max_loading_percent", "max_s_mva", "min_power_factor",
    "reactive_capability_curve",
    *(f"{end}_{quantity}" for end in ("min", "max") for quantity in (
        "p_mw", "q_mvar", "q_from_mvar", "q_to_mvar", "va_diff_degree", "vm_pu"
    )),
)  # fmt: skip


def at_set_points(net: Net) -> Net:
    """A shallow copy without limits and costs. All but the slacks hold their set points."""
    twin = copy.copy(net)
    for name in _LIMITED:
        if isinstance(net.get(name), pd.DataFrame):
            twin[name] = net[name].drop(columns=list(_LIMITS), errors="ignore")
    for name in ("poly_cost", "pwl_cost"):
        twin[name] = net[name].iloc[:0]
    return without_decisions(twin)


def without_decisions(net: Net) -> Net:
    """A shallow copy in which every unit holds the set points that `runpp` reads."""
    twin, tables = copy.copy(net), Tables(net)
    for name in ("ext_grid", "load", "sgen", "storage"):
        twin[name] = net[name].assign(controllable=False)
    gen, dcline, bus = tables["gen"], tables["dcline"], tables["bus"]
    is_slack = gen.flags("slack", False)
    twin["gen"] = _held(
        twin["gen"].assign(controllable=is_slack),
        gen,
        np.where(is_slack, gen.numbers("vm_pu"), np.nan),
    )
    twin["dcline"] = twin["dcline"].assign(
        min_p_mw=dcline.numbers("p_mw"), max_p_mw=dcline.numbers("p_mw")
    )
    held = np.full(len(tables["bus"]) + 1, np.nan)
    for end in ("from", "to"):
        used = in_service(dcline)
        held[tables.bus_of("dcline", f"{end}_bus")[used]] = dcline.numbers(f"vm_{end}_pu")[used]
    for name in ("gen", "ext_grid"):  # as in `runpp`, theirs go before a DC line's
        held[tables.bus_of(name)[in_service(tables[name])]] = np.nan
    twin["bus"] = _held(twin["bus"], bus, held[:-1])
    return twin


def _held(frame: pd.DataFrame, sheet: Sheet, vm: Array) -> pd.DataFrame:
    """The table with both voltage limits at a value, where there is one."""
    limits = {
        name: np.where(np.isnan(vm), sheet.numbers(name), vm) for name in ("min_vm_pu", "max_vm_pu")
    }
    return frame.assign(**limits)
