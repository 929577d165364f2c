"""PowerModels' functions that make data from data."""

import copy
import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from pp_cdf._core.errors import InvalidNet
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.files import checked, make_per_unit, networks


def replicate(data: Mapping[str, Any], count: int) -> dict[str, Any]:
    """Multinetwork data of ``count`` copies, under ``"nw"`` with the ids "1", "2" and so on."""
    if not isinstance(count, Integral) or count < 1:
        raise ValueError(f"count must be a positive whole number, not {count!r}")
    if data.get("multinetwork"):
        raise InvalidNet("the data is a multinetwork already")
    network = {
        name: value for name, value in data.items() if name not in ("per_unit", "multinetwork")
    }
    return {
        "multinetwork": True,
        "name": f"{count} replicates of {data.get('name', 'anonymous')}",
        "per_unit": data.get("per_unit", True),
        "nw": {str(step + 1): copy.deepcopy(network) for step in range(count)},
    }


def networks_of(data: Mapping[str, Any]) -> dict[str, Data]:
    """Each network of a multinetwork as per-unit data of its own, in the order of their ids."""
    if not data.get("multinetwork"):
        raise InvalidNet("this function needs multinetwork data; see replicate")
    steps = make_per_unit(checked(data))["nw"]
    if not all(key.lstrip("-").isdecimal() for key in steps):
        raise InvalidNet("the ids of nw must be whole numbers")
    shared = {name: data[name] for name in ("time_elapsed",) if name in data}
    return {key: shared | steps[key] for key in sorted(steps, key=int)}


def calc_thermal_limits(data: dict[str, Any]) -> None:
    """Give every branch without a ``rate_a`` one, in place. The data must be in per unit.

    That is what its widest angle can drive at the highest voltages, or its ``c_rating_a`` there.
    """
    if not data.get("per_unit", True):
        raise InvalidNet("calc_thermal_limits needs data in per unit")
    for network in networks(data):
        for name in ("branch", "ne_branch"):
            for key, branch in (network.get(name) or {}).items():
                try:
                    if not (branch.get("rate_a") or 0) > 0:
                        branch["rate_a"] = _thermal_limit(branch, network["bus"])
                except (KeyError, TypeError) as error:
                    raise InvalidNet(f"{name} {key}: missing or not a number: {error}") from None


def _thermal_limit(branch: Data, buses: Data) -> float:
    v_fr, v_to = (buses[str(branch[end])]["vmax"] for end in ("f_bus", "t_bus"))
    widest = max(abs(branch["angmin"]), abs(branch["angmax"]))
    drop = math.sqrt(v_fr**2 + v_to**2 - 2 * v_fr * v_to * math.cos(widest))
    size = math.hypot(branch["br_r"], branch["br_x"])
    current = min(drop / size if size else math.inf, branch.get("c_rating_a") or math.inf)
    return float(max(v_fr, v_to) * current)
