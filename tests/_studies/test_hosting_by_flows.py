"""Hosting capacity where the new plant is the only decision, against `runpp`."""

import copy
from concurrent.futures import ProcessPoolExecutor

import nets
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.optimize import brentq

import pp_cdf
from pp_cdf._bounds.response import feedback_of, response_at
from pp_cdf._core.network.island import fixed_islands
from pp_cdf._core.network.plant_flows import Plants
from pp_cdf._pandapower.read.problem import read_problem
from pp_cdf._pandapower.tables import Tables
from pp_cdf._studies.connection.plants import Hosting
from pp_cdf._studies.opf.request import read_request

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def by_opf(monkeypatch):
    """The positions of the buses that were given an OPF."""
    seen, rows = [], Hosting.rows

    def recorded(job, buses):
        seen.extend(buses)
        return rows(job, buses)

    monkeypatch.setattr(Hosting, "rows", recorded)
    return seen


def district():
    """Parallel transformers, a ring, a one-way impedance, an open tie, LV, and a second island."""
    net = pp.create_empty_network()
    pp.create_buses(net, 10, [110, 20, 20, 20, 20, 20, 0.4, 0.4, 20, 20])
    pp.create_ext_grid(net, 0, 1.02, va_degree=20)
    pp.create_ext_grid(net, 8)
    for tap in (0, 1):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=tap)
    pp.create_transformer(net, 4, 6, "0.4 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2, 3, 1, 8], [2, 3, 1, 4, 9], [4, 3, 9, 5, 8], nets.CABLE)
    pp.create_line(net, 6, 7, 0.3, "NAYY 4x150 SE")
    pp.create_switch(net, 4, 3, "l", closed=False)
    pp.create_switch(net, 4, 5, "b")
    pp.create_impedance(net, 3, 4, 0.01, 0.02, 1.0, rtf_pu=0.012, xtf_pu=0.025)
    pp.create_loads(net, [2, 3, 7, 9], [3.0, 1.0, 0.03, 1.0], [1.0, 0.2, 0.01, 0.3])
    pp.create_sgens(net, [3, 2], [2.0, 9.0], in_service=[True, False])
    pp.create_shunt(net, 2, -0.4)
    return nets.limit(net, 0.93, 1.05, loading=100)


def room(net):
    """The least that is left to a limit."""
    try:
        pp.runpp(net, calculate_voltage_angles=True, numba=False)
    except pp.LoadflowNotConverged:
        return -1.0
    vm, drawn = net.res_bus.vm_pu, net.res_ext_grid
    left = [net.bus.max_vm_pu - vm, vm - net.bus.min_vm_pu]
    for name in ("line", "trafo"):
        rating = net[name].get("max_loading_percent", np.inf)
        left.append(1 - net[f"res_{name}"].loading_percent / rating)
    for column in ("p_mw", "q_mvar"):
        left.append(drawn[column] - net.ext_grid.get(f"min_{column}", -np.inf))
        left.append(net.ext_grid.get(f"max_{column}", np.inf) - drawn[column])
    return np.nanmin(np.concatenate(left))


def room_with(net, bus, power):
    net = copy.deepcopy(net)
    pp.create_sgen(net, bus, power.real, power.imag)
    return room(net)


def assert_at_first_limit(net, table, direction=1 + 0j):
    for bus, row in table.iterrows():
        assert room_with(net, bus, row.p_mw * (1 - 1e-4) * direction) > 0, bus
        assert room_with(net, bus, row.p_mw * (1 + 1e-4) * direction) < 0, bus
    assert table.upper_bound_mw.between(table.p_mw, 1.005 * table.p_mw).all()


@pytest.mark.parametrize(
    ("kind", "factor", "direction"), [("sgen", -0.8, 1 - 0.75j), ("load", 0.8, -1 - 0.75j)]
)
def test_a_district_needs_no_opf(by_opf, kind, factor, direction):
    table = pp_cdf.hosting_capacity(district(), None, kind, factor)
    assert not by_opf
    assert (table.p_mw[[0, 8]] == np.inf).all()
    assert table.loc[4].equals(table.loc[5])
    assert_at_first_limit(district(), table.loc[[1, 3, 4, 7, 9]], direction)


@pytest.mark.parametrize(("column", "limit"), [("min_p_mw", -1.0), ("max_q_mvar", 3.0)])
def test_the_limits_of_a_slack_count(by_opf, column, limit):
    net = district()
    net.ext_grid.loc[0, column] = limit
    pp.create_load(net, 0, 0.5, 0.2)
    table = pp_cdf.hosting_capacity(net, [1])
    assert not by_opf
    assert table.loc[1, ["table", "element", "column"]].tolist() == ["ext_grid", 0, column]
    assert_at_first_limit(net, table)


def test_each_bus_has_its_worst_step_on_an_executor_too():
    net, demand = district(), pd.DataFrame({2: [0.03, 0.01], 3: [0.2, 1.0]}, ["noon", "night"])
    with ProcessPoolExecutor(1) as pool:
        table = pp_cdf.hosting_capacity(
            net, [9, 7], profiles={("load", "p_mw"): demand}, executor=pool
        )
    assert table.step.tolist() == ["noon", "night"]
    net.load.loc[[2, 3], "p_mw"] = demand.min()
    assert_at_first_limit(net, table)


def with_gen(net):
    pp.create_gen(net, 2, 0.5, 1.0)


def with_angle_limit(net):
    net.line.loc[0, "min_va_diff_degree"] = -5.0


def with_voltage_dependent_load(net):
    for column, share in nets.shares(30, 40).items():
        net.load.loc[0, column] = share


def without_lower_voltage_limit(net):
    net.bus.loc[2, "min_vm_pu"] = 0.0


@pytest.mark.parametrize(
    "change", [with_gen, with_angle_limit, with_voltage_dependent_load, without_lower_voltage_limit]
)
def test_only_the_island_with_something_else_gets_an_opf(by_opf, change):
    change(net := district())
    table = pp_cdf.hosting_capacity(net, [7, 9], target_gap=0.5)
    assert by_opf == [7]
    assert room_with(net, 7, table.p_mw[7] + 0j) == pytest.approx(0, abs=1e-5)


def test_a_limit_on_apparent_power_gets_an_opf(by_opf):
    pp_cdf.hosting_capacity(district(), [9], flow_limit="apparent", target_gap=None)
    assert by_opf == [9]


def test_the_bound_covers_a_far_larger_plant_that_fits_again(by_opf):
    """Behind a reactance, the voltage rises above its limit and then falls back below it."""
    net = nets.feeder(120, load=0.5, km=0.1)
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = 0.1, 0.4
    net = nets.limit(net, 0.9, 1.02)
    net.line = net.line.drop(columns="max_loading_percent", errors="ignore")
    with pytest.warns(UserWarning, match="bus 119 has an upper bound beyond target_gap"):
        row = pp_cdf.hosting_capacity(net, [119]).loc[119]
    assert not by_opf
    assert room_with(net, 119, 1.01 * row.p_mw + 0j) < 0 < room_with(net, 119, 45 + 0j)
    largest = brentq(lambda p: room_with(net, 119, p + 0j), 45, 70, xtol=1e-3)
    assert 3 * row.p_mw < largest <= row.upper_bound_mw < 1.1 * largest


@pytest.mark.parametrize("bus", [1, 3, 7])
def test_every_power_flow_above_the_voltage_floor_is_enclosed(bus):
    net = nets.limit(district(), 0.8, 1.3, loading=100)
    problem = read_problem(Tables(net), read_request(net, {"objective": "losses"}).options)
    node = problem.grid.node_of_bus
    (island,) = fixed_islands(problem.network, node[[bus]])
    meters, count = island.meters, len(island.meters.offset)
    plants = Plants.at(island, np.searchsorted(island.buses, node[[bus] * count]), 1)
    size = np.full(count, 0.02 / abs(plants.at_bus(plants.impedance)[0]))
    voltage = plants.voltages(size, island.no_load_voltage[:, None])
    response = response_at(
        plants, feedback_of(island), np.conj(size / plants.at_bus(voltage)), voltage
    )
    enclosures, plant = response.enclose(np.arange(count)), pp.create_sgen(net, bus, 0.0)
    for power in size[0] * np.array([1.1, 0, -4, 12, 5j, -5j, 8 - 6j]):
        net.sgen.loc[plant, ["p_mw", "q_mvar"]] = power.real, power.imag
        pp.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-10)
        assert net.res_bus.vm_pu.min() > 0.8
        at_bus = net.res_bus.vm_pu[bus] * np.exp(1j * np.radians(net.res_bus.va_degree[bus]))
        current = np.conj(power / at_bus)
        limits = problem.network.limits[meters.upper.owner]
        for enclosure in enclosures:
            centre, error = enclosure.disc(current, np.zeros(count))
            is_bus = (meters.upper.owner >= 0) & (limits.table == "bus")
            found = net.res_bus.iloc[limits.element[is_bus]]
            phasor = found.vm_pu * np.exp(1j * np.radians(found.va_degree))
            assert (np.abs(phasor - centre[is_bus]) <= error[is_bus] + 1e-9).all()
            is_line = (meters.upper.owner >= 0) & (limits.table == "line")
            ends = net.res_line[["i_from_ka", "i_to_ka"]].to_numpy()
            current_ka = ends[limits.element[is_line], limits.row[is_line] % 2]
            per_ka = limits.bound[is_line] / net.line.max_i_ka.to_numpy()[limits.element[is_line]]
            off = np.abs(current_ka * per_ka - np.abs(centre[is_line]))
            assert (off <= error[is_line] + 1e-8).all()


