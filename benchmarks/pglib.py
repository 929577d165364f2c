"""Speed and memory on PGLib: python benchmarks/pglib.py [PART ...]"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import textbook
from common import Net, pglib_path, pglib_table, report, run_parts, seconds, start

import pp_cdf
from pp_cdf._core.network.flat import flat_point
from pp_cdf._pandapower.options import ProblemOptions
from pp_cdf._pandapower.read.problem import read_problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._search.local import run_local_solver
from pp_cdf._search.run import Run
from pp_cdf._solvers.options import SolverChoice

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


def _flat_start(net: Net) -> tuple[float, float]:
    """Seconds and cost of the same AC model with all limits, on the same linear solver settings."""
    began = time.perf_counter()
    network = read_problem(Tables(net), ProblemOptions(flow_limit="apparent")).network
    run = Run("ac", solvers=SolverChoice(ipopt={"feral_scaling": "identity", "feral_refine": "no"}))
    point = run_local_solver(network, run, flat_point(network), near=False)
    return time.perf_counter() - began, network.objective_value(point.values)


def ac() -> None:
    """A whole call with model="ac", bound included, against a flat start without a bound."""
    rows = []
    for case in FIVE:
        net = pp_cdf.from_mpc(pglib_path(case))
        (flat, cost), result = _flat_start(net), pp_cdf.runopp(net, flow_limit="apparent")
        total = result.timings["total"]
        outside = total - result.timings["conic solver"] - result.timings["local solver"]
        rows.append(
            {
                "case": case,
                "flat_s": flat,
                "ac_s": total,
                "ratio": flat / total,
                "cost_difference": result.cost / cost - 1,
                "outside_solvers_percent": 100 * outside / total,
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
