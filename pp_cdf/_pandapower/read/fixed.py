"""A net whose only dispatch is its power flow."""

import copy

import pandas as pd

from pp_cdf._core.types import Net
from pp_cdf._pandapower.read.limits import HELD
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
    twin = copy.copy(net)
    for name in ("ext_grid", "load", "sgen", "storage"):
        twin[name] = net[name].assign(controllable=False)
    is_slack = Tables(net)["gen"].flags("slack", False)
    twin["gen"] = net["gen"].assign(controllable=is_slack, **{HELD: True})
    twin["dcline"] = net["dcline"].assign(**{HELD: True})
    return twin