def test_the_bound_is_close_if_a_rating_comes_just_before_the_voltage_is_back(by_opf):
    net = nets.feeder(120, load=0.5, km=0.1)
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = 0.1, 0.4
    pp.create_loads(net, [40, 80], 2.0)
    net = nets.limit(net, 0.9, 1.012, loading=100)
    net.line["max_i_ka"] = 9.0
    fits_again = copy.deepcopy(net)
    plant = pp.create_sgen(fits_again, 119, 0.0)

    def room_at(p):
        fits_again.sgen.loc[plant, "p_mw"] = p
        return room(fits_again)

    brentq(room_at, 22, 45, xtol=1e-3)
    net.line["max_i_ka"] = 0.98 * fits_again.res_line.i_ka.max()
    assert_at_first_limit(net, pp_cdf.hosting_capacity(net, [119]))
    assert not by_opf


def test_an_idle_feeder_at_its_upper_limit_stops_no_load_elsewhere(by_opf):
    net = nets.feeder(3, load=1.0, km=3.0, vm_pu=1.05)
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, 20.0), 0.7, 0.3, 0.1, 0.0, 0.2)
    table = pp_cdf.hosting_capacity(nets.limit(net, 0.95, 1.05, loading=100), [2], "load")
    assert not by_opf
    net.bus["max_vm_pu"] = 1.06
    assert_at_first_limit(net, table, -1 + 0j)
