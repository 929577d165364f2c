"""The angles that a net's slacks hold."""

import numpy as np

from pp_cdf._core.network.graph import components
from pp_cdf._core.tolerances import NEGLIGIBLE
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import Default, ProblemOptions
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.validation import slack_buses, slacks
from pp_cdf._pandapower.tables import Tables


def slack_nodes(tables: Tables, grid: Grid) -> Array:
    """The nodes of the ext_grids and slack gens."""
    return grid.node_of_bus[slack_buses(tables)]


def reference_angles(tables: Tables, grid: Grid, options: ProblemOptions) -> tuple[Array, Array]:
    """Each node's fixed angle, or NaN, and whether it has a slack."""
    angle, is_slack = _angles_of_slacks(tables, grid, options)
    angle[grid.references], is_slack[grid.references] = 0.0, True
    return angle, is_slack


def _angles_of_slacks(tables: Tables, grid: Grid, options: ProblemOptions) -> tuple[Array, Array]:
    angle, slack = np.full(len(grid), np.nan), slacks(tables)
    ext_grid, used = tables["ext_grid"], np.flatnonzero(slack["ext_grid"])
    node, gen_node = grid.nodes(tables, "ext_grid")[used], grid.nodes(tables, "gen")[slack["gen"]]
    stated = np.radians(ext_grid.numbers("va_degree")[used])
    stated = stated * bool(options.power_flow.calculate_voltage_angles)
    angle[gen_node], angle[node] = 0.0, stated
    is_slack = ~np.isnan(angle)
    clash = np.isin(node, node[np.abs(angle[node] - stated) > NEGLIGIBLE])
    ext_grid.fault(used[clash], "va_degree", "ext_grids at one bus have different angles")
    if np.count_nonzero(is_slack) == 1:
        return angle, is_slack

    if options.power_flow.distributed_slack:  # only the first holds its angle
        is_first = np.arange(len(grid)) == np.argmax(is_slack)
        return np.where(is_first, angle, np.nan), is_first

    in_order = np.r_[node, gen_node]
    island = components(len(grid), grid.branches.fr, grid.branches.to)
    further = is_slack.copy()
    further[in_order[np.unique(island[in_order], return_index=True)[1]]] = False
    if options.slack_angles == "free":
        angle[further] = np.nan
    elif further.any() and isinstance(options.slack_angles, Default):
        tables.notes.append(
            "several slacks in one island keep their angles, as in runpp, which leaves little "
            'choice of how they share the power. Pass slack_angles="free" for the dispatch of '
            'pandapower.runopp, or slack_angles="fixed" to confirm this one.'
        )
    return angle, is_slack
