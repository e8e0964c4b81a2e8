"""Read whatever f returns as a matrix, with a row for each row of x and a column for each output."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal._tables import column_labels
from rkcal._tables.columns import read_column
from rkcal._tables.containers import is_data_array
from rkcal._tables.units import Unit, converted
from rkcal._tables.wrappers import as_entries, unwrap
from rkcal.core import Array


class Columns(NamedTuple):
    values: Array  # (rows, outputs)
    names: list[str] | None  # None unless f named them


def as_columns(
    returned: Any,
    n_rows: int,
    outputs: Sequence[str] | None,
    units: Sequence[Unit | None] | None = None,
    quiet: bool = True,
) -> Columns:
    """A copy of what f returned for `n_rows` rows, or a ValueError that says what is wrong with it.

    `outputs` names the columns of y, if they are known. Columns go by name where f names them too. Masked
    values become NaN. Quantities are converted to y's `units`, and are refused if there is no y. Unless
    `quiet`, it warns of a quantity for which y has no unit.
    """
    names = None
    if type(returned) is not np.ndarray:
        returned = _by_output(returned, n_rows, outputs)
        labels = column_labels(returned)
        if labels is not None:
            labels = [labels[j] for j in _column_order([str(label) for label in labels], outputs)]
            names = [str(label) for label in labels]
            returned = np.column_stack([np.atleast_1d(as_entries(returned[label])) for label in labels])
    bare, mask, unit = unwrap(returned)
    array = as_entries(bare)
    if returned is None or array.dtype.kind == "c":
        raise ValueError(f"f must return real numbers, not {'None' if returned is None else 'complex ones'}.")
    shape = array.shape
    if array.ndim < 2 and (n_rows == 1 or shape == (n_rows,)):
        array = array.reshape(n_rows, -1)
    if array.ndim != 2 or len(array) != n_rows or (outputs is not None and array.shape[1] != len(outputs)):
        raise _wrong_shape(shape, n_rows, outputs)
    if array.dtype == object and not all(isinstance(entry, float | int) for entry in array.flat):
        columns = [read_column(column, "f(x)", pd.RangeIndex(n_rows)) for column in array.T]
        values = np.column_stack([column.values for column in columns])
        own_units = [column.unit if unit is None else unit for column in columns]
    else:
        values = np.array(array, dtype=float)
        own_units = [] if unit is None else [unit] * values.shape[1]
    if mask is not None:
        values[mask.reshape(values.shape)] = np.nan
    if own_units:
        _convert(values, own_units, units, quiet)
    return Columns(values, names)


def _convert(
    values: Array, own_units: list[Unit | None], units: Sequence[Unit | None] | None, quiet: bool
) -> None:
    """Convert each column from its own unit to y's, in place."""
    for j, unit in enumerate(own_units):
        target = None if units is None else units[j]
        if unit is None or (unit.dimensionless and target is None):
            continue
        if units is None:
            raise ValueError(
                f"An emulator keeps no units, but f returned values in {unit}. Return plain numbers, in the "
                "units that the measurements have."
            )
        if target is None and quiet:
            continue
        try:
            values[:, j] = converted(values[:, j], unit, target, "f(x)", "y")
        except ValueError as error:
            raise ValueError(f"{error} f gets x and eta as plain numbers, without their units.") from None


def _by_output(returned: Any, n_rows: int, outputs: Sequence[str] | None) -> Any:
    """A dict by output from whatever labels its outputs but has no columns; anything else as it is."""
    if is_data_array(returned):
        for dimension in reversed(returned.dims):
            labels = list(returned.indexes.get(dimension, ()))
            if (returned.ndim == 2 or n_rows == 1) and _names_outputs(labels, outputs):
                return {label: returned.isel({dimension: j}) for j, label in enumerate(labels)}
    elif n_rows == 1 and isinstance(returned, pd.Series) and len(returned) > 1:
        # For a single experiment, a Series runs over the outputs.
        by_position = returned.index.dtype.kind in "iu" and not _names_outputs(list(returned.index), outputs)
        return returned.to_numpy() if by_position else returned.to_dict()
    elif outputs is not None and isinstance(returned, tuple):
        fields = getattr(returned, "_fields", ())  # those of a named tuple
        if _names_outputs(fields, outputs):
            return dict(zip(fields, returned, strict=True))
    return returned


def _names_outputs(labels: Sequence[object], outputs: Sequence[str] | None) -> bool:
    """Whether these labels hold y's names. Without a y, any text is taken to."""
    if outputs is None:
        return bool(labels) and all(isinstance(label, str) for label in labels)
    return set(outputs) <= set(map(str, labels))


def _column_order(names: list[str], outputs: Sequence[str] | None) -> Sequence[int]:
    """Which of f's named columns to take, in order."""
    if outputs is None:
        return range(len(names))
    if set(outputs) <= set(names):
        return [names.index(name) for name in outputs]
    # "y0" and "0" are the names that rkcal and pandas give to a first column that has none.
    if len(outputs) > 1 and outputs[0] != "y0" and names[0] != "0":
        raise ValueError(f"f returned the columns {listing(names)}, but y has {listing(outputs)}.")
    return range(len(names))


def _wrong_shape(shape: tuple[int, ...], n_rows: int, outputs: Sequence[str] | None) -> ValueError:
    if n_rows == 1 and outputs is not None:
        return ValueError(
            f"f returned {int(np.prod(shape))} values for one experiment, but y has {len(outputs)} column(s). "
            "Each row of y is a repeat and each column an output, so a single shot is y=[[a, b, ...]]."
        )
    wanted = (n_rows,) if outputs is None or len(outputs) == 1 else (n_rows, len(outputs))
    return ValueError(
        f"f returned shape {shape} for {n_rows} row(s) of x, where {wanted} is needed: one value per row "
        "and output. f gets the distinct rows of x, or new points, so it must take its length from x."
    )
