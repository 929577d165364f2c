"""PSS/E files against closed forms and pandapower; multinetwork data and ne_branch."""

import json
import random
import time
import warnings

import numpy as np
import pandapower as pp
import pytest
from pytest import approx
from raw_cases import LCC, VSC, raw

import pp_cdf
from pp_cdf._powermodels.formats import psse_sections
from pp_cdf.powermodels import parse_file, solve_opf


@pytest.fixture
def save(tmp_path):
    def write(text, name="case.raw"):
        (tmp_path / name).write_bytes(text.encode())
        return tmp_path / name

    return write


def test_a_plain_case_has_powermodels_fields_and_defaults(save):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = parse_file(save(raw(shunt="2,,,1,5")))
    assert [bus["name"] for bus in data["bus"].values()] == ["NORTH, A/B", "O'HARE  ", "LOW"]
    assert (data["bus"]["3"]["vmin"], data["bus"]["3"]["vmax"]) == (0.9, 1.1)
    assert (data["shunt"]["1"]["gs"], data["shunt"]["1"]["bs"]) == (0.01, 0.05)
    gen, line = data["gen"]["1"], data["branch"]["1"]
    assert (gen["cost"], gen["pmax"], gen["source_id"]) == ([100, 0], 2, ["generator", 1, "G1"])
    assert (line["b_fr"], line["rate_a"], line["angmax"]) == (0.01, 0.9, 1.0472)
    assert line["source_id"] == ["branch", 1, 2, "1 "] and "rate_b" not in line
    assert data["branch"]["2"]["source_id"] == ["transformer", 2, 3, 0, "T", 0]


def test_loads_are_taken_at_the_stated_voltage_and_line_shunts_add_up(save):
    path = save(raw(load="2,1,1,,,10,1,20,2,30,-3", branch="1,2,1,0,.1,.02,,,,.1,.2,.3,.4"))
    with pytest.warns(UserWarning, match="line 8: a voltage-dependent load"):
        data = parse_file(path)
    power = 0.1 + 0.2 * 0.95 + 0.3 * 0.95**2
    assert (data["load"]["1"]["pd"], data["load"]["1"]["qd"]) == approx((power, power / 10))
    shunts = [data["branch"]["1"][name] for name in ("g_fr", "b_fr", "g_to", "b_to")]
    assert shunts == approx([0.1, 0.21, 0.3, 0.41])


@pytest.mark.parametrize("windings", [(1, 1.05, 1.025), (2, 115.5, 20.5), (3, 1.05, 20.5 / 21)])
@pytest.mark.parametrize(
    "impedance", [(1, 0.015, 0.25), (2, 0.006, 0.1), (3, 240e3, np.hypot(0.006, 0.1))]
)
def test_a_transformer_in_any_units_is_pandapowers(save, windings, impedance):
    (cw, first, second), (cz, r, x) = windings, impedance
    trafo = f"2,3,0,1,{cw},{cz}\n{r},{x},40\n{first},110,30\n{second},21"
    net = pp_cdf.from_psse(save(raw(trafo=trafo)))
    pp.runpp(net, numba=False)
    voltages = net.res_bus[["vm_pu", "va_degree"]].to_numpy()
    net.trafo = net.trafo.iloc[:0]
    pp.create_transformer_from_parameters(
        net, 2, 3, 40, 115.5, 20.5, 0.6, np.hypot(0.6, 10), 0, 0, shift_degree=30
    )
    pp.runpp(net, numba=False)
    assert voltages == approx(net.res_bus[["vm_pu", "va_degree"]].to_numpy())
    assert net.f_hz == 50 and net.bus.name[2] == "O'HARE"


def test_no_load_loss_and_exciting_current(save):
    branch = parse_file(save(raw(trafo="2,3,0,1,1,1,2,120e3,0.005\n0,.1,40\n1,121\n1")))["branch"]
    assert (branch["2"]["g_fr"], branch["2"]["b_fr"]) == approx((0.0012 / 1.21, -0.0016 / 1.21))


