"""The gap against time: python benchmarks/gaps.py [feeders | pglib | large]"""

import time

import numpy as np
import pandapower.networks as pn
from common import Net, pglib_path, pglib_table, report, run_parts

import pp_cdf


def curtailed(net: Net, high: float) -> Net:
    """Every sgen may run below its output."""
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, high
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.ext_grid["controllable"], available = False, net.sgen.p_mw * net.sgen.scaling
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=available, min_q_mvar=0.0, max_q_mvar=0.0
    )
    return net


def at_low_load(code: str, high: float, feed_in: float = 1.0, closed: bool = False) -> Net:
    """A SimBench grid with a tenth of its load."""
    import simbench

    net = simbench.get_simbench_net(code)
    net.load["scaling"], net.sgen["scaling"] = 0.1, feed_in
    net.switch["closed"] |= closed
    return curtailed(net, high)


def feeders() -> None:
    """Gaps as shares of the curtailed power: the plain bound, the default, and a target."""
    oberrhein = pn.mv_oberrhein(scenario="generation")
    oberrhein.sgen["scaling"] *= 2
    rows = []
    for name, net in {
        "mv_oberrhein": curtailed(oberrhein, 1.03),
        "LV rural": at_low_load("1-LV-rural3--2-sw", 1.05, feed_in=2.0),
        "MV rural": at_low_load("1-MV-rural--2-sw", 1.055),
        "MV rural, rings closed": at_low_load("1-MV-rural--2-sw", 1.055, closed=True),
        "HV mixed": at_low_load("1-HV-mixed--2-sw", 1.1),
        "HV urban": at_low_load("1-HV-urban--2-sw", 1.1),
    }.items():
        rows.append({"net": name})
        asked = {"target_gap": 1e-3, "time_limit": 60, "progress": False}
        for label, options in (("plain", {"tighten": False}), ("default", {}), ("target", asked)):
            result = pp_cdf.runopp(net, objective="curtailment", **options)
            rows[-1]["curtailed MW"] = result.cost
            rows[-1] |= {f"{label} %": 100 * result.gap, f"{label} s": result.timings["total"]}
    report(rows)


def _against_published(low: int, high: int, limits: tuple[float | None, ...]) -> None:
    cases = [case for case in pglib_table() if low <= case["buses"] <= high]
    nets = [pp_cdf.from_mpc(pglib_path(case["case"])) for case in cases]
    known = np.array([case["ac"] for case in cases])
    gaps = {
        f"published {name}": (np.array([c[f"{name.lower()}_gap"] for c in cases]), np.nan)
        for name in ("SOC", "QC")
    }
    for limit in limits:
        options = {"target_gap": 5e-3, "time_limit": limit, "progress": False} if limit else {}
        began = time.perf_counter()
        bounds = [_bound(net, options) for net in nets]
        label = f"0.5 % within {limit} s" if limit else "default"
        gaps[label] = 100 * (1 - bounds / known), (time.perf_counter() - began) / len(nets)
    print(f"{len(cases)} cases; the published costs have five digits, so -0.005 is no excess")
    report(
        [
            {
                "bound": name,
                "mean %": gap.mean(),
                "median %": np.median(gap),
                "least %": gap.min(),
                "below 1 %": (gap < 1).sum(),
                "mean s": seconds,
            }
            for name, (gap, seconds) in gaps.items()
        ]
    )


def _bound(net: Net, options: dict) -> float:
    try:
        return pp_cdf.runopp(net, flow_limit="apparent", **options).lower_bound
    except pp_cdf.SolverFailed as error:
        return error.lower_bound


def pglib() -> None:
    """PGLib to 800 buses, beside the published gaps."""
    _against_published(0, 800, (None, 2, 20))


def large() -> None:
    """PGLib from there to 3,000 buses."""
    _against_published(801, 3000, (20,))


if __name__ == "__main__":
    run_parts(__doc__, feeders, pglib, large)
