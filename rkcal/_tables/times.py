"""Recognise dates and durations, in each type that holds them, and as text."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rkcal._tables.clocks import AWARE, DURATIONS, NAIVE, Style, Times
from rkcal._tables.wrappers import Gap, library_of

DURATION_TYPES = (datetime.timedelta, np.timedelta64)
TIME_TYPES = (datetime.date, datetime.time, pd.Period, np.datetime64, *DURATION_TYPES)

_MONTH = (
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_YEAR = r"[12]\d{3}"
_DATES = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",
    r"\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d{2})",
    rf"{_YEAR}[-/](?:0\d|1[0-2])|(?:0?\d|1[0-2])/{_YEAR}|{_YEAR}-?(?:q[1-4]|w\d\d)",
    rf"(?:{_DAY}[-/ ]?)?{_MONTH}[-/, ]*(?:\d{{4}}|\d{{2}})",
    rf"{_MONTH} {_DAY},? \d{{4}}|\d{{4}}[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
)
_CLOCK = r"\d{1,3}:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|[a-z]{3,4}|[-+]\d\d(?::?\d\d)?))?"
_DATE_TEXT = re.compile(
    rf"(?:[a-z]{{3,9}},? )??(?:{'|'.join(_DATES)})(?:(?:t|,? +){_CLOCK})?|\d{{8}}t\d{{4,6}}z?", re.IGNORECASE
)
_CLOCK_TEXT = re.compile(rf"(?:-?\d+ days?,? \+?)?{_CLOCK}", re.IGNORECASE)
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)? ?[-+]\d\d(?::?\d\d)?$")  # from UTC, after a clock time
_MIXED_OFFSETS = (
    " Where the offset changes with summer time, use pd.to_datetime(..., utc=True).dt.tz_convert(zone), with a zone "
    "such as 'Europe/Berlin'."
)


def refuse_times_as_text(entries: Iterable[object], title: str, may_be_labels: bool = True) -> None:
    """Raises `ValueError`, which says how to parse it, for text that looks like a date or a clock time."""
    otherwise = " If they are labels, say so with .astype('category')." if may_be_labels else ""
    for text in (entry.strip() for entry in entries if isinstance(entry, str)):
        if _DATE_TEXT.fullmatch(text):
            raise ValueError(
                f"{title} holds text that looks like dates, such as {text!r}. Parse it first, with pd.to_datetime or "
                f"read_csv's parse_dates=, and give dayfirst=True or format= if the day comes first."
                f"{_MIXED_OFFSETS if _OFFSET.search(text) else ''}{otherwise}"
            )
        if _CLOCK_TEXT.fullmatch(text):
            raise ValueError(
                f"{title} holds text that looks like clock times, such as {text!r}. Parse it first: pd.to_timedelta "
                f"reads 'hh:mm:ss' as a duration, and pd.to_datetime reads a date joined to its time.{otherwise}"
            )


def has_time_dtype(data: object) -> bool:
    """Whether NumPy or pandas says that it holds dates or durations."""
    dtype = getattr(data, "dtype", None)
    return isinstance(dtype, pd.PeriodDtype) or getattr(dtype, "kind", None) in ("m", "M")


def as_time_column(data: Any) -> Any:
    """A flat container of times as an array of pandas; None for anything else. NumPy would lose a zone or a type."""
    library = library_of(data)
    if library == "polars":
        kind = type(getattr(data, "dtype", None)).__name__
        if kind == "Date":
            return np.array(data.to_list(), object)
        if kind not in ("Datetime", "Duration"):
            return None
        zone, times = getattr(data.dtype, "time_zone", None), pd.array(data.to_numpy())
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)
    if library == "pyarrow" and str(getattr(data, "type", "")).startswith("timestamp"):
        return data.to_pandas().array
    if not has_time_dtype(data) or getattr(data, "ndim", 0) != 1:
        return None
    if library == "xarray":
        return data.variable.to_index().array
    return getattr(data, "array", data) if library == "pandas" else None


def container_of(data: object) -> str:
    """As `Style` names it."""
    if isinstance(data, pd.Series | pd.Index):
        return "series" if isinstance(data, pd.Series) else "index"
    return library_of(data) if library_of(data) in ("polars", "xarray") else "array"


def read_times(column: pd.Series | np.ndarray, title: str) -> tuple[Times, Style] | None:
    """The times in a column, with NaT for any that is missing, and their type; None if it holds none."""
    dtype = column.dtype
    if isinstance(dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(column)
        return periods.start_time, Style("period", periods.freqstr)
    if not has_time_dtype(column):
        is_plain = isinstance(dtype, np.dtype) and dtype.kind == "O"
        return _read_objects(column.tolist(), title) if is_plain else None
    if isinstance(column, np.ndarray):
        return _read_array(column, title), Style("numpy", column.dtype.str)
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        times = pd.Index(pyarrow.array(column).to_pandas(date_as_object=False))
        name = str(dtype.pyarrow_dtype).partition("[")[0]
        return times, Style("arrow", name if name.startswith("date") else "")
    return pd.Index(column), Style("pandas")


def _read_array(array: np.ndarray, title: str) -> Times:
    unit = np.datetime_data(array.dtype)[0]
    if unit in ("ps", "fs", "as") or (array.dtype.kind == "m" and unit in ("Y", "M", "generic")):
        raise ValueError(
            f"{title} has the type {array.dtype}, whose unit has no fixed length or is below a nanosecond. Convert "
            "it to another unit, or to numbers."
        )
    return pd.Index(array.astype(f"{array.dtype.kind}8[{unit if unit in ('ms', 'us', 'ns') else 's'}]"))


def _read_objects(entries: list[Any], title: str) -> tuple[Times, Style] | None:
    if not any(issubclass(kind, TIME_TYPES) for kind in set(map(type, entries)) - {type(pd.NaT)}):
        return None
    entries = [None if one is Gap.MASKED or pd.isna(one) is True else one for one in entries]
    examples = {_noun(one): one for one in entries if one is not None}
    if "times of day" in examples:
        raise TypeError(
            f"{title} holds times of day, such as {examples['times of day']}. Join them to their dates, or make "
            "them durations with pd.to_timedelta(t.astype(str))."
        )
    if len(examples) > 1:
        (one, first), (other, second) = list(examples.items())[:2]
        raise ValueError(
            f"{title} mixes {one}, such as {first}, with {other}, such as {second}. Convert one kind."
        )
    if not examples:
        return None
    (noun,) = examples
    types = set(map(type, entries)) - {type(None)}
    if noun.startswith("periods"):
        return read_times(pd.Series(pd.PeriodIndex(entries)), title)
    if types <= {np.datetime64, np.timedelta64}:
        return read_times(
            np.array([np.array("NaT", examples[noun].dtype) if one is None else one for one in entries]),
            title,
        )
    if types == {datetime.date}:
        return pd.DatetimeIndex(np.array(entries, "datetime64[s]")), Style("date")
    if noun == DURATIONS:
        times = pd.to_timedelta(entries)
    elif noun == AWARE:
        times = pd.to_datetime(entries, utc=True).tz_convert(next(filter(None, entries)).tzinfo)
    else:
        times = pd.DatetimeIndex(
            np.array(entries, "datetime64[us]") if types == {datetime.datetime} else entries
        )
    if types <= {datetime.date, datetime.datetime, datetime.timedelta}:
        return times.as_unit("us"), Style("python")
    return times, Style("Timestamp")


def _noun(entry: object) -> str:
    """The kind of an entry. Two kinds cannot share a column."""
    if isinstance(entry, DURATION_TYPES):
        return DURATIONS
    if isinstance(entry, pd.Period):
        return f"periods of {entry.freqstr}"
    if isinstance(entry, datetime.time):
        return "times of day"
    if isinstance(entry, TIME_TYPES):
        return NAIVE if getattr(entry, "tzinfo", None) is None else AWARE
    return "text" if isinstance(entry, str) else "numbers"
