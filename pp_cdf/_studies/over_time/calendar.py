"""Steps that are spread over several columns, such as Year, Month, Day and Period."""

import datetime as dt
import re
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

#: The headers of each part of a step, from the longest part to the shortest.
_HEADERS = {
    "date": "(?:settlement|delivery|trading)?date|datum",
    "year": "years?|yr|yyyy|jahr",
    "month": "months?|mon?|monat",
    "week": "week|woche",
    "day": "days?|dy|dd|dayof(?:month|year)|doy|tag",
    "time": "time|timeofday|uhrzeit|zeit",
    "hour": "(?:delivery)?hours?|hr|hh|hour(?:ending|beginning|ofday)|he|stunde",
    "minute": "minutes?",
    "second": "seconds?|sekunde",
    "period": "(?:settlement|delivery|trading)?(?:periode?|intervall?)|quarter(?:hour)?|slot",
}
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_MONTH_NUMBERS = {name[:n]: k for k, name in enumerate(_MONTHS, 1) for n in (3, len(name))}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_DAY = pd.Timedelta(days=1)
#: Periods of an hour, of 30, 15, 10 and 5 minutes, and of one minute.
_PERIODS_IN_A_DAY = (24, 48, 96, 144, 288, 1440)


class BadStep(ValueError):
    """A part of the step in one row, counted from 0, makes no sense."""

    def __init__(self, row: int, part: str, problem: str) -> None:
        super().__init__(problem)
        self.row, self.part = row, part


def calendar_part(header: object) -> str | None:
    """Which part of a step a header names, in any letter case and without a note in brackets."""
    word = re.sub(r"[\s_.-]+|[(\[].*", "", str(header)[:80].lower())
    return next((part for part, words in _HEADERS.items() if re.fullmatch(words, word)), None)


def joined_steps(columns: Mapping[str, pd.Index]) -> pd.Index:
    """Times where the parts determine them, and else labels that list the parts."""
    for part, values in columns.items():
        if values.hasnans:
            raise BadStep(int(values.isna().argmax()), part, f"the {part} is missing")
    parts = {part: _typed(part, columns[part]) for part in _HEADERS if part in columns}
    if (dates := _dates(parts)) is None:
        return _labels(parts)
    if (dates != dates.normalize()).any() and "time" not in parts:
        return dates  # they are whole timestamps, which the other columns only repeat
    days = dates.normalize()
    within_day = {part: parts[part] for part in ("time", *_SECONDS, "period") if part in parts}
    if (times := _times_of_day(days, within_day)) is None:
        return _labels({"date": days} | within_day)
    return (days + times).rename(None)


def _typed(part: str, values: pd.Index) -> pd.Index:
    """Dates, times of day and numbers as such, also where a frame holds them as text."""
    if values.dtype.kind in "Mm":
        return values
    text = values.astype(str).str.strip()
    with suppress(ValueError):
        if part == "date":
            return pd.to_datetime(text, format="ISO8601")
        if text.str.fullmatch(r"\d+:\d\d(?::\d\d)?").all():
            return pd.to_timedelta(text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True))
        if part == "month":
            text = text.map(lambda name: _MONTH_NUMBERS.get(name.lower(), name))
        numbers = pd.to_numeric(text)
        return numbers if (numbers % 1).to_numpy().any() else numbers.astype(int)
    return values


def _dates(parts: Mapping[str, pd.Index]) -> pd.DatetimeIndex | None:
    if isinstance(parts.get("date"), pd.DatetimeIndex):
        return parts["date"]
    fields = [parts.get(part) for part in ("year", "month", "day")]
    if any(field is None or field.dtype.kind != "i" for field in fields):
        return None
    if (
        not pd.Timestamp.min.year
        < parts["year"].min()
        <= parts["year"].max()
        < pd.Timestamp.max.year
    ):
        return None
    dates = []
    for row, (year, month, day) in enumerate(zip(*fields, strict=True)):
        try:
            dates.append(dt.datetime(year, month, day))
        except (ValueError, OverflowError):
            problem = f"there is no day {day} in month {month} of {year}"
            raise BadStep(row, "day", problem) from None
    return pd.DatetimeIndex(dates)


def _times_of_day(days: pd.Index, parts: Mapping[str, pd.Index]) -> pd.TimedeltaIndex | None:
    """None if the parts do not tell, as on a day whose hours are counted up to 25."""
    if "time" in parts:
        return parts["time"] if parts["time"].dtype.kind == "m" else None
    if "period" in parts and not parts.keys() >= {"hour", "minute"}:
        return _period_starts(days, parts["period"]) if len(parts) == 1 else None
    times = pd.to_timedelta(np.zeros(len(days)), "s")
    for part in parts.keys() & _SECONDS.keys():
        values, seconds = parts[part], _SECONDS[part]
        if values.dtype.kind == "m":
            return values if len(parts) == 1 else None
        if (
            values.dtype.kind not in "if"
            or values.min() < 0
            or values.max() > _DAY.total_seconds() / seconds
        ):
            return None
        times += pd.to_timedelta(values * seconds, "s")
    return times


def _period_starts(days: pd.Index, periods: pd.Index) -> pd.TimedeltaIndex | None:
    """Only a day that another follows shows how many periods a day has."""
    if periods.dtype.kind != "i" or periods.min() not in (0, 1):
        return None
    earlier = periods - periods.min()
    counts = pd.Series(earlier + 1).groupby(days.to_numpy()).max()
    count = counts.max()
    if len(counts) < 2 or count not in _PERIODS_IN_A_DAY or (counts.iloc[:-1] != count).any():
        return None
    return pd.TimedeltaIndex(earlier * (_DAY / count))


def _labels(parts: Mapping[str, pd.Index]) -> pd.Index:
    """Such as "2020-01-01 period 3"."""
    words = []
    for part, values in parts.items():
        if values.dtype.kind == "m":
            words.append([_clock(time) for time in values])
        else:
            words.append(
                list(("" if part in ("date", "time") else f"{part} ") + values.astype(str))
            )
    return pd.Index([" ".join(step) for step in zip(*words, strict=True)])


def _clock(time: pd.Timedelta) -> str:
    minutes, seconds = divmod(round(time.total_seconds()), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
