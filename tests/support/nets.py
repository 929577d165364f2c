"""Nets for the tests."""

import copy
import pickle
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
OVERHEAD = "48-AL1/8-ST1A 20.0"
VERSION = tuple(int(part) for part in pp.__version__.split(".")[:2])
#: Before pandapower 3.2, runpp has one share for P and Q, and DC lines only run forwards.
SEPARATE_SHARES = "const_z_p_percent" in pp.create_load.__code__.co_varnames


@cache
def _pickled(name, **options):
    return pickle.dumps(getattr(pn, name)(**options) if name else pp.create_empty_network())


def example(name, **options):
    return pickle.loads(_pickled(name, **options))


def empty():
    return example("")


@cache
def runpp_reverses_dclines():
    net = two_areas(p_mw=-1.0)
    pp.runpp(net, numba=False)
    return bool(net.res_dcline.pl_mw.iloc[0] > 0.1)


def needs_reverse_dclines():
    if not runpp_reverses_dclines():
        pytest.skip("this pandapower's runpp has no DC line that runs backwards")


def box(low, high, q=0.0):
    return {
        "controllable": True,
        "min_p_mw": low,
        "max_p_mw": high,
        "min_q_mvar": -q,
        "max_q_mvar": q,
    }


def shares(current=0.0, impedance=0.0):
    parts = ("_p", "_q") if SEPARATE_SHARES else ("",)
    return {
        f"const_{kind}{part}_percent": value
        for kind, value in (("i", current), ("z", impedance))
        for part in parts
    }


def limit(net, low=0.9, high=1.1, loading=None):
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = low, high
    for table in ("line", "trafo", "trafo3w") if loading else ():
        net[table]["max_loading_percent"] = float(loading)
    return net


def feeder(buses=2, load=2.0, std_type=CABLE, km=2.0, price=10.0, vm_pu=1.0):
    """A 20 kV chain, fed at bus 0, with a load at its end."""
    net = empty()
    pp.create_buses(net, buses, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=vm_pu)
    for bus in range(1, buses):
        pp.create_line(net, bus - 1, bus, km, std_type)
    if load:
        pp.create_load(net, buses - 1, load)
    if price is not None:
        pp.create_poly_cost(net, 0, "ext_grid", price)
    return limit(net)


def busbar(load=2.0, price=10.0):
    """One bus: without losses, optima have closed forms."""
    return feeder(1, load, price=price)


def add_unit(net, table, bus, low, high, price=None, q=0.0, cp2=0.0, **columns):
    extra = {"max_e_mwh": 10.0} if table == "storage" else {}
    index = getattr(pp, f"create_{table}")(
        net, bus, **{"p_mw": 0.0, **extra, **box(low, high, q), **columns}
    )
    if price is not None:
        pp.create_poly_cost(net, index, table, price, cp2_eur_per_mw2=cp2)
    return index


def two_areas(p_mw=1.0, prices=(10.0, 50.0)):
    net = empty()
    pp.create_buses(net, 2, 20.0)
    for bus, price in enumerate(prices):
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", price)
    q = {
        f"{side}_q_{end}_mvar": value
        for side, value in (("min", -1), ("max", 1))
        for end in ("from", "to")
    }
    pp.create_dcline(net, 0, 1, p_mw, 10.0, 0.05, 1.0, 1.0, max_p_mw=1.0, **q)
    return limit(net)


def curtailable(net, q_share=0.0):
    available = net.sgen.p_mw * net.sgen.scaling
    net.sgen = net.sgen.assign(
        p_mw=available, scaling=1.0, **box(0.0, available, q_share * available)
    )
    return net


def random_net(seed, everything=True):
    """A meshed net whose limits lie round its own power flow, which is left in its results."""
    return pickle.loads(_random_net(seed, everything))


@cache
def _random_net(seed, everything):
    random = np.random.default_rng(seed)
    net = _random_grid(random)
    _add_random_units(net, random)
    if everything:
        _add_other_elements(net, random)
    power_flow(net)
    limit_round_flow(net, random)
    return pickle.dumps(net)


def power_flow(net, **options):
    pp.runpp(net, **{"numba": False, "tolerance_mva": 1e-9, "max_iteration": 60, **options})
    return net


