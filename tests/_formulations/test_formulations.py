"""The four models against power flows, against each other and against finite differences."""

import nets
import numpy as np
import pandapower as pp
import pytest
from replay import assert_replays, lifted, network_of, worst_violation
from scipy import sparse

import pp_cdf
from pp_cdf._core.clock import Clock
from pp_cdf._formulations import cuts
from pp_cdf._formulations.bijection import cdf_to_soc, soc_to_cdf
from pp_cdf._formulations.model import UNTIGHTENED, Tightening, build_model
from pp_cdf._solvers import clarabel
from pp_cdf._solvers.derivatives import SmoothProblem

SEEDS = range(8)
TIGHTENINGS = pytest.mark.parametrize(
    "tightening", [Tightening(), UNTIGHTENED], ids=["tight", "paper"]
)


@TIGHTENINGS
@pytest.mark.parametrize("seed", SEEDS)
def test_every_power_flow_satisfies_both_relaxations(seed, tightening):
    net = nets.random_net(seed, everything=False)
    problem = network_of(net, flow_limit="apparent" if seed % 2 else "current")
    for name in ("cdf", "soc"):
        model = build_model(problem.network, name, tightening)
        x = lifted(net, problem, model, name)
        assert worst_violation(model.program, x) < 1e-7
        x[model.state.physics.w.columns[3]] += 1e-3
        assert worst_violation(model.program, x) > 1e-4


