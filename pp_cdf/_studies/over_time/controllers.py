"""Profiles from a net's ConstControl controllers."""

from collections.abc import Container
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pp_cdf._pandapower.read.controllers import is_constant
from pp_cdf._pandapower.tables import Tables

Frames: TypeAlias = list[tuple[Any, pd.DataFrame]]


def controller_frames(tables: Tables) -> Frames:
    """Each controller's `(table, column)` and data, in the order in which pandapower runs them."""
    controllers, frames = tables["controller"], []
    for row, control in _running(tables):
        if is_constant(control) and control.data_source is not None:
            if (frame := _frame(control)) is None:
                problem = "needs a DFData source with a profile for each element"
                controllers.fault(np.array([row]), "object", problem)
            else:
                frames.append(((control.element, control.variable), frame))
    return frames


def note_unread_controllers(tables: Tables, given: Container[Any]) -> None:
    """Warn of controllers with data for a column that the caller's profiles leave alone."""
    for _, control in _running(tables):
        if is_constant(control) and control.data_source is not None:
            key = (control.element, control.variable)
            if key not in given:
                tables.notes.append(
                    f"controllers are not read when profiles are given, so {key} does not vary"
                )


def _running(tables: Tables) -> list[tuple[int, Any]]:
    controllers = tables["controller"]
    rows = np.flatnonzero(controllers.flags("in_service", True)).tolist()
    frame, order = controllers.frame, controllers.numbers("order", 0.0)
    # A controller may run in several levels; its last write is the one that stays.
    rows.sort(key=lambda row: (_last_level(frame["level"].iat[row]), order[row]))
    return [(row, frame["object"].iat[row]) for row in rows]


def _last_level(level: Any) -> float:
    return float(np.nan_to_num(np.array(level, dtype=float)).max(initial=-np.inf))


def _frame(control: Any) -> pd.DataFrame | None:
    names = np.atleast_1d(np.array(control.profile_name, dtype=object))
    elements = np.atleast_1d(np.array(control.element_index, dtype=object))
    data = getattr(control.data_source, "df", None)
    if data is None or len(names) not in (1, len(elements)) or not all(n in data for n in names):
        return None
    frame = data[list(np.broadcast_to(names, len(elements)))]
    return frame.set_axis(list(elements), axis=1) * control.scale_factor
