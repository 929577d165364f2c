"""Labels and text as JSON with their types, which CSV and Excel do not keep."""

import datetime as dt
import importlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_ZONE = re.compile(r"[\w+-]+(?:/[\w+-]+)*")


def encode(values: pd.Index | pd.Series) -> dict[str, Any]:
    """An axis or a column. What would not come back equal is refused."""
    dtype = values.dtype
    coded = {
        "name": _encode(tuple(values.names) if _has_levels(values) else values.name),
        "dtype": "levels" if _has_levels(values) else str(dtype),
        "values": [_encode(value) for value in values],
    }
    if isinstance(dtype, pd.DatetimeTZDtype):
        coded |= {"dtype": f"datetime64[{dtype.unit}]", "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.CategoricalDtype):
        coded |= {"categories": encode(dtype.categories), "ordered": bool(dtype.ordered)}
    if not decode(coded).equals(values if isinstance(values, pd.Index) else pd.Index(values)):
        raise ValueError(f"labels of type {dtype} cannot be saved exactly")
    return coded


def decode(coded: dict[str, Any]) -> pd.Index:
    """The inverse of `encode`."""
    values, name, dtype = (
        list(map(_decode, coded["values"])),
        _decode(coded["name"]),
        coded["dtype"],
    )
    if dtype == "levels":
        return pd.MultiIndex.from_tuples(values, names=name)
    if "zone" in coded:
        dtype = pd.DatetimeTZDtype(np.datetime_data(dtype)[0], _checked_zone(coded["zone"]))
    elif "categories" in coded:
        dtype = pd.CategoricalDtype(decode(coded["categories"]), coded["ordered"])
    elif "/" in dtype:
        raise ValueError(f"{dtype!r} is no type")
    return pd.Index(values, dtype=dtype, name=name, tupleize_cols=False)


def _has_levels(values: object) -> bool:
    return isinstance(values, pd.MultiIndex)


def _zone(zone: Any) -> str | float:
    """A name, or seconds ahead of UTC."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if file := getattr(zone, "_filename", None):
        return "dateutil/" + file.rpartition("zoneinfo/")[2]
    if (offset := zone.utcoffset(None)) is None:
        raise ValueError(f"the time zone {zone} has no name by which to save it")
    if type(zone).__module__ == "pytz":  # pandas holds its offsets unequal to those of datetime
        return f"pytz{offset // dt.timedelta(minutes=1):+d}"
    return float(offset.total_seconds())


def _checked_zone(zone: str | float) -> Any:
    if not isinstance(zone, str):
        return dt.timezone(dt.timedelta(seconds=zone))
    if zone.startswith("pytz"):
        return importlib.import_module("pytz").FixedOffset(int(zone.removeprefix("pytz")))
    if not _ZONE.fullmatch(zone):  # dateutil would open a path
        raise ValueError(f"{zone!r} is no time zone")
    return zone


def _encode(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if value is pd.NaT or value is pd.NA:
        return [str(value)]
    if isinstance(value, float):
        return ["float", repr(value)]
    if isinstance(value, dt.datetime):
        zone = None if value.tzinfo is None else _zone(value.tzinfo)
        return ["timestamp", value.isoformat(), zone]
    if isinstance(value, dt.timedelta):
        return ["timedelta", pd.Timedelta(value).value]
    if isinstance(value, pd.Period):
        return ["period", value.ordinal, value.freqstr]
    if isinstance(value, dt.date | dt.time):
        return ["date" if isinstance(value, dt.date) else "time", value.isoformat()]
    if isinstance(value, tuple | list):
        return ["tuple" if isinstance(value, tuple) else "list", *map(_encode, value)]
    raise ValueError(f"{value!r} cannot be saved: it is neither text, a number nor a time")


def _timestamp(text: str, zone: str | float | None) -> pd.Timestamp:
    time = pd.Timestamp(text)
    return time if zone is None else time.tz_convert(_checked_zone(zone))


_DECODERS: dict[str, Callable[..., Any]] = {
    "NaT": lambda: pd.NaT,
    "<NA>": lambda: pd.NA,
    "float": float,
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "tuple": lambda *items: tuple(map(_decode, items)),
    "list": lambda *items: list(map(_decode, items)),
}


def _decode(coded: Any) -> Any:
    return _DECODERS[coded[0]](*coded[1:]) if isinstance(coded, list) else coded
