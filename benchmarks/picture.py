"""The README's picture: python benchmarks/picture.py"""

from pathlib import Path

import pandapower.networks as pn
from common import start
from matplotlib.figure import Figure

import pp_cdf
from pp_cdf import plot

if __name__ == "__main__":
    start()
    net = pn.mv_oberrhein(scenario="generation")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.04
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    available = 3 * net.sgen.p_mw * net.sgen.scaling
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=available, min_q_mvar=0.0, max_q_mvar=0.0
    )
    result = pp_cdf.runopp(net, objective="curtailment")
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(5, 4))
    plot.network_map(net, result, left)
    plot.voltage_profile(net, right)
    figure.savefig(Path(__file__).parent.parent / "docs" / "oberrhein.png", dpi=90)
