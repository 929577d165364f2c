"""N-1 on whole grids: python benchmarks/outages.py [simbench | proven | pegase | dc]

Times are also counted in plain solves, and in warm calls of `runpp` for each outage.
"""

import resource
from typing import Any

import simbench as grids
from common import Net, pglib_path, report, run_parts
from utility import power_flow_seconds, sunny

import pp_cdf

CODES = [f"1-HV-{kind}--{scenario}-sw" for kind in ("mixed", "urban") for scenario in range(3)]
TRANSMISSION = {"flow_limit": "apparent", "soft_limits": True}


def row(name: str, net: Net, **options: Any) -> dict[str, object]:
    """Every branch fails in turn."""
    flow = power_flow_seconds(net)
    without_gap = options | {"target_gap": None}
    plain = min(pp_cdf.runopp(net, **without_gap).timings["total"] for _ in range(2))
    secure = pp_cdf.runopp(net, nminus1_cases=True, progress=False, **options)
    seconds, outages = secure.timings["total"], len(net.res_nminus1)
    return {
        "net": name,
        "outages": outages,
        "insecure": int((~net.res_nminus1.secure).sum()),
        "cost": secure.cost,
        "gap %": 100 * secure.gap,
        "s": seconds,
        "plain solves": seconds / plain,
        "flows an outage": seconds / flow / outages,
    }


def _curtailed(**options: Any) -> None:
    nets = ((code, sunny(grids.get_simbench_net(code))) for code in CODES)
    report([row(code, net, objective="curtailment", **options) for code, net in nets])


def simbench() -> None:
    """Curtailment in each 110 kV grid."""
    _curtailed()


def proven() -> None:
    """The same, to a gap of 5 %."""
    _curtailed(target_gap=0.05, time_limit=120)


def pegase() -> None:
    """With soft limits. The memory is the peak of the process, on Linux."""
    found = row("case1354_pegase", pp_cdf.from_mpc(pglib_path("1354_pegase")), **TRANSMISSION)
    report([found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}])


def dc() -> None:
    """By distribution factors."""
    nets = ((case, pp_cdf.from_mpc(pglib_path(case))) for case in ("1354_pegase", "2869_pegase"))
    report([row(f"case{case}", net, model="dc", **TRANSMISSION) for case, net in nets])


if __name__ == "__main__":
    run_parts(__doc__, simbench, proven, pegase, dc)
