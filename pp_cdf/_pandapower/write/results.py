"""A net's result tables."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.types import Net
from pp_cdf._pandapower.schema import SCHEMAS, UNSUPPORTED
from pp_cdf._pandapower.write.columns import Columns


def _result_tables(net: Net) -> list[str]:
    return [
        name
        for name in (*SCHEMAS, *UNSUPPORTED)
        if isinstance(net.get(f"res_{name}"), pd.DataFrame)
    ]


@cache
def _labels(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def _forget_studies(net: Net) -> None:
    for name in ("res_ne_line", "res_nminus1", "res_corrective"):
        net.pop(name, None)


def clear_results(net: Net) -> None:
    """Leave no result of an earlier run that could be taken for this one's."""
    for name in [*_result_tables(net), *(["opf"] if "res_opf" in net else [])]:
        old = net[f"res_{name}"]
        if len(old):
            net[f"res_{name}"] = pd.DataFrame(np.nan, index=old.index, columns=old.columns)
    net.pop("res_cost", None)
    _forget_studies(net)
    net["OPF_converged"] = net["converged"] = False


def write_results(
    net: Net, results: Mapping[str, Columns], cost: float, summary: Mapping[str, Any]
) -> None:
    """Replace every result table."""
    frames = {
        name: pd.DataFrame(
            np.array(list(columns.values())).T,
            index=net[name].index.copy(),
            columns=_labels(tuple(columns)).copy(),
        )
        for name, columns in results.items()
    }
    for name in _result_tables(net):
        if name not in frames and name in net and (len(net[name]) or len(net[f"res_{name}"])):
            frames[name] = pd.DataFrame(
                np.nan, index=net[name].index.copy(), columns=net[f"res_{name}"].columns
            )
    _forget_studies(net)
    frames["opf"] = pd.DataFrame({name: [value] for name, value in summary.items()})
    net.update({f"res_{name}": frame for name, frame in frames.items()})
    net.update(res_cost=np.float64(cost), OPF_converged=True, converged=False)
