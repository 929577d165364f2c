"""`nminus1_cases` and `corrective`, and the limits that hold after an outage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.security import Outage, Reactions, Security
from pp_cdf._core.types import Array
from pp_cdf._core.warnings import warn
from pp_cdf._pandapower.read.problem import Problem, build_problem
from pp_cdf._pandapower.read.switches import picked
from pp_cdf._pandapower.read.validation import in_service
from pp_cdf._pandapower.schema import NMINUS1_COLUMNS
from pp_cdf._pandapower.tables import Tables

_BRANCHES, _MOVABLE = ("line", "trafo", "trafo3w", "impedance"), ("gen", "sgen", "load", "storage")
_WITH_CIRCUITS = ("line", "trafo")
#: The units whose Q holds their voltage after an outage.
_REGULATING = ("ext_grid", "gen", "xward", "dcline", "dcline_to")
#: A gen's fixed power factor counts as kept within this share of a typical flow.
_POWER_FACTOR_BAND = 1e-5
#: Typical flows: a larger corrective reach is cut to this, so that its limit stays finite.
_GREATEST_REACH = 1e6


@dataclass(frozen=True, eq=False)
class Selection:
    """Some elements of one table. None stands for all its indices, and for all circuits."""

    table: str
    indices: Any = None
    circuits: int | None = None

    @classmethod
    def of(cls, table: Any, case: Any, where: str) -> "Selection":
        """Check the form of one entry of `nminus1_cases`."""
        if table not in (*_BRANCHES, "gen"):
            raise ValueError(f"{where} takes {', '.join(_BRANCHES)} and gen, not {table!r}")
        if not isinstance(case, Mapping) or case.get("index") is None:
            raise ValueError(f"{where}[{table!r}] must be a dict with an 'index' list")
        if unread := [key for key in case if key not in ("index", "circuits")]:
            warn([f"{where}[{table!r}] takes 'index' and 'circuits'; {unread[0]!r} is ignored"])
        circuits = case.get("circuits")
        if circuits is not None and table not in _WITH_CIRCUITS:
            raise ValueError(f"{where}[{table!r}]: only a line or a trafo has 'circuits'")
        is_count = isinstance(circuits, Integral) and not isinstance(circuits, bool)
        if circuits is not None and not (is_count and circuits > 0):
            raise ValueError(
                f"{where}[{table!r}]['circuits'] must be a positive whole number, not {circuits!r}"
            )
        return cls(table, case["index"], circuits)

    def positions(self, tables: Tables) -> Array:
        """The positions of the elements. As in pandapower, one out of service has no outage."""
        sheet = tables[self.table]
        is_named = True if self.indices is None else picked(sheet, self.indices, "nminus1_cases")
        return np.flatnonzero(in_service(sheet) & is_named)


@dataclass(frozen=True, eq=False)
class Cases:
    """The keywords `nminus1_cases` and `corrective`."""

    singles: Sequence[Selection]  # each of their elements fails alone
    groups: Mapping[Any, Sequence[Selection]]  # by name: all their elements fail together
    corrective: Mapping[str, float]
    #: By table, how many elements at its end are excluded from corrective moves.
    firm: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, cases: Any, corrective: Any) -> "Cases | None":
        """Check the form of both keywords. None stands for no outages."""
        if cases is None or cases is False:
            if corrective:
                raise ValueError("corrective needs nminus1_cases")
            return None
        if cases is True:
            return cls([Selection(table) for table in _BRANCHES], {}, _checked_reach(corrective))
        if not isinstance(cases, Mapping):
            raise ValueError(
                "nminus1_cases must be True or a dict such as {'line': {'index': [0]}}, "
                f"not {cases!r}"
            )
        singles = {table: case for table, case in cases.items() if table != "groups"}
        groups = cases.get("groups", {})
        if not isinstance(groups, Mapping) or not all(
            isinstance(g, Mapping) for g in groups.values()
        ):
            raise ValueError(
                "nminus1_cases['groups'] must be a dict such as "
                "{'tower': {'line': {'index': [0, 1]}}}"
            )
        return cls(
            _selections(singles, "nminus1_cases"),
            {
                name: _selections(group, f"nminus1_cases['groups'][{name!r}]")
                for name, group in groups.items()
            },
            _checked_reach(corrective),
        )


def _selections(cases: Mapping[Any, Any], where: str) -> list[Selection]:
    return [Selection.of(table, case, where) for table, case in cases.items()]


def _checked_reach(corrective: Any) -> Mapping[str, float]:
    if corrective is not None and not isinstance(corrective, Mapping):
        raise ValueError(f"corrective must be a dict such as {{'gen': 10}}, not {corrective!r}")
    for table, reach in (corrective or {}).items():
        if table not in _MOVABLE or not (isinstance(reach, Real) and float(reach) >= 0):
            raise ValueError(
                f"corrective takes MW for {', '.join(_MOVABLE)}, not {table!r}: {reach!r}"
            )
    return corrective or {}


@dataclass(frozen=True)
class Failure:
    """What the user calls an outage."""

    label: str  # such as "line 7", or a group's name
    table: str
    element: Any


def read_security(problem: Problem, cases: Cases) -> tuple[Security, list[Failure]]:
    """The problem's outages, and the user's name for each."""
    tables, network, units = problem.tables, problem.network, problem.dispatch.of
    if np.isnan(network.buses.angle[network.buses.is_slack]).any():
        raise ValueError("slack_angles='free' cannot be combined with nminus1_cases")
    _refuse_devices(problem)
    outages, failures = _outages(problem, cases)
    reactions, count = Reactions.join(problem.reactions), len(network.units)
    slacks = np.zeros(count, bool)
    if not len(reactions.slack_weights):  # a distributed slack is among the reactions
        slack_gens = units["gen"][tables["gen"].flags("slack", False)]
        slacks = np.isin(np.arange(count), np.r_[units["ext_grid"], slack_gens])
    regulating = np.isin(np.arange(count), np.concatenate([units[name] for name in _REGULATING]))
    after = _with_power_factors_as_limits(_with_nminus1_limits(problem), units["gen"])
    moves = _moves(problem, cases, slacks | reactions.responses.moving(Quantity.P, count))
    security = Security(network, after, outages, slacks, regulating, moves, units["gen"], reactions)
    return security, failures


def _outages(problem: Problem, cases: Cases) -> tuple[list[Outage], list[Failure]]:
    tables, outages, failures = problem.tables, [], []
    for selection in cases.singles:
        table = selection.table
        for position in selection.positions(tables):
            index = tables[table].index[position]
            outages.append(_outage(problem, selection, np.array([position])))
            failures.append(Failure(f"{table} {index}", table, index))
    for name, group in cases.groups.items():
        parts = [_outage(problem, selection, selection.positions(tables)) for selection in group]
        outages.append(Outage.together(parts))
        failures.append(Failure(str(name), "groups", name))
    tables.raise_faults()
    return outages, failures


def _refuse_devices(problem: Problem) -> None:
    """Record a fault for each device whose reaction to an outage is not modelled."""
    tables, controls = problem.tables, problem.network.controls
    if "tcsc" in problem.dispatch.of:
        text = "a tcsc that holds its flow is not modelled after outages"
        tables["tcsc"].fault(problem.dispatch.of["tcsc"] >= 0, "controllable", text)
    leaders = controls[~controls.is_whole & (controls.behind == 0)]
    is_shared = np.bincount(leaders.bus)[leaders.bus] > 1
    text = "after outages, continuous taps for one bus need the same set point and range"
    tables["controller"].fault(np.unique(leaders.controller[is_shared]), "object", text)


def _outage(problem: Problem, selection: Selection, positions: Array) -> Outage:
    """The failure of some elements of one table."""
    table, none = selection.table, np.zeros(0, int)
    if table == "gen":
        units = problem.dispatch.of[table][positions]
        return Outage(none, units[units >= 0], np.zeros(0))
    branches = problem.grid.placements[table].branch[:, positions]
    left = np.zeros(branches.shape)
    if selection.circuits is not None:
        parallel = problem.tables[table].numbers("parallel", 1.0)[positions]
        left += (1 - selection.circuits / parallel).clip(min=0)
    return Outage(branches[branches >= 0], none, left[branches >= 0])


def _moves(problem: Problem, cases: Cases, balancing: Array) -> Limits:
    """The reach of each unit that may move."""
    network, moves = problem.network, []
    ranges = network.limits.hard_range(Quantity.P, len(network.units))
    for table, reach in cases.corrective.items():
        element, unit = problem.dispatch.chosen(table)
        may_move = ~balancing[unit] & (ranges.lower.value < ranges.upper.value)[unit] & (reach > 0)
        may_move &= element < len(problem.tables[table]) - cases.firm.get(table, 0)
        bound = min(float(reach), _GREATEST_REACH * network.power_scale)
        moves.append(
            Limits.of(
                row=unit[may_move],
                quantity=Quantity.EXPRESSION,
                side=UPPER,
                bound=bound,
                kind="ramp",
                table=table,
                element=element[may_move],
                column="corrective",
                stated=bound,
            )
        )
    return Limits.join(moves)


def _with_power_factors_as_limits(network: Network, gens: Array) -> Network:
    """After an outage a gen's Q holds its voltage, so its fixed power factor becomes a limit."""
    terms = network.equations.terms
    on_gens = terms[(terms.quantity == Quantity.Q) & np.isin(terms.row, gens)]
    if not len(on_gens):
        return network
    band, rows = _POWER_FACTOR_BAND * network.power_scale, np.arange(len(on_gens))
    limits = [
        Limits.of(
            row=len(network.expressions) + rows,
            quantity=Quantity.EXPRESSION,
            side=side,
            bound=side * band,
            table="gen",
            element=np.argmax(gens == on_gens.row[:, None], axis=1),
            column="fixed_power_factor",
        )
        for side in (LOWER, UPPER)
    ]
    is_kept = ~np.isin(np.arange(len(network.equations)), on_gens.expression)
    return network.in_same_scales(
        expressions=Expressions.join(
            [network.expressions, network.equations.take(on_gens.expression)]
        ),
        equations=network.equations.among(is_kept),
        limits=Limits.join([network.limits, *limits]),
    )


