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
        if switches is None:
            free = {"switch": tables["switch"].texts("et") == "l"}
        else:
            free = {"switch": picked(tables["switch"], switches, "switches")}
        free["line"] = picked(tables["line"], () if lines is None else lines, "lines")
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
    keywords = _keywords(pm_model, julia_file, pp_to_pm_callback, kwargs) | {"objective": "none"}
    clear_results(net)
    expanded, candidates, ne_line_of = _with_ne_lines(net)

    def study(tables: Tables, request: Request) -> Solved:
        return switch(tables, request, candidates, ("line",))

    try:
        result = solve_into(expanded, keywords, study)
    except InvalidNet as error:
        raise InvalidNet(_faults_in_ne_line(error, ne_line_of)) from None
    except (OPFInfeasible, SolverFailed) as error:
        error.args = (_message_in_ne_line(str(error), ne_line_of),)
        error.violations = _rows_in_ne_line(error.violations, ne_line_of)
        raise
    _take_results(net, expanded)
    return replace(
        result,
        operations=_rows_in_ne_line(result.operations, ne_line_of),
        binding=_rows_in_ne_line(result.binding, ne_line_of),
        violations=_rows_in_ne_line(result.violations, ne_line_of),
    )


def _with_ne_lines(net: Net) -> tuple[Net, Candidates, pd.Series]:
    """A copy with `ne_line` as lines out of service, and each added line's index in `ne_line`."""
    tables = Tables(net)
    new, count = tables["ne_line"], len(tables["line"])
    if "construction_cost" not in new:
        raise InvalidNet("ne_line must list the lines that can be built, with a construction_cost")
    require_finite(new, ("construction_cost",), state_of(new))
    tables.raise_faults()
    expanded, first = copy.copy(net), int(max([-1, *net["line"].index])) + 1
    added = net["ne_line"].assign(in_service=False).set_axis(first + np.arange(len(new)))
    expanded["line"] = pd.concat([net["line"], added] if count else [added])
    free = np.r_[np.zeros(count, bool), state_of(new)]
    cost = np.r_[np.zeros(count), new.numbers("construction_cost", 0.0)]
    candidates = Candidates({"line": free}, cost={"line": cost})
    return expanded, candidates, pd.Series(new.index, added.index)


def _take_results(net: Net, expanded: Net) -> None:
    """Copy the results, with those of the added lines in `res_ne_line`."""
    results = {name: expanded[name] for name in expanded if name.startswith("res_")}
    net.update(results, OPF_converged=True)
    flows, count = expanded["res_line"].rename(columns={"in_service": "built"}), len(net["line"])
    net["res_line"] = flows.iloc[:count].drop(columns="built").set_axis(net["line"].index)
    net["res_ne_line"] = flows.iloc[count:].set_axis(net["ne_line"].index)


def _rows_in_ne_line(frame: pd.DataFrame, ne_line_of: pd.Series) -> pd.DataFrame:
    """Rows about the added lines, as rows about `ne_line`."""
    frame = frame.copy()
    is_new = (frame["table"] == "line") & frame["element"].isin(ne_line_of.index)
    frame.loc[is_new, "element"] = ne_line_of.loc[frame["element"][is_new]].to_numpy()
    frame.loc[is_new, "table"] = "ne_line"
    return frame


def _message_in_ne_line(message: str, ne_line_of: pd.Series) -> str:
    names = {f"line {line}": f"ne_line {ne_line}" for line, ne_line in ne_line_of.items()}
    message = re.sub(r"\bline \d+", lambda name: names.get(name[0], name[0]), message)
    return message.replace("close ne_line", "build ne_line")


def _faults_in_ne_line(error: InvalidNet, ne_line_of: pd.Series) -> list[Fault] | str:
    faults, labels = [], ne_line_of.to_dict()
    for table, index, column, problem in error.faults.itertuples(index=False):
        if table == "line" and index in labels:
            faults.append(Fault("ne_line", [labels[index]], column, problem))
        else:
            faults.append(Fault(table, [] if pd.isna(index) else [index], column, problem))
    return faults or str(error)


def _keywords(
    pm_model: str, julia_file: Any, callback: Any, given: Mapping[str, Any]
) -> dict[str, Any]:
    if julia_file or callback:
        raise ValueError("switching supports neither julia_file nor pp_to_pm_callback")
    return {"progress": None} | runpm_keywords(pm_model, given)
