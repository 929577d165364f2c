"""Versions of pandapower whose internals differ give the right numbers or one clear message."""

import configparser
import json
import subprocess
import sys
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower import build_branch, io_utils

import pp_cdf
from pp_cdf._command.main import main
from pp_cdf._pandapower.versions import SUPPORTED

CONVERT = "_calc_branch_values_from_trafo_df"
MESSAGE = r"installed pandapower 9\.1\.0 .*supports pandapower >=3\.0, <3\.6"


@pytest.fixture
def later(monkeypatch):
    monkeypatch.setattr(pp, "__version__", "9.1.0")
    return monkeypatch


def substation(windings=2):
    net = pp.create_empty_network()
    hv, mv, lv = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, hv)
    if windings == 2:
        pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", tap_pos=3)
    else:
        pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=3)
    pp.create_load(net, mv, 10, 4)
    return net


def refuses_dicts(read):
    return lambda table, column, *more, **named: read(table.loc[:], column, *more, **named)


def overlooks_taps_in_dicts(read):
    def changed(table, column, *more, **named):
        values = read(table, column, *more, **named)
        return 0 * values if column == "tap_pos" and isinstance(table, dict) else values

    return changed


@pytest.mark.parametrize("change", [refuses_dicts, overlooks_taps_in_dicts])
def test_a_version_that_needs_a_dataframe_gives_the_power_flow(change, later):
    net, twin = substation(), substation()
    pp.runpp(twin, numba=False)
    later.setattr(build_branch, "get_trafo_values", change(build_branch.get_trafo_values))
    pp_cdf.runopp(net)
    assert net.res_bus.vm_pu[1] == pytest.approx(twin.res_bus.vm_pu[1], abs=1e-7)


@pytest.mark.parametrize("windings", [2, 3])
@pytest.mark.parametrize(
    "change",
    [
        lambda r, x, g, b, g_to, b_to, ratio, shift: (r, x, b, ratio, shift),
        lambda r, x, g, b, g_to, b_to, ratio, shift: (x, r, g, b, g_to, b_to, ratio, shift),
        lambda r, x, g, b, g_to, b_to, ratio, shift: (r, x, g, b, g_to, b_to, 1 / ratio, shift),
        lambda r, x, g, b, g_to, b_to, ratio, shift: (r, x, g, b, g_to, b_to, ratio, -shift),
    ],
)
def test_a_call_that_returns_something_else_is_refused(change, windings, later):
    convert = getattr(build_branch, CONVERT)
    later.setattr(build_branch, CONVERT, lambda *given: change(*convert(*given)))
    with pytest.raises(RuntimeError, match=MESSAGE):
        pp_cdf.runopp(substation(windings))


def test_a_missing_call_stops_only_what_needs_it(later):
    later.delattr(build_branch, "_trafo_df_from_trafo3w")
    pp_cdf.runopp(substation())
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0]})}
    with pytest.raises(RuntimeError, match=MESSAGE):
        pp_cdf.run_timeseries(substation(3), profiles)


def test_a_changed_layout_is_refused_in_a_callback(later):
    later.delattr("pandapower.pypower.idx_brch.BR_G_ASYM")
    with pytest.raises(RuntimeError, match=MESSAGE):
        pp_cdf.runpm(pn.case9(), pp_to_pm_callback=lambda *_: None)


def test_the_command_does_not_blame_a_workbook(later, tmp_path, capsys):
    pp.to_excel(substation(), path := str(tmp_path / "net.xlsx"))
    later.setattr(io_utils, "from_dict_of_dfs", lambda tables, net: net)
    assert main([path, "--json"]) == 3
    message = json.loads(capsys.readouterr().out)["message"]
    assert message.startswith("pp_cdf cannot read a workbook with the installed pandapower 9.1.0")


def test_importing_needs_no_internals():
    script = """
import sys, pandapower.networks
for name in ("build_branch", "io_utils", "pypower", "optimal_powerflow", "plotting.collections"):
    sys.modules["pandapower." + name] = None
import pp_cdf.plot
from pp_cdf import *
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_message_has_the_range_that_is_installed():
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    assert f"pandapower {SUPPORTED}" in setup["options"]["install_requires"].splitlines()
