"""The corrections that PowerModels makes when it parses a file."""

import math

from pp_cdf._core.errors import Fault, InvalidNet
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.files import networks

#: What PowerModels puts for an angle limit that it cannot use: 60 degrees.
ANGLE_PAD = 1.0472


def correct(data: Data) -> Data:
    """Apply them all, in place, to each network."""
    for network in networks(data):
        _correct_network(network)
    return data


def _correct_network(data: Data) -> None:
    seen: set[tuple[int, int]] = set()
    for table in ("branch", "ne_branch"):
        for key, branch in data.get(table, {}).items():
            _correct_branch(table, key, branch)
            if (branch["t_bus"], branch["f_bus"]) in seen:
                _flip(branch)
            seen.add((branch["f_bus"], branch["t_bus"]))
    for dcline in data["dcline"].values():
        _correct_losses(dcline)
    _correct_bus_types(data)
    for table in ("gen", "dcline"):
        for key, row in data[table].items():
            if not isinstance(row.get("cost", []), list):
                raise InvalidNet([Fault(table, [key], "cost", "must be a list of numbers")])
            row.pop("q_cost", None)
            _simplify_cost(row)


def _correct_branch(table: str, key: str, branch: Data) -> None:
    if not (branch.get("tap") or 0) > 0:
        branch["tap"] = 1.0
    branch.setdefault("shift", 0.0)
    low, high = branch.get("angmin") or 0.0, branch.get("angmax") or 0.0
    unset = low == high == 0
    branch["angmin"] = -ANGLE_PAD if unset or low <= -math.pi / 2 else low
    branch["angmax"] = ANGLE_PAD if unset or high >= math.pi / 2 else high
    for rating in ("rate_a", "rate_b", "rate_c", "c_rating_a", "c_rating_b", "c_rating_c"):
        if (branch.get(rating) or 0) < 0:
            raise InvalidNet([Fault(table, [key], rating, "must not be negative")])
        if not branch.get(rating):
            branch.pop(rating, None)


def _flip(branch: Data) -> None:
    """The same two-port, stated from its other end."""
    old, ratio = dict(branch), branch["tap"] ** 2
    branch.update(f_bus=old["t_bus"], t_bus=old["f_bus"], tap=1 / old["tap"], shift=-old["shift"])
    branch.update(
        br_r=old["br_r"] * ratio,
        br_x=old["br_x"] * ratio,
        angmin=-old["angmax"],
        angmax=-old["angmin"],
    )
    for part in "gb":
        branch[f"{part}_fr"] = old.get(f"{part}_to", 0) / ratio
        branch[f"{part}_to"] = old.get(f"{part}_fr", 0) / ratio


def _correct_losses(line: Data) -> None:
    if line["loss0"] < 0 or line["loss0"] >= line["pmaxf"] * (1 - line["loss1"]) + line["pmaxt"]:
        line["loss0"] = 0.0
    if not 0 <= line["loss1"] < 1:
        line["loss1"] = 0.0


def _correct_bus_types(data: Data) -> None:
    running = [gen for gen in data["gen"].values() if gen.get("gen_status", 1)]
    with_gen, buses = {gen["gen_bus"] for gen in running}, data["bus"]
    for key, bus in buses.items():
        kind, generates = bus.get("bus_type"), int(key) in with_gen
        if kind != 4 and not (kind == 3 and generates):
            bus["bus_type"] = 2 if generates else 1
    running = [gen for gen in running if buses.get(str(gen["gen_bus"]), {}).get("bus_type") == 2]
    if running and not any(bus["bus_type"] == 3 for bus in buses.values()):
        largest = max(running, key=lambda gen: math.inf if gen["pmax"] is None else gen["pmax"])
        buses[str(largest["gen_bus"])]["bus_type"] = 3


def _simplify_cost(row: Data) -> None:
    terms = list(row.get("cost", ()))
    if row.get("model") == 1:
        points = list(dict.fromkeys(zip(terms[::2], terms[1::2], strict=False)))
        if len(points) > 1:
            row.update(cost=[value for point in points for value in point], ncost=len(points))
    elif row.get("model") == 2:
        while terms and terms[0] == 0:
            del terms[0]
        row.update(cost=terms, ncost=len(terms))
