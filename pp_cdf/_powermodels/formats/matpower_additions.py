"""The fields in which pandapower's `to_mpc` writes what MATPOWER's branch table cannot hold."""

from typing import Any

from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.matlab import MatlabError

#: For each field, the columns that it adds to, and the share that each of them gets.
ADDITIONS = {
    "branch_g": {"g_fr": 0.5, "g_to": 0.5},
    "branch_g_asym": {"g_to": 0.5},
    "branch_b_asym": {"b_to": 0.5},
    "branch_r_asym": {"br_r_asym": 1.0},
    "branch_x_asym": {"br_x_asym": 1.0},
}
#: Which of the net's branches the case has. The fields above also have values for the others.
WRITTEN_BRANCHES = "internal.branch_is"


def add_to_branches(branches: list[Data], given: dict[str, Any]) -> None:
    """Add each field to its columns, in place."""
    written = _vector(given.get(WRITTEN_BRANCHES, []))
    for name in filter(given.get, ADDITIONS):
        values = _vector(given[name])
        if len(values) == len(written) != len(branches):
            values = [value for value, kept in zip(values, written, strict=True) if kept]
        if len(values) != len(branches) or str in map(type, values):
            raise MatlabError(f"mpc.{name} must have a number for each of {len(branches)} branches")
        for branch, value in zip(branches, values, strict=True):
            for column, share in ADDITIONS[name].items():
                branch[column] = branch.get(column, 0.0) + share * value


def _vector(value: Any) -> list[Any]:
    return [cell for row in value for cell in row] if isinstance(value, list) else [value]
