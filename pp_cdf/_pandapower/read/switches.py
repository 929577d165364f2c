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
    """That column."""
    return sheet.flags(state_column(sheet.name), True)


@dataclass(frozen=True, eq=False)
class Candidates:
    """What may change, and the rules."""

    free: Mapping[str, Array]  # by table, a mask
    radial: bool = False
    most_operations: float = np.inf
    cost: Mapping[str, Array] = field(default_factory=dict)  # of being in service


def picked(sheet: Sheet, labels: Any, keyword: str) -> Array:
    """The mask of some indices, which must exist."""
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
    rows, changes = [], list[list[Change]]()
    keeps_stubs = not closed.options.power_flow.neglect_open_switch_branches
    for table, position, branch, switches in _switchable(tables, closed, candidates):
        found: dict[int, list[Change]] = {}
        for (at_fr, at_to), own in _ways(
            tables, candidates, table, position, switches, state[branch]
        ):
            mode = _STATES[at_fr, at_to] if keeps_stubs or at_fr == at_to else NOWHERE
            if mode not in found or len(own) < len(found[mode]):
                found[mode] = own
        price = candidates.cost[table][position] if table in candidates.cost else 0.0
        for mode, own in found.items():
            is_built = Change(table, position, True) in own
            rows.append((branch, mode, len(own), price * is_built, -1, len(changes)))
            changes.append(own)
    modes = Modes.of(**dict(zip(Modes.__annotations__, np.array(rows).T, strict=False)))
    tapped = network.controls.row[network.controls.kind != SHUNT]
    for name in ("trafo", "trafo3w"):
        own_branches = closed.grid.placements[name].branch
        both = np.nonzero(np.isin(own_branches, np.intersect1d(tapped, modes.branch)))[1]
        tables[name].fault(
            both, "tap_pos", "cannot be a decision while the transformer may be switched"
        )
    required = np.ones(len(network.buses), bool)
    switching = Switching(network, modes, required, None, candidates.most_operations)
    if candidates.cost:  # a bus with nothing to serve need not be reached
        used = np.r_[network.units.bus, network.loads.bus[network.loads.power != 0]]
        is_supplied = switching.supplied(np.zeros(len(modes), bool))
        required = np.isin(np.arange(len(required)), used) | is_supplied
    group = _groups(tables, closed, switching, state) if candidates.radial else None
    tables.raise_faults()
    switching = replace(switching, required=required, islands_go_dead=not required.all())
    return replace(switching, group=group, fusing=_fusing(tables, closed, switching)), changes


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
        is_own = switch.texts("et") == "b" if table == "switch" else True
        at_ends |= {(table, k, 0): [[], []] for k in np.flatnonzero(free & is_own).tolist()}
    for code, table in SWITCHED.items():
        if code == "b":
            continue
        element = switch.positions("element", tables[table])
        for k in np.flatnonzero(
            candidates.free.get("switch", False) & (switch.texts("et") == code)
        ):
            for label, winding, end in TERMINALS[table]:
                if tables.bus_of(table, f"{label}_bus")[element[k]] == tables.bus_of("switch")[k]:
                    at_ends.setdefault((table, int(element[k]), winding), [[], []])[end].append(
                        int(k)
                    )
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
    most: int,
) -> Iterator[tuple[tuple[bool, bool], list[Change]]]:
    """Which ends are connected after which changes. `most` is the state with everything closed."""
    is_on, is_closed = state_of(tables[table])[position], state_of(tables["switch"])
    if table in candidates.free and candidates.free[table][position]:
        yield (False, False), [Change(table, position, False)] if is_on else []
    ends = []
    for own, is_dead in zip(switches, (most == AT_TO, most == AT_FROM), strict=True):
        closing = [Change("switch", k, True) for k in own if not is_closed[k]]
        ways = [(False, [])] if is_dead else [(True, closing)]
        if own and not is_dead:
            ways.append((False, [] if closing else [Change("switch", own[0], False)]))
        ends.append(ways)
    for (at_fr, first), (at_to, second) in product(*ends):
        yield (at_fr, at_to), first + second + ([] if is_on else [Change(table, position, True)])


def _groups(tables: Tables, closed: Problem, switching: Switching, state: Array) -> Array:
    """Slacks, and buses joined by what is no line and cannot open, count as one."""
    network, modes, of_line = (
        switching.network,
        switching.modes,
        closed.grid.placements["line"].branch[0],
    )
    branches, slacks = network.branches, np.flatnonzero(network.buses.is_slack)
    is_rigid = state == CLOSED
    is_rigid[modes.branch[modes.state != CLOSED]] = False
    joining = branches[is_rigid & ~np.isin(np.arange(len(branches)), of_line)]
    group = components(
        len(network.buses), np.r_[joining.fr, slacks], np.r_[joining.to, 0 * slacks + slacks[0]]
    )
    group = np.unique(np.where(group == group[slacks[0]], -1, group), return_inverse=True)[1]
    joined, lines = (
        DisjointSet(range(group.max() + 1)),
        np.flatnonzero(np.append(is_rigid, False)[of_line]),
    )
    ends = (group[end[of_line[lines]]].tolist() for end in (branches.fr, branches.to))
    is_loop = [not joined.merge(fr, to) for fr, to in zip(*ends, strict=True)]
    tables["line"].fault(
        lines[np.array(is_loop, bool)],
        "",
        "closes a loop that no candidate can open, so no grid is radial. Name more switches or "
        "lines, or pass radial=False",
    )
    return group