@TIGHTENINGS
@pytest.mark.parametrize("seed", SEEDS)
def test_the_bijection_maps_each_optimum_into_the_other_model(seed, tightening):
    network = network_of(
        nets.random_net(seed, everything=seed > 3), flow_limit="apparent" if seed % 2 else "current"
    ).network
    cdf, soc = (build_model(network, name, tightening) for name in ("cdf", "soc"))
    x_cdf, x_soc = (next(clarabel.attempts(model.program, {}, Clock())).x for model in (cdf, soc))
    pairs = cdf.state.physics.pairs
    series = cdf.state.physics.variables
    product = soc.state.physics.variables
    as_soc = cdf_to_soc(pairs, series, product, x_cdf)
    assert worst_violation(soc.program, as_soc) < 1e-6
    assert worst_violation(cdf.program, soc_to_cdf(pairs, product, series, x_soc)) < 1e-6
    assert worst_violation(soc.program, x_cdf) > 1e-3  # the variables do differ
    np.testing.assert_allclose(soc_to_cdf(pairs, product, series, as_soc), x_cdf, atol=1e-10)
    assert cdf.program.objective(x_cdf) == pytest.approx(soc.program.objective(x_soc), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_each_model_relaxes_the_next(seed):
    net = nets.random_net(seed)
    runs = [{"model": "cdf", "tighten": False}, {"model": "cdf"}, {"model": "df"}, {"model": "ac"}]
    costs = np.array([pp_cdf.runopp(net, **run).cost for run in runs])
    assert (np.diff(costs) > -1e-6 * abs(costs[-1])).all()


def test_distflow_is_the_power_flow_on_a_tree_but_not_round_a_cycle():
    net = nets.feeder(4, std_type=nets.OVERHEAD, km=4, load=0, vm_pu=1.02, price=None)
    nets.add_unit(nets.limit(net, 0.96, 1.04), "sgen", 3, 0, 3, -50)
    assert not pp_cdf.runopp(net, "cdf").exact
    assert pp_cdf.runopp(net, "df").exact
    assert_replays(net)
    with pytest.warns(pp_cdf.InexactRelaxationWarning):
        assert not pp_cdf.runopp(nets.example("case5"), "df").exact


@pytest.mark.parametrize("flow_limit", ["current", "apparent"])
def test_rows_that_cannot_bind_do_not_change_the_optimum(flow_limit, monkeypatch):
    net = nets.example("case30")
    net.line["min_va_diff_degree"], net.line["max_va_diff_degree"] = -2.8, 2.8
    network = network_of(net, flow_limit=flow_limit).network
    lean = build_model(network, "cdf", Tightening()).program
    monkeypatch.setattr(
        cuts, "angle_can_bind", lambda state, *_, **__: np.ones(len(state.physics.pairs), bool)
    )
    full = build_model(network, "cdf", Tightening()).program
    assert lean.dual_count < full.dual_count
    assert worst_violation(full, next(clarabel.attempts(lean, {}, Clock())).x) < 1e-7


@pytest.mark.parametrize("model", ["ac", "df"])
@pytest.mark.parametrize("flow_limit", ["current", "apparent"])
def test_derivatives_agree_with_finite_differences(model, flow_limit):
    net = nets.random_net(1)
    nets.add_unit(net, "sgen", net.bus.index[-1], 0, 1, 5, q=1)  # beside a voltage-dependent load
    pp.create_line(net, 4, pp.create_bus(net, 20), 1e-7, nets.CABLE)
    network = network_of(
        net,
        flow_limit=flow_limit,
        taps=[0],
        shunt_steps=True,
        objective={"cost": 1, "voltage_deviation": 9},
    ).network
    network = network.priced(np.where(network.limits.kind == "loading", 3.0, np.inf))
    problem = SmoothProblem(build_model(network, model, Tightening()).program)
    random = np.random.default_rng(0)
    x = 1 + 0.05 * random.normal(size=len(problem.free))
    multipliers = random.normal(size=len(problem.tight))

    def jacobian(x):
        rows = sparse.coo_matrix(
            (problem.jacobian(x), problem.jacobianstructure()), (len(multipliers), len(x))
        )
        return np.vstack([problem.gradient(x), rows.toarray()])

    def differences(function):
        return np.array(
            [(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
        ).T

    exact = jacobian(x)
    scale = 1 + abs(exact).max(axis=1)
    numeric = differences(lambda x: np.r_[problem.objective(x), problem.constraints(x)])
    np.testing.assert_allclose(exact / scale[:, None], numeric / scale[:, None], atol=1e-7)
    weights = np.r_[0.7, multipliers] / scale
    lower = sparse.coo_matrix(
        (problem.hessian(x, weights[1:], weights[0]), problem.hessianstructure()), (len(x),) * 2
    )
    np.testing.assert_allclose(
        lower.toarray(), np.tril(differences(lambda x: weights @ jacobian(x))), atol=1e-6
    )


@pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])
def test_zero_impedance_joins_buses_and_keeps_its_limit(model):
    net = nets.feeder(3, load=3)
    nets.add_unit(net, "sgen", 2, 0, 5, 50)
    net.line.loc[
        1, ["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka", "max_loading_percent"]
    ] = 0, 0, 0, 0.05, 100
    assert pp_cdf.runopp(net, model).exact
    assert net.res_bus.vm_pu[1] == pytest.approx(net.res_bus.vm_pu[2], abs=1e-8)
    assert net.res_sgen.p_mw[0] == pytest.approx(
        3 - 3**0.5 * 20 * net.res_bus.vm_pu[1] * 0.05, abs=1e-5
    )


@pytest.mark.parametrize("model", ["ac", "cdf", "soc"])
def test_a_line_between_fused_buses_only_draws_its_charging(model):
    net = nets.feeder(3)
    pp.create_switch(net, 1, 2, "b")
    assert pp_cdf.runopp(net, model).exact
    assert_replays(net)


@pytest.mark.parametrize("model", ["ac", "cdf", "soc", "df"])
@pytest.mark.parametrize("turns", [0, -360])
def test_an_angle_limit_round_a_150_degree_shift_binds(model, turns):
    net = nets.feeder(1, load=0)
    pp.create_transformer(
        net, 0, pp.create_bus(net, 0.4, min_vm_pu=0.9, max_vm_pu=1.1), "0.4 MVA 20/0.4 kV"
    )
    pp.create_load(net, 1, 0.3)
    nets.add_unit(net, "sgen", 1, 0, 0.3, 99)
    net.trafo["min_va_diff_degree"], net.trafo["max_va_diff_degree"] = 140.0 + turns, 151.0 + turns
    assert pp_cdf.runopp(net, model).exact
    assert net.res_bus.va_degree[1] == pytest.approx(-151, abs=1e-4)
    assert_replays(net, check_limits=False)


def test_a_relaxation_says_so_when_it_cannot_state_a_one_sided_angle_limit():
    net = nets.feeder()
    nets.add_unit(net, "sgen", 1, 0, 2, 99)
    net.line["max_va_diff_degree"] = 0.03
    with pytest.warns(UserWarning, match="cannot state"):
        assert list(pp_cdf.runopp(net, "cdf").violations.column) == ["max_va_diff_degree"]
    pp_cdf.runopp(net)
    assert net.res_bus.va_degree[1] == pytest.approx(-0.03, abs=1e-5)
