"""Grids of several voltage levels: python benchmarks/utility.py [grids | day | storage | copies]

The objective is curtailment, and a gap is a share of the curtailed power. Times are also counted
in warm calls of `runpp` on the same net.
"""

import copy
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks
import pandapower.toolbox
import pandas as pd
import simbench
from common import Net, report, run_parts, seconds, start

import pp_cdf

Profiles = dict[tuple[str, str], pd.DataFrame]

RURAL = "1-MVLV-rural-all-2-sw"
GRIDS = [f"1-MVLV-{kind}-all-2-sw" for kind in ("rural", "semiurb", "urban", "comm")]
GRIDS += [f"1-HVMV-{kind}-all-2-sw" for kind in ("mixed", "urban")]
PATIENCE = 60.0  # seconds that pandapower's OPF may take


def controllable(table: pd.DataFrame, lowest: Any, highest: Any) -> pd.DataFrame:
    """Units with a range of active power, and no reactive power."""
    return table.assign(
        controllable=True, min_p_mw=lowest, max_p_mw=highest, min_q_mvar=0.0, max_q_mvar=0.0
    )


def sunny(source: Net) -> Net:
    """A SimBench grid at full feed-in and a tenth of its load, with every plant curtailable."""
    net = copy.deepcopy(source)
    del net["profiles"], net["loadcases"]
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.ext_grid["controllable"] = False
    net.load["scaling"] = 0.1
    net.storage["p_mw"] = 0.0
    net.sgen = controllable(net.sgen, 0.0, net.sgen.p_mw)
    return net


def summer_day(source: Net) -> tuple[Net, Profiles]:
    """The grid with voltages up to 1.07, and the 24 hours of the day with the most feed-in."""
    year = simbench.get_absolute_values(source, profiles_instead_of_study_cases=True)
    first = int(year["sgen", "p_mw"].sum(axis=1).idxmax()) // 96 * 96
    hours = {key: frame.iloc[first : first + 96 : 4] for key, frame in year.items()}
    net = sunny(source)
    net.load["scaling"], net.bus["max_vm_pu"] = 1.0, 1.07
    profiles = {("load", column): hours["load", column] for column in ("p_mw", "q_mvar")}
    return net, profiles | {("sgen", "max_p_mw"): hours["sgen", "p_mw"].clip(lower=0.0)}


def power_flow_seconds(net: Net) -> float:
    """Of a warm `runpp`."""
    return seconds(partial(pp.runpp, copy.deepcopy(net)), 6)


def one_step(net: Net) -> dict[str, Any]:
    """The better of two calls."""
    calls = (pp_cdf.runopp(net, objective="curtailment") for _ in range(2))
    result = min(calls, key=lambda result: result.timings["total"])
    return {
        "buses": len(net.bus),
        "plants": len(net.sgen),
        "MW": f"{result.cost:.6g}",
        "gap %": 100 * result.gap,
        "s": result.timings["total"],
        "power flows": round(result.timings["total"] / power_flow_seconds(net)),
    }


def _run_pandapower(net: Net, pipe: Connection) -> None:
    """Say when the call begins, and then how it ended."""
    start()
    pp.runopp(pandapower.networks.case9())
    pp.create_poly_costs(net, net.sgen.index, "sgen", -1.0)
    pp.runpp(net)
    pipe.send(None)
    began = time.perf_counter()
    try:
        # From a flat start, it does not converge across the transformers' phase shifts.
        pp.runopp(net, init="pf")
        outcome = f"{(net.sgen.max_p_mw - net.res_sgen.p_mw).sum():.6g}"
    except pp.OPFNotConverged:
        outcome = "not converged"
    pipe.send((outcome, time.perf_counter() - began))


def by_pandapower(net: Net) -> dict[str, Any]:
    """`pandapower.runopp` has no time limit, so it runs in a process that can be ended."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run_pandapower, args=(net, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        outcome, taken = ours.recv() if ours.poll(PATIENCE) else ("stopped", PATIENCE)
    finally:
        process.kill()
        process.join()
    return {"pandapower MW": outcome, "pandapower s": taken}


def grids() -> None:
    """Every grid of two voltage levels in the scenario with the most plants, in one step."""
    nets = ((code, sunny(simbench.get_simbench_net(code))) for code in GRIDS)
    report([{"grid": code, **one_step(net), **by_pandapower(net)} for code, net in nets])


def over_a_day(run: Any, net: Net, profiles: Profiles) -> dict[str, Any]:
    """One call of `run_timeseries` or `run_multiperiod`."""
    began = time.perf_counter()
    summary = run(net, profiles, objective="curtailment", keep=["res_sgen"], progress=False).summary
    taken = time.perf_counter() - began
    cost, bound = summary[["cost", "lower_bound"]].sum(skipna=False)
    return {
        "MWh": f"{cost:.6g}",
        "gap %": 100 * (1 - bound / cost),
        "s": taken,
        "power flows a step": taken / len(summary) / power_flow_seconds(net),
    }


def day() -> None:
    """24 independent steps, with the storages idle."""
    net, profiles = summer_day(simbench.get_simbench_net(RURAL))
    report([{"grid": RURAL, **over_a_day(pp_cdf.run_timeseries, net, profiles)}])


def storage() -> None:
    """24 coupled steps. Each storage starts empty, and may charge or discharge at its rating."""
    rows = []
    for code in ("1-MV-rural--2-sw", RURAL):
        source = simbench.get_simbench_net(code)
        (net, profiles), rating = summer_day(source), source.storage.p_mw.abs()
        empty = net.storage.assign(soc_percent=0.0, min_e_mwh=0.0)
        net.storage = controllable(empty, -rating, rating)
        found = over_a_day(pp_cdf.run_multiperiod, net, profiles)
        rows.append({"grid": code, "storages": len(net.storage), **found})
    report(rows)


def under_one_substation(net: Net, count: int) -> Net:
    """Copies of a grid, each with its own transformers, on the busbar of the first one's slack."""
    whole, slack = copy.deepcopy(net), net.ext_grid.bus.iloc[0]
    for _ in range(count - 1):
        whole = pandapower.toolbox.merge_nets(
            whole, net, validate=False, net2_reindex_log_level=None
        )
    for bus in whole.ext_grid.bus.iloc[1:]:
        pp.create_switch(whole, slack, bus, "b")
    whole.ext_grid = whole.ext_grid.iloc[:1]
    return whole


def _with_memory(net: Net) -> dict[str, Any]:
    found = one_step(net)
    # Unlike ru_maxrss, this does not start from the peak of the process that spawned this one.
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    peak = int(status["VmHWM"].split()[0]) / 2**20
    return found | {"ms a bus": 1e3 * found["s"] / found["buses"], "peak GB": peak}


def copies() -> None:
    """One step of ever larger grids, each in a fresh process, whose memory is read on Linux."""
    net, rows = sunny(simbench.get_simbench_net(RURAL)), []
    for count in (1, 2, 5, 10):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start) as fresh:
            found = fresh.submit(_with_memory, under_one_substation(net, count)).result()
        rows.append({"copies": count, **found})
    report(rows)


if __name__ == "__main__":
    run_parts(__doc__, grids, day, storage, copies)
