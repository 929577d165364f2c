"""Local times without an offset, across the nights in which the clocks change."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from pp_cdf._core.types import Array

#: One zone for each common rule of when the clocks change. The first that fits is taken.
_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Santiago", "America/Mexico_City", "America/Sao_Paulo",
    "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip
#: A label at the end of its interval shows the clock as it stood just before.
_LABEL_LAGS = (pd.Timedelta(0), pd.Timedelta(seconds=1))
#: Text in these forms can be read in one way only.
_TEXT_FORMATS = ("ISO8601", "%d.%m.%Y %H:%M", "%d.%m.%Y %H:%M:%S")
_HOUR = pd.Timedelta(hours=1)
#: By this share, two steps may be further apart or closer than expected.
_SPACING_TOLERANCE = 1e-3


def repeated_hour_resolved(steps: pd.Index) -> pd.Index:
    """The steps in a zone whose clocks go back where they do; the same object if none does.

    The steps must keep their usual distance across the change, so that a row that was merely
    copied in that night stays a duplicate.
    """
    if not steps.has_duplicates or (times := _as_local_times(steps)) is None:
        return steps
    order = slice(None, None, -1 if times[0] > times[-1] else 1)
    on_the_clock = _hours_apart(times[order])
    forwards = on_the_clock[on_the_clock > 0]
    usual = pd.Series(forwards).mode()[0] if len(forwards) else 1.0
    for zoned in _in_each_zone(times[order]):
        elapsed = _hours_apart(zoned)
        at_changes = elapsed[(on_the_clock <= 0) & (elapsed != on_the_clock)]
        if len(at_changes) and not _differs(at_changes, usual).any():
            return zoned[order]
    return steps


def first_uneven_step(times: pd.Index, hours: float) -> tuple[int, float] | None:
    """The first step that does not come `hours` after the one before, and when it does come.

    An hour that local times skip in spring is no gap.
    """
    readings = [_hours_apart(times)]
    if _differs(readings[0], hours).any() and (local := _as_local_times(times)) is not None:
        readings += map(_hours_apart, _in_each_zone(local))
    apart = min(readings, key=lambda reading: np.count_nonzero(_differs(reading, hours)))
    rows = np.flatnonzero(_differs(apart, hours))
    return (int(rows[0]) + 1, float(apart[rows[0]])) if len(rows) else None


def repeat_advice(steps: pd.Index) -> str:
    """What to add to the refusal of steps that repeat, if they are times without an offset."""
    if steps.dtype.kind != "m" and _as_local_times(steps) is None:
        return ""
    return (
        "; only the hour in which the clocks go back may repeat, with its date, in full and in "
        "the order of time"
    )


def _as_local_times(steps: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(steps, pd.PeriodIndex):
        steps = steps.to_timestamp()
    elif steps.inferred_type in ("string", "datetime"):
        steps = _parsed(steps)
    is_local = isinstance(steps, pd.DatetimeIndex) and steps.tz is None and not steps.hasnans
    return steps if is_local else None


def _parsed(labels: pd.Index) -> pd.Index:
    for form in _TEXT_FORMATS:
        with suppress(ValueError):
            # pandas warns of differing offsets in one index, so the first label is tried alone.
            if pd.to_datetime(labels[0], format=form).tzinfo is None:
                return pd.to_datetime(labels, format=form)
    return labels


def _in_each_zone(times: pd.DatetimeIndex) -> Iterator[pd.DatetimeIndex]:
    """In the zones that have all of these times. Of a repeated hour, summer time comes first."""
    values = times.to_numpy()
    is_first_pass = np.r_[True, values[1:] > np.maximum.accumulate(values)[:-1]]
    for lag in _LABEL_LAGS:
        for zone in _ZONES:
            zoned = (times - lag).tz_localize(zone, ambiguous=is_first_pass, nonexistent="NaT")
            if not zoned.hasnans:
                yield zoned + lag


def _hours_apart(times: pd.Index) -> Array:
    return np.asarray((times[1:] - times[:-1]) / _HOUR)


def _differs(apart: Array, hours: float) -> Array:
    return ~np.isclose(apart, hours, rtol=_SPACING_TOLERANCE)
