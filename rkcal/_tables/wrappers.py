"""Masks and units, which `np.asarray` would drop in silence."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._tables.units import Unit
from rkcal.core import Mask

_PLAIN_TYPES = frozenset({float, int, bool, str, np.float64, np.int64, np.ndarray})


class Unwrapped(NamedTuple):
    bare: object  # what is left for NumPy to read
    mask: Mask | None  # true where a value is masked
    unit: Unit | None


class Gap(enum.Enum):
    """An entry that stands for a masked value."""

    MASKED = "masked"


@dataclass(frozen=True, slots=True)
class Amount:
    """An entry that has a unit."""

    value: object
    unit: Unit


def library_of(data: object) -> str:
    """The package that defines this object's class, found without importing any."""
    return type(data).__module__.partition(".")[0]


def _comes_from(data: object, module: str) -> bool:
    """Whether this object's class, or a base of it, is defined in or under that module."""
    return any(f"{base.__module__}.".startswith(f"{module}.") for base in type(data).__mro__)


def unwrap(data: Any) -> Unwrapped:
    """One array or scalar apart from its mask and its unit, in whichever order they were put on."""
    if type(data) in _PLAIN_TYPES:
        return Unwrapped(data, None, None)
    if library_of(data) == "xarray" and hasattr(data, "dtype"):
        return unwrap(data.data)
    if isinstance(data, pd.Series) and library_of(data.dtype) == "pint_pandas":
        return unwrap(data.array.quantity)
    if isinstance(data, pd.Series) and _comes_from(data.values, "astropy"):  # as from `pd.Series(quantity)`
        return unwrap(data.values)
    if _comes_from(data, "pint") and hasattr(data, "magnitude"):
        return unwrap(data.magnitude)._replace(unit=Unit.of("pint", data.units))
    if not isinstance(data, np.ndarray):
        return Unwrapped(data, None, None)
    unit = None
    if _comes_from(data, "astropy") and getattr(data, "unit", None) is not None:
        unit = Unit.of("astropy", data.unit)  # type: ignore[attr-defined]
    elif library_of(data) in ("unyt", "quantities"):
        unit = Unit.of(library_of(data), data.units)  # type: ignore[attr-defined]
    if isinstance(data, np.ma.MaskedArray):
        return Unwrapped(np.asarray(data), np.asarray(np.ma.getmaskarray(data)), unit)
    if _comes_from(data, "astropy.utils.masked"):
        return Unwrapped(np.asarray(data.unmasked), np.asarray(data.mask), unit)  # type: ignore[attr-defined]
    return Unwrapped(np.asarray(data), None, unit)


def is_wrapped(data: object) -> bool:
    """Whether this, or anything in these nested lists, has a mask or a unit."""
    if isinstance(data, list | tuple):
        return not _PLAIN_TYPES.issuperset(map(type, data)) and any(map(is_wrapped, data))
    _, mask, unit = unwrap(data)
    return mask is not None or unit is not None


def as_entries(data: object) -> np.ndarray:
    """As `np.asarray`, but a masked value becomes a `Gap`, and one with a unit an `Amount`.

    In that form both survive whatever NumPy and pandas do to the array.
    """
    if not is_wrapped(data):
        return np.asarray(data)
    if isinstance(data, list | tuple):
        return np.stack([as_entries(item).astype(object) for item in data])
    bare, mask, unit = unwrap(data)
    array = np.asarray(bare)
    if array.dtype.kind in "mM":  # as objects, dates may turn into plain integers
        return array if mask is None else np.where(mask, np.array("NaT", array.dtype), array)
    entries = array.astype(object)
    if unit is not None:
        entries = np.array([Amount(value, unit) for value in entries.flat]).reshape(array.shape)
    if mask is not None:
        entries[mask] = Gap.MASKED
    return entries
