"""The corrections that PowerModels makes when it parses a file."""

import math

from pp_cdf._core.errors import Fault, InvalidNet
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.files import networks

#: What PowerModels puts for an angle limit that it cannot use: 60 degrees.
ANGLE_PAD = 1.0472
#: MATPOWER writes 360 degrees for no limit.
_NO_ANGLE_LIMIT = math.radians(359.999)


def correct(data: Data) -> list[str]:
    """Apply them all to each network, in place, and name those that alter a stated value."""
    notes = []
    for network in networks(data):
        notes += [text for text, applies in _alterations(network).items() if applies]
        _correct_network(network)
    return notes


def _alterations(data: Data) -> dict[str, bool]:
    branches, running = data["branch"].values(), _running(data)
    angles = (abs(row.get(side) or 0.0) for row in branches for side in ("angmin", "angmax"))
    kinds = {data["bus"].get(str(gen["gen_bus"]), {}).get("bus_type") for gen in running}
    references = [bus for bus in data["bus"].values() if bus.get("bus_type") == 3]
    return {
        "angle limits beyond 90 degrees become 60 degrees": any(
            math.pi / 2 <= angle < _NO_ANGLE_LIMIT for angle in angles
        ),
        "costs on Q are left out": any("q_cost" in row for row in data["gen"].values()),
        "a DC line's losses that are negative or too large become 0": any(
            _usable_losses(line) != {name: line[name] for name in ("loss0", "loss1")}
            for line in data["dcline"].values()
        ),
        "a load bus (type 1) with a generator becomes a generator bus": 1 in kinds,
        "the largest generator's bus becomes the reference bus": bool(running) and 3 not in kinds,
        "reference buses all hold the angle 0, though their angles differ": (
            len({bus.get("va") for bus in references}) > 1
        ),
        "branch_r_asym and branch_x_asym are left out": any(
            row.get("br_r_asym") or row.get("br_x_asym") for row in branches
        ),
    }


def _running(data: Data) -> list[Data]:
    return [gen for gen in data["gen"].values() if gen.get("gen_status", 1)]


def _correct_network(data: Data) -> None:
    seen: set[tuple[int, int]] = set()
    for table in ("branch", "ne_branch"):
        for key, branch in data.get(table, {}).items():
            _correct_branch(table, key, branch)
            if (branch["t_bus"], branch["f_bus"]) in seen:
                _flip(branch)
            seen.add((branch["f_bus"], branch["t_bus"]))
    for dcline in data["dcline"].values():
        dcline.update(_usable_losses(dcline))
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


def _usable_losses(line: Data) -> dict[str, float]:
    constant, share = line["loss0"], line["loss1"]
    is_unusable = constant < 0 or constant >= line["pmaxf"] * (1 - share) + line["pmaxt"]
    return {"loss0": 0.0 if is_unusable else constant, "loss1": share if 0 <= share < 1 else 0.0}


def _correct_bus_types(data: Data) -> None:
    running = _running(data)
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
