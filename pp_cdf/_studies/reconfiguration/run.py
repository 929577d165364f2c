"""The public functions."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import Fault, InvalidNet, OPFInfeasible, SolverFailed
from pp_cdf._core.result import OPFResult
from pp_cdf._core.sheet import require_finite
from pp_cdf._core.types import Net
from pp_cdf._pandapower.read.switches import Candidates, picked, state_of
from pp_cdf._pandapower.tables import Tables
from pp_cdf._pandapower.write.results import clear_results
from pp_cdf._studies.opf.request import Request
from pp_cdf._studies.opf.runopp import Solved, solve_into
from pp_cdf._studies.reconfiguration.outcome import switch
from pp_cdf._studies.runpm.keywords import runpm_keywords


def reconfigure(
    net: Net,
    switches: Sequence[int] | None = None,
    lines: Sequence[int] | None = None,
    radial: bool = True,
    objective: str | Mapping[str, float] = "losses",
    max_operations: int | None = None,
    target_gap: float | None = 1e-4,
    **kwargs: Any,
) -> OPFResult:
    """Choose the best switch states together with the dispatch, with a bound over all choices.

    Every bus that some choice can supply is supplied. ``res_switch.closed`` and
    ``res_line.in_service`` hold the choice, the result's ``operations`` lead to it, and
    :func:`apply_setpoints` makes them.

    Args:
        net: the net. Its input tables are never changed.
        switches: indices of the switches that may change. The default is every line switch.
        lines: indices of the lines whose ``in_service`` may change.
        radial: allow no loop through a line, also not between two slacks.
        objective: as for :func:`runopp`.
        max_operations: how many switches and lines may change at most.
        target_gap: the search ends at this ``gap``, at ``time_limit``, or when it stalls.
        kwargs: the keywords of :func:`runopp`.

    Raises:
        InvalidNet: the input has faults, or a loop has no candidate to open it.
        OPFInfeasible, SolverFailed: as :func:`runopp`, with the limits that the nearest choice
            breaks.
    """
    is_count = isinstance(max_operations, Integral) and not isinstance(max_operations, bool)
    if max_operations is not None and not (is_count and max_operations >= 0):
        raise ValueError(f"max_operations must be a whole number from 0 up, not {max_operations!r}")

    def study(tables: Tables, request: Request) -> Solved:
        switch_sheet, line = tables["switch"], tables["line"]
        free = {
            "switch": switch_sheet.texts("et") == "l"
            if switches is None
            else picked(switch_sheet, switches, "switches"),
            "line": picked(line, () if lines is None else lines, "lines"),
        }
        if not tables.faults and not any(mask.any() for mask in free.values()):
            problem = "nothing may change; name switches, or lines, as in lines=net.line.index"
            tables.faults.append(Fault("switch", [], "", problem))
        most = np.inf if max_operations is None else max_operations
        return switch(tables, request, Candidates(free, bool(radial), most), ("switch", "line"))

    keywords = {"progress": None, **kwargs, "objective": objective, "target_gap": target_gap}
    return solve_into(net, keywords, study)


def runpm_ots(
    net: Net,
    julia_file: None = None,
    pp_to_pm_callback: None = None,
    *,
    pm_model: str = "DCPPowerModel",
    **kwargs: Any,
) -> OPFResult:
    """Take lines and transformers out of service where that lowers the cost.

    ``res_line.in_service`` and ``res_trafo.in_service`` hold the choice. No bus is cut off.
    """

    def study(tables: Tables, request: Request) -> Solved:
        free = {name: state_of(tables[name]) for name in ("line", "trafo")}
        return switch(tables, request, Candidates(free), tuple(free))

    return solve_into(net, _keywords(pm_model, julia_file, pp_to_pm_callback, kwargs), study)


def runpm_tnep(
    net: Net,
    julia_file: None = None,
    pp_to_pm_callback: None = None,
    *,
    pm_model: str = "ACPPowerModel",
    **kwargs: Any,
) -> OPFResult:
    """Build the lines of ``net.ne_line`` that meet the limits at the least ``construction_cost``.

    ``res_ne_line`` says which are ``built``, and has their flows.
    """
    if "objective" in kwargs:
        raise ValueError("runpm_tnep minimises the construction_cost, and takes no objective")
    tables = Tables(net)
    new, count = tables["ne_line"], len(tables["line"])
    keywords = _keywords(pm_model, julia_file, pp_to_pm_callback, kwargs) | {"objective": "none"}
    clear_results(net)
    if "construction_cost" not in new:
        raise InvalidNet("ne_line must list the lines that can be built, with a construction_cost")
    require_finite(new, ("construction_cost",), state_of(new))
    tables.raise_faults()
    work, first = copy.copy(net), int(max([-1, *net["line"].index])) + 1
    added = net["ne_line"].assign(in_service=False).set_axis(first + np.arange(len(new)))
    work["line"] = pd.concat([net["line"], added] if count else [added])
    free, cost = (
        np.r_[np.zeros(count, own.dtype), own]
        for own in (state_of(new), new.numbers("construction_cost", 0.0))
    )

    def study(own: Tables, request: Request) -> Solved:
        return switch(own, request, Candidates({"line": free}, cost={"line": cost}), ("line",))

    try:
        result = solve_into(work, keywords, study)
    except InvalidNet as error:
        raise InvalidNet(_in_ne_line(error, added.index, new.index)) from None
    except (OPFInfeasible, SolverFailed) as error:
        labels = {
            f"line {label}": f"ne_line {own}"
            for label, own in zip(added.index, new.index, strict=True)
        }
        message = re.sub(r"\bline \d+", lambda named: labels.get(named[0], named[0]), str(error))
        error.args = (message.replace("close ne_line", "build ne_line"),)
        error.violations = _renamed(error.violations, added.index, new.index)
        raise
    net.update({name: work[name] for name in work if name.startswith("res_")}, OPF_converged=True)
    flows = work["res_line"].rename(columns={"in_service": "built"})
    net["res_line"] = flows.iloc[:count].drop(columns="built").set_axis(net["line"].index)
    net["res_ne_line"] = flows.iloc[count:].set_axis(new.index)
    names = ("operations", "binding", "violations")
    return replace(
        result, **{n: _renamed(getattr(result, n), added.index, new.index) for n in names}
    )


def _renamed(frame: pd.DataFrame, added: pd.Index, own: pd.Index) -> pd.DataFrame:
    """Rows about the added lines, as rows about `ne_line`."""
    is_new, frame = (frame["table"] == "line") & frame["element"].isin(added), frame.copy()
    frame.loc[is_new, "element"] = own[added.get_indexer(frame["element"][is_new])]
    frame.loc[is_new, "table"] = "ne_line"
    return frame


def _in_ne_line(error: InvalidNet, added: pd.Index, own: pd.Index) -> list[Fault] | str:
    faults, labels = [], dict(zip(added, own, strict=True))
    for table, index, column, problem in error.faults.itertuples(index=False):
        is_new = table == "line" and index in labels
        rows = [labels[index]] if is_new else [] if pd.isna(index) else [index]
        faults.append(Fault("ne_line" if is_new else table, rows, column, problem))
    return faults or str(error)


def _keywords(
    pm_model: str, julia_file: Any, callback: Any, given: Mapping[str, Any]
) -> dict[str, Any]:
    if julia_file or callback:
        raise ValueError("switching supports neither julia_file nor pp_to_pm_callback")
    return {"progress": None} | runpm_keywords(pm_model, given)
