"""N-1 against a plain solve: python benchmarks/outages.py [ratios | pegase]"""

import resource

from common import Net, pglib_path, report, run_parts
from gaps import at_low_load

import pp_cdf


def every_line(net: Net) -> dict[str, dict[str, object]]:
    """The outage of each line."""
    return {"line": {"index": net.line.index}}


def ieee118() -> Net:
    """Emergency ratings of 150 %, voltages within 10 %, and gens with room for reactive power."""
    net = pp_cdf.from_mpc(pglib_path("118_ieee"))
    for table in ("line", "trafo", "impedance"):
        net[table]["max_loading_percent_nminus1"] = 150.0
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = 0.9, 1.1
    net.gen[["min_q_mvar", "max_q_mvar"]] = -500.0, 500.0
    return net


def row(name: str, net: Net, repeats: int, cases: object, **options: object) -> dict[str, object]:
    """The best of some warm calls each."""
    plain, secure = (
        min(
            (pp_cdf.runopp(net, progress=False, **options | own) for _ in range(repeats)),
            key=lambda result: result.timings["total"],
        )
        for own in ({}, {"nminus1_cases": cases})
    )
    return {
        "net": name,
        "outages": len(net.res_nminus1),
        "insecure": int((~net.res_nminus1.secure).sum()),
        "cost": secure.cost,
        "plain cost": plain.cost,
        "gap %": 100 * secure.gap,
        "s": secure.timings["total"],
        "plain solves": secure.timings["total"] / plain.timings["total"],
    }


def ratios() -> None:
    """Every line."""
    urban, ieee = at_low_load("1-HV-urban--0-sw", 1.12, feed_in=2.0), ieee118()
    urban.bus["max_vm_nminus1_pu"] = 1.13
    report(
        [
            row("HV urban", urban, 3, every_line(urban)),
            row("case118_ieee", ieee, 3, every_line(ieee), flow_limit="apparent"),
        ]
    )


def pegase() -> None:
    """Every branch, with soft limits. The memory is the peak of the process, on Linux."""
    net = pp_cdf.from_mpc(pglib_path("1354_pegase"))
    found = row("case1354_pegase", net, 1, True, flow_limit="apparent", soft_limits=True)
    report([found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}])


if __name__ == "__main__":
    run_parts(__doc__, ratios, pegase)
