"""MATPOWER and PowerModels JSON files as per-unit data, exactly as they state it."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.files import read_text
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.matlab import MatlabError, parse_case
from pp_cdf._powermodels.formats.matpower import to_data

COMPONENTS = ("bus", "gen", "branch", "load", "shunt", "dcline", "storage", "switch")
_POWERS = {
    "load": "pd qd",
    "shunt": "gs bs",
    "gen": "pg qg pmin pmax qmin qmax ramp_agc ramp_10 ramp_30 ramp_q",
    "branch": "rate_a rate_b rate_c c_rating_a c_rating_b c_rating_c pf qf pt qt",
    "dcline": "loss0 pf pt qf qt pminf pmaxf pmint pmaxt qminf qmaxf qmint qmaxt",
    "storage": (
        "energy energy_rating charge_rating discharge_rating thermal_rating qmin qmax p_loss q_loss"
    ),
    "switch": "psw qsw thermal_rating",
}
_ANGLES = {"bus": "va", "branch": "shift angmin angmax"}


def read_data(file: str | os.PathLike[str]) -> Data:
    """Read a file whose name ends in .m or .json."""
    path = Path(file)
    if path.suffix.lower() not in (".m", ".json"):
        raise InvalidNet(f"{path}: only MATPOWER .m and PowerModels .json files are read")
    text = read_text(path)
    try:
        data = to_data(parse_case(text)) if path.suffix.lower() == ".m" else json.loads(text)
        # As in PowerModels, a file that does not say otherwise is in MW and degrees.
        return make_per_unit({"per_unit": False} | checked(data))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InvalidNet(f"{path} is truncated or not JSON: {error}") from None
    except (MatlabError, InvalidNet) as error:
        raise InvalidNet(f"{path}: {error}") from None


def checked(data: Any) -> Data:
    """A copy of the data's tables and rows, if it has the shape of PowerModels data."""
    if isinstance(data, Mapping) and data.get("multinetwork"):
        raise InvalidNet("multinetwork data is not supported; see pp_cdf.run_multiperiod")
    if not isinstance(data, Mapping) or not all(
        name in data for name in ("baseMVA", "bus", "gen", "branch")
    ):
        raise InvalidNet("not PowerModels data, which has baseMVA, bus, gen and branch")
    if not isinstance(data["baseMVA"], int | float) or not 0 < data["baseMVA"] < math.inf:
        raise InvalidNet("baseMVA must be a positive number")
    tables = {name: data.get(name) or {} for name in COMPONENTS}
    for name, table in tables.items():
        if not isinstance(table, Mapping) or not all(
            isinstance(row, dict) for row in table.values()
        ):
            raise InvalidNet(f"{name} must map each id to a dictionary")
    return {
        **data,
        **{
            name: {str(key): dict(row) for key, row in table.items()}
            for name, table in tables.items()
        },
    }


def make_per_unit(data: Data) -> Data:
    """Turn MW and degrees into per unit and radians, in place."""
    if data.get("per_unit", True):
        return data
    base = data["baseMVA"]
    try:
        for columns, divisor in ((_POWERS, base), (_ANGLES, 180 / math.pi)):
            for table, names in columns.items():
                for name in names.split():
                    for row in data[table].values():
                        if row.get(name) is not None:
                            row[name] /= divisor
        for row in (*data["gen"].values(), *data["dcline"].values()):
            _rescale_cost(row, base)
            _rescale_cost(row.get("q_cost", {}), base)
    except TypeError:
        raise InvalidNet("a power, angle or cost is not a number") from None
    data["per_unit"] = True
    return data


def _rescale_cost(row: Data, base: float) -> None:
    if "cost" in row:
        terms = row["cost"]
        if row.get("model") == 1:
            row["cost"] = [term if k % 2 else term / base for k, term in enumerate(terms)]
        else:
            row["cost"] = [term * base ** (len(terms) - 1 - k) for k, term in enumerate(terms)]
