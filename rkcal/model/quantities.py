"""Priors whose numbers have units, as plain numbers in the units of the data. That of a time is the day."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rkcal._tables import Table
from rkcal._tables.times import DURATION_TYPES, TIME_TYPES, has_time_dtype
from rkcal._tables.units import converted
from rkcal._tables.wrappers import unwrap
from rkcal.core import Index
from rkcal.priors.groups import Per
from rkcal.priors.reading import by_name, is_listed


def has_unit(given: object) -> bool:
    """Whether there is a quantity or a time anywhere in a prior, or in a list or dict of priors."""
    if isinstance(given, Per):
        return has_unit(given.prior)
    if isinstance(given, Mapping):
        return any(map(has_unit, given.values()))
    if isinstance(given, list | tuple | pd.Series):
        return any(map(has_unit, given))
    return isinstance(given, TIME_TYPES) or has_time_dtype(given) or unwrap(given).unit is not None


def in_unit_of(given: object, name: str, data: Table, column: int, difference: bool = True) -> object:
    """The prior `name` in the same form, with each quantity as a number in the unit of a column of `data`."""
    if not has_unit(given):
        return given
    if isinstance(given, Per):
        return replace(given, prior=in_unit_of(given.prior, name, data, column, difference))
    if isinstance(given, Mapping | pd.Series):
        return {key: in_unit_of(one, name, data, column, difference) for key, one in given.items()}
    if isinstance(given, list | tuple):
        entries = [in_unit_of(one, name, data, column, difference) for one in given]
        return tuple(entries) if isinstance(given, tuple) else entries
    if isinstance(given, TIME_TYPES):
        return _in_days(given, name, data, column)
    if has_time_dtype(given):
        return in_unit_of(list(given), name, data, column)  # type: ignore[call-overload]
    bare, mask, unit = unwrap(given)
    if mask is not None and mask.any():
        raise ValueError(f"{name} holds a masked value where a prior belongs.")
    if column in data.clocks:
        raise ValueError(
            f"{name} is in {unit}, but {data.title(column)} holds times. Give a pd.Timedelta, or days."
        )
    target = data.units[column]
    if target is None:
        hint = " Under a transform, y has none." if data.name == "y" else ""
        raise ValueError(
            f"{name} is in {unit}, but {data.title(column)} has no unit to convert it to. Give both a "
            f"unit, or give both as plain numbers in the same one.{hint}"
        )
    return converted(np.asarray(bare, float), unit, target, name, data.title(column), difference).tolist()


def _in_days(given: object, name: str, data: Table, column: int) -> float:
    if column not in data.clocks:
        raise ValueError(
            f"{name} holds the time {given}, but {data.title(column)} holds no dates or durations. Give it a plain "
            "number, in its own unit."
        )
    is_calendar = isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] in (
        "Y",
        "M",
        "generic",
    )
    if not isinstance(given, DURATION_TYPES) or is_calendar or pd.isna(given):
        raise ValueError(
            f"{name} must be a duration of fixed length, such as pd.Timedelta(days=30), not {given!r}."
        )
    return pd.Timedelta(given) / pd.Timedelta(days=1)


def _text_in(given: object) -> str | None:
    """The first string in a prior, or in a list or dict of priors."""
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return next((text for text in map(_text_in, given) if text is not None), None)
    return given if isinstance(given, str) else None


def lengths_in_units_of(given: object, x: Table | None, active: Index) -> object:
    """One output's `theta`, with each `active` input's prior in that input's unit."""
    if x is not None and x.timed[active].any() and (text := _text_in(given)) is not None:
        raise TypeError(
            f"theta holds the text {text!r}. Give a length of time as a number of days, or as a duration such as "
            "pd.Timedelta('2h')."
        )
    if x is None or not has_unit(given):
        return given
    if isinstance(given, Mapping | pd.Series):
        each = by_name(given, x.names, "theta", "input")
    elif is_listed(given):
        each = list(given)  # type: ignore[call-overload]
    else:
        each = [given] * len(x.names)
    if len(each) != len(x.names):
        return each  # `read_each` says what is wrong
    return [
        in_unit_of(one, "theta", x, column) if column in active else None for column, one in enumerate(each)
    ]
