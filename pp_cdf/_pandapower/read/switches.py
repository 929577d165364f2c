"""The switches and branches that may change, as the modes of a `Switching`."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.controls import SHUNT
from pp_cdf._core.network.fusing import Fusing
from pp_cdf._core.network.graph import components
from pp_cdf._core.network.network import Network
from pp_cdf._core.network.switching import AT_FROM, AT_TO, CLOSED, NOWHERE, Modes, Switching, opened
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array, Net
from pp_cdf._pandapower.read.demand import fusing_by
from pp_cdf._pandapower.read.problem import Problem
from pp_cdf._pandapower.schema import SWITCHED, TERMINALS
from pp_cdf._pandapower.tables import Tables

#: A coupler that may open needs a branch. One of so few ohms changes no result.
_COUPLER_OHM = 1e-9
_STATES = {
    (True, True): CLOSED,
    (True, False): AT_FROM,
    (False, True): AT_TO,
    (False, False): NOWHERE,
}


class Change(NamedTuple):
    """A switch's `closed`, or another element's `in_service`, takes a new value."""

    table: str
    position: int
    value: bool


def state_column(table: str) -> str:
    """The column that says whether an element conducts."""
    return "closed" if table == "switch" else "in_service"


def state_of(sheet: Sheet) -> Array:
    """Whether each element conducts."""
    return sheet.flags(state_column(sheet.name), True)


@dataclass(frozen=True, eq=False)
class Candidates:
    """What may change, and the rules."""

    free: Mapping[str, Array]  # by table, a mask
    radial: bool = False
    most_operations: float = np.inf
    cost: Mapping[str, Array] = field(default_factory=dict)  # of being in service


def picked(sheet: Sheet, labels: Any, keyword: str) -> Array:
    """The mask of the rows that a keyword names. An index that does not exist is a fault."""
    try:
        wanted = np.array(list(labels))
        is_sound = wanted.ndim == 1 and wanted.dtype != bool and not isinstance(labels, str)
        positions = sheet.find(wanted.astype(float))
    except (TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise ValueError(f"{keyword} must be a list of indices of net.{sheet.name}, not {labels!r}")
    if (positions < 0).any():
        problem = f"is named in {keyword}, but does not exist"
        sheet.faults.append(Fault(sheet.name, wanted[positions < 0].tolist(), "", problem))
    return np.isin(np.arange(len(sheet)), positions)


def changed(tables: Tables, changes: Iterable[Change]) -> Net:
    """A shallow copy of the net with some changes."""
    net: Net = copy.copy(tables.net)
    states: dict[str, Array] = {}
    for table, position, value in changes:
        states.setdefault(table, state_of(tables[table]).copy())[position] = value
    for table, values in states.items():
        net[table] = net[table].assign(**{state_column(table): values})
    return net


def all_closed(tables: Tables, candidates: Candidates) -> Net:
    """A shallow copy of the net in which every candidate conducts, as a branch."""
    free, switch = candidates.free, tables["switch"]
    net = changed(tables, (Change(t, int(k), True) for t in free for k in np.flatnonzero(free[t])))
    couplers = free.get("switch", False) & (switch.texts("et") == "b")
    if couplers.any():
        ohm = switch.numbers("z_ohm", 0.0)
        net["switch"] = net["switch"].assign(
            z_ohm=np.where(couplers, ohm.clip(min=_COUPLER_OHM), ohm)
        )
    return net


def read_switching(
    tables: Tables, closed: Problem, candidates: Candidates
) -> tuple[Switching, list[list[Change]]]:
    """The choice on the problem of `all_closed`, and for each mode's label what it changes."""
    network, state = _without_open_ends(closed)
    modes, changes = _read_modes(tables, closed, candidates, state)
    _refuse_switched_taps(tables, closed, network, modes)
    everywhere = np.ones(len(network.buses), bool)
    switching = Switching(network, modes, everywhere, None, candidates.most_operations)
    required = _buses_in_use(switching) if candidates.cost else everywhere
    group = _groups(tables, closed, switching, state) if candidates.radial else None
    tables.raise_faults()
    switching = replace(switching, required=required, islands_go_dead=not required.all())
    return replace(switching, group=group, fusing=_fusing(tables, closed, switching)), changes


def _read_modes(
    tables: Tables, closed: Problem, candidates: Candidates, state: Array
) -> tuple[Modes, list[list[Change]]]:
    """Each state that a branch can reach, and the fewest changes that lead there."""
    rows, changes = [], list[list[Change]]()
    keeps_stubs = not closed.options.power_flow.neglect_open_switch_branches
    for table, position, branch, switches in _switchable(tables, closed, candidates):
        fewest: dict[int, list[Change]] = {}
        ways = _ways(tables, candidates, table, position, switches, state[branch])
        for (at_fr, at_to), needed in ways:
            mode = _STATES[at_fr, at_to] if keeps_stubs or at_fr == at_to else NOWHERE
            if mode not in fewest or len(needed) < len(fewest[mode]):
                fewest[mode] = needed
        price = candidates.cost[table][position] if table in candidates.cost else 0.0
        for mode, needed in fewest.items():
            cost = price if Change(table, position, True) in needed else 0.0
            rows.append((branch, mode, len(needed), cost, len(changes)))
            changes.append(needed)
    columns = ("branch", "state", "operations", "cost", "label")
    return Modes.of(**dict(zip(columns, np.array(rows).T, strict=False))), changes


def _refuse_switched_taps(tables: Tables, closed: Problem, network: Network, modes: Modes) -> None:
    tapped = network.controls.row[network.controls.kind != SHUNT]
    problem = "cannot be a decision while the transformer may be switched"
    for name in ("trafo", "trafo3w"):
        is_both = np.isin(closed.grid.placements[name].branch, np.intersect1d(tapped, modes.branch))
        tables[name].fault(np.nonzero(is_both)[1], "tap_pos", problem)


