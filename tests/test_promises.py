"""What was released keeps working: calls, and nets that were stored with results."""

import inspect
import operator
from pathlib import Path

import nets
import pandapower as pp
import pandas as pd
import pytest

import pp_cdf

SIGNATURES = (Path(__file__).parent / "released.txt").read_text(encoding="utf-8").splitlines()
RES_OPF = {
    "model": "ac",
    "solver": "clarabel",
    "cost": 15.0,
    "lower_bound": 15.0,
    "gap": 0.0,
    "exact": True,
    "max_mismatch_mva": 0.0,
    "penalty": 0.0,
    "flow_limit": "current",
    "voltage_depend_loads": True,
    "time_s": 0.1,
}


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_a_function_takes_the_released_arguments(line):
    """Only keywords may be added."""
    name, _, arguments = line.partition("(")
    released = inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters
    present = inspect.signature(operator.attrgetter(name)(pp_cdf)).parameters.values()
    assert [
        parameter.replace(annotation=parameter.empty)
        for parameter in present
        if parameter.name in released
        or parameter.default is parameter.empty
        or parameter.kind is not parameter.KEYWORD_ONLY
    ] == list(released.values())


def test_a_net_stored_with_the_released_results_is_read_and_written_alike():
    net = nets.busbar()
    nets.add_unit(net, "sgen", 0, 0, 1, 5)
    results = {
        "res_bus": {"vm_pu": 1.0, "va_degree": 0, "p_mw": 0, "q_mvar": 0, "lam_p": 10, "lam_q": 0},
        "res_ext_grid": {"p_mw": 1.0, "q_mvar": 0.0},
        "res_sgen": {"p_mw": 1.0, "q_mvar": 0.0},
        "res_load": {"p_mw": 2.0, "q_mvar": 0.0},
        "res_opf": RES_OPF,
    }
    net.update({name: pd.DataFrame([row]) for name, row in results.items()}, OPF_converged=True)
    loaded = pp.from_json_string(pp.to_json(net))
    pp_cdf.apply_setpoints(loaded)
    assert loaded.sgen.p_mw[0] == 1
    pp_cdf.runopp(loaded)
    for name, row in results.items():
        expected = {column: value for column, value in row.items() if column != "time_s"}
        assert loaded[name].loc[0, list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
    assert loaded.res_opf.time_s[0] > 0
