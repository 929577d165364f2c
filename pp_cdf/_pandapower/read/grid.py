"""A net's supplied nodes and branches, and where each element lies among them."""

from dataclasses import dataclass, field, replace

import numpy as np

from pp_cdf._core.network.network import Branches
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import PowerFlowOptions
from pp_cdf._pandapower.read.branches import live_branches, star_shunts
from pp_cdf._pandapower.read.topology import build_topology
from pp_cdf._pandapower.read.validation import in_service
from pp_cdf._pandapower.schema import BRANCH_TABLES
from pp_cdf._pandapower.tables import Tables


@dataclass(frozen=True, eq=False)
class Placement:
    """The branches of one table's elements. Three-winding transformers have three each."""

    branch: Array  # shape (windings, elements); -1 if not in use
    node: Array  # shape (windings, elements, 2); -1 if not supplied
    base_kv: Array  # likewise


@dataclass(frozen=True, eq=False)
class Grid:
    """The part of a problem that set points, limits and costs do not change. Base: 1 MVA."""

    node_of_bus: Array  # -1 if not supplied
    base_kv: Array
    shunt: Array  # of transformers' star points
    branches: Branches
    placements: dict[str, Placement]
    #: Nodes that are the slacks of DC grids.
    references: Array = field(default_factory=lambda: np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.base_kv)

    def nodes(self, tables: Tables, name: str, column: str = "bus") -> Array:
        """Each element's node; -1 if the element is out of service or not supplied."""
        if not len(tables[name]):
            return np.zeros(0, int)
        return np.where(in_service(tables[name]), self.node_of_bus[tables.bus_of(name, column)], -1)


def build_grid(tables: Tables, options: PowerFlowOptions) -> Grid:
    """The supplied nodes and the live branches, each numbered from 0."""
    topology = build_topology(tables, options)
    node, base_kv = renumbered(topology.supplied), topology.base_kv
    parts, placements = list[Branches](), {}
    for name in BRANCH_TABLES:
        ends, live = topology.ends[name], topology.live[name]
        branch = renumbered(live, first=sum(map(len, parts)))
        placements[name] = Placement(branch, node[ends], base_kv[ends])
        if live.any():
            parts.append(live_branches(tables, name, ends, live, base_kv, options))
    branches, shunt = Branches.join(parts), np.zeros(len(node), complex)
    if options.trafo3w_losses == "star":
        star = topology.ends["trafo3w"][0, :, 1]
        with np.errstate(all="ignore"):  # transformers out of service may have any numbers
            shunt[star] = star_shunts(tables, base_kv[star])
    return Grid(
        node[topology.node_of_bus],
        base_kv[topology.supplied],
        shunt[topology.supplied],
        replace(branches, fr=node[branches.fr], to=node[branches.to]),
        placements,
    )


def renumbered(kept: Array, first: int = 0) -> Array:
    """Consecutive numbers where a mask is true, and -1 elsewhere."""
    return np.where(kept, first + np.cumsum(kept).reshape(kept.shape) - 1, -1)
