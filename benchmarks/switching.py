"""Reconfiguration without Gurobi: python benchmarks/switching.py [proofs | simbench]"""

import copy

import pandapower.networks as pn
from common import Net, report, run_parts

import pp_cdf

OPEN = {"solver": "clarabel", "progress": False}


def limited(net: Net) -> Net:
    """Voltages within 10 %, and ratings."""
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return net


def row(name: str, net: Net, **options: object) -> dict[str, object]:
    """The losses as shipped, after 2 s, and at the end."""
    shipped = pp_cdf.runopp(copy.deepcopy(net), objective="losses", **OPEN)
    early = pp_cdf.reconfigure(net, **OPEN | options | {"time_limit": 2})
    best = pp_cdf.reconfigure(net, **OPEN | options)
    return {
        "net": name,
        "shipped kW": 1e3 * shipped.cost,
        "after 2 s": 1e3 * early.cost,
        "best": 1e3 * best.cost,
        "saved %": 100 * (1 - best.cost / shipped.cost),
        "gap %": 100 * best.gap,
        "s": best.timings["total"],
        "plain solves": best.timings["total"] / shipped.timings["total"],
    }


def proofs() -> None:
    """To a gap of 0.01 %."""
    feeder = pn.case33bw()
    report(
        [
            row("case33bw", feeder, lines=feeder.line.index),
            row("mv_oberrhein", limited(pn.mv_oberrhein())),
        ]
    )


def simbench() -> None:
    """Every MV grid as it is today, within 30 s."""
    from simbench import get_simbench_net

    codes = [f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm")]
    report([row(code, limited(get_simbench_net(code)), time_limit=30) for code in codes])


if __name__ == "__main__":
    run_parts(__doc__, proofs, simbench)
