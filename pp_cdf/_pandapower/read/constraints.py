"""Users' own linear constraints on result columns."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import Fault
from pp_cdf._core.network.expressions import Expressions, Quantity
from pp_cdf._core.network.limits import LOWER, UPPER
from pp_cdf._core.types import Array
from pp_cdf._pandapower.read.builder import NetworkBuilder, stated_limits
from pp_cdf._pandapower.read.demand import nominal_power
from pp_cdf._pandapower.schema import TERMINALS, UNIT_SIGNS

_TABLE = "constraints"


def _linear_columns(table: str) -> dict[str, tuple[int, bool]]:
    """For each result column that is linear in the decisions: its terminal, and whether it is Q."""
    terminals = TERMINALS.get("line" if table == "dcline" else table, ())
    labels = [""] if table in UNIT_SIGNS else [f"_{label}" for label, _, _ in terminals]
    columns: dict[str, tuple[int, bool]] = {}
    for terminal, label in enumerate(labels):
        columns |= {f"p{label}_mw": (terminal, False), f"q{label}_mvar": (terminal, True)}
    return columns


def result_expressions(
    builder: NetworkBuilder, table: str, elements: Array, column: str
) -> Expressions:
    """The value of `res_<table>[column]` for some elements."""
    terminal, reactive = _linear_columns(table)[column]
    constant = np.zeros(len(elements))
    if table in TERMINALS:
        _, winding, end = TERMINALS[table][terminal]
        branch = builder.grid.placements[table].branch[winding, elements]
        rows, sign = np.where(branch >= 0, 2 * branch + end, -1), 1
        quantity = Quantity.FLOW_Q if reactive else Quantity.FLOW_P
    else:
        rows = builder.dispatch.of["dcline_to" if terminal else table][elements]
        sign = UNIT_SIGNS.get(table, -1)
        quantity = Quantity.Q if reactive else Quantity.P
        if table in ("sgen", "load", "storage"):
            fixed = (rows < 0) & (builder.grid.nodes(builder.tables, table)[elements] >= 0)
            power = nominal_power(builder.tables[table])[elements]
            constant = np.where(fixed, power.imag if reactive else power.real, 0.0)
    used = np.flatnonzero(rows >= 0)
    return Expressions.of(quantity, rows[used], sign).sum_by(used, len(elements)) + constant


def add_constraints(builder: NetworkBuilder) -> None:
    """Each is a dict: `terms`, at least one of `min` and `max`, and an optional `name`."""
    given, tables = builder.options.constraints or (), builder.tables
    given = [given] if isinstance(given, Mapping) else list(given)
    if not given:
        return
    expressions, cells = [], []
    for number, constraint in enumerate(given):
        try:
            expressions.append(_expression(builder, constraint))
            cells.append({key: constraint.get(key) for key in ("name", "min", "max")})
        except ValueError as error:
            tables.faults.append(Fault(_TABLE, [number], *error.args))
    if len(cells) < len(given):
        return
    tables.add(_TABLE, pd.DataFrame(cells))
    sheet, rows = tables[_TABLE], builder.add_expressions(Expressions.join(expressions))
    low, high = sheet.numbers("min"), sheet.numbers("max")
    sheet.fault(np.isnan(low) & np.isnan(high), "max", "needs a min, a max or both")
    sheet.fault(low > high, "min", "exceeds max")
    for side, column in ((LOWER, "min"), (UPPER, "max")):
        builder.limits.append(
            stated_limits(sheet, column, Quantity.EXPRESSION, rows, side, "constraint")
        )


def _expression(builder: NetworkBuilder, constraint: Any) -> Expressions:
    """The sum of a constraint's terms. Raises ValueError(column, problem)."""
    if not isinstance(constraint, Mapping) or not constraint.get("terms"):
        raise ValueError("terms", "a constraint is a dict with 'terms', and 'min' or 'max'")
    for key in constraint.keys() - {"name", "terms", "min", "max"}:
        raise ValueError(str(key), "is not one of name, terms, min, max")
    terms = constraint["terms"]
    total = Expressions(constant=np.zeros(1))
    pairs = terms.items() if isinstance(terms, Mapping) else ((term, 1.0) for term in terms)
    for address, factor in pairs:
        term = _term(builder, address)
        if not isinstance(factor, Real) or not np.isfinite(float(factor)):
            raise ValueError("terms", f"the factor of {address!r} is not a finite number")
        total = total + term * float(factor)
    return total


def _term(builder: NetworkBuilder, address: Any) -> Expressions:
    if not isinstance(address, tuple | list) or len(address) != 3:
        raise ValueError("terms", f"{address!r} is not (table, index, result column)")
    table, label, column = str(address[0]).removeprefix("res_"), address[1], str(address[2])
    if column not in _linear_columns(table):
        known_tables = ", ".join([*UNIT_SIGNS, "dcline", *TERMINALS])
        offered = ", ".join(_linear_columns(table)) or f"none; the tables are {known_tables}"
        problem = f"{table} has no column {column!r} to constrain; it offers {offered}"
        raise ValueError("terms", problem)
    index = label if isinstance(label, Real) else np.nan
    element = builder.tables[table].find(np.array([index], dtype=float))
    if element[0] < 0:
        raise ValueError("terms", f"{table} {label} does not exist")
    return result_expressions(builder, table, element, column)
