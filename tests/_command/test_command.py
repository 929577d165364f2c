"""The command."""

import json
import subprocess
import sys

import cases
import nets
import openpyxl
import pandapower as pp
import pytest

import pp_cdf
from pp_cdf._command.main import main


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    out, err = capsys.readouterr()
    assert "Traceback" not in err
    return code, out, err


def saved(net, path):
    pp.to_json(net, str(path))
    return path


def test_the_target_gap(capsys):
    assert main(["case5", "--target-gap", "0.001", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gap"] <= 0.001


def test_an_example_net(capsys):
    code, out, err = run(capsys, "case5", "--model", "cdf")
    assert code == 0 and "lower_bound" in out and 'Use model="ac"' in err


def test_json_is_all_that_is_on_standard_output(capsys):
    code, out, err = run(capsys, "case5", "--json", "--verbose")
    report = json.loads(out)
    assert (
        code == 0
        and report["cost"] == pytest.approx(17454.07)
        and report["binding"]
        and "CDF-E" in err
    )


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_a_saved_net_holds_the_result_and_can_be_solved_again(suffix, tmp_path, capsys):
    if suffix == ".xlsx" and nets.VERSION < (3, 1):
        pytest.skip("pandapower 3.0's from_excel cannot read a table of ours, such as res_opf")
    net, target = nets.feeder(), tmp_path / f"out{suffix}"
    net.bus["name"] = ["=1+1", "{=SUM(A1)}"]
    assert run(capsys, saved(net, tmp_path / "in.json"), "-o", target)[0] == 0
    loaded = (pp.from_json if suffix == ".json" else pp.from_excel)(str(target))
    assert list(loaded.bus.name) == list(net.bus.name) and loaded.res_bus.lam_p[0] == pytest.approx(
        10
    )
    assert json.loads(run(capsys, target, "--json")[1])["cost"] == pytest.approx(
        loaded.res_opf.cost[0]
    )
    if suffix == ".xlsx":
        assert not any(
            cell.data_type == "f" for row in openpyxl.load_workbook(target)["bus"] for cell in row
        )


def test_matpower_and_powermodels_files_have_mva_limits(tmp_path, capsys):
    path = cases.write(tmp_path)
    expected = pp_cdf.runopp(pp_cdf.from_mpc(path), flow_limit="apparent").cost
    as_json = cases.write(tmp_path, json.dumps(pp_cdf.powermodels.parse_file(path)), "case.json")
    run(capsys, path, "-o", tmp_path / "saved.json")
    for file in (path, as_json, tmp_path / "saved.json"):
        assert json.loads(run(capsys, file, "--json")[1])["cost"] == pytest.approx(expected)
    assert (
        json.loads(run(capsys, path, "--json", "--flow-limit", "current")[1])["cost"]
        < expected - 0.1
    )


def test_each_outcome_has_its_exit_code(tmp_path, capsys, monkeypatch):
    tight = saved(nets.limit(nets.feeder(), loading=1), tmp_path / "tight.json")
    code, out, err = run(capsys, tight)
    assert (code, out) == (4, "") and "line 0: max_loading_percent is 1 but needs" in err
    assert json.loads(run(capsys, tight, "--json")[1])["violations"][0]["table"] == "line"
    assert "violated limits" in run(capsys, tight, "--soft-limits")[1]
    assert run(capsys, "case9", "--time-limit", 1e-9)[0] == 5
    assert run(capsys, "case9", "-o", tmp_path / "no" / "out.json")[0] == 6
    for arguments in (["-o", "out.csv"], ["--time-limit", "0"], ["--model", "qc"]):
        with pytest.raises(SystemExit, match="2"):
            main(["case9", *arguments])

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(pp_cdf, "runopp", interrupted)
    assert run(capsys, "case9")[0] == 130


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("net.json", '{"_class": "pandapowerNet", "_obj', "truncated"),
        ("net.json", "[1, 2]", "neither a pandapower net"),
        (
            "net.json",
            '{"_class": "pandapowerNet", "_module": "pandapower.auxiliary", "_object": 5}',
            "cannot read",
        ),
        ("net.xlsx", "text", "not an Excel workbook"),
        ("net.p", "text", "must end in"),
        ("net.m", "disp(1)", "not plain MATPOWER"),
    ],
)
def test_bad_files_are_refused(name, content, message, tmp_path, capsys):
    code, _, err = run(capsys, cases.write(tmp_path, content, name))
    assert code == 3 and message in err