def _random_grid(random):
    net, uniform = empty(), random.uniform
    net.sn_mva = float(random.choice([1, 10, 100]))
    high, low = pp.create_buses(net, 4, 110.0), pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=uniform(1.0, 1.04), va_degree=uniform(-20, 20))
    for buses, km, ka in ((high, 25, 0.6), (low, 3, 0.5)):
        ends = [(k, random.integers(k)) for k in range(1, 4)] + [
            random.choice(4, 2, replace=False) for _ in range(2)
        ]
        for i, j in [*ends, ends[0][::-1]]:
            pp.create_line_from_parameters(
                net,
                buses[i],
                buses[j],
                uniform(0.2, 1) * km,
                uniform(0.05, 0.3),
                uniform(0.2, 0.4),
                uniform(5, 50),
                ka,
                g_us_per_km=uniform(0, 2),
                parallel=random.integers(1, 3),
                df=uniform(0.8, 1),
            )
    shift, first = random.choice([0, 30, 150]), (random.choice(high), random.choice(low))
    for (hv, lv), kind in zip(
        [first, first, (high[3], low[3])], ["Ratio", "Symmetrical", "Ideal"], strict=True
    ):
        steps = {"Ratio": (1.25, np.nan), "Symmetrical": (0.8, 60.0), "Ideal": (np.nan, 0.5)}[kind]
        pp.create_transformer_from_parameters(
            net,
            hv,
            lv,
            40,
            uniform(108, 112),
            uniform(19.8, 20.6),
            0.3,
            uniform(10, 16),
            20,
            0.1,
            shift,
            tap_side=random.choice(["hv", "lv"]),
            tap_neutral=0,
            tap_min=-4,
            tap_max=4,
            tap_pos=random.integers(-2, 3),
            tap_step_percent=steps[0],
            tap_step_degree=steps[1],
            tap_changer_type=kind,
        )
    net.trafo["leakage_resistance_ratio_hv"] = net.trafo["leakage_reactance_ratio_hv"] = uniform(
        0.2, 0.8, 3
    )
    pp.create_impedance(
        net,
        high[1],
        high[2],
        0.02,
        0.1,
        100,
        rtf_pu=0.021,
        xtf_pu=0.104,
        gf_pu=0.001,
        bf_pu=0.01,
        gt_pu=0.002,
        bt_pu=0.03,
    )
    net.impedance["max_loading_percent"] = 0.0
    pp.create_shunt(net, random.choice(low), uniform(-1, 1), 0.01, vn_kv=21.0, step=2, max_step=3)
    return net


def _add_random_units(net, random):
    uniform = random.uniform
    for bus in range(1, 8):
        pp.create_load(net, bus, uniform(1, 6), uniform(0, 2), scaling=uniform(0.5, 1.2))
    add_unit(
        net,
        "gen",
        2,
        0,
        30,
        uniform(20, 60),
        q=200,
        cp2=uniform(0, 1),
        p_mw=uniform(2, 10),
        vm_pu=net.ext_grid.vm_pu[0],
    )
    for _ in range(2):
        add_unit(
            net,
            "sgen",
            random.integers(4, 8),
            0,
            uniform(3, 12),
            uniform(0, 70),
            q=2,
            p_mw=uniform(0, 3),
            q_mvar=0.5,
        )
    pp.create_poly_cost(
        net, 0, "ext_grid", 40, cp2_eur_per_mw2=0.1, cq2_eur_per_mvar2=0.01, cp0_eur=3
    )


def _add_other_elements(net, random):
    uniform = random.uniform

    def low():
        return random.integers(4, 8)

    mv, lv, fused, behind, dead, off, own = (
        pp.create_bus(net, kv) for kv in (20, 10, 20, 20, 20, 20, 20)
    )
    pp.create_transformer3w(
        net, 1, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=random.integers(-2, 3)
    )
    pp.create_switch(net, low(), fused, "b")
    pp.create_switch(net, low(), behind, "b", z_ohm=0.05, in_ka=1.0)
    pp.create_switch(net, dead, pp.create_line(net, low(), dead, 1.0, CABLE), "l", closed=False)
    pp.create_switch(net, net.trafo.lv_bus[0], 0, "t")
    pp.create_line(net, low(), off, 1.0, CABLE)
    pp.create_line(net, 4, 5, 1.0, CABLE, in_service=False)
    pp.create_line(net, low(), own, 1.0, CABLE)
    net.bus.loc[off, "in_service"] = False
    for bus in (mv, lv, fused, behind, off):
        pp.create_load(net, bus, uniform(0.5, 3), uniform(0, 1))
    pp.create_sgen(net, dead, 1.0)
    pp.create_load(net, own, 1.5, 0.4, **shares(uniform(0, 50), uniform(0, 50)))
    pp.create_sgen(net, low(), 1.0, 0.2, scaling=0.7)
    pp.create_ward(net, low(), 0.5, 0.1, 0.2, -0.1)
    pp.create_xward(net, mv, 0.5, 0.1, 0.2, -0.1, 1.0, 12.0, 1.01)
    pp.create_motor(net, low(), 0.4, 0.85, efficiency_percent=94, loading_percent=80, scaling=0.9)
    pp.create_asymmetric_load(net, low(), 0.1, 0.2, 0.3, 0.05, scaling=0.8)
    pp.create_asymmetric_sgen(net, low(), 0.2, 0.1, 0.0, 0.02)
    pp.create_storage(net, low(), 0.3, 2.0)
    add_unit(net, "storage", low(), -1, 1, uniform(-50, -30), q=0.3, cp2=5, p_mw=0.2)
    flexible = add_unit(net, "load", fused, 0, 3, q=0.5, p_mw=1.0)
    pp.create_pwl_cost(net, flexible, "load", [[0, 1, -60], [1, 3, uniform(-50, -20)]])
    pp.create_gen(net, 3, 4.0, vm_pu=net.ext_grid.vm_pu[0], scaling=0.5, controllable=False)
    q = {
        f"{side}_q_{end}_mvar": value
        for side, value in (("min", -200), ("max", 200))
        for end in ("from", "to")
    }
    pp.create_dcline(net, 2, lv, 1.0, 2.0, 0.02, net.ext_grid.vm_pu[0], 1.0, max_p_mw=4.0, **q)
    if not runpp_reverses_dclines():
        net.dcline["min_p_mw"] = 0.1
    if random.random() < 0.3:
        power_flow(net)
        pp.create_ext_grid(net, 3, net.res_bus.vm_pu[3], net.res_bus.va_degree[3])
        net.gen.loc[1, "vm_pu"] = net.res_bus.vm_pu[3]
        pp.create_poly_cost(net, 1, "ext_grid", 42, cp2_eur_per_mw2=0.1)


