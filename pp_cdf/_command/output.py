"""What the command prints and draws."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

#: What `--json` prints, and what is printed without it.
Outcome: TypeAlias = tuple[dict[str, Any], str]
EXIT_CODES = {
    "solved": 0,
    "invalid": 3,
    "infeasible": 4,
    "failed": 5,
    "unwritable": 6,
    "interrupted": 130,
}
_ROWS_SHOWN = 5
_UNITS = {"losses": "losses (MW)", "curtailment": "curtailment (MW)", "none": "nothing"}


def summary(given: argparse.Namespace, net: Any, result: Any) -> str:
    """A solved net in a few lines."""
    from pp_cdf._pandapower.read.controls import POSITION_COLUMNS
    from pp_cdf._pandapower.read.costs import has_costs
    from pp_cdf._pandapower.tables import Tables

    tables, vm, objective = Tables(net), net.res_bus["vm_pu"], given.objective
    if objective == "cost" and not has_costs(tables):
        objective = "power supplied (MW), as the net has no costs"
    rows = {
        "minimised": _UNITS.get(objective, objective),
        "voltage": f"{vm.min():.4f} to {vm.max():.4f} pu",
    }
    for table, column in POSITION_COLUMNS.items():
        if column in net[f"res_{table}"]:
            rows[table] = _moves(tables, table, column)
    if "res_nminus1" in net:
        rows["outages"] = f"{net.res_nminus1['secure'].sum()} of {len(net.res_nminus1)} are secure"
    lines = [f"{given.net}: solved in {result.timings['total']:.2f} s"]
    lines += repr(result).splitlines()[1:] + [f"  {name:12}{text}" for name, text in rows.items()]
    if len(result.operations):
        lines += ["", "operations:", result.operations.fillna({"name": ""}).to_string(index=False)]
    # If limits are violated, they are also the dearest binding ones, so one table is enough.
    title, limits = "largest violated", result.violations
    if not len(limits):
        title, limits = "dearest binding", result.binding
    if len(limits):
        shown = limits.head(_ROWS_SHOWN).fillna({"name": ""})
        lines += [
            "",
            f"{title} limits:",
            shown.to_string(index=False, float_format="{:.6g}".format),
        ]
    return "\n".join(lines)


def _moves(tables: Any, table: str, column: str) -> str:
    pairs = zip(
        tables[table].index,
        tables[table].numbers(column),
        tables.result(table, column),
        strict=True,
    )
    shown = [
        f"{index}: {old:g} to {new:g}"
        for index, old, new in pairs
        if old != new and not math.isnan(new)
    ]
    more = f" and {len(shown) - _ROWS_SHOWN} more" if len(shown) > _ROWS_SHOWN else ""
    return f"{column} of {', '.join(shown[:_ROWS_SHOWN])}{more}" if shown else "none moved"


def plot_violations(net: Any, error: Any, path: Path) -> str:
    """Save the map of an error's violations, and say what became of it."""
    if not len(error.violations):
        return f"{path} is not written: there is nothing to show"
    try:
        save_plot(net, error, path)
    except OSError as failure:
        return f"cannot write: {failure}"
    return f"{path} shows where"


def save_plot(net: Any, result: Any, path: Path) -> None:
    """Save the map of a result or an error, and a result's voltage profile."""
    from matplotlib.figure import Figure

    from pp_cdf import plot

    if isinstance(result, Exception):
        figure = Figure(figsize=(9, 7), layout="constrained")
        plot.network_map(net, result, ax=figure.subplots())
    else:
        widths = (3, 2, 2) if "res_nminus1" in net else (3, 2)
        figure = Figure(figsize=(2 + 6 * len(widths), 6), layout="constrained")
        left, right, *for_outages = figure.subplots(1, len(widths), width_ratios=widths)
        if for_outages:
            plot.worst_loading(net, ax=for_outages[0])
        plot.network_map(net, result, ax=left)
        plot.voltage_profile(net, ax=right)
    figure.savefig(path, dpi=120)


def save_axes(draw: Callable[[Any], object], path: Path) -> None:
    """Save a figure of one plot."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6), layout="constrained")
    draw(figure.subplots())
    figure.savefig(path, dpi=120)


def shown(table: Any, most: int = _ROWS_SHOWN) -> str:
    """The first rows of a table."""
    head = table.head(most).astype(object)
    text = head.where(head.notna(), "").to_string(index=False, float_format="{:.6g}".format)
    more = f"\nand {len(table) - most} more; --json lists all" if len(table) > most else ""
    return f"{text}{more}"


def written(write: Callable[[], None], report: dict[str, Any], text: str) -> Outcome:
    """The outcome after an attempt to write its files."""
    try:
        write()
    except (OSError, ValueError) as error:
        report = report | {"status": "unwritable", "message": str(error)}
        return report, f"{text}\ncannot write: {error}"
    return report, text


def finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    return None if isinstance(value, float) and not math.isfinite(value) else value
