"""Columns of dates or durations. In a `Table` each is a number of days from its column's origin."""

import datetime
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from rkcal.core import Array

Times: TypeAlias = pd.DatetimeIndex | pd.TimedeltaIndex

# The kinds of time, which cannot be converted to each other.
NAIVE, AWARE, DURATIONS = "dates without a time zone", "dates with a time zone", "durations"

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # in each of pandas' units
_DAY = 86_400 * 10**9  # nanoseconds
_MARGIN = 0.999  # of the largest integer, so that rounding cannot overflow it


class Style(NamedTuple):
    """The type in which the user gave a column of times."""

    # "pandas", "numpy", "period", "arrow", or the class of its objects: "date", "python" or "Timestamp"
    entries: str
    detail: str = ""  # NumPy's dtype, a period's frequency, or Arrow's type of date
    container: str = "array"  # of a lone column; or "series", "index", "polars" or "xarray"

    @property
    def whole_days(self) -> bool:
        return self.entries == "date" or self.detail.startswith("date")


@dataclass(frozen=True, eq=False)
class Clock:
    """Turns one column's times into days, and back.

    Days are elapsed time, 24 hours each, so a change to summer time leaves no jump. A float cannot hold nanoseconds
    over years, so the column's own times are looked up, and only other numbers are converted by arithmetic.
    """

    known: Times  # distinct and sorted, in the user's unit and zone
    origin: tuple[int, int]  # whole days and nanoseconds from 1970 in UTC; zero for durations
    style: Style

    @classmethod
    def of(cls, times: Times, style: Style) -> Self:
        """Dates count from the earliest. At least one of `times` must be known."""
        known = _distinct(times)
        days, nanoseconds = _days_and_nanoseconds(known[:1])
        origin = (int(days[0]), int(nanoseconds[0])) if isinstance(known, pd.DatetimeIndex) else (0, 0)
        return cls(known, origin, style)

    @classmethod
    def from_1970(cls, noun: str) -> Self:
        """One that knows no times of its own, but holds those that `noun` names."""
        zone = datetime.UTC if noun == AWARE else None
        return cls(from_ticks(np.zeros(1, np.int64), "ns", noun != DURATIONS, zone), (0, 0), Style("pandas"))

    @property
    def dated(self) -> bool:
        """Whether it holds dates, and not durations."""
        return isinstance(self.known, pd.DatetimeIndex)

    @property
    def zone(self) -> datetime.tzinfo | None:
        return getattr(self.known, "tz", None)

    @property
    def noun(self) -> str:
        """What it holds, for messages."""
        if not self.dated:
            return DURATIONS
        return NAIVE if self.zone is None else AWARE

    @property
    def days_since_1970(self) -> float:
        """Of its origin."""
        return self.origin[0] + self.origin[1] / _DAY

    @cached_property
    def _known_days(self) -> Array:
        """They rise strictly. Times that are too close for a float get neighbouring floats."""
        days = self._elapsed(self.known)
        for start in np.flatnonzero(np.diff(days) <= 0):
            i = start + 1
            while i < len(days) and days[i] <= days[i - 1]:
                days[i] = np.nextafter(days[i - 1], np.inf)
                i += 1
        return days

    def _elapsed(self, times: Times) -> Array:
        days, nanoseconds = _days_and_nanoseconds(times)
        borrowed, nanoseconds = np.divmod(nanoseconds - self.origin[1], _DAY)
        whole = days - self.origin[0] + borrowed
        # Counting down from the next day keeps the digits of a short negative time.
        return np.where(whole < 0, whole + 1 + (nanoseconds - _DAY) / _DAY, whole + nanoseconds / _DAY)

    def days(self, times: Times) -> Array:
        """The number of each time, which may be in any unit and zone; NaN for NaT."""
        days = np.where(times.isna(), np.nan, self._elapsed(times))
        if times.unit == self.known.unit:
            position = np.searchsorted(self.known.asi8, times.asi8).clip(max=len(self.known) - 1)
            days = np.where(self.known.asi8[position] == times.asi8, self._known_days[position], days)
        return days

    def times(self, days: Array) -> Times:
        """The time of each number, in the column's unit and zone, whatever type the user gave; NaT for NaN."""
        days = np.asarray(days, float)
        position = np.searchsorted(self._known_days, days).clip(max=len(self.known) - 1)
        ticks = self.known.asi8[position]
        between = self._known_days[position] != days
        ticks[between] = self._nearest_ticks(days[between])
        return from_ticks(ticks, self.known.unit, self.dated, self.zone)

    def _nearest_ticks(self, days: Array) -> np.ndarray:
        tick = _NANOSECONDS[self.known.unit]
        per_day = _DAY // tick
        held = np.abs(days + self.origin[0]) < _MARGIN * np.iinfo(np.int64).max / per_day
        fraction, whole = np.modf(np.where(held, days, 0))
        rest = np.round((fraction * _DAY + self.origin[1]) / tick).astype(np.int64)
        ticks = (whole.astype(np.int64) + self.origin[0]) * per_day + rest
        return np.where(held, ticks, pd.NaT.value)

    def following(self, times: Times) -> Self:
        """The clock of other times, with this origin and zone. It has this type, or a finer one if they need that."""
        known = _distinct(times if self.zone is None else times.tz_convert(self.zone))
        try:
            alike = replace(self, known=known.as_unit(self.known.unit))
            if (alike.known.as_unit(known.unit) == known).all() and alike._holds_exactly():
                return alike
        except (ValueError, OverflowError):  # they are further out than this unit allows
            pass
        if self.style.entries == "numpy":
            return replace(self, known=known, style=self.style._replace(detail=known.dtype.str))
        return replace(self, known=known, style=Style("pandas", container=self.style.container))

    def _holds_exactly(self) -> bool:
        """Whether its style loses nothing of the known times."""
        known, style = self.known, self.style
        if style.whole_days:
            return known.is_normalized
        if style.entries == "period":
            return bool((known.to_period(style.detail).start_time == known).all())
        if style.entries == "numpy":
            return bool((known.to_numpy().astype(style.detail) == known.to_numpy()).all())
        return True

    def for_pandas(self, days: Array) -> Any:
        """A column in the user's own type. A type as coarse as a day or a month gives the one that a time lies in."""
        times, (entries, detail, _) = self.times(days), self.style
        if entries == "numpy":
            return times.to_numpy().astype(detail)
        if entries == "period":
            return times.to_period(detail).array
        if entries == "arrow":
            import pyarrow

            return pd.arrays.ArrowExtensionArray(
                pyarrow.array(times.date, detail) if detail else pyarrow.array(times)
            )
        if entries == "date":
            return times.date
        if entries == "python":
            return times.to_pydatetime() if self.dated else times.to_pytimedelta()
        return times.to_numpy(object) if entries == "Timestamp" else times.array

    def for_polars(self, days: Array) -> Any:
        import polars

        times = self.times(days)
        if self.style.whole_days:
            return polars.Series(times.to_numpy().astype("datetime64[D]"))
        times = times.as_unit("ms") if times.unit == "s" else times  # Polars has no seconds
        if self.zone is None:
            return polars.Series(times.to_numpy())
        in_utc = polars.Series(times.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
        return in_utc.dt.convert_time_zone(str(self.zone))

    def alone(self, days: Array, name: Any) -> Any:
        """A column that was the whole of x, in the user's own container."""
        container = self.style.container
        if container == "polars":
            return self.for_polars(days).alias(name or "")
        column = self.for_pandas(days)
        if container == "series":
            return pd.Series(column, dtype=column.dtype, name=name)
        if container == "index":
            index = pd.Index(column, dtype=column.dtype, name=name)
            return type(index)(index, freq="infer") if isinstance(index, Times) else index
        if container == "xarray":
            import xarray

            return xarray.DataArray(self.shown(days), dims=[name or "time"], name=name)
        return column

    def shown(self, days: Array) -> Any:
        """As `for_pandas`, but in a form that xarray can hold: an array of NumPy's, unless there is a zone."""
        if self.style.entries == "arrow":
            return replace(self, style=Style("date" if self.style.whole_days else "pandas")).shown(days)
        column = self.for_pandas(days)
        return column if self.zone is not None else np.asarray(column)

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def from_ticks(ticks: np.ndarray, unit: str, dated: bool, zone: datetime.tzinfo | None) -> Times:
    """From whole numbers of a unit. Those of dates count from 1970 in UTC."""
    if not dated:
        return pd.TimedeltaIndex(ticks.view(f"timedelta64[{unit}]"))
    dates = pd.DatetimeIndex(ticks.view(f"datetime64[{unit}]"))
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def _distinct(times: Times) -> Times:
    ticks = np.unique(times.asi8[~times.isna()])
    return from_ticks(ticks, times.unit, isinstance(times, pd.DatetimeIndex), getattr(times, "tz", None))


def _days_and_nanoseconds(times: Times) -> tuple[np.ndarray, np.ndarray]:
    """Apart, since nanoseconds alone overflow after three centuries."""
    tick = _NANOSECONDS[times.unit]
    days, rest = np.divmod(times.asi8, _DAY // tick)
    return days, rest * tick
