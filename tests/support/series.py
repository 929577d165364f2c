"""Nets and profiles for the tests over time."""

import copy

import nets
import numpy as np
import pandas as pd

PRICE = ("poly_cost", "cp1_eur_per_mw")


def frames(**columns):
    return {tuple(key.split("__")): pd.DataFrame({0: values}) for key, values in columns.items()}


def day(steps=6):
    net = nets.limit(nets.feeder(3, std_type=nets.OVERHEAD, km=5), 0.94, 1.04, loading=100)
    nets.add_unit(net, "sgen", 2, 0, 5, 0.0, q=0.2)
    wave = np.sin(np.arange(steps))
    profiles = frames(
        load__p_mw=1.5 + wave,
        sgen__max_p_mw=3 - 3 * wave,
        poly_cost__cp1_eur_per_mw=30 + 10 * wave,
        bus__max_vm_pu=1.04 + 0 * wave,
    )
    index = pd.date_range("2026-06-01", periods=steps, freq="15min")
    return net, {key: frame.set_axis(index) for key, frame in profiles.items()}


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.loc[step].to_numpy()
    return net


def with_results(net, out, step):
    for (table, column), frame in out.items():
        net[table] = net[table].reindex(frame.columns).assign(**{column: frame.loc[step]})
    net["OPF_converged"] = True
    return net


def battery(net=None, bus=0, **columns):
    net = net or nets.busbar(load=0)
    nets.add_unit(net, "storage", bus, -1, 1, **{"max_e_mwh": 1.5, "soc_percent": 0.0, **columns})
    return net


def prices(values):
    return {PRICE: pd.DataFrame({0: np.array(values, dtype=float)})}
