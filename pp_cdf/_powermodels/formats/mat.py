"""A MATPOWER case from a .mat file."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pp_cdf._core.files import read_bytes
from pp_cdf._core.warnings import warn
from pp_cdf._powermodels.formats.mat_arrays import read_variables
from pp_cdf._powermodels.formats.matlab import Case, MatlabError
from pp_cdf._powermodels.formats.matpower_additions import WRITTEN_BRANCHES

_TABLES = ("bus", "gen", "branch", "gencost", "dcline", "dclinecost", "storage", "switch")
#: The state that MATPOWER's and pandapower's solvers leave in a case.
_SOLVER_STATE = ("order", "om", "raw", "var", "mu", "nle", "nli", "lin", "qdc", "internal")
#: Where pandapower writes the shares of a bus's load that depend on its voltage.
_LOAD_SHARES = (13, 14, 16, 17)
_VERSION_1_COLUMNS = {"gen": 10, "branch": 11}


def parse_mat(path: str | os.PathLike[str]) -> Case:
    """Read the struct `mpc`, or the only struct that is a case, or variables `bus`, `gen`, ..."""
    given = _case_in(read_variables(read_bytes(path)))
    for name in _TABLES:
        if not isinstance(given.get(name, []), list):
            raise MatlabError(f"mpc.{name} must be a matrix of real numbers")
    fields = dict(_flattened({k: v for k, v in given.items() if k not in _SOLVER_STATE}))
    if unread := [name for name, value in fields.items() if value is None]:
        warn([f"{path}: left out, as no real matrix, text or single struct: {', '.join(unread)}"])
        fields = {name: value for name, value in fields.items() if value is not None}
    if isinstance(internal := given.get("internal"), dict) and "branch_is" in internal:
        fields[WRITTEN_BRANCHES] = internal["branch_is"]
        if any(any(row[k : k + 1]) for row in fields.get("bus", []) for k in _LOAD_SHARES):
            warn([f"{path}: pandapower's voltage-dependent loads are read as constant power"])
    if isinstance(fields.get("version"), float):
        fields["version"] = f"{fields['version']:g}"
    if isinstance(fields.get("bus_name"), list) and len(fields["bus_name"]) == 1:
        fields["bus_name"] = [[name] for name in fields["bus_name"][0]]
    if _is_version_1(fields):
        # Its results stand where version 2 has capability curves and angle limits.
        for name in _VERSION_1_COLUMNS.keys() & fields.keys():
            fields[name] = [row[: _VERSION_1_COLUMNS[name]] for row in fields[name]]
    return Case(Path(path).stem, fields)


def _case_in(variables: dict[str, Any]) -> dict[str, Any]:
    cases = {k: v for k, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if "mpc" in cases:
        return cases["mpc"]
    if "bus" in variables:
        return variables
    if len(cases) == 1:
        return cases.popitem()[1]
    if cases:
        raise MatlabError(f"it holds the cases {', '.join(cases)}; name the one to read mpc")
    raise MatlabError("it holds neither a struct mpc nor the variables baseMVA, bus, gen, branch")


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Fields of inner structs get the dotted names that they have in a .m file."""
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif name:
            yield prefix + name, value


def _is_version_1(fields: dict[str, Any]) -> bool:
    if "version" in fields:
        return fields["version"] == "1"
    gen, branch = (len((fields.get(name) or [[]])[0]) for name in ("gen", "branch"))
    return gen < 21 and branch != 13  # version 1 has 11, 15 or 17 columns
