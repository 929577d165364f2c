"""From a MATPOWER case to PowerModels' data dictionary, still in MW and degrees."""

from typing import Any

from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.matlab import Case, MatlabError
from pp_cdf._powermodels.formats.matpower_additions import (
    ADDITIONS,
    WRITTEN_BRANCHES,
    add_to_branches,
)

#: For each table, how many columns it must have, and PowerModels' names for its columns.
_COLUMNS = {
    "bus": (13, "bus_i bus_type pd qd gs bs area vm va base_kv zone vmax vmin"),
    "gen": (
        10,
        "gen_bus pg qg qmax qmin vg mbase gen_status pmax pmin pc1 pc2 qc1min qc1max qc2min "
        "qc2max ramp_agc ramp_10 ramp_30 ramp_q apf",
    ),
    "branch": (
        11,
        "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax",
    ),
    "dcline": (
        17,
        "f_bus t_bus br_status pf pt qf qt vf vt mp_pmin mp_pmax qminf qmaxf qmint qmaxt loss0 "
        "loss1",
    ),
    "storage": (
        17,
        "storage_bus ps qs energy energy_rating charge_rating discharge_rating "
        "charge_efficiency discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss "
        "status",
    ),
    "switch": (7, "f_bus t_bus psw qsw state thermal_rating status"),
}
_WHOLE = {
    "bus_i",
    "bus_type",
    "area",
    "zone",
    "gen_bus",
    "gen_status",
    "f_bus",
    "t_bus",
    "br_status",
    "storage_bus",
    "status",
    "state",
}


def to_data(case: Case) -> Data:
    """Name the columns, split off loads and shunts, and attach costs and further tables."""
    given = case.fields
    for name in ("baseMVA", "bus", "gen", "branch"):
        if name not in given:
            raise MatlabError(f"mpc.{name} is missing; is this a whole MATPOWER case?")
    if not isinstance(given["baseMVA"], float) or not 0 < given["baseMVA"] < float("inf"):
        raise MatlabError("mpc.baseMVA must be a positive number")
    tables = {name: _rows(name, given.get(name, [])) for name in _COLUMNS}
    tables["load"], tables["shunt"] = (
        _split_off(tables["bus"], "load", "pd", "qd"),
        _split_off(tables["bus"], "shunt", "gs", "bs"),
    )
    for branch in tables["branch"]:
        _complete_branch(branch)
    add_to_branches(tables["branch"], given)
    for dcline in tables["dcline"]:
        _complete_dcline(dcline)
    _attach_costs(tables["gen"], "gencost", given.get("gencost", []))
    _attach_costs(tables["dcline"], "dclinecost", given.get("dclinecost", []))

    data: Data = {
        "name": case.name,
        "source_type": "matpower",
        "source_version": str(given.get("version", "0.0.0")),
        "baseMVA": given["baseMVA"],
        "per_unit": False,
    }
    read = (*_COLUMNS, *data, *ADDITIONS, WRITTEN_BRANCHES, "version", "gencost", "dclinecost")
    for name, value in given.items():
        if name not in read:
            _attach_extra(data, tables, name, value, case.column_names.get(name))
    for name, rows in tables.items():
        data[name] = {str(row["index"]): row for row in rows}
    if len(data["bus"]) < len(tables["bus"]):
        raise MatlabError("mpc.bus has two buses with the same number")
    return data


def _rows(table: str, matrix: Any) -> list[Data]:
    least, names = _COLUMNS[table][0], _COLUMNS[table][1].split()
    if not isinstance(matrix, list):
        raise MatlabError(f"mpc.{table} must be a matrix")
    whole, rows = _WHOLE.intersection(names), []
    for number, cells in enumerate(matrix, 1):
        if len(cells) != len(matrix[0]) or len(cells) < least:
            raise MatlabError(
                f"mpc.{table}, row {number}: {len(cells)} columns where "
                f"{max(least, len(matrix[0]))} are expected"
            )
        row: Data = dict(zip(names, cells, strict=False))
        if str in map(type, cells) or not all(row[name].is_integer() for name in whole):
            raise MatlabError(
                f"mpc.{table}, row {number}: cells must be numbers, and "
                f"{', '.join(sorted(whole))} whole ones"
            )
        for name in whole:
            row[name] = int(row[name])
        row["index"] = row["bus_i"] if table == "bus" else number
        row["source_id"] = [table, row["index"]]
        rows.append(row)
    return rows


