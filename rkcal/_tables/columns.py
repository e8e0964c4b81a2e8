"""One column of the user's data as floats, with a record of what else it was."""

import decimal
import numbers
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from rkcal._tables.categories import Category
from rkcal._tables.clocks import Clock, Times
from rkcal._tables.times import TIME_TYPES, read_times, refuse_times_as_text
from rkcal._tables.units import Unit, converted
from rkcal._tables.wrappers import Amount, Gap, as_entries, is_wrapped
from rkcal.core import Array, Mask

DTYPES = {"float": np.float64, "int": np.int64, "bool": np.bool_}  # by a column's own type

_TYPE_OF_KIND = {"b": "bool", "i": "int", "u": "int", "f": "float"}  # by NumPy's letter for a dtype


class Column(NamedTuple):
    values: Array  # NaN where a value is missing or masked
    own_type: str  # "float", "int" or "bool"
    unit: Unit | None
    masked: Mask
    category: Category | None = None  # if the values are the codes of labels
    clock: Clock | None = None  # if they are days

    @classmethod
    def of_labels(cls, category: Category, codes: Array) -> Self:
        whole = category.numeric and all(isinstance(label, int) for label in category.labels)
        own_type = "bool" if category.boolean else "int" if whole else "float"
        return cls(codes, own_type, None, np.zeros(len(codes), bool), category)

    @classmethod
    def of_times(cls, clock: Clock, times: Times) -> Self:
        return cls(clock.days(times), "float", None, np.zeros(len(times), bool), clock=clock)


def read_time_column(
    column: pd.Series | np.ndarray, title: str, container: str, like: Clock | None = None
) -> Column | None:
    """Dates or durations as days; None for any other column. They must be of the kind of `like`, if it is given."""
    found = read_times(column, title)
    if found is None and like is None:
        return None
    if found is None:
        assert like is not None
        refuse_times_as_text(column.tolist(), title, may_be_labels=False)
        raise TypeError(
            f"{title} must hold {like.noun}, as it does in the data, but holds {column.tolist()[0]!r}. Convert it, as "
            f"with pd.{'to_datetime' if like.dated else 'to_timedelta'}."
        )
    times, style = found
    if times.isna().all():
        raise ValueError(f"{title} has NaT (a missing value) in every row.")
    clock = Clock.of(times, style._replace(container=container))
    if like is not None:
        if clock.noun != like.noun:
            remedy = f".tz_localize({None if like.zone is None else str(like.zone)!r})"
            advice = f" Convert them, as with {remedy}." if clock.dated and like.dated else ""
            raise TypeError(f"{title} holds {clock.noun}, but in the data it holds {like.noun}.{advice}")
        clock = like.following(times)
        times = times.as_unit(clock.known.unit)
    return Column.of_times(clock, times)


def read_column(column: pd.Series | np.ndarray, title: str, index: pd.Index) -> Column:
    """Raises for an entry that is no real number. `title` and `index` are for messages."""
    if is_wrapped(column):
        column = as_entries(column)
    if column.dtype.kind in "mM":  # durations and dates
        raise _time_error(title)
    if column.dtype.kind not in _TYPE_OF_KIND:
        return _read_entries(column.tolist(), title, index)
    values = (
        column.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(column, pd.Series)
        else column.astype(float)
    )
    return Column(values, _TYPE_OF_KIND[column.dtype.kind], None, np.zeros(len(values), bool))


def _read_entries(entries: list[object], title: str, index: pd.Index) -> Column:
    """A column of any objects. Entries in several units are converted to the first one's."""
    values = np.full(len(entries), np.nan)
    masked = np.zeros(len(entries), bool)
    rows_by_unit: dict[Unit | None, list[int]] = {}
    types = set()
    for i, item in enumerate(entries):
        if not isinstance(item, float | int | Amount | Gap) and is_wrapped(item):
            item = as_entries(item)[()]
        if item is Gap.MASKED:
            masked[i] = True
            continue
        unit = None
        if isinstance(item, Amount):
            unit = item.unit
            item = item.value
        values[i] = _read_entry(item, title, index, i)
        if not np.isnan(values[i]):
            types.add(type(item))
            rows_by_unit.setdefault(unit, []).append(i)
    if None in rows_by_unit and len(rows_by_unit) > 1:
        raise ValueError(
            f"{title} has no unit in row {index[rows_by_unit[None][0]]}, but has one in other rows. Give "
            "every value a unit, or none."
        )
    first = next(iter(rows_by_unit), None)
    for unit, rows in rows_by_unit.items():
        values[rows] = converted(values[rows], unit, first, f"Part of {title}", "its first row")
    return Column(values, _common_type(types) if len(rows_by_unit) == 1 else "float", first, masked)


def _common_type(types: set[type]) -> str:
    if all(issubclass(one, bool | np.bool_) for one in types):
        return "bool"
    return "int" if all(issubclass(one, numbers.Integral) for one in types) else "float"


def _read_entry(item: object, title: str, index: pd.Index, row: int) -> float:
    if isinstance(item, float):
        return item
    if isinstance(item, TIME_TYPES):
        raise _time_error(title)
    if isinstance(item, complex | np.complexfloating):
        role = "outputs" if title == "y" or title.endswith(" of y") else "columns"
        raise ValueError(
            f"{title} holds {item!r} in row {index[row]}, which is complex, not a real number. Split it "
            f"into two {role}, its real and imaginary parts: np.column_stack([z.real, z.imag])."
        )
    try:
        return _as_float(item)
    except ValueError:
        raise ValueError(
            f"{title} holds {item!r} in row {index[row]}, which is not a real number. Convert it first: "
            "pd.to_numeric for numbers held as text, pd.to_datetime and then elapsed seconds for "
            "dates, pd.get_dummies for categories."
        ) from None


def _as_float(item: object) -> float:
    """One entry as a float: NaN if it is missing or blank, and a ValueError if it is no real number."""
    blank = isinstance(item, str) and not item.strip()
    if item is None or item is pd.NA or blank:
        return np.nan
    if not isinstance(item, numbers.Real | decimal.Decimal | str | np.bool_):
        raise ValueError(item)
    if "_" in str(item):  # Python would read a label such as "1_2" as twelve
        raise ValueError(item)
    return float(item)


def _time_error(title: str) -> TypeError:
    """The refusal of dates and times where only numbers can stand."""
    return TypeError(
        f"{title} holds dates or times, but must hold numbers. Convert them in the unit that you mean, such as "
        "(t - t.min()).dt.total_seconds()."
    )
