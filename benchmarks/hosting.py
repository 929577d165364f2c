"""Hosting capacity of every bus of a grid: python benchmarks/hosting.py [PART ...]"""

import copy
import time

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from common import Net, report, run_parts, seconds

import pp_cdf

#: Bisection from 0 to 30 MW then ends within 2 kW, which is 0.1 % of the smallest capacities.
_HALVINGS = 14


def bisected(net: Net, buses: list[int], **options: object) -> list[float]:
    """With numba, and from the last power flow."""
    net, found = copy.deepcopy(net), []
    plant = pp.create_sgen(net, buses[0], 0.0)
    for bus in buses:
        net.sgen.loc[plant, ["bus", "p_mw"]], low, high = (bus, 0.0), 0.0, 30.0
        pp.runpp(net)
        for _ in range(_HALVINGS):
            net.sgen.loc[plant, "p_mw"] = middle = (low + high) / 2
            pp.runpp(net, init="results", **options)
            loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
            fits = net.res_bus.vm_pu.between(0.9, 1.04).all() and loading <= 50
            low, high = (middle, high) if fits else (low, middle)
        found.append(low)
    return found


def oberrhein() -> None:
    """Voltages up to 1.04 pu, and loadings up to 50 %."""
    net = pn.mv_oberrhein(scenario="generation")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.04
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 50.0
    buses = net.bus.index.difference(net.ext_grid.bus).tolist()
    recycled = {"recycle": {"bus_pq": True, "trafo": False, "gen": False}}
    ways = {
        "pp_cdf": lambda own: pp_cdf.hosting_capacity(net, own, target_gap=None, progress=False),
        "with bounds": lambda own: pp_cdf.hosting_capacity(
            net, own, target_gap=0.01, progress=False
        ),
        "bisection": lambda own: {"p_mw": bisected(net, own)},
        "recycled": lambda own: {"p_mw": bisected(net, own, **recycled)},
    }
    rows, ours = [], None
    for name, way in ways.items():
        way(buses[:1])
        start = time.perf_counter()
        found = way(buses)
        spent, power = time.perf_counter() - start, np.asarray(found["p_mw"])
        ours = ours or (spent, power)
        rows.append({"way": name, "s": spent, "ratio": spent / ours[0]})
        rows[-1]["differs by kW"] = 1e3 * np.abs(power - ours[1]).max()
        rows[-1]["worst gap %"] = (
            100 * (np.asarray(found.get("upper_bound_mw", np.nan)) / power - 1).max()
        )
    report(rows)


def every_bus(name: str, net: Net, highest_vm_pu: float) -> None:
    """The time in warm power flows, and how close the bounds are, with loadings up to 100 %."""
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, highest_vm_pu
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    power_flow, rows = seconds(lambda: pp.runpp(net), repeats=6), []
    for kind in ("sgen", "load"):
        start = time.perf_counter()
        table = pp_cdf.hosting_capacity(net, kind=kind, progress=False)
        spent = time.perf_counter() - start
        gap = 100 * (table.upper_bound_mw / table.p_mw - 1).dropna()
        rows.append({"grid": name, "kind": kind, "buses": len(table), "s": spent})
        rows[-1]["power flows a bus"] = spent / power_flow / len(table)
        rows[-1] |= {"median gap %": gap.median(), "worst gap %": gap.max()}
        rows[-1]["gaps above 1 %"] = int((gap > 1).sum())
    report(rows)


def schutterwald() -> None:
    """A town's 14 LV grids at 30 % of their load."""
    net = pn.lv_schutterwald()
    net.load["scaling"] = 0.3
    every_bus("Schutterwald", net, 1.05)


def mv_and_lv() -> None:
    """One island, at half of its load and 30 % of its feed-in."""
    import simbench

    net = simbench.get_simbench_net(code := "1-MVLV-rural-all-2-sw")
    del net["profiles"]
    net.load["scaling"], net.sgen["scaling"], net.storage["p_mw"] = 0.5, 0.3, 0.0
    every_bus(code, net, 1.1)


if __name__ == "__main__":
    run_parts(__doc__, oberrhein, schutterwald, mv_and_lv)
