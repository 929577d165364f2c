"""Every bus of mv_oberrhein against bisection: python benchmarks/hosting.py"""

import copy
import time

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from common import Net, report, run_parts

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
        seconds, power = time.perf_counter() - start, np.asarray(found["p_mw"])
        ours = ours or (seconds, power)
        rows.append({"way": name, "s": seconds, "ratio": seconds / ours[0]})
        rows[-1]["differs by kW"] = 1e3 * np.abs(power - ours[1]).max()
        rows[-1]["worst gap %"] = (
            100 * (np.asarray(found.get("upper_bound_mw", np.nan)) / power - 1).max()
        )
    report(rows)


if __name__ == "__main__":
    run_parts(__doc__, oberrhein)