def test_a_workbook_of_something_else_and_an_unknown_name_are_refused(tmp_path, capsys):
    openpyxl.Workbook().save(tmp_path / "empty.xlsx")
    assert run(capsys, tmp_path / "empty.xlsx")[0] == 3
    assert "did you mean create_cigre_network_mv" in run(capsys, "cigre_mv")[2]
    assert "did you mean case118" in run(capsys, "case181")[2]


def test_a_plot_is_saved(tmp_path, capsys):
    assert run(capsys, "case9", "--plot", tmp_path / "net.png")[0] == 0
    assert (tmp_path / "net.png").read_bytes().startswith(b"\x89PNG")


def test_help_needs_no_heavy_import():
    output = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pp_cdf", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "exit codes" in output.stdout and "pandapower" not in output.stderr


def test_the_plot_of_an_infeasible_net_is_saved(tmp_path, capsys):
    tight = saved(nets.limit(nets.feeder(), loading=1), tmp_path / "tight.json")
    code, _, err = run(capsys, tight, "--plot", tmp_path / "net.svg")
    assert code == 4 and "shows where" in err
    assert "violated branch limit" in (tmp_path / "net.svg").read_text(encoding="utf-8")


def test_the_summary_says_what_was_minimised_and_moved(tmp_path, capsys):
    net = nets.feeder()
    pp.create_shunt(net, 1, -0.5, step=0, max_step=3)
    net.load["q_mvar"] = 1.0
    out = run(capsys, saved(net, tmp_path / "in.json"), "--objective", "losses", "--shunt-steps")[1]
    assert "minimised   losses (MW)" in out and "step of 0: 0 to 2" in out


def test_a_workbook_may_have_empty_rows_and_untidy_headers(tmp_path, capsys):
    net, path = nets.limit(nets.feeder(3), 0.999), tmp_path / "edited.xlsx"
    pp.to_excel(net, str(path))
    workbook = openpyxl.load_workbook(path)
    for cell in workbook["bus"][1][1:]:
        cell.value = f" {cell.value.upper()}"
    workbook["bus"].insert_rows(3)
    workbook.save(path)
    violations = json.loads(run(capsys, path, "--json")[1])["violations"]
    assert [(row["element"], row["column"]) for row in violations] == [
        (2, "min_vm_pu"),
        (1, "min_vm_pu"),
    ]


def test_a_tap_without_a_position_is_optimised(tmp_path, capsys):
    net = nets.feeder(1, load=0)
    pp.create_transformer(net, 0, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    pp.create_load(net, 1, 0.3)
    net.trafo = net.trafo.assign(tap_pos=None, tap_changer_type="Ratio")
    code, out, _ = run(capsys, saved(net, tmp_path / "in.json"), "--taps")
    assert code == 0 and "tap_pos of 0: nan to -2" in out


def test_reconfigure_lists_and_draws_the_operations(capsys, tmp_path):
    arguments = ["case33bw", "--reconfigure", "--max-operations", "2", "--plot", tmp_path / "a.png"]
    assert main([*map(str, arguments), "--json"]) == 0
    operations = json.loads(capsys.readouterr().out)["operations"]
    assert [(row["action"], row["element"]) for row in operations] == [("close", 34), ("open", 7)]
    assert (tmp_path / "a.png").stat().st_size


def test_a_reader_that_leaves_early_causes_no_traceback():
    command = [sys.executable, "-m", "pp_cdf", "case9", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"BrokenPipe" not in process.stderr.read() and process.wait() == 0
