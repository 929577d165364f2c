"""Data from a PSS/E file, restated in the terms that a pandapower net has."""

from pp_cdf._core.warnings import warn
from pp_cdf._powermodels import Data


def restate_for_net(data: Data) -> None:
    """Change the data in place, and keep its problem."""
    for bus in data["bus"].values():
        bus["name"] = bus["name"].strip()
    for line in data["dcline"].values():
        # A VSC line has a rating for each converter, and a net has one range.
        constant, kept = line["loss0"], 1 - line["loss1"]
        low = max(line["pminf"], (constant - line["pmaxt"]) / kept)
        line.update(pminf=low, pmaxf=min(line["pmaxf"], (constant - line["pmint"]) / kept))
        ends = [data["bus"][str(line[end])] for end in ("f_bus", "t_bus")]
        running = line["br_status"] and all(bus["bus_type"] != 4 for bus in ends)
        if low < 0 and kept < 1 and running:
            _offset(data, line, -low)
        elif low < 0:
            line["pminf"] = low - constant  # a net limits a backward flow where it is sent


def _offset(data: Data, line: Data, power: float) -> None:
    """Send `power` more, and take it back by two loads, so that the line only runs forwards.

    PowerModels' losses are linear in the signed flow, and pandapower's in its size.
    """
    for column in ("pf", "pminf", "pmaxf"):
        line[column] += power
    name = f"offset of dcline {line['index']}"
    for end, drawn in (("f_bus", -power), ("t_bus", power * (1 - line["loss1"]))):
        load = {"name": name, "load_bus": line[end], "pd": drawn, "qd": 0.0, "status": 1}
        data["load"][str(len(data["load"]) + 1)] = load
    warn(
        [
            f"to have PowerModels' losses both ways, the dcline named {line['index']} sends "
            f"{power * data['baseMVA']:g} MW more, which the two loads named '{name}' take back; "
            "switch them together with it"
        ]
    )
