"""The AC OPF in casadi with Ipopt, as its users write it: polar voltages, from a flat start."""

from pathlib import Path

import casadi
import numpy as np
import pandas as pd
from scipy import sparse

from pp_cdf import powermodels


def read(path: Path) -> dict[str, pd.DataFrame]:
    """A case's components that are in service."""
    data = powermodels.parse_file(path)
    tables = {
        name: pd.DataFrame(data[name].values())
        for name in ("bus", "gen", "branch", "load", "shunt")
    }
    for name, on in (
        ("bus", "bus_type != 4"),
        ("gen", "gen_status > 0"),
        ("branch", "br_status > 0"),
    ):
        tables[name] = tables[name].query(on)
    return tables


def solve(tables: dict[str, pd.DataFrame]) -> float:
    """Build and solve; returns the cost."""
    bus, gen, branch, load, shunt = tables.values()
    place = pd.Index(bus["index"]).get_indexer

    def at_bus(ids: pd.Series) -> casadi.DM:
        each = np.arange(len(ids))
        return casadi.DM(
            sparse.csc_matrix((np.ones(len(ids)), (place(ids), each)), (len(bus), len(ids)))
        )

    vm, va, pg, qg = (
        casadi.MX.sym(name, len(table))
        for name, table in zip("vapq", (bus, bus, gen, gen), strict=True)
    )
    fr, to = (place(branch[end]).tolist() for end in ("f_bus", "t_bus"))
    y, tap = (1 / (branch.br_r + 1j * branch.br_x)).to_numpy(), branch.tap.to_numpy()
    u, v, angle = vm[fr] / tap, vm[to], va[fr] - va[to]
    theta, rating = angle - branch["shift"].to_numpy(), branch.rate_a.fillna(np.inf).to_numpy()
    cos, sin = u * v * casadi.cos(theta), u * v * casadi.sin(theta)
    p = at_bus(gen.gen_bus) @ pg - at_bus(load.load_bus) @ load.pd.to_numpy()
    q = at_bus(gen.gen_bus) @ qg - at_bus(load.load_bus) @ load.qd.to_numpy()
    if len(shunt):
        p -= (at_bus(shunt.shunt_bus) @ shunt.gs.to_numpy()) * vm**2
        q += (at_bus(shunt.shunt_bus) @ shunt.bs.to_numpy()) * vm**2
    squares = []
    for end, near, sign, charging in (("f_bus", u, 1, branch.b_fr), ("t_bus", v, -1, branch.b_to)):
        p_end = y.real * (near**2 - cos) - sign * y.imag * sin
        q_end = y.imag * cos - (y.imag + charging.to_numpy()) * near**2 - sign * y.real * sin
        p, q = p - at_bus(branch[end]) @ p_end, q - at_bus(branch[end]) @ q_end
        squares.append(p_end**2 + q_end**2)
    c2, c1, c0 = np.array([[0, 0, 0, *cost][-3:] for cost in gen.cost]).T
    problem = {
        "x": casadi.vertcat(vm, va, pg, qg),
        "f": casadi.sum1((c2 * pg + c1) * pg + c0),
        "g": casadi.vertcat(p, q, angle, *squares),
    }
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    free, none = np.where(bus.bus_type == 3, 0, np.inf), np.zeros(2 * len(bus))
    solved = casadi.nlpsol("opf", "ipopt", problem, quiet)(
        x0=np.r_[
            np.ones(len(bus)), np.zeros(len(bus)), (gen.pmin + gen.pmax) / 2, np.zeros(len(gen))
        ],
        lbx=np.r_[bus.vmin, -free, gen.pmin, gen.qmin],
        ubx=np.r_[bus.vmax, free, gen.pmax, gen.qmax],
        lbg=np.r_[none, branch.angmin, np.full(2 * len(branch), -np.inf)],
        ubg=np.r_[none, branch.angmax, rating**2, rating**2],
    )
    return float(solved["f"])
