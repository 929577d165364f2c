"""Which nodes a net's branches join, and which are supplied, by the rules of `runpp`."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.graph import components
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import PowerFlowOptions
from pp_cdf._pandapower.read.validation import in_service, slack_buses
from pp_cdf._pandapower.schema import SWITCHED, TERMINALS
from pp_cdf._pandapower.tables import Tables


@dataclass(frozen=True, eq=False)
class Topology:
    """All nodes and branches, supplied or not.

    The nodes are the buses, then the inner nodes of xwards and three-winding transformers, then
    one for each open branch end. Of fused buses, only the first is in use.
    """

    node_of_bus: Array
    base_kv: Array  # per node
    supplied: Array  # per node
    ends: dict[str, Array]  # by table, the nodes of its branches: shape (windings, elements, 2)
    live: dict[str, Array]  # by table, which of them carry power: shape (windings, elements)


def build_topology(tables: Tables, options: PowerFlowOptions) -> Topology:
    """Fuse buses, open branch ends, and follow what is left from the slacks."""
    fusing, impedant = closed_couplers(tables)
    node_of_bus, bus_kv = _fused(tables, fusing)
    nodes = _Nodes(bus_kv, in_service(tables["bus"]))
    ends, closed = _branch_ends(tables, nodes, node_of_bus, impedant), {}
    for name, end_nodes in ends.items():
        is_on = impedant if name == "switch" else in_service(tables[name])
        is_open = open_ends(tables, name, end_nodes.shape)
        closed[name] = np.tile(is_on, (len(end_nodes), 1))
        if options.neglect_open_switch_branches:
            closed[name] &= ~is_open.any(axis=2)
            is_open[:] = False
        if name == "line":  # unlike a transformer, a line stays charged up to a bus out of service
            is_dead = ~nodes.in_service[end_nodes]
            is_open |= is_dead & ~is_dead[:, :, ::-1] & is_on[:, None]
        end_nodes[is_open] = nodes.add(end_nodes[is_open], True)
        closed[name] &= nodes.in_service[end_nodes].all(axis=2)

    links = np.concatenate([ends[name][closed[name]] for name in ends])
    island = components(len(nodes.base_kv), *links.T)
    slack_count = np.bincount(island[node_of_bus[slack_buses(tables)]], minlength=len(island))
    supplied = slack_count[island] > 0
    live = {name: closed[name] & supplied[ends[name][:, :, 0]] for name in ends}
    return Topology(node_of_bus, nodes.base_kv, supplied, ends, live)


class _Nodes:
    """The growing list of nodes."""

    def __init__(self, base_kv: Array, is_on: Array) -> None:
        self.base_kv, self.in_service = base_kv, is_on

    def add(self, like: Array, is_on: Array | bool) -> Array:
        """New nodes at the voltage level of some present ones."""
        first = len(self.base_kv)
        if len(like):
            self.base_kv = np.concatenate([self.base_kv, self.base_kv[like]])
            self.in_service = np.concatenate([self.in_service, np.full(len(like), is_on)])
        return np.arange(first, len(self.base_kv))


def _branch_ends(
    tables: Tables, nodes: _Nodes, node_of_bus: Array, is_impedant: Array
) -> dict[str, Array]:
    """The nodes of each table's branches with all switches closed. This adds the inner nodes."""

    def at(name: str, column: str = "bus") -> Array:
        return node_of_bus[tables.bus_of(name, column)]

    source = nodes.add(at("xward"), in_service(tables["xward"]))
    star = nodes.add(at("trafo3w", "hv_bus"), in_service(tables["trafo3w"]))
    far = np.where(is_impedant, tables.bus_of("switch", "element"), tables.bus_of("switch"))
    pairs = {
        "line": [(at("line", "from_bus"), at("line", "to_bus"))],
        "trafo": [(at("trafo", "hv_bus"), at("trafo", "lv_bus"))],
        "trafo3w": [
            (at("trafo3w", "hv_bus"), star),
            (star, at("trafo3w", "mv_bus")),
            (star, at("trafo3w", "lv_bus")),
        ],
        "impedance": [(at("impedance", "from_bus"), at("impedance", "to_bus"))],
        "tcsc": [(at("tcsc", "from_bus"), at("tcsc", "to_bus"))],
        "xward": [(at("xward"), source)],
        "switch": [(at("switch"), node_of_bus[far])],
    }
    return {name: np.array(windings).transpose(0, 2, 1) for name, windings in pairs.items()}


def open_ends(tables: Tables, name: str, shape: tuple[int, ...]) -> Array:
    """Which ends of a table's branches are behind an open switch."""
    switch, is_open = tables["switch"], np.zeros(shape, bool)
    code = next((code for code, table in SWITCHED.items() if table == name), None)
    if code is None or not len(switch):
        return is_open
    chosen = (switch.texts("et") == code) & ~switch.flags("closed", True)
    element = switch.positions("element", tables[name])[chosen]
    bus = tables.bus_of("switch")[chosen]
    for label, winding, end in TERMINALS[name]:
        here = tables.bus_of(name, f"{label}_bus")[element] == bus
        is_open[winding, element[here], end] = True
        element, bus = element[~here], bus[~here]  # one switch opens one end, also of a loop
    return is_open


def closed_couplers(tables: Tables) -> tuple[Array, Array]:
    """Which switches join two buses in service: without an impedance, and with one."""
    switch, is_on = tables["switch"], np.append(in_service(tables["bus"]), False)
    closed = (switch.texts("et") == "b") & switch.flags("closed", True)
    closed &= is_on[tables.bus_of("switch")] & is_on[tables.bus_of("switch", "element")]
    impedant = switch.numbers("z_ohm", 0.0) > 0
    return closed & ~impedant, closed & impedant


def _fused(tables: Tables, fusing: Array) -> tuple[Array, Array]:
    """Each bus's node, and that node's nominal voltage."""
    bus, kv = tables["bus"], tables["bus"].numbers("vn_kv")
    if not fusing.any():
        return np.arange(len(bus)), kv
    ends = (tables.bus_of("switch", column)[fusing] for column in ("bus", "element"))
    group = components(len(bus), *ends)
    node = np.unique(group, return_index=True)[1][group]
    differs = np.isin(node, node[(kv != kv[node]) & in_service(bus)])
    if not differs.any():
        return node, kv
    # runpp takes the voltage of a bus with a source, or else of one with a load.
    leader = np.arange(len(bus))
    for name in ("shunt", "ward", "xward", "motor", "sgen", "load", "gen", "ext_grid"):
        used = tables.bus_of(name)[in_service(tables[name])]
        leader[node[used]] = used
    tables.notes.append(
        f"{bus.named(differs)}: closed switches join buses of different vn_kv, so they share one "
        "of these voltages as their base"
    )
    return node, kv[leader[node]]
