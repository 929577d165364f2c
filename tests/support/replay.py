"""Judge a result by pandapower's own power flow."""

import copy

import numpy as np
import pandas as pd
from nets import power_flow

import pp_cdf

#: Where several units hold one voltage, runpp shares their Q by its own rule.
_SHARED = {
    "res_ext_grid": ["q_mvar"],
    "res_gen": ["q_mvar"],
    "res_dcline": ["q_from_mvar", "q_to_mvar"],
}
_TABLES = [
    "bus",
    "line",
    "trafo",
    "trafo3w",
    "impedance",
    "switch",
    "ext_grid",
    "gen",
    "sgen",
    "load",
    "storage",
    "shunt",
    "ward",
    "xward",
    "motor",
    "dcline",
    "asymmetric_load",
    "asymmetric_sgen",
]


def replayed(net, **options):
    twin = copy.deepcopy(net)
    pp_cdf.apply_setpoints(twin)
    return power_flow(twin, **options)


def assert_replays(net, tolerance=1e-5, check_limits=True, **options):
    """Every result table equals runpp's at the same set points, and no limit is exceeded."""
    flow = replayed(net, **options)
    size = max(net.res_bus.p_mw.abs().max(), 1e-3)
    for name in (f"res_{table}" for table in _TABLES if len(net[table])):
        for column in flow[name].columns.difference(_SHARED.get(name, [])):
            if name == "res_bus" and column == "q_mvar" and len(net.dcline):
                continue
            live = net.bus.in_service.astype(bool) if name == "res_bus" else slice(None)
            if name in ("res_bus", "res_load") and column in ("p_mw", "q_mvar"):
                # Beside voltage-dependent loads, runpp's NaN at a dead bus spreads to others.
                live = flow[name][column].notna() & net[name][column].notna()
            unit = (
                size
                if column.endswith(("mw", "mvar"))
                else 100
                if column.endswith(("percent", "degree"))
                else 1
            )
            ours, theirs = (table[name][column][live].to_numpy(float) for table in (net, flow))
            np.testing.assert_allclose(
                ours, theirs, rtol=tolerance, atol=tolerance * unit, err_msg=f"{name}.{column}"
            )
    if check_limits:
        assert_within_limits(net)


def _within(values, frame, quantity, what):
    low, high = (
        frame.get(f"{side}_{quantity}", pd.Series(np.nan, frame.index)).astype(float)
        for side in ("min", "max")
    )
    values = values[frame.index]
    assert not ((values < low) | (values > high)).any(), (
        f"{what}: {values[(values < low) | (values > high)]}"
    )


def assert_within_limits(net):
    """Strictly: scripts compare results with limits without a tolerance."""
    _within(net.res_bus.vm_pu, net.bus.drop(net.ext_grid.bus.unique()), "vm_pu", "bus")
    for table in ("line", "trafo", "trafo3w"):
        if "max_loading_percent" in net[table]:
            limited = net[table][net[table].max_loading_percent > 0]
            _within(net[f"res_{table}"].loading_percent, limited, "loading_percent", table)
    for table, first, second in (("line", "from", "to"), ("trafo", "hv", "lv")):
        result = net[f"res_{table}"]
        angle = (result[f"va_{first}_degree"] - result[f"va_{second}_degree"] + 180) % 360 - 180
        _within(angle, net[table][net[table].in_service.astype(bool)], "va_diff_degree", table)
    for table in ("ext_grid", "gen", "sgen", "load", "storage"):
        frame = net[table]
        flags = (
            frame.get("controllable", pd.Series(np.nan, frame.index))
            .astype(float)
            .fillna(float(table == "gen"))
        )
        used = frame.in_service.astype(bool) & frame.bus.map(net.res_bus.vm_pu).notna()
        for quantity in ("p_mw", "q_mvar"):
            _within(
                net[f"res_{table}"][quantity],
                frame[used & (flags.astype(bool) | (table == "ext_grid"))],
                quantity,
                table,
            )


def inputs(net):
    return {
        name: copy.deepcopy(v)
        for name, v in net.items()
        if isinstance(v, pd.DataFrame)
        and not name.startswith(("res_", "_"))
        and name != "controller"
    }


def assert_unchanged(net, before):
    after = inputs(net)
    assert after.keys() == before.keys()
    for name, frame in before.items():
        pd.testing.assert_frame_equal(after[name], frame, obj=name)


def network_of(net, **options):
    from pp_cdf._pandapower.options import ProblemOptions
    from pp_cdf._pandapower.read.problem import read_problem
    from pp_cdf._pandapower.tables import Tables

    tables, options = Tables(net), ProblemOptions(**options)
    return read_problem(tables, options)


def worst_violation(program, x):
    """How far x is outside a convex program."""
    found = [program.lower - x, x - program.upper]
    for rows in program.rows:
        value = rows.expression.value(x)
        found.append(np.abs(value) if rows.tight else -value)
    for cones in program.cones:
        u = cones.u.value(x)
        v = u if cones.v is None else cones.v.value(x)
        found += [sum(leg.value(x) ** 2 for leg in cones.x) - u * v, -u, -v]
    return np.concatenate(found).max()


def lifted(net, problem, model, name):
    """runpp's solution in a model's variables, by the paper's definitions."""
    state, pairs, x = model.state, model.state.physics.pairs, np.zeros(len(model.program))
    v = np.zeros(len(problem.grid), complex)
    v[problem.grid.node_of_bus] = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    power = np.zeros(len(state.p), complex)
    for table in ("ext_grid", "gen", "sgen"):
        power[problem.dispatch.of[table]] = (
            net[f"res_{table}"].p_mw + 1j * net[f"res_{table}"].q_mvar
        )
    state.p.assign(x, power.real)
    state.q.assign(x, power.imag)
    state.physics.w.assign(x, abs(v) ** 2)
    u, v_to, own = v[pairs.fr] / pairs.tap, v[pairs.to], state.physics.variables
    if name == "cdf":
        current = (u - v_to) / pairs.z
        own.assign(x, u * current.conj(), abs(current) ** 2)
    else:
        product, size = u * v_to.conj(), abs(pairs.z)
        own.spread.assign(x, (abs(u) ** 2 - abs(v_to) ** 2) / size)
        own.sag.assign(x, (abs(u) ** 2 + abs(v_to) ** 2 - 2 * product.real) / size**2)
        own.wi.assign(x, product.imag / size)
    return x
