"""The plots show the numbers of the result tables."""

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import pp_cdf
from pp_cdf import plot


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_voltage_profile(ax):
    net = nets.feeder(4, km=2.5)
    with pytest.raises(ValueError, match="no results"):
        plot.voltage_profile(net, ax)
    pp_cdf.runopp(net)
    assert plot.voltage_profile(net, ax, to_bus=2) is ax
    np.testing.assert_allclose(
        ax.collections[1].get_offsets(), np.c_[[0, 2.5, 5], net.res_bus.vm_pu[:3]], atol=1e-6
    )
    assert [line.get_ydata()[0] for line in ax.lines] == [0.9, 1.1] and legend(ax) == [
        "20 kV",
        "limits",
    ]


@pytest.mark.parametrize("name", ["case5", "random"])
def test_network_map(name, ax):
    net = nets.random_net(0) if name == "random" else nets.example(name)
    assert plot.network_map(net, pp_cdf.runopp(net), ax) is ax
    lines = next(found for found in ax.collections if isinstance(found, LineCollection))
    prices = next(found.get_array() for found in ax.collections if found.get_array() is not None)
    assert len(
        lines.get_segments()
    ) == net.line.in_service.sum() and "binding branch limit" in legend(ax)
    np.testing.assert_allclose(prices, np.sort(net.res_bus.lam_p.dropna()))


def test_a_map_of_an_infeasible_net_marks_the_violations(ax):
    net = nets.limit(nets.feeder(3), loading=1)
    with pytest.raises(pp_cdf.OPFInfeasible) as caught:
        pp_cdf.runopp(net)
    plot.network_map(net, caught.value, ax)
    assert legend(ax) == ["violated branch limit"] and len(ax.collections[-1].get_offsets()) == 2


def test_mismatch_map(ax):
    net = nets.example("case5")
    result = pp_cdf.runopp(net, "cdf")
    plot.mismatch_map(net, result, ax)
    assert (
        ax.collections[-1].get_array().max() == result.max_mismatch_mva
        and "inexact" in ax.get_title()
    )


def test_dispatch_and_state_of_charge(ax):
    net = nets.busbar()
    nets.add_unit(net, "storage", 0, -1, 1, soc_percent=0.0, name=r"_$\bad$")
    price = pd.DataFrame({0: [1.0, 9.0]}, pd.date_range("2026-01-01", periods=2, freq="h"))
    out = pp_cdf.run_multiperiod(net, {("poly_cost", "cp1_eur_per_mw"): price})
    assert legend(plot.dispatch(out, ax)) == ["external grids", "storage", "load"]
    assert [ax.dataLim.ymin, ax.dataLim.ymax] == pytest.approx([-1, 3], abs=1e-5)
    ax.clear()
    assert len(legend(plot.state_of_charge(out, net, ax))) == 1
    assert list(ax.lines[0].get_ydata()) == pytest.approx([10, 0], abs=1e-4)


def test_a_map_draws_closed_bus_switches_and_dots_open_lines(ax):
    net = nets.feeder(3)
    pp.create_switch(net, 2, pp.create_bus(net, 20), "b")
    pp.create_switch(net, 0, pp.create_line(net, 0, 2, 1, nets.CABLE), "l", closed=False)
    plot.network_map(nets.power_flow(net), ax=ax)
    lines, switches = (found for found in ax.collections if isinstance(found, LineCollection))
    assert sum(dashes is not None for _, dashes in lines.get_linestyles()) == 1
    assert len(switches.get_segments()) == 1 and legend(ax) == ["open switch"]
    assert [text.get_text() for text in ax.texts] == ["0 (slack)", "1", "2", "3"]
    assert ax.get_title() == "Loading (schematic layout)"


def test_swapped_arguments_are_named(ax):
    net = nets.example("case5")
    result = pp_cdf.runopp(net)
    for call, text in (
        (lambda: plot.voltage_profile(net, result), "ax must be"),
        (lambda: plot.network_map(net, ax), "result must be"),
        (lambda: plot.network_map(result), "expected a pandapower net"),
        (lambda: plot.network_map(nets.power_flow(nets.feeder()), result, ax), "another net"),
        (lambda: plot.mismatch_map(net, pp_cdf.SolverFailed("")), "result must be"),
        (lambda: plot.dispatch(result), "out must be"),
        (lambda: plot.state_of_charge(net), "out must be"),
    ):
        with pytest.raises((TypeError, ValueError), match=text):
            call()


@pytest.mark.parametrize("steps", [[0, 1, 50], np.array([50, 1, 0], np.uint8)])
def test_steps_keep_their_place_and_length_across_a_gap(steps, ax):
    values = pd.DataFrame({0: 10.0 + np.array(steps)}, steps)
    out = {(f"res_{name}", "p_mw"): values for name in ("ext_grid", "load")}
    x, y = plot.dispatch(out, ax).lines[0].get_data()
    np.testing.assert_array_equal(x, [0, 1, 1, 1, 2, 2, 50, 51, 51])
    np.testing.assert_array_equal(y, [10, 10, 10, 11, 11, np.nan, 60, 60, 60])
    line = plot.state_of_charge({("res_storage", "soc_percent"): values}, ax=ax).lines[-1]
    assert list(line.get_xdata()) == [1, 2, 51]
