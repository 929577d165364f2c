"""Small nets for devices, and their judgement by `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_cdf

OVERHEAD, CABLE = "149-AL1/24-ST1A 110.0", "NA2XS2Y 1x95 RM/25 12/20 kV"
_COMPARED = (
    "bus",
    "line",
    "trafo",
    "sgen",
    "gen",
    "ext_grid",
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "bus_dc",
    "line_dc",
)


def substation():
    """Two 110 kV lines, a transformer, two plants on a long feeder, and a load on another."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0, min_vm_pu=0.85, max_vm_pu=1.15)
    pp.create_buses(net, 4, 20.0, min_vm_pu=0.95, max_vm_pu=1.055)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_lines(net, [0, 0], [1, 1], [50.0, 70.0], OVERHEAD, max_loading_percent=100.0)
    pp.create_lines(net, [2, 3, 2], [3, 4, 5], [9.0, 8.0, 6.0], CABLE, max_loading_percent=100.0)
    pp.create_transformer(net, 1, 2, "25 MVA 110/20 kV", max_loading_percent=100.0)
    pp.create_loads(net, [1, 2, 5], p_mw=[35.0, 6.0, 4.0], q_mvar=[10.0, 2.0, 1.5])
    ranges = {"min_p_mw": 0.0, "max_p_mw": [3.0, 5.0], "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgens(net, [3, 4], p_mw=[3.0, 5.0], sn_mva=[3.0, 5.0], controllable=True, **ranges)
    for plant in net.sgen.index:
        pp.create_poly_cost(net, plant, "sgen", cp1_eur_per_mw=-1.0)
    return net


def city(load_mw=150.0):
    """Bus 2 is fed round both sides of a ring, and has a dear plant."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    ends, lengths = ([0, 1, 0, 3], [1, 2, 3, 2]), [12.0, 14.0, 25.0, 35.0]
    pp.create_lines(net, *ends, lengths, OVERHEAD, max_loading_percent=100.0)
    pp.create_load(net, 2, p_mw=load_mw, q_mvar=15.0)
    ranges = {"min_p_mw": 0.0, "max_p_mw": 200.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, 2, p_mw=0.0, controllable=True, **ranges)
    pp.create_poly_cost(net, 0, "sgen", cp1_eur_per_mw=90.0)
    pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=30.0)
    return net


def flow_of(net, without_line=None, **options):
    flow = copy.deepcopy(net)
    if without_line is not None:
        flow.line.loc[without_line, "in_service"] = False
    pp.runpp(flow, numba=False, max_iter=200, **options)
    return flow


def room(flow):
    """The least distance to a limit, in per cent."""
    vm = flow.res_bus.vm_pu
    rooms = [100 * (flow.bus.max_vm_pu - vm), 100 * (vm - flow.bus.min_vm_pu)]
    for name in ("line", "trafo"):
        if "max_loading_percent" in flow[name]:
            rooms.append(flow[name].max_loading_percent - flow[f"res_{name}"].loading_percent)
    return pd.concat(rooms).min()


def cost_of(flow):
    rows = flow.poly_cost.itertuples()
    return sum(row.cp1_eur_per_mw * flow[f"res_{row.et}"].p_mw[row.element] for row in rows)


def confirmed(net, result, **options):
    """The net with its set points, of which `runpp` gives every result column back."""
    applied = copy.deepcopy(net)
    pp_cdf.apply_setpoints(applied)
    flow = flow_of(applied, **options)
    for name in _COMPARED:
        for column, theirs in flow[f"res_{name}"].items() if len(net[name]) else ():
            ours = net[f"res_{name}"][column].to_numpy(float)
            assert ours == pytest.approx(theirs.to_numpy(float), abs=2e-3, nan_ok=True), (
                name,
                column,
            )
    assert room(flow) > -1e-3
    assert result.lower_bound <= result.cost == pytest.approx(cost_of(flow), rel=1e-5)
    return applied


def least_cost_of_samples(net, count=25, **options):
    """Among seeded dispatches that `runpp` finds within the limits."""
    random, costs = np.random.default_rng(0), []
    for _ in range(count):
        trial = copy.deepcopy(net)
        trial.sgen["p_mw"] = (trial.sgen.p_mw * random.uniform(0.8, 1.2, len(net.sgen))).clip(
            upper=trial.sgen.max_p_mw
        )
        if room(flow := flow_of(trial, **options)) >= 0:
            costs.append(cost_of(flow))
    return min(costs)
