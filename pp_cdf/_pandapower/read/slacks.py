"""The angles that a net's slacks hold."""

import numpy as np

from pp_cdf._core.network.graph import components
from pp_cdf._core.types import Array
from pp_cdf._pandapower.options import Default, ProblemOptions
from pp_cdf._pandapower.read.grid import Grid
from pp_cdf._pandapower.read.validation import slacks
from pp_cdf._pandapower.tables import Tables


def reference_angles(tables: Tables, grid: Grid, options: ProblemOptions) -> tuple[Array, Array]:
    """Each node's fixed angle, or NaN, and whether it has a slack."""
    angle, slack = np.full(len(grid), np.nan), slacks(tables)
    ext_grid, used = tables["ext_grid"], np.flatnonzero(slack["ext_grid"])
    node, gen_node = grid.nodes(tables, "ext_grid")[used], grid.nodes(tables, "gen")[slack["gen"]]
    stated = np.radians(ext_grid.numbers("va_degree")[used])
    stated = stated * bool(options.power_flow.calculate_voltage_angles)
    angle[gen_node], angle[node] = 0.0, stated
    is_slack = ~np.isnan(angle)
    clash = np.isin(node, node[np.abs(angle[node] - stated) > 1e-9])
    ext_grid.fault(used[clash], "va_degree", "ext_grids at one bus have different angles")
    if np.count_nonzero(is_slack) == 1:
        return angle, is_slack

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
