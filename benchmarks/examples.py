"""Speed on pandapower's example nets: python benchmarks/examples.py [PART ...]"""

import copy
from contextlib import suppress
from functools import partial

import pandapower as pp
import pandapower.networks as pn
from common import Net, report, run_parts, seconds

import pp_cdf

SOLVABLE = (
    "case5",
    "case9",
    "case14",
    "case24_ieee_rts",
    "case30",
    "case_ieee30",
    "case33bw",
    "case39",
    "case118",
    "GBreducednetwork",
    "iceland",
)
INFEASIBLE = ("case57", "case89pegase", "case145", "case_illinois200", "case300", "case1354pegase")


def against_pandapower() -> None:
    """model="ac", bound included, against warm pandapower with numba, on nets that both solve."""
    rows = []
    for name in SOLVABLE:
        net = getattr(pn, name)()
        ours = seconds(partial(pp_cdf.runopp, net), 5)
        try:
            theirs = seconds(partial(pp.runopp, net), 4)
        except pp.OPFNotConverged:
            print(f"pandapower.runopp does not solve {name}")
        else:
            rows.append(
                {"net": name, "pandapower_s": theirs, "pp_cdf_s": ours, "ratio": theirs / ours}
            )
    report(rows, "ratio")


def _attempt(net: Net) -> None:
    with suppress(pp.OPFNotConverged):
        pp_cdf.runopp(net)


def explanations() -> None:
    """A call that ends in an explanation against one on the same net with the limits widened."""
    rows = []
    for name in INFEASIBLE:
        net = getattr(pn, name)()
        mended, repeats = copy.deepcopy(net), 1 if len(net.bus) > 1000 else 3
        try:
            pp_cdf.runopp(net)
        except pp_cdf.OPFInfeasible as error:
            named = error.violations
        for row in named.itertuples():
            mended[row.table].loc[row.element, row.column] = row.needed
        explaining = seconds(partial(_attempt, net), repeats)
        solving = seconds(partial(pp_cdf.runopp, mended), repeats)
        rows.append(
            {
                "net": name,
                "limits_named": len(named),
                "explain_s": explaining,
                "solve_s": solving,
                "ratio": explaining / solving,
            }
        )
    report(rows, "ratio")


def taps() -> None:
    """The least losses of mv_oberrhein with its two taps as decisions, and without."""
    rows = []
    for scenario in ("load", "generation"):
        net = pn.mv_oberrhein(scenario=scenario)
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
        plain, stepped = (
            seconds(partial(pp_cdf.runopp, net, objective="losses", taps=on), 3)
            for on in (False, True)
        )
        rows.append(
            {"scenario": scenario, "plain_s": plain, "taps_s": stepped, "ratio": stepped / plain}
        )
    report(rows)


if __name__ == "__main__":
    run_parts(__doc__, against_pandapower, explanations, taps)
