"""Time series on a SimBench MV grid: python benchmarks/over_time.py {steps,storage,year}"""

import argparse
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from common import Net, curtailable_simbench, report, seconds, start
from pandapower import control, timeseries

import pp_cdf

SUMMER = 172 * 96  # the first quarter of an hour of 21 June


def grid() -> tuple[Net, dict[tuple[str, str], pd.DataFrame]]:
    """The rural MV grid, and a year of loads and of the sgens' available power."""
    net = curtailable_simbench("1-MV-rural--0-sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    del net["profiles"]
    available = year["sgen", "p_mw"].clip(lower=0)
    return net, {
        ("load", "p_mw"): year["load", "p_mw"],
        ("load", "q_mvar"): year["load", "q_mvar"],
        ("sgen", "max_p_mw"): available,
    }


def part_of(profiles: dict[Any, pd.DataFrame], rows: slice) -> dict[Any, pd.DataFrame]:
    """Some steps of all profiles."""
    return {key: frame.iloc[rows] for key, frame in profiles.items()}


def steps() -> None:
    """A step against pandapower's loop round its own OPF, and two workers against one."""
    net, year = grid()
    sample = part_of(year, slice(0, None, 1501))
    run = partial(pp_cdf.run_timeseries, progress=False)
    ours, count = seconds(partial(run, net, sample), 2), len(sample["load", "p_mw"])

    many, pooled = part_of(year, slice(0, None, 61)), []
    for workers in (1, 2):
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            run(net, sample, pool)  # the workers' imports
            pooled.append(seconds(partial(run, net, many, pool)))

    for (table, column), frame in sample.items():
        control.ConstControl(
            net, table, column, frame.columns, frame.columns, timeseries.DFData(frame)
        )
    index = list(sample["load", "p_mw"].index)
    timeseries.OutputWriter(net, index, output_path=None)
    # With its transformers' phase shifts, pandapower.runopp does not converge on this grid.
    theirs = seconds(
        partial(
            timeseries.run_timeseries,
            net,
            index,
            run=pp.runopp,
            calculate_voltage_angles=False,
            numba=False,
            verbose=False,
        )
    )
    report(
        [
            {
                "steps": count,
                "pandapower_s_per_step": theirs / count,
                "pp_cdf_s_per_step": ours / count,
                "ratio": theirs / ours,
            }
        ]
    )
    report(
        [
            {
                "steps": len(many["load", "p_mw"]),
                "one_worker_s": pooled[0],
                "two_workers_s": pooled[1],
                "ratio": pooled[0] / pooled[1],
            }
        ]
    )


def storage() -> None:
    """Coupled AC problems of growing length, with five lossy batteries and a daily price wave."""
    net, year = grid()
    for bus in net.load.bus.iloc[10::18]:
        pp.create_storage(
            net,
            bus,
            0,
            2.0,
            soc_percent=50,
            controllable=True,
            min_p_mw=-0.5,
            max_p_mw=0.5,
            min_q_mvar=0,
            max_q_mvar=0,
            charge_efficiency=0.95,
            discharge_efficiency=0.95,
        )
    index = year["load", "p_mw"].index
    year["poly_cost", "cp1_eur_per_mw"] = pd.DataFrame(
        {0: 40 + 20 * np.cos(4 * np.pi * (np.arange(len(index)) - 30) / 96)}, index
    )
    rows, results = [], []
    for count in (24, 96, 240):
        profiles = part_of(year, slice(SUMMER, SUMMER + count))
        taken = seconds(
            lambda profiles=profiles: results.append(pp_cdf.run_multiperiod(net, profiles, 0.25))
        )
        summary = results[-1].summary
        rows.append(
            {
                "steps": count,
                "seconds": taken,
                "s_per_step": taken / count,
                "exact": summary.exact.all(),
                "gap": summary.gap.max(),
            }
        )
    report(rows)


def year() -> None:
    """All 35,136 steps, with the resident memory sampled as they run."""
    import psutil

    (net, profiles), samples, done = grid(), [], threading.Event()

    def watch() -> None:
        while not done.wait(5):
            samples.append(psutil.Process().memory_info().rss / 2**20)

    threading.Thread(target=watch, daemon=True).start()
    out = pp_cdf.run_timeseries(net, profiles, keep=[("res_bus", "vm_pu")])
    done.set()
    print(
        out,
        f"\nlargest gap {out.summary.gap.max():.3g}; kept results "
        f"{out['res_bus', 'vm_pu'].to_numpy().nbytes / 2**20:.0f} MB",
    )
    print(
        "resident MB after each tenth of the run:",
        [round(part[-1]) for part in np.array_split(samples, 10)],
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steps, storage, year)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for name in parser.parse_args().parts:
        start()
        parts[name]()
