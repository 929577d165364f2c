"""Controllers on a grid of 5,481 buses: python benchmarks/devices.py [controllers]

Every plant follows Q(U), and the substation's taps hold its busbar. `runpp` replays each result.
"""

import copy

import pandapower as pp
import simbench
from common import Net, report, run_parts
from pandapower import control
from pandapower.control.controller.DERController import QModelQVCurve
from utility import RURAL, sunny

import pp_cdf

Q_OF_U = {"vm_points_pu": (0.94, 0.97, 1.03, 1.06), "q_points_pu": (0.33, 0.0, 0.0, -0.33)}


def with_controllers(source: Net, taps: str) -> Net:
    """A copy with "continuous" or "discrete" tap control."""
    net = copy.deepcopy(source)
    net.sgen["sn_mva"] = net.sgen.max_p_mw.clip(lower=1e-3)
    control.DERController(net, net.sgen.index, q_model=QModelQVCurve(Q_OF_U))
    substation = net.trafo.index[net.trafo.vn_hv_kv == 110]
    net.trafo.loc[substation, "tap_changer_type"] = "Ratio"
    if taps == "continuous":
        control.ContinuousTapControl(net, substation, 1.025, tol=1e-6)
    else:
        control.DiscreteTapControl(net, substation, 1.015, 1.035)
    return net


def row(name: str, net: Net) -> dict[str, object]:
    """The best of three warm calls."""
    results = [pp_cdf.runopp(net, objective="curtailment", run_control=True) for _ in range(3)]
    ours = net.res_bus.vm_pu.copy()
    pp_cdf.apply_setpoints(net)
    pp.runpp(net, run_control=True)
    return {
        "taps": name,
        "MW": results[0].cost,
        "gap %": 100 * results[0].gap,
        "s": min(result.timings["total"] for result in results),
        "off runpp (pu)": (net.res_bus.vm_pu - ours).abs().max(),
    }


def controllers() -> None:
    """Against the same grid without them."""
    net = sunny(simbench.get_simbench_net(RURAL))
    nets = {taps: with_controllers(net, taps) for taps in ("continuous", "discrete")}
    rows = [row(name, each) for name, each in ({"no controllers": net} | nets).items()]
    report([each | {"ratio": each["s"] / rows[0]["s"]} for each in rows])


if __name__ == "__main__":
    run_parts(__doc__, controllers)
