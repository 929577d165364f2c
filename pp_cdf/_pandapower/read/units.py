"""The injections that are decisions, and which element each belongs to."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.network import Units
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.grid import Grid, renumbered
from pp_cdf._pandapower.read.validation import controllable
from pp_cdf._pandapower.schema import UNIT_SIGNS
from pp_cdf._pandapower.tables import Tables

#: The name of the units that change the Q of sgens which are not controllable.
ADDED_Q = "sgen_q"


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The units, and for each table the unit of each element; -1 if it has none.

    "dcline" stands for the from terminals and "dcline_to" for the others.
    """

    units: Units
    of: dict[str, Array]

    def chosen(self, name: str) -> tuple[Array, Array]:
        """The positions of a table's dispatched elements, and their units."""
        elements = np.flatnonzero(self.of[name] >= 0)
        return elements, self.of[name][elements]


def build_units(tables: Tables, grid: Grid, device_nodes: dict[str, Array]) -> Dispatch:
    """Every ext_grid, gen, DC line terminal and xward source, and what else is controllable."""
    nodes = {name: grid.nodes(tables, name) for name in UNIT_SIGNS}
    for name in ("sgen", "load", "storage"):
        nodes[name] = np.where(controllable(tables[name]), nodes[name], -1)
    ends = np.array([grid.nodes(tables, "dcline", column) for column in ("from_bus", "to_bus")])
    half_dead = (ends >= 0).sum(axis=0) == 1
    if half_dead.any():
        tables.notes.append(
            f"{tables['dcline'].named(half_dead)}: one terminal has no slack on its side, so the "
            "line carries nothing"
        )
    nodes["dcline"], nodes["dcline_to"] = np.where(half_dead, -1, ends)
    xward = grid.placements["xward"]
    nodes["xward"] = np.where(xward.branch[0] >= 0, xward.node[0, :, 1], -1)
    nodes |= device_nodes

    node = np.concatenate(list(nodes.values()))
    sizes = list(map(len, nodes.values()))
    follows = np.repeat([name in ("sgen", "load", "storage", ADDED_Q) for name in nodes], sizes)
    return Dispatch(
        Units.of(bus=node[node >= 0], follows_voltage=follows[node >= 0]),
        dict(zip(nodes, np.split(renumbered(node >= 0), np.cumsum(sizes)[:-1]), strict=True)),
    )
