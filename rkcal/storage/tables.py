"""The stored form of x and y, with their labels, types, units and times."""

import datetime
import decimal
import fractions
from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pandas as pd

from rkcal._feedback import warn
from rkcal._tables import Table
from rkcal._tables.categories import Category
from rkcal._tables.clocks import Clock, Style, Times, from_ticks
from rkcal._tables.units import Unit
from rkcal.storage.files import State

# Labels that their own text restores. A subclass comes before its base.
_FROM_TEXT: dict[type, Callable[[str], Hashable]] = {
    pd.Timedelta: pd.Timedelta,
    datetime.timedelta: lambda text: pd.Timedelta(text).to_pytimedelta(),
    datetime.datetime: datetime.datetime.fromisoformat,
    datetime.date: datetime.date.fromisoformat,
    datetime.time: datetime.time.fromisoformat,
    decimal.Decimal: decimal.Decimal,
    fractions.Fraction: fractions.Fraction,
    complex: complex,
}
_READERS = {kind.__name__: reader for kind, reader in _FROM_TEXT.items()}


def table_state(table: Table) -> State:
    return {
        "name": table.name,
        "values": table.values,
        "form": table.form,
        "labels": _each_state(table.labels),
        "levels": _each_state(table.levels),
        "categories": [None if one is None else _category_state(one) for one in table.own_categories],
        "clocks": [None if one is None else _clock_state(one) for one in table.own_clocks],
        "own_types": table.own_types,
        "units": [None if unit is None else [unit.library, unit.text] for unit in table.own_units],
        "index": _index_state(table.index),
        "indexed": table.indexed,
    }


def table_from(stored: State) -> Table:
    index = stored["index"]
    return Table(
        name=stored["name"],
        values=stored["values"],
        form=stored["form"],
        labels=_each_from(stored["labels"]),
        index=pd.RangeIndex(len(stored["values"])) if index is None else _index_from(index),
        indexed=stored["indexed"],
        levels=_each_from(stored["levels"]),
        own_categories=tuple(None if one is None else _category_from(one) for one in stored["categories"]),
        own_clocks=tuple(None if one is None else _clock_from(one) for one in stored.get("clocks", ())),
        own_types=tuple(stored["own_types"]),
        own_units=tuple(None if unit is None else Unit(*unit) for unit in stored["units"]),
    )


def _clock_state(clock: Clock) -> State:
    return {"known": _times_state(clock.known), "origin": clock.origin, "style": clock.style._asdict()}


def _clock_from(stored: State) -> Clock:
    days, nanoseconds = stored["origin"]
    return Clock(_times_from(stored["known"]), (days, nanoseconds), Style(**stored["style"]))


def _times_state(times: Times) -> State:
    dated = isinstance(times, pd.DatetimeIndex)
    return {
        "ticks": times.asi8,
        "unit": times.unit,
        "dated": dated,
        "zone": _zone_state(times) if dated else None,
    }


def _times_from(stored: State) -> Times:
    ticks = np.array(stored["ticks"], np.int64)
    return from_ticks(ticks, stored["unit"], stored["dated"], _zone_from(stored["zone"]))


def _zone_state(times: pd.DatetimeIndex) -> str | float | None:
    """A zone's name, or else its offset in seconds."""
    zone = times.tz
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, and pytz's
    name = name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]  # dateutil's
    if name and not name.startswith("/"):
        return name
    if zone.utcoffset(None) is None:
        warn(
            f"The time zone {zone!r} has no name, so its dates are stored at one offset from UTC. Use tz_convert."
        )
    return times.dropna()[0].utcoffset().total_seconds()


def _zone_from(stored: str | float | None) -> datetime.tzinfo | None:
    if isinstance(stored, str):
        return pd.DatetimeTZDtype(tz=stored).tz
    if stored is None:
        return None
    return datetime.timezone(datetime.timedelta(seconds=stored)) if stored else datetime.UTC