def _with_nminus1_limits(problem: Problem) -> Network:
    """The network with each limit's N-1 column in its place, where that has a value."""
    tables, network = problem.tables, problem.network
    columns: dict[str, dict[str, Array]] = {}
    replaced = []
    for table, usual, names in NMINUS1_COLUMNS:
        sheet = tables[table]
        limit = sheet.numbers(usual)
        for name in (name for name in reversed(names) if name in sheet):
            sheet.fault(sheet.numbers(name) < 0, name, "must not be negative")
            limit = sheet.numbers(name, limit)
            columns.setdefault(table, {})[usual] = limit
            replaced.append((table, usual, name, np.flatnonzero(~np.isnan(sheet.numbers(name)))))
    if "bus" in columns:
        bus, text = tables["bus"], "exceeds the upper limit after an outage"
        low, high = (columns["bus"].get(c, bus.numbers(c)) for c in ("min_vm_pu", "max_vm_pu"))
        bus.fault((low > high) & in_service(bus), "min_vm_nminus1_pu", text)
    tables.raise_faults()
    if not columns:
        return network
    limits = build_problem(tables.changed(columns), problem.grid, problem.options).network.limits
    column = limits.column.copy()
    for table, usual, name, elements in replaced:
        of_column = (limits.table == table) & (limits.column == usual)
        column[of_column & np.isin(limits.element, elements)] = name
    return network.with_limits(replace(limits, column=column))
