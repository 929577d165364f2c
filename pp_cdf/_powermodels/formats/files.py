"""MATPOWER, PSS/E and PowerModels JSON files as per-unit data, exactly as they state it."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pp_cdf._core.errors import InvalidNet
from pp_cdf._core.files import read_text
from pp_cdf._core.warnings import warn
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.mat import parse_mat
from pp_cdf._powermodels.formats.matlab import MatlabError, parse_case
from pp_cdf._powermodels.formats.matpower import to_data
from pp_cdf._powermodels.formats.numbers import with_numbers
from pp_cdf._powermodels.formats.psse import parse_psse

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
_POWERS["ne_branch"] = _POWERS["branch"]
_ANGLES = {"bus": "va", "branch": "shift angmin angmax", "ne_branch": "shift angmin angmax"}


def read_data(file: str | os.PathLike[str], physical: bool = False) -> Data:
    """Read a file whose name ends in .m, .mat, .raw or .json.

    With `physical`, a .raw file means what it does in PSS/E, and not what it does in PowerModels.
    """
    path = Path(file)
    suffix = path.suffix.lower()
    if suffix not in (".m", ".mat", ".raw", ".json"):
        raise InvalidNet(
            f"{path}: only MATPOWER .m and .mat, PSS/E .raw and PowerModels .json files are read"
        )
    try:
        data = _parse(path, suffix, physical)
        # As in PowerModels, a file that does not say otherwise is in MW and degrees.
        return make_per_unit(checked({"per_unit": False} | data if type(data) is dict else data))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InvalidNet(f"{path} is truncated or not JSON: {error}") from None
    except (MatlabError, InvalidNet) as error:
        named = str(error).startswith(str(path))
        raise InvalidNet(str(error) if named else f"{path}: {error}") from None


def _parse(path: Path, suffix: str, physical: bool) -> Any:
    if suffix == ".json":
        return with_numbers(json.loads(read_text(path), parse_int=_whole))
    if suffix == ".raw":
        data, notes = parse_psse(read_text(path), path.stem, physical)
        warn(f"{path}: {note}" for note in notes)
        return data
    data = to_data(parse_mat(path) if suffix == ".mat" else parse_case(read_text(path)))
    if isinstance(data.get("ne_branch"), dict):
        for row in data["ne_branch"].values():
            _complete_candidate(row)
    return data


def _whole(digits: str) -> float:
    """An integer too long for numpy would overflow wherever it is first used."""
    return int(digits) if len(digits) < 19 else float(digits)


def _complete_candidate(row: Data) -> None:
    """Give a row of MATPOWER's `ne_branch` the fields of a branch."""
    row.update({"br_b": 0.0, "tap": 0.0, "shift": 0.0, "br_status": 1.0} | row)
    whole = ("f_bus", "t_bus", "br_status")
    for name in (*whole, "br_r", "br_x", "br_b", "tap", "shift"):
        value = row.get(name)
        if not isinstance(value, float) or (name in whole and not value.is_integer()):
            raise InvalidNet(
                f"mpc.ne_branch, row {row['index']}: {name} must be a {'whole ' * (name in whole)}"
                "number, in a column that a %column_names% line names"
            )
    charging = row.pop("br_b") / 2
    row.update({name: int(row[name]) for name in whole}, transformer=row["tap"] != 0)
    row.update(tap=row["tap"] or 1.0, g_fr=0.0, g_to=0.0, b_fr=charging, b_to=charging)
    row.setdefault("angmin", -360.0)
    row.setdefault("angmax", 360.0)
    for rating in ("rate_a", "rate_b", "rate_c"):
        if row.get(rating) == 0:
            del row[rating]


def networks(data: Data) -> list[Data]:
    """Each network of multinetwork data, or else the data itself."""
    return list(data["nw"].values()) if data.get("multinetwork") else [data]


def checked(data: Any) -> Data:
    """A copy of the data's tables and rows, if it has the shape of PowerModels data."""
    if not isinstance(data, Mapping) or not data.get("multinetwork"):
        return _checked_network(data)
    if not isinstance(data.get("nw"), Mapping) or not data["nw"]:
        raise InvalidNet("multinetwork data must have nw, which maps each id to a network")
    shared = {name: data[name] for name in ("baseMVA", "per_unit") if name in data}
    copies = {}
    for key, network in data["nw"].items():
        try:
            copies[str(key)] = _checked_network(
                {**shared, **network} if isinstance(network, Mapping) else network
            )
        except InvalidNet as error:
            raise InvalidNet(f"network {key} of the multinetwork data: {error}") from None
    return {**data, "nw": copies}


def _checked_network(data: Any) -> Data:
    if not isinstance(data, Mapping) or not all(
        name in data for name in ("baseMVA", "bus", "gen", "branch")
    ):
        raise InvalidNet("not PowerModels data, which has baseMVA, bus, gen and branch")
    if not isinstance(data["baseMVA"], int | float) or not 0 < data["baseMVA"] < math.inf:
        raise InvalidNet("baseMVA must be a positive number")
    tables = {name: data.get(name) or {} for name in COMPONENTS}
    if "ne_branch" in data:
        tables["ne_branch"] = data["ne_branch"] or {}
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
    for network in networks(data):
        if not network.get("per_unit", True):
            _rescale(network)
    if "per_unit" in data:
        data["per_unit"] = True
    return data


def _rescale(data: Data) -> None:
    base = data["baseMVA"]
    try:
        for columns, divisor in ((_POWERS, base), (_ANGLES, 180 / math.pi)):
            for table, names in columns.items():
                for name in names.split():
                    for row in data.get(table, {}).values():
                        if row.get(name) is not None:
                            row[name] /= divisor
        for row in (*data["gen"].values(), *data["dcline"].values()):
            _rescale_cost(row, base)
            _rescale_cost(row.get("q_cost", {}), base)
    except TypeError:
        raise InvalidNet("a power, angle or cost is not a number") from None
    data["per_unit"] = True


def _rescale_cost(row: Data, base: float) -> None:
    if "cost" in row:
        terms = row["cost"]
        if row.get("model") == 1:
            row["cost"] = [term if k % 2 else term / base for k, term in enumerate(terms)]
        else:
            row["cost"] = [term * base ** (len(terms) - 1 - k) for k, term in enumerate(terms)]
