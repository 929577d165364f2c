"""Speed and memory on PGLib: python benchmarks/pglib.py [PART ...]"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import textbook
from common import pglib_path, pglib_table, report, run_parts, seconds, start

import pp_cdf

FIVE = ("1354_pegase", "2869_pegase", "3375wp_k", "6495_rte", "9241_pegase")


def relaxation() -> None:
    """A whole call with model="cdf" against the solve alone of the textbook SOC model."""
    rows = []
    for case in FIVE:
        theirs, _, status = textbook.solve(pglib_path(case))
        timings = pp_cdf.runopp(
            pp_cdf.from_mpc(pglib_path(case)), "cdf", flow_limit="apparent"
        ).timings
        rows.append(
            {
                "case": case,
                "textbook_s": theirs,
                "status": status,
                "cdf_s": timings["total"],
                "ratio": theirs / timings["total"],
                "outside_solver_percent": 100 * (1 - timings["conic solver"] / timings["total"]),
            }
        )
    report(rows, "ratio")


def ac() -> None:
    """A whole call with model="ac", bound included, against casadi with Ipopt, which has none."""
    import casadi_peer

    rows = []
    for case in FIVE:
        net, tables = pp_cdf.from_mpc(pglib_path(case)), casadi_peer.read(pglib_path(case))
        began = time.perf_counter()
        cost, theirs = casadi_peer.solve(tables), time.perf_counter() - began
        result = pp_cdf.runopp(net, flow_limit="apparent")
        ours = result.timings["total"]
        rows.append(
            {
                "case": case,
                "casadi_s": theirs,
                "ac_s": ours,
                "ratio": theirs / ours,
                "cost_difference": result.cost / cost - 1,
            }
        )
    report(rows, "ratio")


def _one_size(case: dict[str, Any]) -> dict[str, Any]:
    import resource

    net, results = pp_cdf.from_mpc(pglib_path(case["case"])), []
    taken = seconds(lambda: results.append(pp_cdf.runopp(net, "cdf", flow_limit="apparent")))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        30 if sys.platform == "darwin" else 20
    )
    gap = 100 * (1 - results[0].lower_bound / case["ac"])
    return {
        "case": case["case"],
        "seconds": taken,
        "ms_per_bus": 1e3 * taken / case["buses"],
        "peak_gb": peak,
        "gap": gap,
        "published_soc_gap": case["soc_gap"],
    }


def scaling() -> None:
    """model="cdf" on a few small cases and all above 14,000 buses, each in a fresh process."""
    rows = []
    for case in pglib_table():
        if "__" not in case["case"] and (
            case["buses"] > 14000 or case["case"] in (FIVE[0], FIVE[1], FIVE[4])
        ):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start) as fresh:
                rows.append(fresh.submit(_one_size, case).result())
    report(rows)


if __name__ == "__main__":
    run_parts(__doc__, relaxation, ac, scaling)