@pytest.mark.parametrize(
    ("status", "legs"), [(0, "000"), (1, "111"), (2, "101"), (3, "110"), (4, "011")]
)
def test_three_windings_meet_at_a_star_bus(save, status, legs):
    trafo = f"1,2,3,'A',2,2,1,0,0,2,'',{status}\n0,.15,50,0,.1,20,0,.08,20\n121\n110\n20,0,-30,25"
    data = parse_file(save(raw(trafo=trafo)))
    rows = [data["branch"][key] for key in "234"]
    assert [row["br_x"] for row in rows] == approx([0.1, 0.2, 0.3])
    assert [row["tap"] for row in rows] == approx([1.1, 1, 1])
    assert (rows[2]["shift"], rows[2]["rate_a"]) == approx((-np.pi / 6, 0.25))
    assert "".join(str(row["br_status"]) for row in rows) == legs
    assert {row["t_bus"] for row in rows} == {11}
    assert data["bus"]["11"]["bus_type"] == (1 if status else 4)


def test_a_star_branch_that_cancels_still_has_a_power_flow(save):
    with pytest.warns(UserWarning, match="line 17: a star branch"):
        net = pp_cdf.from_psse(save(raw(trafo="1,2,3\n.01,.1,,.02,.2,,.03,.3\n1\n1\n1")))
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu[11] == approx(net.res_bus.vm_pu[2], abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*two-terminal")
@pytest.mark.parametrize("setting", [(1, 10), (1, -10), (2, 50)])
def test_a_two_terminal_line_runs_up_to_its_set_point(save, setting):
    line = parse_file(save(raw(dc=LCC.format(*setting))))["dcline"]["1"]
    limits = [line[name] for name in ("pminf", "pmaxf", "pmint", "pmaxt", "qminf", "qmint")]
    assert limits == approx([0, 0.1, -0.1, 0, -0.05, -0.1])


def plain_net(three_windings):
    """The plain case, from pandapower's elements. Impedances are per unit of 100 MVA."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110.0, index=[1, 2, 3, 11])
    pp.create_ext_grid(net, 1)
    pp.create_loads(net, [2, 3], [30, 8], [10, 2])
    pp.create_impedance(net, 1, 2, 0.01, 0.05, 100)
    pp.create_shunts(net, [1, 2], q_mvar=-1.0)  # the line's charging
    if not three_windings:
        pp.create_impedance(net, 2, 3, 0.005, 0.1, 100)
        return net
    pp.create_shunt(net, 1, q_mvar=0.2, p_mw=0.1)
    for bus, x, ratio, shift in ((1, 0.05, 1, 0), (2, 0.15, 1.02, 0), (3, 0.15, 1, 30)):
        pp.create_transformer_from_parameters(
            net, bus, 11, 100, 110 * ratio, 110, 0.5, 100 * np.hypot(0.005, x), 0, 0, shift
        )
    return net


@pytest.mark.parametrize(
    "sections",
    [{}, {"trafo": "1,2,3,1,1,1,1,.001,-.002\n.01,.2,,.01,.3,,.01,.2\n1\n1.02\n1,0,30"}],
)
def test_the_net_states_the_problem_of_the_data(save, sections):
    """With one generator at 1 per MW, the cost is what runpp draws at that generator's voltage."""
    path, known = save(raw(**sections)), plain_net(three_windings=bool(sections))
    net, result = pp_cdf.from_psse(path), solve_opf(path, "ACPPowerModel")
    cost = pp_cdf.runopp(net, flow_limit="apparent").cost
    assert cost == approx(result["objective"], rel=1e-6)
    known.ext_grid["vm_pu"] = net.res_bus.vm_pu[1]
    pp.runpp(known, numba=False, calculate_voltage_angles=True, init="dc")
    assert cost == approx(known.res_ext_grid.p_mw[0], rel=1e-6)
    assert net.res_bus.vm_pu[3] == approx(known.res_bus.vm_pu[3], abs=1e-6)


@pytest.mark.parametrize("version", [34, 35])
def test_later_versions_give_the_same_data(save, version):
    node, rates = "0," * (version == 35), ",0" * 11
    old = parse_file(save(raw(switched="3,0,0,1,1,1,0,100,'',4")))
    sections = {
        "load": "@! I,ID\n2,'1 ',1,,,35,11,,,,,1,1,0,5,1,1\n3,'1 ',1,,,8,2,,,,,1,1,0,5,1,0",
        "gen": f"1,'G1',0,0,80,-80,1.02,0,{node}100,0,1,0,0,1,1,100,200,0,{node}1,1",
        "branch": f"1,2,'1 ',0.01,0.05,0.02,'name',90{rates},0,0,0,0,1,1,7",
        "switch": f"1,2,'S',0.0002,50{rates},0,1,1,2,'open breaker'",
        "trafo": f"2,3,0,'T'\n0.005,0.1\n1,0,0,0{rates},0,0,{node}1.1,.9,1.1,.9,33,0\n1",
        "switched": f"3,{node}0,0,1,1,1,0,{node}100,'',4",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        new = parse_file(save(raw(version, **sections)))
    breaker = new["branch"].pop("3")
    assert (breaker["br_x"], breaker["rate_a"], breaker["br_status"]) == (0.0002, 0.5, 0)
    assert new == old | {"source_version": str(version)}
    assert (new["shunt"]["1"]["bs"], new["gen"]["1"]["vg"]) == (0.04, 1.02)
    assert [(load["pd"], load["qd"]) for load in new["load"].values()] == [(0.3, 0.1), (0.08, 0.02)]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff\n" + text.replace("0 / next", "\n 0,,,\n,,,\n/ remark"),
        lambda text: text.replace("1,-2,'1 ',0.01,0.05,", "1\t2  '1 ' 1D-2 , .05 "),
        lambda text: text[: text.index("1.0\n0 /")] + "1.0\nQ\nanything's fine here",
    ],
)
def test_other_spellings_give_the_same_data(save, change):
    data = parse_file(save(change(raw())))
    assert data == parse_file(save(raw()))
    assert [(row["br_r"], row["br_x"]) for row in data["branch"].values()] == [
        (0.01, 0.05),
        (0.005, 0.1),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw(facts="'F',1,0"), "line 30: the FACTS device data is left out"),
        (raw(mtdc="'M',3"), "multi-terminal dc data is left out"),
        (raw(machine="2,1"), "induction machine data is left out"),
        (raw(switched="2\n" * 7), "and 2 more: a switched shunt"),
        (raw(gen="1,1,,,,,,,,,,0,0.1"), "line 12: the step-up"),
        (raw(gen="1" + "," * 26 + "2"), "WMOD"),
        (raw(trafo="2,3\n0,.1\n1,,,,,,1\n1"), "line 18: a controlled tap"),
        (raw(trafo="2,3\n0,.1\n1,,,,,,,,,,,,,4\n1"), "line 18: the impedance correction"),
        (raw(trafo="2,3,0,1,0\n0,.1\n1\n1"), "CW is not from 1 to 3"),
        (raw(dc=LCC.format(0, 1).replace("60", "95")), "firing angle"),
        (raw().replace(" 33,", ","), "no version"),
        ("1" + raw()[1:], "line 1: IC is 1"),
        (raw(32), "no voltage limits"),
        (raw(area="1,1,50"), "scheduled interchange"),
        (raw(bus="1,A,110,3,1,1,1,1,0,1.1,.9,1.2,.8\n2\n3"), "line 4: the emergency"),
        (raw(bus="1,A,110,3,1,1,1,1,0,0,0\n2\n3"), "line 4: NVHI is 0"),
        (raw(gen="1,1,0,0,9,-9,1,2"), "remote bus IREG"),
        (raw(gen="2"), "a load bus"),
        (raw().replace("/ next", "/ END OF LOAD DATA", 1), "line 7: this ends the bus data"),
        (raw()[: raw().index("2,3,0")], "may be truncated"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_nothing_is_dropped_silently(save, text, message):
    with pytest.warns(UserWarning, match=message):
        parse_file(save(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw(28), "line 1: version 28"),
        (raw(37), "line 2: version 37"),
        (raw(30, bus="1,A,110,3,1,1,1,1.0,0.0"), "line 4: this is no bus record of version 30"),
        (raw(bus="1,A,110,3,0.0,0.0,1,1,1.0,0.0,1"), "line 4: this is no bus record of version 33"),
        (raw().split("\n", 3)[3], "line 1: .* no such header"),
        (raw().replace(",", ";"), "line 1: .* semicolons"),
        ("1" + raw(bus="1\n2\n3")[1:], "line 1: IC is 1"),
        ("1" + raw(load="9")[1:], "line 8: I is bus 9.*IC is 1"),
        ("0,100\n", "not a PSS/E case"),
        (raw(bus=""), "no bus data"),
        (raw(bus="1\n1"), "line 5: bus number 1"),
        (raw(bus="1,'A,110"), "line 4: a quote"),
        (raw(bus="1,A,110,5"), "line 4: IDE"),
        (raw(bus="1.5").replace(" 33,", ","), "whole number.*states no version"),
        (raw(load="9"), "line 8: I is bus 9"),
        (raw(load="2,1,7"), "line 8: STATUS"),
        (raw(load="2,1,1,1,1,nan"), "line 8: PL must be a number"),
        (raw(load="2,1,1,1,1,1e999"), "line 8: PL is beyond"),
        (raw(branch="1,2,1,0.1"), "line 14: X is missing"),
        (raw(branch="1,1,1,0,0.1"), "line 14: two ends"),
        (raw(trafo="2,3\n0,.1\n1"), "line 16: this transformer record needs 4 lines"),
        (raw(trafo="2,3\n0,.1\n1\n0,0.0,1"), "line 19: WINDV must be positive"),
        (raw(trafo="2,3,0,1,1,3\n9e9,.1\n1\n1"), "line 17: the load loss"),
        (raw(bus="1\n2\n3", trafo="2,3,0,1,2\n0,.1\n110\n20"), "needs the BASKV"),
        (raw(vsc=VSC.format(1, 2, loss=600).replace("1,1,0,1", "1,1,300,1")), "losses"),
        (raw(dc="D,1,900,100,10,0,900\n1,1,30,5\n3,1,30,5"), "losses"),
        (raw(dc="D,1,0,100,10,0,900\n1,1,30,5\n3,1,30,5"), "cannot carry"),
        (raw()[: raw().index("0.02,90")], "line 14: the file is truncated"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_fault_is_named_with_its_line(save, text, message):
    with pytest.raises(pp_cdf.InvalidNet, match=message):
        pp_cdf.from_psse(save(text))


def test_other_files_and_too_many_lines_are_refused(save, monkeypatch):
    with pytest.raises(pp_cdf.InvalidNet, match=r"end in \.raw"):
        pp_cdf.from_psse(save(raw(), "case.m"))
    monkeypatch.setattr(psse_sections, "MAX_LINES", 10)
    with pytest.raises(pp_cdf.InvalidNet, match="limit of 10 lines"):
        parse_file(save(raw()))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fuzzed_files_give_data_or_invalid_net(save):
    rng, start, read = random.Random(0), time.process_time(), 0
    trafo = "1,2,3,1,3,3,2,9e3,.01\n9e3,.2,50,9e3,.3,50,9e3,.2,50\n1,110\n1,110\n1,20"
    full = raw(trafo=trafo, dc=LCC.format(2, 50), vsc=VSC.format(1, 2, loss=1), switched="2")
    pieces = [*"0-1234',\"/\nQ é", "", "1e30", "1e-9", "1e-320", "nan", "9" * 5000, "'a" * 2000]
    for _ in range(1500):
        cells = rng.choice([full, raw(), raw(35, gen="1")]).split(",")
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(cells))
            cells[at : at + rng.choice([0, 1, 1, 1, 9])] = [rng.choice(pieces)]
        try:
            json.dumps(parse_file(save(",".join(cells))), allow_nan=False)
            read += 1
        except pp_cdf.InvalidNet:
            pass
    assert 100 < read < 1400 and time.process_time() - start < 30


def test_each_network_of_multinetwork_data_is_converted_and_corrected(save):
    network = {
        "bus": {"1": {"bus_type": 1}},
        "gen": {"1": {"gen_bus": 1, "pmax": 50}},
        "branch": {},
    }
    whole = {
        "multinetwork": True,
        "baseMVA": 100,
        "nw": {"1": network, "2": network | {"baseMVA": 10}},
    }
    path = save(json.dumps(whole), "case.json")
    data = parse_file(path)
    assert [part["gen"]["1"]["pmax"] for part in data["nw"].values()] == [0.5, 5]
    assert data["per_unit"] and data["nw"]["2"]["bus"]["1"]["bus_type"] == 3
    with pytest.raises(pp_cdf.InvalidNet, match="multinetwork"):
        pp_cdf.from_mpc(path)
    with pytest.raises(pp_cdf.InvalidNet, match="network 1 of"):
        parse_file(save(json.dumps(whole | {"nw": {"1": 3}}), "case.json"))


def test_a_candidate_branch_is_completed_like_a_branch(save):
    row = "1 2 0.01 0.1 0.04 50 0 0 0 10 1 -30 360"
    names = "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax"
    text = f"""mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 20 1 1.1 0.9];
        mpc.gen = [1 0 0 9 -9 1 100 1 9 0];
        mpc.branch = [{row}];
        %column_names% {names} construction_cost
        mpc.ne_branch = [{row} 7];"""
    data = parse_file(save(text, "case.m"))
    added = {"construction_cost": 7, "source_id": ["ne_branch", 1]}
    assert data["ne_branch"]["1"] == data["branch"]["1"] | added
    columns = ("br_r", "br_x", "b_fr", "b_to", "rate_a", "tap", "shift", "angmin", "angmax")
    stated = [0.01, 0.1, 0.02, 0.02, 0.5, 1, *np.radians([10, -30]), 1.0472]
    assert [data["ne_branch"]["1"][name] for name in columns] == approx(stated)
    assert isinstance(data["ne_branch"]["1"]["f_bus"], int)
    with pytest.raises(pp_cdf.InvalidNet, match="ne_branch, row 1: f_bus"):
        parse_file(save(text.replace("%column_names%", "%"), "case.m"))


def test_a_wrong_version_and_an_endless_line_are_refused(save):
    with pytest.raises(pp_cdf.InvalidNet, match="is the version in line 1 right"):
        parse_file(save(raw(34, branch="1,2,'1 ',0.01,0.05,0.02,90.0,90.0,90.0")))
    with pytest.raises(pp_cdf.InvalidNet, match="limit of 100,000 characters"):
        parse_file(save(raw(load="'" * 10**6)))


@pytest.mark.parametrize(
    ("column", "value"), [("cost", 14.0), ("pmin", 10**400)], ids=["scalar", "huge"]
)
def test_a_json_value_of_the_wrong_shape_or_size_is_named(save, column, value):
    data = parse_file(save(raw()))
    data["gen"]["1"][column] = value
    with pytest.raises(pp_cdf.InvalidNet, match=f"gen, index 1, column {column}"):
        solve_opf(save(json.dumps(data), "case.json"), "ACPPowerModel")
