"""MATPOWER files, PowerModels' dictionaries, and the runpm stand-ins."""

import copy
import json

import cases
import nets
import numpy as np
import pandapower as pp
import pytest
from cases import CASE, DCLINE, write
from pytest import approx
from replay import assert_replays, assert_unchanged, inputs

import pp_cdf
from pp_cdf._core import files
from pp_cdf.powermodels import parse_file, solve_opf, solve_opf_bf


def solve(data, model, **options):
    return (solve_opf_bf if "BF" in model else solve_opf)(data, model, **options)


def test_parsing_gives_per_unit_data_with_powermodels_corrections(tmp_path):
    data = parse_file(write(tmp_path, CASE + DCLINE))
    assert (data["name"], data["baseMVA"], data["per_unit"]) == ("harbour", 50, True)
    assert [bus["name"] for bus in data["bus"].values()][:2] == ["North 5% [a]", "Mill's"]
    assert data["load"]["2"] == {
        "pd": 1.8,
        "qd": 0.5,
        "load_bus": 30,
        "status": 1,
        "index": 2,
        "source_id": ["bus", 30],
    }
    assert data["shunt"]["1"]["bs"] == 0.24 and data["load"]["4"]["status"] == 0
    assert data["gen"]["1"]["cost"] == [25, 600, 5] and data["gen"]["2"]["cost"][:2] == [0.2, 400]
    flipped, free = data["branch"]["2"], data["branch"]["5"]
    assert [flipped[key] for key in ("f_bus", "angmin", "angmax", "b_fr")] == approx(
        [10, *np.radians([-25, 20]), 0.015]
    )
    assert (
        free["angmin"] == -1.0472
        and "rate_a" not in free
        and data["branch"]["7"]["angmax"] == 1.0472
    )
    assert [
        data["dcline"]["1"][key] * 50 for key in ("pminf", "pmaxf", "pmint", "pmaxt")
    ] == approx([2, 15, -14.2, -1.46])
    without_slack = parse_file(write(tmp_path, CASE.replace("10\t3\t0", "10\t1\t0")))
    assert without_slack["bus"]["10"]["bus_type"] == 3


def test_flipping_a_parallel_transformer_keeps_the_problem(tmp_path):
    path = write(tmp_path, CASE.replace("0.03\t60\t0\t0\t0\t0\t1", "-0.03\t60\t0\t0\t1.01\t0.5\t1"))
    assert parse_file(path)["branch"]["2"]["tap"] == 1 / 1.01
    assert solve_opf(path, "ACPPowerModel")["objective"] == approx(
        pp_cdf.runopp(pp_cdf.from_mpc(path), flow_limit="apparent").cost
    )


