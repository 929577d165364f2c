"""A net from a file has the file's physics, by closed forms and by nets built by hand."""

import json
import warnings

import numpy as np
import pandapower as pp
import pytest
import scipy.io
from cases import CASE, DCLINE
from pandapower.converter.matpower import to_mpc
from pytest import approx
from raw_cases import PLAIN, raw

import pp_cdf
from pp_cdf.powermodels import parse_file

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

THREE_BUSES = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 {va[0]} 110 1 1.1 0.9; 2 {kind} 0 0 0 0 1 1 {va[1]} 110 1 1.1 0.9
           3 1 50 10 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 200 0; 2 20 5 99 -99 1 100 1 30 0];
mpc.branch = [1 3 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 0 0 1];
mpc.gencost = [2 0 0 2 7 0; 2 0 0 2 3 0];
"""


@pytest.fixture
def save(tmp_path):
    def write(text, name="case.raw"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def admittances(net):
    pp.runpp(net, numba=False)
    return net._ppc["internal"]["Ybus"].toarray()


@pytest.mark.parametrize("shunt", [0.001 - 0.004j, -0.004j, 0.001, 0.001 + 0.004j])
@pytest.mark.parametrize(("r", "shift"), [(0.005, 150), (0, 0)])
def test_a_transformer_is_a_trafo_with_its_magnetising_at_the_bus(save, shunt, r, shift):
    trafo = f"2,3,0,1,1,1,1,{shunt.real},{shunt.imag}\n{r},0.1\n1.05,0,{shift}\n1"
    net = pp_cdf.from_psse(save(raw(trafo=trafo)))
    y, tap = 1 / (r + 0.1j), 1.05 * np.exp(1j * np.radians(shift))
    line = 1 / (0.01 + 0.05j) + 0.01j
    known = [[line + shunt + y / 1.05**2, -y / tap.conjugate()], [-y / tap, y]]
    np.testing.assert_allclose(admittances(net)[1:, 1:], known, atol=1e-8)
    assert (len(net.trafo), len(net.impedance), len(net.shunt)) == (1, 0, shunt.imag > 0)


@pytest.mark.parametrize("charging", [-0.02, 0.02])
def test_a_charged_phase_shifter_shifts_the_dc_flow(save, charging):
    text = THREE_BUSES.format(kind=2, va=(0, 0))
    text = text.replace("0 0 1];", f"0 0 1; 1 3 0 0.1 {charging} 80 0 0 1 2 1];")
    net = pp_cdf.from_mpc(save(text, "case.m"))
    pp.rundcpp(net, numba=False)
    assert net.res_trafo.p_hv_mw[0] == approx((30 - 1000 * np.radians(2)) / 2)


def test_a_transformer_without_a_ratio_is_a_trafo_too(save):
    assert len(pp_cdf.from_psse(save(raw(trafo=PLAIN["trafo"] + "\n1,2\n0,.1\n1\n1"))).trafo) == 2


def test_a_star_point_has_limits_only_in_powermodels(save):
    path = save(raw(trafo="1,2,3\n.01,.2,,.01,.3,,.01,.2\n.8\n.8\n.8"))
    net = pp_cdf.from_psse(path)
    pp_cdf.runopp(net, flow_limit="apparent")
    assert net.res_bus.vm_pu[11] > 1.2 and parse_file(path)["bus"]["11"]["vmax"] == 1.1


@pytest.mark.parametrize("setting", ["1,10,20.1", "1,10,-20", "2,10,100"])
def test_a_line_commutated_link_absorbs_what_its_angles_give(save, setting):
    """100 A at 200 kV, through 10 ohms."""
    net = pp_cdf.from_psse(save(raw(dc=f"D,{setting},200\n1,2,25,15,0,30\n2,2,18,18,0,0")))
    pp_cdf.runopp(net, flow_limit="apparent")
    flow, line = net.res_dcline.loc[0], net.dcline.loc[0]
    assert (flow.p_from_mw, flow.p_to_mw) == approx((20.1, -20))
    assert flow.q_to_mvar == approx(20 * np.tan(np.radians(18)))
    power_factor = np.cos(np.radians([15, 25])) * 201 / (201 + 3 / np.pi * 2 * 30 * 0.1)
    absorbed = 20.1 * np.tan(np.arccos(power_factor))
    assert [-line.max_q_from_mvar, -line.min_q_from_mvar] == approx(absorbed)


@pytest.mark.parametrize("fed_in", [10, -10])
def test_a_vsc_link_has_the_units_and_signs_of_psse(save, fed_in):
    """At 100 A and 100 kV, 5 ohms lose 50 kW, and each converter 100 kW + 2 kW/A."""
    converter = "{},1,1.02,100,2,0,50,{},1,20,-5"
    ends = converter.format("1,1", 200), converter.format("2,2", 0)
    vsc = "\n".join(["V,1,5", ends[0].replace(",1,1.02", ",1,100,1.02", 1), ends[1]])
    vsc = vsc.replace("2,2,1,1.02", f"2,2,1,{fed_in},1.02")
    net = pp_cdf.from_psse(save(raw(vsc=vsc)))
    pp.runpp(net, numba=False)
    flow, line = net.res_dcline.loc[0], net.dcline.loc[0]
    assert (flow.p_to_mw, flow.pl_mw) == approx((-fed_in, 0.65))
    assert line.max_p_mw == approx(np.sqrt(3) * 110 * 0.2)
    assert (line.min_q_to_mvar, line.max_q_to_mvar) == approx((-5, 20))


def test_a_solved_case_with_remote_regulation_is_reproduced(save):
    """No power flows, so the ratio alone sets the regulated voltage."""
    buses = "1,A,110,3,1,1,1,1.05,0\n2,B,110,2,1,1,1,1.05,0.001\n3,C,20,1,1,1,1,1.0,0"
    path = save(raw(bus=buses, load="", gen="1\n2,1,0,0,99,-99,1.0,3", trafo="2,3\n0,.1\n1.05\n1"))
    with pytest.warns(UserWarning, match="remote bus IREG"):
        net = pp_cdf.from_psse(path)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[3] == approx(1.0)


def test_a_generator_at_a_load_bus_holds_its_power_and_keeps_its_cost(save):
    with pytest.warns(UserWarning, match="gen 2: at a load bus"):
        net = pp_cdf.from_mpc(save(THREE_BUSES.format(kind=1, va=(0, 0)), "case.m"))
    pp.runpp(net, numba=False)
    assert (net.res_bus.p_mw[2], net.res_bus.q_mvar[2]) == approx((-20, -5))
    assert pp_cdf.runopp(net).cost == approx(30 * 3 + 20 * 7)


def test_reference_buses_keep_the_angle_between_them(save):
    with pytest.warns(UserWarning, match="gen 2: it is in net.ext_grid"):
        net = pp_cdf.from_mpc(save(THREE_BUSES.format(kind=3, va=(10, 9)), "case.m"))
    second = 25 - 500 * np.radians(1)
    assert pp_cdf.rundcopp(net).cost == approx(second * 3 + (50 - second) * 7)


def in_version(version, header):
    """One case with a fixed and a switched shunt, and without comments on its sections."""
    old, node, rates = version < 31, "0," * (version >= 35), ",0" * (11 if version > 33 else 2)
    bus = "{},'B',110.0,{}," + ("{},1,1,1.0,0.0,1" if old else "1,1,1,1.0,0.0")
    switched = {29: "2,0,1,1,0,'',4", 30: "2,0,1,1,0,100,'',4", 31: "2,0,1,1,0,100,'',4"}.get(
        version, f"2,{node}0,0,1,1,1,0,{node}100,'',4"
    )
    name = "'L'," * (version > 33)
    sections = [
        bus.format(1, 3, "0.0,0.0") + "\n" + bus.format(2, 1, "1.0,5.0"),
        "2,1,1,1,1,30,10",
        *["2,1,1,1,5"] * (not old),
        *[""] * (version == 36),
        f"1,1,0,0,80,-80,1.02,0,{node}100,0,1,0,0,1,1,100,200,0",
        *["'SET','breakers',50"] * (version == 36),
        f"1,2,1,0,0.1,0,{name}90{rates},0,0,0,0,1",
        *["1,2,1,0.1," + ("'set ',1" if version == 36 else f"50{rates},1")] * (version > 33),
        *[""] * 4,
        *([switched, *[""] * 7] if old else [*[""] * 7, switched]),
    ]
    return f"{header}\n\n\n" + "".join(f"{text}\n0\n" for text in sections)


@pytest.mark.parametrize(
    ("version", "header"),
    [
        (29, "0 100.0 / PSS/E-29.3  MON"),
        (29, "0, 100.0"),
        (30, "0, 100.0 / pss(tm)e-30 raw"),
        *((version, f"0, 100.0, {version}") for version in range(30, 37)),
    ],
)
def test_every_version_gives_the_same_net(save, version, header):
    net = pp_cdf.from_psse(save(in_version(version, header)))
    assert net.shunt[["bus", "p_mw", "q_mvar"]].values.tolist() == [[2, 1, -5], [2, 0, -4]]
    assert (net.gen.max_p_mw[0], net.load.p_mw[0]) == approx((200, 30))
    assert (net.line.max_i_ka * np.sqrt(3) * 110).tolist() == approx([90, 50][: 1 + (version > 33)])
    assert net.line.in_service.all()


def test_what_to_mpc_writes_beside_the_branch_table_is_read(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 20, 0.4, 20])
    pp.create_ext_grid(net, 0)
    for in_service in (False, True):
        pp.create_line_from_parameters(
            net, 0, 1, 1, 0.2, 0.1, 200, 0.3, g_us_per_km=3, in_service=in_service
        )
    pp.create_transformer_from_parameters(net, 1, 2, 1, 20.5, 0.4, 1, 6, 5, 0.9, shift_degree=150)
    pp.create_impedance(net, 1, 3, 0.01, 0.02, 1, rtf_pu=0.02, xtf_pu=0.03, gf_pu=0.01, bt_pu=0.02)
    pp.create_load(net, 2, 0.3)
    path = tmp_path / "case.mat"
    case = to_mpc(net, str(path), init="flat")
    np.testing.assert_allclose(admittances(pp_cdf.from_mpc(path)), admittances(net), atol=1e-9)
    with pytest.warns(UserWarning, match="branch_x_asym are left out"):
        parse_file(path)
    case["mpc"]["bus"][2, 13], case["mpc"]["phasor"] = 0.5, 1j
    scipy.io.savemat(path, case)
    with pytest.warns(UserWarning, match="voltage-dependent"):
        pp_cdf.from_mpc(path)
    with pytest.warns(UserWarning, match="left out.*phasor"):
        pp_cdf.from_mpc(path)


def test_an_addition_of_the_wrong_length_is_refused(save):
    with pytest.raises(pp_cdf.InvalidNet, match="branch_g must have a number for each of 7"):
        pp_cdf.from_mpc(save(CASE + "mpc.branch_g = [1 2];", "case.m"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.gencost", "mpc.svc = [1 2];\nmpc.gencost", "not converted: mpc.svc"),
        ("mpc.gencost", "mpc.gen_x = [1; 2];\nmpc.gencost", "further columns of gen"),
        ("[2 0 0", "[2 50 0", "startup"),
        ("1 3 0 0.1 0 0 0", "1 3 0 0.1 0 50 60", "rate_b"),
        ("1 30 0]", "1 0 -30]", "dispatchable loads"),
        ("[1 3 0 0 0 0 1 1 0 110", "[1 3 0 0 0 0 1 1 0 0", "bus 1: it has no base voltage"),
        ("[1 3 0 0 0 0 1 1 0", "[1 3 0 0 0 0 1 1 30", "gen 1: as the slack"),
        ("[1 3 0 0 0 0 1", "[1 2 0 0 0 0 1", "gen 1: it is the slack"),
        ("2 20 5 99 -99 1 ", "1 20 5 99 -99 1.05 ", "gen 2: it gets the voltage set point"),
        ("1 3 0 0.1 0 0 0 0 0", "1 3 0 0.1 0.1 0 0 0 1.1", "branch 1: .* charging"),
    ],
)
def test_what_a_net_drops_or_changes_is_said(save, old, new, message):
    text = THREE_BUSES.format(kind=2, va=(0, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        pp_cdf.from_mpc(save(text, "case.m"))
    with pytest.warns(UserWarning, match=message):
        pp_cdf.from_mpc(save(text.replace(old, new), "case.m"))


def test_a_dcline_keeps_the_limit_at_its_to_end_and_an_idle_gen_its_cost(save):
    data = parse_file(save(CASE + DCLINE, "case.m"))
    data["dcline"]["1"]["pmint"] = -9.3 / 50
    net = pp_cdf.from_mpc(save(json.dumps(data), "case.json"))
    assert net.dcline.max_p_mw[0] == approx((9.3 + 0.5) / 0.98)
    assert net.poly_cost.query("et == 'gen' and element == 3").cp1_eur_per_mw.item() == approx(1)