def limit_round_flow(net, random):
    vm, size = net.res_bus.vm_pu.fillna(1.0), len(net.bus)
    net.bus["min_vm_pu"] = vm - random.uniform(0.002, 0.05, size)
    net.bus["max_vm_pu"] = vm + random.uniform(0.002, 0.05, size)
    for table in ("line", "trafo", "trafo3w"):
        loading = net[f"res_{table}"].loading_percent
        net[table]["max_loading_percent"] = loading * random.uniform(1.05, 2, len(loading)) + 1
    for table, (first, second) in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        result = net[f"res_{table}"]
        angle = (result[f"va_{first}_degree"] - result[f"va_{second}_degree"] + 180) % 360 - 180
        net[table]["min_va_diff_degree"] = angle - random.uniform(0.3, 3, len(angle))
        net[table]["max_va_diff_degree"] = angle + random.uniform(0.3, 3, len(angle))


COPIED = ("bus", "ext_grid", "line", "trafo", "trafo3w", "switch", "load", "sgen", "shunt")


def side_by_side(twins):
    """Some sets of the COPIED tables as the islands of one net, told apart by a column `twin`."""
    net, apart = empty(), 1 + max(max(twins[0][name].index, default=0) for name in COPIED)
    for name in (name for name in COPIED if len(twins[0][name])):
        table = pd.concat([tables[name] for tables in twins])
        twin = np.repeat(np.arange(len(twins)), len(twins[0][name]))
        links = [column for column in table if column.endswith("bus") or column == "element"]
        moved = {column: table[column].astype(int) + apart * twin for column in links}
        net[name] = table.assign(twin=twin, **moved).set_axis(table.index + apart * twin)
    return net


def widened(net, violations):
    """A copy of the net with the violated limits at what they need."""
    net = copy.deepcopy(net)
    for row in violations.itertuples():
        net[row.table][row.column] = net[row.table][row.column].astype(float)
        net[row.table].loc[row.element, row.column] = row.needed
    return net


def two_levels(seed, grids=3, buses=5):
    """An MV feeder with LV grids, whose plants exceed voltage limits and ratings."""
    random, net = np.random.default_rng(seed), feeder(grids + 1, 0.1, OVERHEAD, 6.0, None, 1.02)
    for upper in range(1, grids + 1):
        low = pp.create_buses(net, buses, 0.4)
        for _ in range(1 + (upper == 2)):
            pp.create_transformer(net, upper, low[0], "0.25 MVA 20/0.4 kV", tap_pos=seed % 2)
        for k in range(1, buses):
            ends = random.permutation([low[k], low[random.integers(k)]])
            pp.create_line(net, *ends, random.uniform(0.05, 0.3), "NAYY 4x150 SE")
        pp.create_loads(net, low, random.uniform(0, 0.01, buses), 0.002)
        for bus, size in zip(low, random.uniform(0.1, 0.7, buses) / buses, strict=True):
            add_unit(net, "sgen", bus, 0, size, q=0.1 * size * (seed % 3 == 0), p_mw=size)
    add_unit(net, "sgen", grids, 0, 1.5, p_mw=1.5)
    pp.create_shunt(net, low[-1], 0.01)
    return limit(net, 0.9, 1.06, 100)
