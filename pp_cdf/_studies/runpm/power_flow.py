"""A net whose only dispatch is its power flow."""

import copy

import numpy as np
import pandas as pd

from pp_cdf._core.types import Net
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
    twin, tables = copy.copy(net), Tables(net)
    for name in _LIMITED:
        if isinstance(net.get(name), pd.DataFrame):
            twin[name] = net[name].drop(columns=list(_LIMITS), errors="ignore")
    for name in ("poly_cost", "pwl_cost"):
        twin[name] = net[name].iloc[:0]
    gen, dcline = tables["gen"], tables["dcline"]
    is_slack = gen.flags("slack", False)
    held = np.where(is_slack, gen.numbers("vm_pu"), np.nan)
    twin["gen"] = twin["gen"].assign(controllable=is_slack, min_vm_pu=held, max_vm_pu=held)
    twin["dcline"] = twin["dcline"].assign(
        min_p_mw=dcline.numbers("p_mw"), max_p_mw=dcline.numbers("p_mw")
    )
    held = np.full(len(tables["bus"]) + 1, np.nan)
    for end in ("from", "to"):
        used = in_service(dcline)
        held[tables.bus_of("dcline", f"{end}_bus")[used]] = dcline.numbers(f"vm_{end}_pu")[used]
    for name in ("gen", "ext_grid"):  # as in `runpp`, theirs go before a DC line's
        held[tables.bus_of(name)[in_service(tables[name])]] = np.nan
    twin["bus"] = twin["bus"].assign(min_vm_pu=held[:-1], max_vm_pu=held[:-1])
    return twin
