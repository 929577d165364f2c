"""From PowerModels data to a Network."""

from dataclasses import dataclass

import numpy as np

from pp_cdf._core.network.expressions import Expressions, Lines, Objective, Polynomials, Quantity
from pp_cdf._core.network.limits import LOWER, NO_LIMIT, UPPER, Limits
from pp_cdf._core.network.network import Branches, Buses, Loads, Network, Units
from pp_cdf._core.network.table import sum_by
from pp_cdf._core.types import Array
from pp_cdf._powermodels.read.components import Components

#: In radians: an angle limit of 360 degrees is none, even if a file has rounded it down.
_FULL_TURN = 2 * np.pi - 1e-6


@dataclass(frozen=True, eq=False)
class Case:
    """A Network with the ids of its rows. The units are the gens, then each DC line's two ends."""

    network: Network
    base: float
    ids: dict[str, Array]


def build_case(parts: Components, currents: bool = False) -> Case:
    """The active components as a Network. PowerModels' OPF does not limit `currents`."""
    active = parts.active
    node = np.cumsum(active["bus"]) - 1

    def at(name: str, column: str) -> Array:
        return node[parts.bus_of(name, column)[active[name]]]

    def power(name: str, real: str, imaginary: str) -> Array:
        return (parts[name].numbers(real) + 1j * parts[name].numbers(imaginary))[active[name]]

    z, y_fr, y_to, tap = (column[active["branch"]] for column in parts.two_ports())
    gen_count, dcline_count = active["gen"].sum(), active["dcline"].sum()
    dc_fr = gen_count + 2 * np.arange(dcline_count)
    kept = 1 - parts["dcline"].numbers("loss1")[active["dcline"]]
    constant = parts["dcline"].numbers("loss0")[active["dcline"]]
    is_reference = _references(parts)
    network = Network(
        buses=Buses.of(
            shunt=sum_by(at("shunt", "shunt_bus"), power("shunt", "gs", "bs"), active["bus"].sum()),
            angle=np.where(is_reference, 0.0, np.nan),
            is_slack=is_reference,
        ),
        branches=Branches.of(
            fr=at("branch", "f_bus"),
            to=at("branch", "t_bus"),
            z=z,
            z_to=z,
            y_fr=y_fr,
            y_to=y_to,
            tap=tap,
        ),
        units=Units.of(
            bus=np.r_[
                at("gen", "gen_bus"), np.c_[at("dcline", "f_bus"), at("dcline", "t_bus")].ravel()
            ]
        ),
        loads=Loads.of(bus=at("load", "load_bus"), power=power("load", "pd", "qd")),
        limits=_limits(parts, dc_fr, currents),
        objectives=(_cost(parts, np.r_[np.arange(gen_count), dc_fr]),),
        equations=Expressions.of(Quantity.P, dc_fr, kept)
        + Expressions.of(Quantity.P, dc_fr + 1)
        + constant,
    )
    parts.raise_faults()
    ids = {
        name: parts[name].index.to_numpy()[active[name]]
        for name in ("bus", "gen", "branch", "dcline")
    }
    return Case(network, parts.base, ids)


def _references(parts: Components) -> Array:
    """Every reference bus, and the first bus of an island without one."""
    island, fixed = parts.islands(), parts["bus"].numbers("bus_type") == 3
    first = np.unique(island, return_index=True)[1]
    fixed[first[~np.isin(island[first], island[fixed])]] = True
    return fixed[parts.active["bus"]]


def _limits(parts: Components, dc_fr: Array, currents: bool) -> Limits:
    limits = []

    def add(
        name: str,
        column: str,
        quantity: Quantity,
        side: int,
        rows: Array | None = None,
        sign: int = 1,
        none_from: float = 0.999 * NO_LIMIT / parts.base,
    ) -> None:
        value = parts[name].numbers(column)[parts.active[name]]
        rows = np.arange(len(value)) if rows is None else rows
        is_rating = quantity in (Quantity.APPARENT, Quantity.CURRENT)
        stated = (np.abs(value) < none_from) & ~(is_rating & (value == 0))
        limits.append(
            Limits.of(
                row=rows[stated], quantity=quantity, side=side * sign, bound=sign * value[stated]
            )
        )

    for side, word in ((LOWER, "min"), (UPPER, "max")):
        add("bus", f"v{word}", Quantity.VM, side)
        add("branch", f"ang{word}", Quantity.ANGLE, side, none_from=_FULL_TURN)
        for quantity, letter in ((Quantity.P, "p"), (Quantity.Q, "q")):
            add("gen", f"{letter}{word}", quantity, side)
            add("dcline", f"{letter}{word}f", quantity, side, dc_fr, sign=-1)
            add("dcline", f"{letter}{word}t", quantity, side, dc_fr + 1, sign=-1)
    for end in (0, 1):
        ends = 2 * np.arange(parts.active["branch"].sum()) + end
        add("branch", "rate_a", Quantity.APPARENT, UPPER, ends)
        if currents:
            add("branch", "c_rating_a", Quantity.CURRENT, UPPER, ends)
    return Limits.join(limits)


def _cost(parts: Components, units: Array) -> Objective:
    coefficients, lines, signs = [], [], list[float]()
    for name, sign in (("gen", 1.0), ("dcline", -1.0)):
        for position, row in enumerate(parts.rows[name].values()):
            if parts.active[name][position]:
                polynomial, (x, y) = parts.cost(name, position, row)
                if len(x):
                    slope = np.diff(y) / np.diff(x)
                    lines.append(
                        Lines.of(
                            slope=slope, intercept=y[:-1] - slope * x[:-1], expression=len(signs)
                        )
                    )
                coefficients.append(polynomial)
                signs.append(sign)
    c0, c1, c2 = np.reshape(coefficients, (-1, 3)).T
    polynomials = Polynomials.of(expression=np.arange(len(units)), c0=c0, c1=c1, c2=c2)
    return Objective(
        "cost", Expressions.of(Quantity.P, units, signs), polynomials, Lines.join(lines)
    )