def _buses_in_use(switching: Switching) -> Array:
    """Those with a unit or a load, or supplied already. An expansion need not reach the others."""
    network = switching.network
    is_used = switching.supplied(np.zeros(len(switching.modes), bool))
    is_used[network.units.bus] = is_used[network.loads.bus[network.loads.power != 0]] = True
    return is_used


def _fusing(tables: Tables, closed: Problem, switching: Switching) -> Fusing | None:
    """None unless a coupler that may change is an ideal one, and some load depends on voltage."""
    buses, switch = switching.network.buses, tables["switch"]
    is_ideal = (switch.texts("et") == "b") & ~(switch.numbers("z_ohm", 0.0) > 0)
    branches = closed.grid.placements["switch"].branch[0][is_ideal]
    couplers = np.intersect1d(branches, switching.modes.branch)
    if not len(couplers) or not buses.voltage_dependent.any():
        return None
    return fusing_by(couplers, closed.tables, closed.grid, len(buses))


def _without_open_ends(problem: Problem) -> tuple[Network, Array]:
    """The network with each open-ended branch as a stub, and each branch's state.

    The nodes of open ends come last, so no other node changes its number.
    """
    grid, network = problem.grid, problem.network
    inner = [grid.placements[name].node[0, :, 1] for name in ("xward", "trafo3w")]
    count, branches = np.concatenate([grid.node_of_bus, *inner]).max() + 1, network.branches
    state = np.select([branches.to >= count, branches.fr >= count], [AT_FROM, AT_TO], CLOSED)
    controls = network.controls
    is_idle = (controls.kind != SHUNT) & np.isin(controls.row, np.flatnonzero(state != CLOSED))
    network = opened(network.at_positions(np.where(is_idle, controls.position, np.nan)), state)
    return replace(network, buses=network.buses[:count]), state


def _switchable(
    tables: Tables, closed: Problem, candidates: Candidates
) -> Iterator[tuple[str, int, int, list[list[int]]]]:
    """Each table, position and branch that may change, with the free switches at its two ends."""
    switch, placements = tables["switch"], closed.grid.placements
    at_ends: dict[tuple[str, int, int], list[list[int]]] = {}
    for table, free in candidates.free.items():
        is_branch = switch.texts("et") == "b" if table == "switch" else True
        at_ends |= {(table, row, 0): [[], []] for row in np.flatnonzero(free & is_branch).tolist()}
    is_free = candidates.free.get("switch", False)
    for code, table in SWITCHED.items():
        if code == "b":
            continue
        elements = switch.positions("element", tables[table])
        for row in np.flatnonzero(is_free & (switch.texts("et") == code)).tolist():
            element, bus = int(elements[row]), tables.bus_of("switch")[row]
            for label, winding, end in TERMINALS[table]:
                if tables.bus_of(table, f"{label}_bus")[element] == bus:
                    at_ends.setdefault((table, element, winding), [[], []])[end].append(row)
                    break
    for (table, position, winding), switches in at_ends.items():
        if (branch := placements[table].branch[winding, position]) >= 0:
            yield table, position, int(branch), switches


def _ways(
    tables: Tables,
    candidates: Candidates,
    table: str,
    position: int,
    switches: list[list[int]],
    best_state: int,
) -> Iterator[tuple[tuple[bool, bool], list[Change]]]:
    """Which ends are connected after which changes. `best_state` is with all candidates closed."""
    is_on, is_closed = state_of(tables[table])[position], state_of(tables["switch"])
    if table in candidates.free and candidates.free[table][position]:
        yield (False, False), [Change(table, position, False)] if is_on else []
    ends = []
    for at_end, is_dead in zip(switches, (best_state == AT_TO, best_state == AT_FROM), strict=True):
        closing = [Change("switch", k, True) for k in at_end if not is_closed[k]]
        ways = [(False, [])] if is_dead else [(True, closing)]
        if at_end and not is_dead:
            ways.append((False, [] if closing else [Change("switch", at_end[0], False)]))
        ends.append(ways)
    for (at_fr, first), (at_to, second) in product(*ends):
        yield (at_fr, at_to), first + second + ([] if is_on else [Change(table, position, True)])


def _groups(tables: Tables, closed: Problem, switching: Switching, state: Array) -> Array:
    """Slacks, and buses joined by what is no line and cannot open, count as one."""
    network, modes = switching.network, switching.modes
    branches, slacks = network.branches, np.flatnonzero(network.buses.is_slack)
    of_line, is_rigid = closed.grid.placements["line"].branch[0], state == CLOSED
    is_rigid[modes.branch[modes.state != CLOSED]] = False
    joining = branches[is_rigid & ~np.isin(np.arange(len(branches)), of_line)]
    fr, to = np.r_[joining.fr, slacks], np.r_[joining.to, np.full(len(slacks), slacks[0])]
    group = components(len(network.buses), fr, to)
    group = np.unique(np.where(group == group[slacks[0]], -1, group), return_inverse=True)[1]

    lines = np.flatnonzero(np.isin(of_line, np.flatnonzero(is_rigid)))
    joined, rigid = DisjointSet(range(group.max() + 1)), branches[of_line[lines]]
    ends = zip(group[rigid.fr].tolist(), group[rigid.to].tolist(), strict=True)
    is_loop = [not joined.merge(*pair) for pair in ends]
    tables["line"].fault(
        lines[np.array(is_loop, bool)],
        "",
        "closes a loop that no candidate can open, so no grid is radial. Name more switches or "
        "lines, or pass radial=False",
    )
    return group
