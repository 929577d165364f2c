"""Profiles: checked, and laid over a net's tables one step at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._errors import Fault, InvalidNet
from pp_cdf._pandapower.schema import OPTIONAL_COLUMNS, SCHEMAS
from pp_cdf._pandapower.tables import Tables
from pp_cdf._types import Array

_VARIABLE_TABLES = (*SCHEMAS, "poly_cost")


@dataclass(frozen=True, eq=False)
class Profile:
    """The values of one column for some elements: shape (steps, elements)."""

    table: str
    column: str
    elements: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Profiles:
    """Profiles over the same time steps."""

    steps: pd.Index
    parts: tuple[Profile, ...]

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, rows: slice | Array) -> "Profiles":
        return Profiles(
            self.steps[rows], tuple(replace(part, values=part.values[rows]) for part in self.parts)
        )

    def laid_over(self, tables: Tables, step: int) -> Tables:
        """The tables as they stand at one step."""
        columns: dict[str, dict[str, Array]] = {}
        for part in self.parts:
            own = columns.setdefault(part.table, {})
            if part.column not in own:
                own[part.column] = tables[part.table].numbers(part.column).copy()
            own[part.column][part.elements] = part.values[step]
        return tables.changed(columns)


def read_profiles(tables: Tables, given: Mapping[tuple[str, str], Any] | None) -> Profiles:
    """Check profiles, or those of the net's ConstControl controllers, against the net."""
    if given is not None and not isinstance(given, Mapping):
        raise InvalidNet("profiles must be a dict from (table, column) to a DataFrame")
    frames = list(given.items()) if given is not None else _controller_frames(tables)
    steps, parts = None, []
    for key, frame in frames:
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise InvalidNet(
                f"profile {key!r}: the key must be (table, column) and the value a DataFrame"
            )
        if len(frame.columns):  # SimBench gives an empty frame for a table without elements
            steps = frame.index if steps is None else steps
            parts.append(_checked(tables, *key, frame, steps))
    tables.raise_faults()
    if steps is None or not len(steps):
        raise InvalidNet(
            "there are no time steps: pass profiles, or give the net ConstControl controllers "
            "with data"
        )
    return Profiles(steps, tuple(parts))


def _checked(
    tables: Tables, table: str, column: str, frame: pd.DataFrame, steps: pd.Index
) -> Profile:
    def refuse(problem: str, labels: Any = ()) -> None:
        tables.faults.append(Fault(f"profile of {table}", list(labels), column, problem))

    sheet = tables[table]
    elements = sheet.find(np.array(pd.to_numeric(frame.columns, errors="coerce"), dtype=float))
    if table not in _VARIABLE_TABLES:
        refuse(f"only these tables can vary: {', '.join(_VARIABLE_TABLES)}")
    elif column not in sheet and column not in OPTIONAL_COLUMNS.get(table, ()):
        refuse(f"{table} has no such column")
    elif column.endswith("bus") or column in ("element", "et", "name"):
        refuse("only numbers and flags can vary, not where an element is")
    elif (elements < 0).any():
        refuse(f"no such {table} exists", frame.columns[elements < 0])
    elif frame.columns.has_duplicates:
        refuse("has more than one profile", frame.columns[frame.columns.duplicated()])
    if not frame.index.equals(steps):
        refuse("its time index differs from that of the first profile")
    elif steps.has_duplicates:
        refuse(f"its time index has step {steps[steps.duplicated()][0]} twice")
    try:
        values = frame.to_numpy(dtype=float)
    except (TypeError, ValueError):
        values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = np.isnan(values) if column.startswith(("min_", "max_")) else ~np.isfinite(values)
    if missing.any():
        first = frame.index[missing.any(axis=1)][0]
        refuse(
            f"is NaN, infinite or not a number, first at step {first}",
            frame.columns[missing.any(axis=0)],
        )
    return Profile(table, column, elements, values)


def _controller_frames(tables: Tables) -> list[tuple[tuple[str, str], pd.DataFrame]]:
    controllers, frames = tables["controller"], []
    for row in np.flatnonzero(controllers.flags("in_service", True)):
        control, here = controllers.frame["object"].iat[row], np.array([row])
        if "ConstControl" not in (kind.__name__ for kind in type(control).__mro__):
            tables.notes.append(
                f"controller {controllers.index[row]} is not a ConstControl and is not run"
            )
        elif control.data_source is not None:
            names, elements = (
                np.atleast_1d(np.array(v, dtype=object))
                for v in (control.profile_name, control.element_index)
            )
            data = getattr(control.data_source, "df", None)
            if (
                data is None
                or not all(name in data for name in names)
                or len(names) not in (1, len(elements))
            ):
                controllers.fault(
                    here, "object", "needs a DFData source with a profile for each element"
                )
                continue
            frame = data[list(np.broadcast_to(names, len(elements)))].set_axis(
                list(elements), axis=1
            )
            frames.append(((control.element, control.variable), frame * control.scale_factor))
    return frames
