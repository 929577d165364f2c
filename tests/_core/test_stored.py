"""What format version 1 stored opens whole. The files were written by release 118260e."""

import json
import pickle
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import nets
import pandapower as pp
import pytest
from pytest import approx

import pp_cdf

FOLDER = Path(__file__).parent.parent / "stored" / "version_1"


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_an_opf_result():
    result = unpickled("opf_result")
    assert type(result) is pp_cdf.OPFResult
    assert (result.cost, result.lower_bound) == approx((-20.94112, -20.9471), abs=1e-4)
    assert "Wind park Süd" in set(result.binding.name) and len(result.mismatch_mva) == 4
    assert all(hasattr(result, field.name) for field in fields(result))
    assert "3 limits" in repr(result) and "Binding limits" in result._repr_html_()


def test_a_series_result():
    out = unpickled("series_result")
    assert type(out) is pp_cdf.SeriesResult and len(out) == 8 and len(out.violations) == 2
    assert out.summary.status.tolist() == ["solved", "solved", "infeasible"]
    assert out["res_bus", "vm_pu"][2][:2].tolist() == approx([1.04, 1.036041])


def test_an_error():
    error = unpickled("infeasible")
    assert type(error) is pp_cdf.OPFInfeasible and error.violations.needed[0] == approx(15.983478)


def test_a_pickle_opens_before_anything_is_imported():
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb')).summary))"
    command = [sys.executable, "-c", script, FOLDER / "series_result.pickle"]
    assert subprocess.check_output(command, text=True).strip() == "3"


@pytest.mark.parametrize("name", ["opf_result", "series_result", "infeasible"])
def test_new_pickles_name_no_private_module(name):
    assert b"pp_cdf._" not in pickle.dumps(unpickled(name))


@pytest.mark.skipif(
    nets.VERSION < (3, 5), reason="pandapower does not read a later version's files"
)
def test_a_net_with_results_and_our_own_columns():
    net = pp.from_json(str(FOLDER / "net.json"))
    stored = net.res_opf.copy()
    pp_cdf.apply_setpoints(net)
    assert net.sgen.p_mw[0] == approx(3.99999, abs=1e-5)
    assert pp_cdf.runopp(net, taps=True).cost == approx(stored.cost[0], rel=1e-6)
    assert set(stored) <= set(net.res_opf)


def test_powermodels_data():
    path = FOLDER / "powermodels.json"
    for source in (path, json.loads(path.read_text())):
        solved = pp_cdf.powermodels.solve_opf(source, "ACPPowerModel")
        assert solved["objective"] == approx(-28.04932, rel=1e-6)
