"""PowerModels data as checked columns, for both the solver and the conversion to a net."""

from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import Fault, InvalidNet
from pp_cdf._core.network.expressions import is_convex, without_noise
from pp_cdf._core.network.graph import components
from pp_cdf._core.sheet import Sheet, require_finite
from pp_cdf._core.types import Array
from pp_cdf._powermodels import Data
from pp_cdf._powermodels.formats.files import COMPONENTS

_BUSES = {
    "gen": ("gen_bus",),
    "branch": ("f_bus", "t_bus"),
    "load": ("load_bus",),
    "shunt": ("shunt_bus",),
    "dcline": ("f_bus", "t_bus"),
    "storage": ("storage_bus",),
    "switch": ("f_bus", "t_bus"),
}
_STATUS = {"gen": "gen_status", "branch": "br_status", "dcline": "br_status"}
_REQUIRED = {
    "branch": ("br_r", "br_x"),
    "load": ("pd", "qd"),
    "shunt": ("gs", "bs"),
    "dcline": ("loss0", "loss1"),
}
_RANGES = {
    "bus": ("v{}",),
    "gen": ("p{}", "q{}"),
    "branch": ("ang{}",),
    "dcline": ("p{}f", "p{}t", "q{}f", "q{}t"),
}


class Components:
    """The component tables, each in the order of its ids or, for buses, as given."""

    def __init__(self, data: Data, storage: bool = False) -> None:
        self.base = float(data["baseMVA"])
        self.faults: list[Fault] = []
        self.rows = {name: _ordered(name, data[name]) for name in COMPONENTS}
        self._sheets = {}
        for name, rows in self.rows.items():
            frame = pd.DataFrame(
                list(rows.values()), index=np.array([int(key) for key in rows], int)
            )
            self._sheets[name] = Sheet(name, frame, self.faults)
        self.active = {"bus": self["bus"].numbers("bus_type") != 4}
        for name, columns in _BUSES.items():
            self.active[name] = self[name].numbers(_STATUS.get(name, "status"), 1.0) > 0
            for column in columns:
                self[name].fault(
                    self.bus_of(name, column) < 0, column, "refers to a bus that does not exist"
                )
                self.active[name] &= np.append(self.active["bus"], False)[self.bus_of(name, column)]
        self._check(storage)

    def __getitem__(self, name: str) -> Sheet:
        return self._sheets[name]

    def bus_of(self, name: str, column: str) -> Array:
        """The position of each component's bus."""
        return self[name].positions(column, self["bus"])

    def bus_id(self, name: str, column: str) -> Array:
        """The id of each component's bus."""
        return self["bus"].index.to_numpy()[self.bus_of(name, column)]

    def islands(self) -> Array:
        """For each bus, a number that it shares with those that active branches join it to."""
        ends = tuple(
            self.bus_of("branch", column)[self.active["branch"]] for column in _BUSES["branch"]
        )
        return components(len(self["bus"]), *ends)

    def two_ports(self) -> tuple[Array, Array, Array, Array]:
        """Each branch's Z, its shunts at the from and to ends, and T."""
        number = self["branch"].numbers
        y_fr, y_to = (
            number(f"g_{end}", 0.0) + 1j * number(f"b_{end}", 0.0) for end in ("fr", "to")
        )
        tap = np.where(number("tap") > 0, number("tap"), 1) * np.exp(1j * number("shift", 0.0))
        return number("br_r") + 1j * number("br_x"), y_fr, y_to, tap

    def raise_faults(self) -> None:
        """Raise InvalidNet for all faults found so far."""
        self["bus"].raise_faults()

    def _check(self, storage: bool) -> None:
        if not self.active["bus"].any():
            self.faults.append(Fault("bus", [], "bus_type", "there is no active bus"))
        for name, columns in _REQUIRED.items():
            require_finite(self[name], columns, self.active[name])
        branch = self["branch"]
        optional = tuple(c for c in ("tap", "shift", "g_fr", "b_fr", "g_to", "b_to") if c in branch)
        require_finite(branch, optional, self.active["branch"])
        branch.fault(branch.numbers("rate_a") < 0, "rate_a", "must not be negative")
        for name, patterns in _RANGES.items():
            for low, high in (
                (pattern.format("min"), pattern.format("max")) for pattern in patterns
            ):
                self[name].fault(
                    self.active[name] & (self[name].numbers(low) > self[name].numbers(high)),
                    low,
                    f"exceeds {high}",
                )
        if not storage:
            problem = "storage is solved only by solve_mn_opf_strg and solve_mn_opf_bf_strg"
            self["storage"].fault(self.active["storage"], "status", problem)
        self["switch"].fault(
            self.active["switch"],
            "status",
            "switch is not supported; offered are bus, gen, branch, load, shunt, dcline, storage",
        )
        self.raise_faults()

    def cost(self, name: str, position: int, row: Data) -> tuple[Array, Array]:
        """A cost as its coefficients (c0, c1, c2) and its points, of shape (2, n); n may be 0.

        A faulty cost is zero, and is a fault only if its component is active.
        """
        try:
            return _cost(row)
        except (ValueError, TypeError) as error:
            if self.active[name][position]:
                self[name].fault(np.array([position]), "cost", str(error))
            return np.zeros(3), np.zeros((2, 0))


def _ordered(name: str, table: dict[str, Data]) -> dict[str, Data]:
    try:
        order = sorted(table, key=int)
    except ValueError:
        raise InvalidNet(f"the ids of {name} must be whole numbers") from None
    return table if name == "bus" else {key: table[key] for key in order}


def _cost(row: Data) -> tuple[Array, Array]:
    terms: Any = np.array(row.get("cost", ()), dtype=float)
    coefficients, no_points = np.zeros(3), np.zeros((2, 0))
    if terms.ndim != 1:
        raise ValueError("must be a list of numbers")
    if not np.isfinite(terms).all():
        raise ValueError("is NaN or infinite")
    if row.get("model") != 1:
        if terms[:-3].any():
            raise ValueError("polynomials above degree 2 are not supported")
        coefficients[: len(terms)] = without_noise(terms[::-1][:3])
        if coefficients[2] < 0:
            raise ValueError("is not convex")
        return coefficients, no_points
    points = np.array(list(dict.fromkeys(zip(terms[::2], terms[1::2], strict=True)))).T.reshape(
        2, -1
    )
    if points.shape[1] < 2:
        coefficients[0] = points[1].sum()
        return coefficients, no_points
    if (np.diff(points[0]) <= 0).any():
        raise ValueError("the points' powers must increase")
    slope = np.diff(points[1]) / np.diff(points[0])
    if not is_convex(slope):
        raise ValueError("is not convex")
    return coefficients, points