FORMS = {
    "bom": ("\ufeff" + CASE, "utf-8"),
    "utf-16": (CASE, "utf-16"),
    "latin-1": (CASE, "latin-1"),
    "crlf": (CASE.replace("\n", "\r\n"), "utf-8"),
    "commas": (CASE.replace("\n\t", "\n").replace("\t", ", "), "utf-8"),
    "continued": (CASE.replace("\t0.05\t", " ... it's ]; [1\n 0.05 "), "utf-8"),
    "no semicolons": (CASE.replace(";\n", "\n"), "utf-8"),
    "comments": (
        CASE.replace("0.92;\n", "0.92; % 1 2 ]; 'a\n") + "%{\nmpc.baseMVA = 1;\n%}\nend\n",
        "utf-8",
    ),
    "other struct": (CASE.replace("mpc", "grid").replace("0.002", "2D-3"), "utf-8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form, tmp_path):
    text, encoding = FORMS[form]
    assert parse_file(write(tmp_path, text, "other.m", encoding)) == parse_file(write(tmp_path))


@pytest.mark.parametrize(
    "text, message",
    [
        (CASE + "mpc = ext2int(mpc);\n", "line 34.*not plain"),
        (CASE + "system('touch ran')\n", "not plain"),
        (CASE.replace("0.92;\n];", "0.92;\n]';"), "not plain"),
        (CASE.replace("= 50;", "= 50 * base;"), "line 4.*not plain"),
        (CASE.replace("\t110\t", "\t110/root(3)\t"), "line 8.*not a number"),
        (CASE.replace("\t60\t20", "\t70 -10\t20"), "row 2: 14 columns"),
        (CASE[:700], "truncated"),
        (CASE.split("mpc.branch")[0], "mpc.branch is missing"),
        (CASE.replace("\t1.06", ""), "row 3: 12 columns"),
        (CASE.replace("\t45\t2\t", "\t20\t2\t"), "same number"),
        (CASE.replace("\t2\t0\t0\t2\t1\t0\t0\t0\t0\t0;\n", ""), "gencost must have 4 rows"),
        (CASE.replace("\t0.04\t70", "\t0.04\t-70"), "rate_a"),
        (CASE.replace("\t45\t30\t", "\t46\t30\t"), "branch, index 4, column f_bus"),
        (CASE.replace("0.012", "NaN"), "branch, index 2, column br_r"),
        (CASE.replace("3\t0.01\t12", "4\t0.01\t12"), "degree 2"),
        (CASE.replace("1400", "2400"), "not convex"),
        (CASE + "mpc.switch = [10 20 0 0 1 100 1];", "switch is not supported; offered are"),
        ("", "empty"),
        ("\0\1\2", "not a text file"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_what_cannot_be_read_is_refused(text, message, tmp_path):
    for read in (pp_cdf.from_mpc, lambda path: solve_opf(path, "SOCWRPowerModel")):
        with pytest.raises(pp_cdf.InvalidNet, match=message):
            read(write(tmp_path, text))


def test_a_file_beyond_the_size_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.m", "wb") as file:
        file.truncate(files.MAX_FILE_MB * 2**20 + 1)
    with pytest.raises(pp_cdf.InvalidNet, match="beyond the limit of 256 MB"):
        parse_file(tmp_path / "huge.m")


def test_from_mpc_is_the_matpower_problem(tmp_path):
    net = pp_cdf.from_mpc(write(tmp_path))
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(
        net._ppc["internal"]["Ybus"].toarray(), cases.admittances(), atol=1e-11
    )
    result = pp_cdf.runopp(net, flow_limit="apparent")
    assert_replays(net, check_limits=False)
    assert net.res_bus.vm_pu[10] != approx(1.02, abs=1e-3)
    p = net.res_gen.p_mw
    assert result.cost == approx(
        0.01 * p[0] ** 2
        + 12 * p[0]
        + 5
        + np.interp(p[1], [10, 50, 90], [400, 1400, 2800])
        + 28 * p[2]
    )
    assert pp_cdf.runopp(
        pp.from_json_string(pp.to_json(net)), flow_limit="apparent"
    ).cost == approx(result.cost)


@pytest.mark.parametrize("extra", ["", DCLINE])
@pytest.mark.parametrize("model", ["ACPPowerModel", "ACRPowerModel"])
def test_an_ac_solution_satisfies_the_case(model, extra, tmp_path):
    path = write(tmp_path, CASE + extra)
    result = solve_opf(path, model)
    assert set(result) == {
        "optimizer",
        "termination_status",
        "primal_status",
        "dual_status",
        "solve_time",
        "objective",
        "objective_lb",
        "solution",
    }
    solution = json.loads(json.dumps(result))["solution"]
    v = np.array(
        [
            b["vr"] + 1j * b["vi"] if "vr" in b else b["vm"] * np.exp(1j * b["va"])
            for b in solution["bus"].values()
        ]
    )
    injection = -(cases.matrix("bus")[:4, 2:4] @ [1, 1j]) / 50
    injection[[0, 1, 3]] += [gen["pg"] + 1j * gen["qg"] for gen in solution["gen"].values()]
    for line in solution.get("dcline", {}).values():
        injection[[0, 2]] -= line["pf"] + 1j * line["qf"], line["pt"] + 1j * line["qt"]
        assert line["pf"] + line["pt"] == approx(0.01 + 0.02 * line["pf"])
    np.testing.assert_allclose(v * (cases.admittances() @ v).conj(), injection, atol=1e-7)
    assert (
        result["termination_status"] == "LOCALLY_SOLVED"
        and result["objective_lb"] <= result["objective"]
    )
    assert result["objective"] == approx(
        pp_cdf.runopp(pp_cdf.from_mpc(path), flow_limit="apparent").cost,
        rel=1e-7,
    )


def test_each_relaxation_has_its_own_keys_and_feasible_set(tmp_path):
    data = parse_file(write(tmp_path, CASE.replace("0.01\t12", "0\t-12")))
    before = copy.deepcopy(data)
    found = {
        name: solve(data, f"{name}PowerModel")
        for name in ("SOCWR", "SOCWRConic", "SOCBF", "SOCBFConic", "ACP")
    }
    assert data == before
    cost = {name: result["objective"] for name, result in found.items()}
    assert (
        cost["SOCWR"] == cost["SOCWRConic"] != approx(cost["SOCBF"], rel=1e-4)
        and cost["SOCBF"] == cost["SOCBFConic"]
    )
    assert max(cost["SOCWR"], cost["SOCBF"]) < cost["ACP"]
    solution = found["SOCBF"]["solution"]
    assert set(solution["bus"]["10"]) == {"w"} and set(
        found["SOCWR"]["solution"]["branch"]["1"]
    ) == {"pf", "qf", "pt", "qt"}
    for key, flow in solution["branch"].items():
        branch = data["branch"][key]
        w = solution["bus"][str(branch["f_bus"])]["w"] / branch["tap"] ** 2
        assert (
            (flow["pf"] ** 2 + flow["qf"] ** 2) / w - 1e-7
            <= flow["ccm"]
            <= (
                branch.get("rate_a", np.inf)
                * branch["tap"]
                / data["bus"][str(branch["f_bus"])]["vmin"]
            )
            ** 2
            + 1e-7
        )


@pytest.mark.parametrize("model", ["ACPPowerModel", "SOCWRPowerModel", "SOCBFPowerModel"])
def test_duals_asymmetric_charging_and_zero_impedance(model, tmp_path):
    data = parse_file(write(tmp_path))
    data["branch"]["1"].update(b_fr=0.1, b_to=0.0, g_to=0.01)
    data["branch"]["3"].update(br_r=0.0, br_x=0.0)
    result = solve(data, model, setting={"output": {"duals": True}})
    data["branch"]["3"].update(br_x=1e-6)
    assert solve(data, model)["objective"] == approx(result["objective"], rel=1e-5)
    data["branch"]["3"].update(br_x=0.0)
    data["load"]["2"]["pd"] += 1e-3
    change = (solve(data, model)["objective"] - result["objective"]) / 1e-3
    assert result["solution"]["bus"]["30"]["lam_kcl_r"] == approx(-change, rel=1e-3)


def test_no_solution_is_a_status_and_other_models_are_refused(tmp_path):
    data = parse_file(write(tmp_path))
    assert solve_opf(data, "ACPPowerModel", time_limit=1e-9)["termination_status"] == "TIME_LIMIT"
    data["load"]["2"]["pd"] = 99.0
    result = solve_opf(data, "SOCWRPowerModel")
    assert (result["termination_status"], result["primal_status"], result["solution"]) == (
        "INFEASIBLE",
        "NO_SOLUTION",
        {},
    )
    for function, model in (
        (solve_opf, "SDPBFPowerModel"),
        (solve_opf, "SOCBFPowerModel"),
        (solve_opf_bf, "ACPPowerModel"),
    ):
        with pytest.raises(ValueError, match="SOC.*ConicPowerModel"):
            function(data, model)
    with pytest.raises(pp_cdf.InvalidNet, match="multinetwork"):
        solve_opf({"multinetwork": True, "nw": {}}, "ACPPowerModel")


def expressible(seed):
    net = nets.random_net(seed)
    net.impedance[["rtf_pu", "xtf_pu"]] = net.impedance[["rft_pu", "xft_pu"]].to_numpy()
    net.load[net.load.filter(like="const_").columns] = 0.0
    net.poly_cost["cq2_eur_per_mvar2"], net.dcline["min_p_mw"] = 0.0, 0.0
    net.trafo = net.trafo.drop(columns=["min_va_diff_degree", "max_va_diff_degree"])
    return nets.limit(net, loading=70)


@pytest.mark.parametrize("seed", range(5))
def test_to_powermodels_states_the_same_problem(seed, tmp_path):
    net = expressible(seed)
    before = inputs(net)
    data = pp_cdf.to_powermodels(net)
    assert_unchanged(net, before)
    assert data["baseMVA"] == net.sn_mva and all(
        abs(branch["shift"]) < np.pi / 3 for branch in data["branch"].values()
    )
    path = write(tmp_path, json.dumps(data, allow_nan=False), "net.json")
    expected = pp_cdf.runpm_ac_opf(net).cost
    assert solve_opf(path, "ACPPowerModel")["objective"] == approx(expected, rel=1e-6)
    voltages = net.res_bus[["vm_pu", "va_degree"]]
    assert pp_cdf.runpm(net, pp_to_pm_callback=lambda *_: None).cost == approx(expected, rel=1e-6)
    np.testing.assert_allclose(net.res_bus[["vm_pu", "va_degree"]], voltages, atol=1e-2)
    assert_replays(net, check_limits=False, trafo_loading="power")


def test_what_powermodels_cannot_state_is_refused():
    with pytest.raises(pp_cdf.InvalidNet) as caught:
        pp_cdf.to_powermodels(nets.random_net(0))
    assert all(
        text in str(caught.value) for text in ("voltage-dependent", "each way", "costs on Q")
    )


def test_a_lossy_dcline_is_exported_in_the_direction_of_its_set_point():
    net = nets.two_areas(p_mw=-1, prices=(50, 10))
    with pytest.warns(UserWarning, match="only in the direction"):
        assert solve_opf(pp_cdf.to_powermodels(net), "ACPPowerModel")["objective"] == approx(
            10 - 50 * 0.85
        )


@pytest.mark.parametrize("model", ["ACPPowerModel", "SOCWRPowerModel", "SOCBFPowerModel"])
def test_runpm_solves_the_named_model(model, tmp_path):
    path = write(tmp_path, CASE.replace("-360\t3", "-30\t3"))
    net = pp_cdf.from_mpc(path)
    assert pp_cdf.runpm(net, pm_model=model, pm_solver="ipopt").cost == approx(
        solve(path, model)["objective"], rel=1e-4 if "BF" in model else 1e-6
    )
    assert net.res_bus.vm_pu.max() <= 1.08


def test_the_callback_edits_the_problem():
    net = nets.feeder()
    nets.add_unit(net, "sgen", 1, 0, 5, 1)
    nets.add_unit(net, "sgen", 1, 0, 5, 2)

    def callback(seen, ppci, pm):
        assert seen is net and len(ppci["bus"]) == 2
        gens = {tuple(gen["source_id"]): gen for gen in pm["gen"].values()}
        gens["sgen", 0]["gen_status"], gens["sgen", 1]["pmax"] = 0, 1.5

    result = pp_cdf.runpm_ac_opf(net, callback)
    assert list(net.res_sgen.p_mw) == approx([0, 1.5], abs=1e-6)
    assert list(result.binding.loc[0, ["table", "element", "column", "limit"]]) == [
        "sgen",
        1,
        "max_p_mw",
        1.5,
    ]
    with pytest.raises(pp_cdf.InvalidNet, match="may not add"):
        pp_cdf.runpm(
            net, pp_to_pm_callback=lambda _, __, pm: pm["gen"].update({"9": dict(pm["gen"]["1"])})
        )
