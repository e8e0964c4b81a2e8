"""Put what a user's function returns in the order of the rows that it got, where its labels tell that order.

pandas' `groupby`, `sort_values` and `merge`, and their like in xarray, move rows about but keep their labels.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rkcal._tables import Table
from rkcal._tables.categories import labels_in
from rkcal._tables.containers import is_data_array
from rkcal._tables.times import read_times
from rkcal.core import Array, Index

_Labels = list[tuple[str, Array]]  # each level of an index, or each coordinate, with its name


def in_row_order(returned: Any, rows: Array, x: Table | None, name: str = "f") -> object:
    """`returned`, reordered if its labels are the numbers of these `rows` of x, or their values in x.

    Any other labels say nothing of the order. Raises `ValueError` if they show that the rows have moved, but
    not where to. `name` is the function's, for that message.
    """
    if isinstance(returned, np.ndarray) or x is None or len(rows) < 2:
        return returned
    if isinstance(returned, Mapping):
        return {key: in_row_order(returned[key], rows, x, name) for key in returned}
    if isinstance(returned, pd.Series | pd.DataFrame):
        index = returned.index
        if len(index) != len(rows) or index.identical(pd.RangeIndex(len(rows))):
            return returned
        levels = [(level, index.get_level_values(i)) for i, level in enumerate(index.names)]
    elif is_data_array(returned) and returned.shape[:1] == (len(rows),):
        along_rows = [one for one in returned.coords.values() if one.dims == returned.dims[:1]]
        levels = [(one.name, one.values) for one in along_rows]
    else:
        return returned
    labels = [(str(level), _as_numbers(str(level), values, x)) for level, values in levels]
    order = _order([(level, values) for level, values in labels if values.size], rows, x, name)
    if order is None:
        return returned
    return returned[order] if is_data_array(returned) else returned.iloc[order]


def _as_numbers(level: str, values: Any, x: Table) -> Array:
    """The labels of one of x's categories become codes, and times days. Of size 0 for others that are no numbers."""
    category = x.categories.get(x.names.index(level)) if level in x.names else None
    if category is not None:
        codes = [category.code_of(label) for label in labels_in(pd.Series(values))]
        if None not in codes:
            return np.array(codes)
    # Times under another name are tried as those of x's first column of them.
    clock = x.clocks.get(x.names.index(level) if level in x.names else next(iter(x.clocks), -1))
    found = None if clock is None else read_times(pd.Series(values), f"The index {level!r}")
    if clock is not None and found is not None:
        return clock.days(found[0])
    return np.asarray(values, float) if values.dtype.kind in "biuf" else np.empty(0)


def _order(labels: _Labels, rows: Array, x: Table, name: str) -> Index | None:
    """For each row, the position of its value; None to go by position. The surest evidence comes first."""
    named = [(level, values) for level, values in labels if level in x.names]
    moved = False
    if named:
        keys = np.column_stack([values for _, values in named])
        wanted = rows[:, [x.names.index(level) for level, _ in named]]
        order = _matched(keys, wanted)
        if order is not None:
            return order
        moved = not np.array_equal(keys, wanted) and np.array_equal(np.sort(keys, 0), np.sort(wanted, 0))
    # A look-up such as `table.loc[x["id"]]` is in order already, though its labels may look like row numbers.
    others = [
        values
        for level, values in labels
        if level not in x.names and not any(np.array_equal(values, column) for column in rows.T)
    ]
    for wanted in (np.arange(len(rows), dtype=float), *rows.T):
        for values in reversed(others):  # `groupby` puts its own levels first
            order = _matched(values[:, None], wanted[:, None])
            if order is not None:
                return order
    if moved:
        raise ValueError(
            f"{name} returned its rows in another order than those of x, as its labels {named[0][0]!r} show. "
            "Keep the index of x on the result, or return the rows in the order in which they came."
        )
    return None


def _matched(keys: Array, wanted: Array) -> Index | None:
    """Where each row of `wanted` is among `keys`; None unless they are the same distinct rows."""
    by_key = np.lexsort(keys.T)
    by_wanted = np.lexsort(wanted.T)
    ordered = keys[by_key]
    distinct = np.diff(ordered, axis=0).any(axis=1).all()
    if not distinct or not np.array_equal(ordered, wanted[by_wanted]):
        return None
    return by_key[np.argsort(by_wanted)]
