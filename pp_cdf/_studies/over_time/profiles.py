"""Profiles: checked, and laid over a net's tables one step at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cdf._core.errors import Fault, InvalidNet
from pp_cdf._core.types import Array
from pp_cdf._pandapower.schema import OPTIONAL_COLUMNS, SCHEMAS
from pp_cdf._pandapower.tables import Tables
from pp_cdf._studies.over_time.calendar import BadStep, calendar_part, joined_steps
from pp_cdf._studies.over_time.controllers import Frames, controller_frames, note_unread_controllers
from pp_cdf._studies.over_time.local_time import repeat_advice, repeated_hour_resolved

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
            changed = columns.setdefault(part.table, {})
            if part.column not in changed:
                changed[part.column] = tables[part.table].numbers(part.column).copy()
            changed[part.column][part.elements] = part.values[step]
        return tables.changed(columns)


def read_profiles(
    tables: Tables, given: Mapping[tuple[str, str], Any] | None, time_steps: Iterable[Any] | None
) -> Profiles:
    """Check profiles, or those of the net's ConstControl controllers, against the net."""
    wanted = None if time_steps is None else _as_list(time_steps)
    steps, parts = None, []
    for key, frame in controller_frames(tables) if given is None else _frames(tables, given):
        if len(frame.columns):  # SimBench gives an empty frame for a table without elements
            frame = _with_steps(tables, _indexed_by_calendar(frame, key), wanted, key)
            steps = frame.index if steps is None else steps
            parts.append(_checked(tables, key, frame, steps))
    tables.raise_faults()
    if steps is None or not len(steps):
        raise InvalidNet(
            "there are no time steps: pass profiles, or give the net ConstControl controllers "
            "with data"
        )
    return Profiles(steps, tuple(parts))


def _frames(tables: Tables, given: Any) -> Frames:
    if not isinstance(given, Mapping):
        raise InvalidNet("profiles must be a dict from (table, column) to a DataFrame")
    for key, frame in given.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise InvalidNet(
                f"profile {key!r}: the key must be (table, column) and the value a DataFrame"
            )
    note_unread_controllers(tables, given)
    return list(given.items())


def _as_list(time_steps: Any) -> list[Any]:
    if isinstance(time_steps, str) or not isinstance(time_steps, Iterable):
        raise ValueError(f"time_steps must be a list or range of steps, not {time_steps!r}")
    if not (steps := list(time_steps)):
        raise InvalidNet("there are no time steps: the range asked for is empty")
    return steps


def _indexed_by_calendar(frame: pd.DataFrame, key: tuple[str, str]) -> pd.DataFrame:
    """Columns such as Year, Month, Day and Period become the index, joined with its levels."""
    headers = [
        header for header in frame.columns if isinstance(header, str) and calendar_part(header)
    ]
    columns = {name: frame.index.get_level_values(at) for at, name in enumerate(frame.index.names)}
    columns |= {header: pd.Index(frame.loc[:, [header]].iloc[:, 0]) for header in headers}
    parts = {part: values for name, values in columns.items() if (part := calendar_part(name))}
    # Levels that tell the steps apart stay as they are.
    if len(parts) < 2 or not len(frame) or not (headers or frame.index.has_duplicates):
        return frame
    try:
        return frame.drop(columns=headers).set_axis(joined_steps(parts))
    except BadStep as error:
        problem = f"in row {frame.index[error.row]}, {error}"
        raise InvalidNet([Fault(f"profile of {key[0]}", [], key[1], problem)]) from None


def _with_steps(
    tables: Tables, frame: pd.DataFrame, wanted: list[Any] | None, key: tuple[str, str]
) -> pd.DataFrame:
    """The wanted rows, with a time zone if that tells the two passes of an autumn hour apart."""
    if wanted is not None:
        # Steps that are taken from an earlier result have the zone already.
        if getattr(wanted[0], "tzinfo", None):
            frame = frame.set_axis(repeated_hour_resolved(frame.index))
        frame = _at(frame, wanted, key)
    steps = repeated_hour_resolved(frame.index)
    if steps is frame.index:
        return frame
    tables.notes.append(
        f"an hour comes twice where the clocks go back, so the steps are taken as local time in "
        f"{steps.tz}. Only their labels depend on that; for another zone, give them their offsets"
    )
    return frame.set_axis(steps)


def _at(frame: pd.DataFrame, time_steps: list[Any], key: tuple[str, str]) -> pd.DataFrame:
    try:
        rows = pd.Series(np.arange(len(frame)), frame.index).loc[time_steps].to_numpy()
        # A label that comes twice stands for both rows, and only their order tells them apart.
        return frame.iloc[np.unique(rows) if len(rows) > len(time_steps) else rows]
    except KeyError:
        absent = time_steps[int(np.argmin(frame.index.unique().get_indexer(time_steps)))]
        problem = f"does not have the step {absent}"
        raise InvalidNet([Fault(f"profile of {key[0]}", [], key[1], problem)]) from None


def _index_difference(steps: pd.Index, first: pd.Index) -> str | None:
    """None if the steps are the same, in whichever time zone."""
    if steps.equals(first):
        return None
    if len(steps) != len(first):
        return f"{len(steps)} steps, not {len(first)}"
    pairs = zip(steps, first, strict=True)
    return next((f"step {step}, not {other}" for step, other in pairs if step != other), None)


def _checked(tables: Tables, key: tuple[str, str], frame: pd.DataFrame, steps: pd.Index) -> Profile:
    table, column = key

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
    if difference := _index_difference(frame.index, steps):
        refuse(f"its time index differs from that of the first profile: it has {difference}")
    elif steps.has_duplicates:
        repeated = steps[steps.duplicated()][0]
        refuse(f"its time index has step {repeated} twice{repeat_advice(steps)}")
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
