"""`nminus1_cases` and `corrective`, and the limits that hold after an outage."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from pp_cdf._core.network.expressions import Quantity
from pp_cdf._core.network.limits import UPPER, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.security import Outage, Security
from pp_cdf._pandapower.read.problem import Problem, build_problem
from pp_cdf._pandapower.read.switches import picked
from pp_cdf._pandapower.read.validation import in_service
from pp_cdf._pandapower.schema import NMINUS1_COLUMNS
from pp_cdf._pandapower.tables import Tables

_BRANCHES, _MOVABLE = ("line", "trafo", "trafo3w", "impedance"), ("gen", "sgen", "load", "storage")


@dataclass(frozen=True, eq=False)
class Cases:
    """The keywords. None stands for every element of a table."""

    indices: Mapping[str, Any]
    corrective: Mapping[str, float]
    #: By table, how many of its last elements may not move all the same.
    firm: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, cases: Any, corrective: Any) -> "Cases | None":
        """Check their form."""
        if cases is None or cases is False:
            if corrective:
                raise ValueError("corrective needs nminus1_cases")
            return None
        if cases is not True and not isinstance(cases, Mapping):
            raise ValueError(
                "nminus1_cases must be True or a dict such as {'line': {'index': [0]}}, "
                f"not {cases!r}"
            )
        indices = dict.fromkeys(_BRANCHES) if cases is True else {}
        for table, case in {} if cases is True else cases.items():
            if table not in (*_BRANCHES, "gen"):
                raise ValueError(
                    f"nminus1_cases takes {', '.join(_BRANCHES)} and gen, not {table!r}"
                )
            if not isinstance(case, Mapping) or case.get("index") is None:
                raise ValueError(f"nminus1_cases[{table!r}] must be a dict with an 'index' list")
            indices[table] = case["index"]
        if corrective is not None and not isinstance(corrective, Mapping):
            raise ValueError(f"corrective must be a dict such as {{'gen': 10}}, not {corrective!r}")
        for table, reach in (corrective or {}).items():
            if table not in _MOVABLE or not (isinstance(reach, Real) and float(reach) >= 0):
                raise ValueError(
                    f"corrective takes MW for {', '.join(_MOVABLE)}, not {table!r}: {reach!r}"
                )
        return cls(indices, corrective or {})


def failing(tables: Tables, cases: Cases) -> list[tuple[str, int]]:
    """The table and position of each outage. As in pandapower, what is out of service has none."""
    found = []
    for table, indices in cases.indices.items():
        sheet = tables[table]
        named = True if indices is None else picked(sheet, indices, "nminus1_cases")
        found += [(table, k) for k in np.flatnonzero(in_service(sheet) & named).tolist()]
    tables.raise_faults()
    return found


def read_security(problem: Problem, cases: Cases) -> tuple[Security, list[tuple[str, int]]]:
    """The problem's outages, and whose they are."""
    tables, network, units = problem.tables, problem.network, problem.dispatch.of
    if np.isnan(network.buses.angle[network.buses.is_slack]).any():
        raise ValueError("slack_angles='free' cannot be combined with nminus1_cases")
    elements, none, outages = failing(tables, cases), np.zeros(0, int), []
    for table, k in elements:
        own = units[table][[k]] if table == "gen" else problem.grid.placements[table].branch[:, k]
        outages.append(
            Outage(none, own[own >= 0]) if table == "gen" else Outage(own[own >= 0], none)
        )
    each = np.arange(len(network.units))
    balancing = np.isin(
        each, np.r_[units["ext_grid"], units["gen"][tables["gen"].flags("slack", False)]]
    )
    regulating = np.isin(
        each,
        np.concatenate(
            [units[name] for name in ("ext_grid", "gen", "xward", "dcline", "dcline_to")]
        ),
    )
    ranges, moves = network.limits.hard_range(Quantity.P, len(each)), []
    for table, reach in cases.corrective.items():
        element, unit = problem.dispatch.chosen(table)
        can = ~balancing[unit] & (ranges.lower.value < ranges.upper.value)[unit] & (reach > 0)
        can &= element < len(tables[table]) - cases.firm.get(table, 0)
        bound = min(float(reach), 1e6 * network.power_scale)
        moves.append(
            Limits.of(
                row=unit[can],
                quantity=Quantity.EXPRESSION,
                side=UPPER,
                bound=bound,
                kind="ramp",
                table=table,
                element=element[can],
                column="corrective",
                stated=bound,
            )
        )
    return Security(
        network, _after(problem), outages, balancing, regulating, Limits.join(moves), units["gen"]
    ), elements


def _after(problem: Problem) -> Network:
    """The network with each limit's N-1 column in its place, where that has a value."""
    tables, network = problem.tables, problem.network
    columns: dict[str, dict[str, Any]] = {}
    used = []
    for table, usual, names in NMINUS1_COLUMNS:
        sheet = tables[table]
        for name in (name for name in reversed(names) if name in sheet):
            own, value = columns.setdefault(table, {}), sheet.numbers(name)
            sheet.fault(value < 0, name, "must not be negative")
            own[usual] = np.where(np.isnan(value), own.get(usual, sheet.numbers(usual)), value)
            used.append((table, usual, name, np.flatnonzero(~np.isnan(value))))
    if "bus" in columns:
        low, high = (
            columns["bus"].get(c, tables["bus"].numbers(c)) for c in ("min_vm_pu", "max_vm_pu")
        )
        tables["bus"].fault(
            (low > high) & in_service(tables["bus"]),
            "min_vm_nminus1_pu",
            "exceeds the upper limit after an outage",
        )
    tables.raise_faults()
    if not columns:
        return network
    limits = build_problem(tables.changed(columns), problem.grid, problem.options).network.limits
    column = limits.column.copy()
    for table, usual, name, elements in used:
        column[
            (limits.table == table) & (limits.column == usual) & np.isin(limits.element, elements)
        ] = name
    return network.with_limits(replace(limits, column=column))