def _split_off(buses: list[Data], table: str, *columns: str) -> list[Data]:
    rows: list[Data] = []
    for bus in buses:
        values = {column: bus.pop(column) for column in columns}
        if any(values.values()):
            place = {
                f"{table}_bus": bus["index"],
                "status": int(bus["bus_type"] != 4),
                "source_id": ["bus", bus["index"]],
            }
            rows.append(values | place | {"index": len(rows) + 1})
    return rows


def _complete_branch(branch: Data) -> None:
    charging = branch.pop("br_b") / 2
    branch.update(
        transformer=branch["tap"] != 0,
        tap=branch["tap"] or 1.0,
        g_fr=0.0,
        g_to=0.0,
        b_fr=charging,
        b_to=charging,
    )
    branch.setdefault("angmin", -360.0)
    branch.setdefault("angmax", 360.0)
    for rating in ("rate_a", "rate_b", "rate_c"):
        if branch[rating] == 0:
            del branch[rating]


def _complete_dcline(line: Data) -> None:
    """PowerModels counts power into the line at both ends, and bounds each end."""
    low, high, constant, kept = line["mp_pmin"], line["mp_pmax"], line["loss0"], 1 - line["loss1"]
    if kept <= 0:
        raise MatlabError(f"mpc.dcline, row {line['index']}: loss1 must be below 1")
    # A negative limit bounds the to end.
    line["pminf"] = low if low >= 0 else (low + constant) / kept
    line["pmaxt"] = constant - low * kept if low >= 0 else -low
    line["pmaxf"] = high if high >= 0 else (constant - high) / kept
    line["pmint"] = constant - high * kept if high >= 0 else high
    for column in ("pt", "qf", "qt"):
        line[column] = -line[column]


def _attach_costs(rows: list[Data], table: str, matrix: Any) -> None:
    if not isinstance(matrix, list) or len(matrix) not in (0, len(rows), 2 * len(rows)):
        raise MatlabError(
            f"mpc.{table} must have {len(rows)} rows, or twice as many with costs on Q"
        )
    for number, cells in enumerate(matrix):
        sound = (
            len(cells) >= 4
            and str not in map(type, cells)
            and cells[0] in (1, 2)
            and cells[3].is_integer()
        )
        count = int(cells[3]) * (2 if cells[0] == 1 else 1) if sound else -1
        if not 0 <= count <= len(cells) - 4:
            raise MatlabError(
                f"mpc.{table}, row {number + 1}: not a cost of model 1 or 2 with all its terms"
            )
        cost = {
            "model": int(cells[0]),
            "startup": cells[1],
            "shutdown": cells[2],
            "ncost": int(cells[3]),
            "cost": cells[4 : 4 + count],
        }
        rows[number % len(rows)].update(cost if number < len(rows) else {"q_cost": cost})


def _attach_extra(
    data: Data, tables: dict[str, list[Data]], name: str, value: Any, columns: list[str] | None
) -> None:
    """A table named after a component adds columns to it; any other field stands for itself."""
    if not isinstance(value, list):
        data[name] = value
        return
    columns = (
        ["name"]
        if name == "bus_name"
        else columns or [f"col_{k + 1}" for k in range(max(map(len, value), default=0))]
    )
    rows = [dict(zip(columns, cells, strict=False)) for cells in value]
    owner = tables.get(name.partition("_")[0]) if "_" in name else None
    if owner is not None and len(owner) >= len(rows):
        for row, extra in zip(owner, rows, strict=False):
            row.update(extra | row)
    else:
        data[name] = {
            str(k): row | {"index": k, "source_id": [name, k]} for k, row in enumerate(rows, 1)
        }
