"""`--hosting`: how much more generation or load the buses can take."""

import argparse
from typing import Any

import pp_cdf
from pp_cdf._command.output import Outcome, save_axes, shown, written

_BUSES_SHOWN = 50


def run_hosting(
    given: argparse.Namespace, net: Any, profiles: Any, keywords: dict[str, Any]
) -> Outcome:
    """Find the capacities, and list them with the buses' names."""
    from pp_cdf._core.saved.tables import write_table

    stated = keywords | {"model": None, "objective": None, "soft_limits": None}
    stated["power_factor"] = given.power_factor
    capacity = pp_cdf.hosting_capacity(
        net,
        given.buses,
        given.hosting,
        simultaneous=given.simultaneous,
        controllable=given.controllable,
        profiles=profiles,
        **{name: value for name, value in stated.items() if value is not None},
    )
    table = capacity.rename_axis("bus")
    names = net.bus["name"].dropna().map(str).reindex(table.index)
    table.insert(0, "name", names.astype(object).where(names.notna(), None))
    rows = table.reset_index()
    report = {"status": "solved", "kind": given.hosting, "hosting": rows.to_dict("records")}
    together = "together" if given.simultaneous else "each on its own"
    title = f"{given.net}: hosting capacity for {given.hosting} at {len(rows)} buses, {together}"

    def write() -> None:
        if given.output:
            write_table(table, given.output)
        if given.plot:
            save_axes(lambda ax: pp_cdf.plot.hosting_map(net, capacity, ax=ax), given.plot)

    return written(write, report, f"{title}\n{shown(rows, _BUSES_SHOWN)}")