def _category_state(category: Category) -> State:
    return {
        "labels": _each_state(category.labels),
        "codes": category.codes,
        "dtype": category.dtype,
        "declared": _each_state(category.declared),
        "by_request": category.by_request,
    }


def _category_from(stored: State) -> Category:
    labels, declared = (tuple(map(_label_from, stored[name])) for name in ("labels", "declared"))
    return Category(labels, tuple(stored["codes"]), stored["dtype"], declared, stored["by_request"])


def lost_labels(table: Table) -> list[Hashable]:
    """The labels of columns and of levels that come back from storage only as text, such as members of an Enum."""
    labels = [label for category in table.categories.values() for label in category.labels]
    if table.form == "pandas":
        labels += table.labels or ()
    restored = [_label_from(_label_state(label)) for label in labels]
    return [one for one, back in zip(labels, restored, strict=True) if isinstance(back, str) and back != one]


def _index_state(index: pd.Index) -> State | None:
    """None stands for 0, 1, 2 and so on."""
    if index.identical(pd.RangeIndex(len(index))):
        return None
    if isinstance(index, Times):
        return {"times": _times_state(index), "names": _each_state(index.names)}
    is_numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf"
    labels = index.to_numpy() if is_numeric else _each_state(index)
    return {"labels": labels, "names": _each_state(index.names)}


def _index_from(stored: State) -> pd.Index:
    if "times" in stored:
        return _times_from(stored["times"]).rename(_label_from(stored["names"][0]))
    labels = stored["labels"]
    if not isinstance(labels, np.ndarray):
        labels = [_label_from(one) for one in labels]
    names = [_label_from(one) for one in stored["names"]]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _each_state(labels: Iterable[object] | None) -> list[object]:
    return [] if labels is None else [_label_state(label) for label in labels]


def _each_from(stored: list[object]) -> tuple[Hashable, ...] | None:
    return tuple(map(_label_from, stored)) if stored else None


def _label_state(label: object) -> object:
    """A label as JSON's own value, or as a list of the name of its type and what restores it."""
    if isinstance(label, np.datetime64):
        return ["numpy", label.dtype.str, str(label)]
    if isinstance(label, np.timedelta64):
        return ["numpy", label.dtype.str, int(label.astype(np.int64))]
    if isinstance(label, np.bool_ | np.integer | np.floating | np.str_):
        return ["numpy", label.dtype.str, label.item()]
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple | frozenset):
        return ["tuple" if isinstance(label, tuple) else "frozenset", *_each_state(label)]
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    if label is pd.NaT or isinstance(label, pd.Timestamp):
        return ["Timestamp", str(label), _zone(label)]
    if isinstance(label, pd.Period):
        return ["Period", label.ordinal, label.freqstr]
    if isinstance(label, pd.Interval):
        return ["Interval", _label_state(label.left), _label_state(label.right), label.closed]
    for kind in _FROM_TEXT:
        if isinstance(label, kind):
            return [kind.__name__, str(label)]
    return str(label)


def _zone(time: pd.Timestamp) -> str | None:
    """The name of its time zone. Offsets alone would split one zone in two, for summer and for winter."""
    return getattr(time.tzinfo, "key", getattr(time.tzinfo, "zone", None))


def _label_from(stored: object) -> Hashable:
    match stored:
        case ["numpy", str(dtype), value]:
            return np.array(value, dtype).flat[0]
        case ["tuple", *parts]:
            return tuple(map(_label_from, parts))
        case ["frozenset", *parts]:
            return frozenset(map(_label_from, parts))
        case ["bytes", str(digits)]:
            return bytes.fromhex(digits)
        case ["Timestamp", text, zone]:
            return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)
        case ["Period", ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ["Interval", left, right, closed]:
            return pd.Interval(_label_from(left), _label_from(right), closed)
        case [str(kind), str(text)]:
            return _READERS[kind](text)
    return stored
