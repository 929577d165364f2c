"""Intervals hold every power flow, and cross a long feeder in few sweeps."""

import nets
import numpy as np
import pandapower as pp
import pytest
from replay import network_of

from pp_cdf._bounds.intervals import Intervals, first_box
from pp_cdf._formulations.model import Tightening, build_model


def long_feeder(buses, seed):
    """Loads all along, a few laterals, and lines that point either way."""
    random, net = np.random.default_rng(seed), nets.feeder(1, load=0)
    lower = np.asarray(pp.create_buses(net, buses - 1, 20.0, min_vm_pu=0.9, max_vm_pu=1.1))
    ends = np.array([(lower - 1 - (random.random(len(lower)) < 0.1)).clip(min=0), lower])
    ends = np.where(random.random(len(lower)) < 0.5, ends, ends[::-1])
    pp.create_lines(net, *ends, 10 / buses, nets.CABLE, max_loading_percent=100.0)
    pp.create_loads(net, lower, random.uniform(-2, 8, len(lower)) / buses, 1 / buses)
    return net


@pytest.mark.parametrize("seed", range(3))
def test_intervals_close_in_on_the_only_power_flow_of_a_long_feeder(seed):
    net = long_feeder(600, seed)
    model = build_model(network_of(net).network, "cdf", Tightening())
    box = Intervals(model).tighten(first_box(model), sweeps=60)
    low, high = box.range_of(model.state.physics.w)
    pp.runpp(net)
    w = net.res_bus.vm_pu.to_numpy() ** 2
    assert (low <= w).all() and (w <= high).all() and (high - low).max() < 1e-3
