"""What a kind of device can add to a problem, and to its results."""

from dataclasses import dataclass, replace

import numpy as np

from pp_cdf._core.network.expressions import Expressions
from pp_cdf._core.network.network import Branches
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.builder import NetworkBuilder
from pp_cdf._pandapower.read.grid import Grid, Placement, renumbered
from pp_cdf._pandapower.read.units import Dispatch
from pp_cdf._pandapower.tables import Tables


@dataclass(frozen=True, eq=False)
class Measured:
    """A solved point. Each vector ends in an extra entry, which index -1 (not in use) reads."""

    tables: Tables
    grid: Grid
    dispatch: Dispatch
    vm: Array
    va: Array  # degrees
    injection: Array  # of each unit
    flow: Array  # shape (branches, 2 ends)
    setting: Array


class Device:
    """One kind of device. The methods are called in this order, and by default add nothing."""

    def is_in(self, tables: Tables, options: ProblemOptions) -> bool:
        """Whether a problem has a device of this kind."""
        raise NotImplementedError

    def extend(self, tables: Tables, grid: Grid) -> Grid:
        """The grid with the device's own nodes and branches."""
        return grid

    def unit_nodes(self, tables: Tables, grid: Grid) -> dict[str, Array]:
        """For each named set of units that the device needs, each element's node; -1 for none."""
        return {}

    def state(self, builder: NetworkBuilder) -> None:
        """Add the device's limits, equations and laws, and its reaction to an outage."""

    def results(self, measured: Measured) -> dict[str, dict[str, Array]]:
        """The columns of the device's result tables, by table."""
        return {}


def with_branches(grid: Grid, name: str, ends: Array, z: Array, y_fr: Array | float = 0.0) -> Grid:
    """The grid with a branch for each element whose `ends`, shape (elements, 2), are nodes."""
    live = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
    added = Branches.of(fr=ends[:, 0], to=ends[:, 1], z=z, z_to=z, y_fr=y_fr)[live]
    branch = renumbered(live, first=len(grid.branches))
    placement = Placement(branch[None], ends[None], np.append(grid.base_kv, np.nan)[ends][None])
    return replace(
        grid,
        branches=Branches.join([grid.branches, added]),
        placements=grid.placements | {name: placement},
    )


def with_nodes(grid: Grid, base_kv: Array, is_live: Array) -> tuple[Grid, Array]:
    """The grid with a new node for each live element, and each element's node or -1."""
    node = renumbered(is_live, first=len(grid))
    shunt = np.r_[grid.shunt, np.zeros(np.count_nonzero(is_live))]
    return replace(grid, base_kv=np.r_[grid.base_kv, base_kv[is_live]], shunt=shunt), node


def with_inner_nodes(
    grid: Grid, name: str, outer: Array, z_ohm: Array, y_outer: Array | float = 0.0
) -> Grid:
    """The grid with a new node behind an impedance at each `outer` node that is not -1."""
    base_kv = grid.base_kv[outer]
    grid, inner = with_nodes(grid, base_kv, outer >= 0)
    return with_branches(grid, name, np.column_stack([outer, inner]), z_ohm / base_kv**2, y_outer)


def inner_nodes(grid: Grid, name: str) -> Array:
    """The nodes that `with_inner_nodes` has added under a name."""
    return grid.placements[name].node[0, :, 1]


def in_proportion(values: Expressions, weights: Array) -> Expressions:
    """Equations that keep some values in the ratio of their weights, of which one is positive."""
    heaviest = int(np.argmax(weights))
    minus_share = values.take(np.full(len(weights), heaviest)).scaled(-weights / weights[heaviest])
    return (values + minus_share).among(np.arange(len(weights)) != heaviest)


def expression_rows(builder: NetworkBuilder, expressions: Expressions, chosen: Array) -> Array:
    """Add an expression for each element in a mask. Returns each element's row, or -1."""
    rows = np.full(len(chosen), -1)
    rows[chosen] = builder.add_expressions(expressions)
    return rows
