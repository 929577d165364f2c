"""The element tables of a net that is being made."""

from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.types import Net


def fill_table(net: Net, table: str, index: Any, **columns: Any) -> None:
    """Set a table of a new net, with pandapower's own columns first and of its own types."""
    if len(index):
        frame = pd.DataFrame(columns, index=index)
        for column, dtype in net[table].dtypes.items():
            if column not in frame and isinstance(dtype, np.dtype) and dtype.kind in "iu":
                dtype = np.dtype(float)  # plain integers cannot be empty
            unset = False if dtype.kind == "b" else np.nan if dtype.kind == "f" else None
            frame[column] = (
                frame[column] if column in frame else pd.Series(unset, frame.index)
            ).astype(dtype)
        net[table] = frame[list(dict.fromkeys([*net[table], *frame]))]
