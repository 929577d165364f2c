"""The element tables of a net that is being made."""

from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.types import Array, Net

#: By the kind of a dtype. All other kinds have None.
_EMPTY_CELLS = {"b": False, "f": np.nan}


def fill_table(net: Net, table: str, index: Any, **columns: Any) -> None:
    """Set a table of a new net, with pandapower's own columns first and of its own types."""
    if not len(index):
        return
    frame = pd.DataFrame(columns, index=index)
    for column, dtype in net[table].dtypes.items():
        if column not in frame:
            if isinstance(dtype, np.dtype) and dtype.kind in "iu":
                dtype = np.dtype(float)  # plain integers cannot be empty
            frame[column] = pd.Series(_EMPTY_CELLS.get(dtype.kind), frame.index)
        frame[column] = frame[column].astype(dtype)
    net[table] = frame[list(dict.fromkeys([*net[table], *frame]))]


def fill_with_rows(net: Net, table: str, is_chosen: Array, columns: dict[str, Any]) -> None:
    """Set a table to the chosen rows of some columns. A scalar stands for a whole column."""
    rows = {name: cells[is_chosen] if np.ndim(cells) else cells for name, cells in columns.items()}
    fill_table(net, table, range(is_chosen.sum()), **rows)
