"""What a kind of device can add to a problem, and to its results."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, UPPER, Limits
from pp_cdf._core.network.network import Branches
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.grid import Grid, Placement
from pp_cdf._pandapower.read.units import Dispatch
from pp_cdf._pandapower.tables import Tables


@dataclass(frozen=True, eq=False)
class Measured:
    """A point. Each vector has one more entry, which index -1 reads for what is not in use."""

    tables: Tables
    grid: Grid
    dispatch: Dispatch
    vm: Array
    va: Array  # degrees
    injection: Array  # per unit
    flow: Array  # shape (branches, 2 ends)
    setting: Array


class Device:
    """Its methods are called in this order, and each adds nothing unless it is overridden."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        """Whether a problem has any of this kind."""
        raise NotImplementedError

    def extend(self, tables: Tables, grid: Grid) -> Grid:
        """The grid with the device's own nodes and branches."""
        return grid

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        """By a name of its choice, the node of each element's unit; -1 for none."""
        return {}

    def state(self, builder: NetworkBuilder) -> None:
        """Add its limits, equations and laws, and how it reacts after an outage."""

    def results(self, measured: Measured) -> dict[str, dict[str, Array]]:
        """By table, the columns of its results."""
        return {}


def with_branches(grid: Grid, name: str, ends: Array, z: Array, y_fr: Array | float = 0.0) -> Grid:
    """With a branch for each element whose ends, of shape (elements, 2), are nodes."""
    live = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
    added = Branches.of(fr=ends[:, 0], to=ends[:, 1], z=z, z_to=z, y_fr=y_fr)[live]
    branch = np.where(live, len(grid.branches) + np.cumsum(live) - 1, -1)
    placement = Placement(branch[None], ends[None], np.append(grid.base_kv, np.nan)[ends][None])
    return replace(
        grid,
        branches=Branches.join([grid.branches, added]),
        placements=grid.placements | {name: placement},
    )


def with_nodes(grid: Grid, base_kv: Array, is_live: Array) -> tuple[Grid, Array]:
    """With a node for each live element, and each element's node or -1."""
    node = np.where(is_live, len(grid) + np.cumsum(is_live) - 1, -1)
    shunt = np.r_[grid.shunt, np.zeros(np.count_nonzero(is_live))]
    return replace(grid, base_kv=np.r_[grid.base_kv, base_kv[is_live]], shunt=shunt), node


def with_inner_nodes(
    grid: Grid, name: str, outer: Array, z_ohm: Array, y_outer: Array | float = 0.0
) -> Grid:
    """With a new node behind an impedance, for each element whose outer node is not -1."""
    base_kv = grid.base_kv[outer]
    grid, inner = with_nodes(grid, base_kv, outer >= 0)
    return with_branches(grid, name, np.column_stack([outer, inner]), z_ohm / base_kv**2, y_outer)


def inner_nodes(grid: Grid, name: str) -> Array:
    """Those that `with_inner_nodes` has added."""
    return grid.placements[name].node[0, :, 1]


def hold_at_zero(builder: NetworkBuilder, power: Quantity, units: Array) -> None:
    """Some units give no P, or no Q. One that is -1 is skipped."""
    for side in (LOWER, UPPER):
        builder.limits.append(
            Limits.of(row=units[units >= 0], quantity=power, side=side, bound=0.0)
        )


def expression_rows(builder: NetworkBuilder, expressions: Expressions, chosen: Array) -> Array:
    """Add an expression for each element in a mask. Returns each element's row, or -1."""
    rows = np.full(len(chosen), -1)
    rows[chosen] = builder.add_expressions(expressions)
    return rows
