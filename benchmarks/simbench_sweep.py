"""How many SimBench grids each OPF solves: python benchmarks/simbench_sweep.py"""

import argparse
import copy
from typing import Any

import pandapower as pp
import pandas as pd
from common import Net, curtailable_simbench, start
from tqdm import tqdm

import pp_cdf

GRIDS = (
    "LV-rural1",
    "LV-rural2",
    "LV-rural3",
    "LV-semiurb4",
    "LV-semiurb5",
    "LV-urban6",
    "MV-rural",
    "MV-semiurb",
    "MV-urban",
    "MV-comm",
    "HV-mixed",
    "HV-urban",
    "EHV-mixed",
)
WORKAROUNDS: tuple[dict[str, Any], ...] = (
    {},
    {"init": "results"},
    {"calculate_voltage_angles": False},
)


def ours(net: Net) -> str:
    """The outcome; "solved" means that runpp gives the same voltages, within all limits."""
    try:
        pp_cdf.runopp(net)
    except pp_cdf.OPFInfeasible:
        return "proven infeasible"
    except pp_cdf.SolverFailed:
        return "failed"
    vm = net.res_bus.vm_pu.copy()
    pp_cdf.apply_setpoints(net)
    pp.runpp(net, numba=False)
    loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    return "solved" if (net.res_bus.vm_pu - vm).abs().max() < 1e-5 and loading < 100.01 else "wrong"


def converges(net: Net, options: dict[str, Any]) -> bool:
    """Whether pandapower.runopp does."""
    try:
        if options.get("init") == "results":
            pp.runpp(net, numba=False)
        pp.runopp(net, numba=False, **options)
    except (pp.OPFNotConverged, pp.LoadflowNotConverged):
        return False
    return True


def theirs(net: Net) -> str:
    """The outcome of pandapower.runopp. The workarounds are only tried until one succeeds."""
    for options in WORKAROUNDS:
        if converges(copy.deepcopy(net), options):
            return "with a workaround" if options else "solved"
    return "failed"


def outcomes(code: str) -> dict[str, str]:
    """Both OPFs on one grid. On an infeasible one, pandapower takes minutes to give up."""
    net = curtailable_simbench(code)
    del net["profiles"]
    found = ours(copy.deepcopy(net))
    other = "not run" if found == "proven infeasible" else theirs(net)
    return {"level": code.split("-")[1], "pp_cdf": found, "pandapower": other}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scenarios",
        nargs="+",
        choices="012",
        default=["0"],
        help="0 is today's grid, 1 and 2 are future ones",
    )
    codes = [
        f"1-{grid}--{scenario}-{switches}"
        for scenario in parser.parse_args().scenarios
        for grid in GRIDS
        for switches in ("sw", "no_sw")
    ]
    start()
    rows = []
    for code in tqdm(codes):
        rows.append(outcomes(code))
        tqdm.write(f"{code}: {rows[-1]}")
    table = pd.DataFrame(rows)
    for column in ("pp_cdf", "pandapower"):
        print(pd.crosstab(table.level, table[column], margins=True), end="\n\n")
