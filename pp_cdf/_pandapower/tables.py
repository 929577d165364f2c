"""Read-only, cleaned access to a net's element tables. Elements are known by position."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pp_cdf._core.errors import Fault, InvalidNet
from pp_cdf._core.sheet import Sheet
from pp_cdf._core.types import Array, Net


class Tables:
    """All element tables of a net, with the faults and warnings that reading them has found."""

    def __init__(self, net: Net) -> None:
        if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
            raise InvalidNet(f"expected a pandapower net, not {type(net).__name__}")
        self.net = net
        self.faults: list[Fault] = []
        self.notes: list[str] = []
        self._sheets: dict[str, Sheet] = {}

    def __getitem__(self, name: str) -> Sheet:
        if name not in self._sheets:
            frame = self.net.get(name)
            self.add(name, frame if isinstance(frame, pd.DataFrame) else _NO_ROWS)
        return self._sheets[name]

    def add(self, name: str, frame: pd.DataFrame) -> None:
        """Make a table known that is not the net's own."""
        self._sheets[name] = Sheet(name, frame, self.faults)

    def bus_of(self, table: str, column: str = "bus") -> Array:
        """The position of each element's bus."""
        return self[table].positions(column, self["bus"])

    def result(self, table: str, column: str) -> Array:
        """A result column in the order of the element table; NaN for an element without a row."""
        results = self[f"res_{table}"]
        rows = results.find(self[table].index.to_numpy(float))
        return np.append(results.numbers(column), np.nan)[rows]

    def changed(self, columns: Mapping[str, Mapping[str, Array]]) -> "Tables":
        """These tables with other numbers in some columns, given by table."""
        twin = Tables(self.net)
        for name in {*self._sheets, *columns}:
            twin._sheets[name] = self[name].changed(columns.get(name, {}), twin.faults)
        return twin

    def raise_faults(self) -> None:
        """Raise InvalidNet for all faults found so far."""
        self["bus"].raise_faults()


_NO_ROWS = pd.DataFrame()
