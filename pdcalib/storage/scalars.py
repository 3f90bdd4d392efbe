"""Single values that JSON lacks, each as the name of its type and a form that JSON has."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdcalib.errors import InputError

_TIME_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+:/-]*")


class UnstorableError(InputError):
    """A value that the format has no place for. The message says what it is."""


def time_zone_name(zone: dt.tzinfo | None) -> str | None:
    """The name from which pandas makes this time zone again."""
    if zone is None:
        return None
    try:
        if str(pd.Timestamp(0, tz=time_zone(str(zone))).tz) == str(zone):
            return str(zone)
    except (KeyError, ValueError):
        pass
    raise UnstorableError(f"times in the zone {zone}, which has no standard name")


def time_zone(name: str | None) -> str | None:
    """The name, unless pandas would take it for that of a file."""
    if name is not None and not _TIME_ZONE.fullmatch(name):
        raise ValueError("a time zone has no standard name")
    return name


def plain_dtype(name: str) -> np.dtype[Any]:
    """The numpy type of this name, if it is one for booleans, numbers or times."""
    if not re.fullmatch(r"bool|u?int\d+|float(16|32|64)|(datetime|timedelta)64(\[\w+\])?", name):
        raise UnstorableError(f"values of type {name[:40]}")
    return np.dtype(name)


def _from_ticks(ticks: int, unit: str, zone: str | None) -> pd.Timestamp:
    time = pd.Timestamp(np.int64(ticks).view(plain_dtype(f"datetime64[{unit}]")))
    return time if zone is None else time.tz_localize("UTC").tz_convert(time_zone(zone))


def _from_numpy(value: np.generic) -> list[Any]:
    name = plain_dtype(value.dtype.name).name
    return [name, int(value.astype(np.int64)) if value.dtype.kind in "Mm" else value.item()]


def _to_numpy(name: str, value: Any) -> np.generic:
    dtype = plain_dtype(name)
    number: np.generic = np.int64(value).view(dtype) if dtype.kind in "Mm" else dtype.type(value)
    return number


class Scalar(NamedTuple):
    """`parts` gives a list of simpler values, from which `make` makes the value again."""

    name: str
    parts: Callable[[Any], list[Any]]
    make: Callable[..., Any]


def _as_text(name: str, write: Callable[[Any], str], read: Callable[[str], Any]) -> Scalar:
    return Scalar(name, lambda value: [write(value)], read)


NUMPY = Scalar("numpy", _from_numpy, _to_numpy)
SCALARS: dict[type, Scalar] = {
    float: _as_text("float", repr, float),
    bytes: _as_text("bytes", bytes.hex, bytes.fromhex),
    Decimal: _as_text("decimal", str, Decimal),
    dt.date: _as_text("date", dt.date.isoformat, dt.date.fromisoformat),
    dt.time: _as_text("time", dt.time.isoformat, dt.time.fromisoformat),
    dt.datetime: _as_text("datetime", dt.datetime.isoformat, dt.datetime.fromisoformat),
    dt.timedelta: Scalar("timedelta", lambda t: [t.days, t.seconds, t.microseconds], dt.timedelta),
    Fraction: Scalar("fraction", lambda f: [*f.as_integer_ratio()], lambda a, b: Fraction(a, b)),
    type(pd.NA): Scalar("NA", lambda _: [], lambda: pd.NA),
    type(pd.NaT): Scalar("NaT", lambda _: [], lambda: pd.NaT),
    pd.Timedelta: Scalar("Timedelta", lambda t: [t.asm8], pd.Timedelta),
    pd.Interval: Scalar("Interval", lambda i: [i.left, i.right, i.closed], pd.Interval),
    pd.Period: Scalar(
        "Period",
        lambda period: [period.ordinal, period.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    pd.Timestamp: Scalar(
        "Timestamp",
        lambda t: [int(t.asm8.view(np.int64)), t.unit, time_zone_name(t.tz)],
        _from_ticks,
    ),
}
