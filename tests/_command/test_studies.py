"""The command's time series and hosting capacity, against pandapower's power flow."""

import json

import openpyxl
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

from pp_cdf import SeriesResult, SolverFailed
from pp_cdf._command.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(arguments, profile=""):
        (tmp_path / "load.p_mw.csv").write_text(profile)
        return main([*arguments.split(), "--json"]), json.loads(capsys.readouterr().out)

    return run


def test_a_time_series(run, tmp_path):
    arguments = "case33bw --profiles load.p_mw.csv -o out --plot out.png"
    code, report = run(arguments, "t;16\n=1+1;0,05\nnoon;0,2")
    net = pn.case33bw()
    net.load.loc[16, "p_mw"] = 0.2
    pp.runpp(net)
    assert code == 0 and [row["step"] for row in report["summary"]] == ["=1+1", "noon"]
    voltages = SeriesResult.load("out")["res_bus", "vm_pu"].loc["noon"]
    assert list(voltages) == pytest.approx(list(net.res_bus.vm_pu), abs=1e-6)
    assert (tmp_path / "out.png").stat().st_size


def test_the_exit_codes_of_a_time_series(run, capsys):
    code, report = run("case33bw --profiles load.p_mw.csv -o out", "t;16\n0;0.05\n1;0.5")
    assert code == 4 and {row["step"] for row in report["violations"]} == {1}
    assert list(SeriesResult.load("out").summary.status) == ["solved", "infeasible"]
    assert main(["case33bw", "--profiles", "load.p_mw.csv"]) == 4
    assert "1 infeasible" in capsys.readouterr().err
    assert run("case33bw --profiles load.p_mw.csv", "t;16\n0;1,234")[0] == 3
    assert run("case33bw --profiles absent.csv")[0] == 3
    assert run("case33bw --profiles load.p_mw.csv -o load.p_mw.csv/out", "t;16\n0;0")[0] == 6


def test_hosting_capacity(run, tmp_path):
    net = pn.case33bw()
    net.bus["name"] = "=1+1"
    pp.to_json(net, "net.json")
    code, report = run("net.json --hosting --buses 17 -o out.xlsx --plot out.png")
    pp.create_sgen(net, 17, report["hosting"][0]["p_mw"])
    pp.runpp(net)
    assert code == 0 and net.res_bus.vm_pu.max() == pytest.approx(1.1, abs=1e-4)
    cell = openpyxl.load_workbook("out.xlsx").active["B2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s") and (tmp_path / "out.png").exists()


def test_hosting_capacity_over_time(run):
    arguments = "case33bw --hosting load --buses 17 --profiles load.p_mw.csv -o out.csv"
    assert run(arguments, "t;16\n0;0.05\n1;0.2")[0] == 0
    row, net = pd.read_csv("out.csv", sep=";", index_col="bus").loc[17], pn.case33bw()
    net.load.loc[16, "p_mw"] = 0.2 + row.p_mw
    pp.runpp(net)
    assert row.step == 1 and net.res_bus.vm_pu.min() == pytest.approx(0.9, abs=1e-4)
    assert run(arguments, "t;16\n0;0.5")[0] == 4
    assert run("case33bw --hosting --buses 99")[0] == 3


@pytest.mark.parametrize(
    "arguments",
    [
        "--hosting --reconfigure",
        "--hosting --model ac",
        "--hosting --objective cost",
        "--hosting --soft-limits",
        "--hosting -o out.json",
        "--hosting --power-factor 0",
        "--buses 0",
        "--power-factor 1",
        "--simultaneous",
        "--controllable",
        "--profiles p.csv --reconfigure",
        "--profiles p.csv -o out.xlsx",
    ],
)
def test_options_that_do_not_go_together(arguments):
    with pytest.raises(SystemExit) as stop:
        main(["case9", *arguments.split()])
    assert stop.value.code == 2


def test_hosting_without_a_solved_bus_fails(monkeypatch):
    def fail(*_):
        raise SolverFailed("no time")

    monkeypatch.setattr("pp_cdf._studies.connection.plants.Hosting.rows", fail)
    assert main(["case9", "--hosting", "--buses", "5"]) == 5  # its gens call for an OPF
