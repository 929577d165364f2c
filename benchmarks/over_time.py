"""Time series on a SimBench MV grid: python benchmarks/over_time.py [PART ...]"""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from common import Net, curtailable_simbench, report, run_parts, seconds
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
    """A step against pandapower's loop round its own OPF."""
    net, year = grid()
    sample = part_of(year, slice(0, None, 1501))
    index = list(sample["load", "p_mw"].index)
    ours = seconds(partial(pp_cdf.run_timeseries, net, sample, progress=False), 2)

    for (table, column), frame in sample.items():
        data = timeseries.DFData(frame)
        control.ConstControl(net, table, column, frame.columns, frame.columns, data)
    timeseries.OutputWriter(net, index, output_path=None)
    # With its transformers' phase shifts, pandapower.runopp does not converge on this grid.
    options = {"calculate_voltage_angles": False, "verbose": False}
    theirs = seconds(partial(timeseries.run_timeseries, net, index, run=pp.runopp, **options), 2)
    per_step = {"pandapower_s": theirs / len(index), "pp_cdf_s": ours / len(index)}
    report([{"steps": len(index), **per_step, "ratio": theirs / ours}])


def workers() -> None:
    """Two worker processes against one, in turns, so that both meet the same machine."""
    net, year = grid()
    run = partial(pp_cdf.run_timeseries, net, progress=False)
    sample, spawn = part_of(year, slice(0, None, 61)), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as one, ProcessPoolExecutor(2, spawn) as two:
        for pool in (one, two):
            run(part_of(sample, slice(200)), pool)  # long enough for every worker's imports
        rounds = [[seconds(partial(run, sample, pool)) for pool in (one, two)] for _ in range(3)]
    count = len(sample["load", "p_mw"])
    rows = [
        {"steps": count, "one_worker_s": single, "two_workers_s": double, "ratio": single / double}
        for single, double in rounds
    ]
    report(rows, "ratio")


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
    run_parts(__doc__, steps, workers, storage, year)
