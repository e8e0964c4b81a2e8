"""From the user's container to a `Table`."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from rkcal._tables.categories import Category, read_category
from rkcal._tables.columns import DTYPES, Column, read_column, read_time_column
from rkcal._tables.containers import position_among, split_columns
from rkcal._tables.table import Table
from rkcal._tables.times import TIME_TYPES, has_time_dtype


def read_table(data: object, name: str) -> Table:
    """Copy an array, list, Series, frame or DataArray of numbers. Missing and masked values become NaN."""
    if isinstance(data, Table):
        return data
    return Table.of(split_columns(data, name), name, lambda _, *column: read_column(*column))


def read_numbers_or_times(data: object, name: str) -> Table:
    """As `read_table`, but columns may hold dates or durations."""
    if isinstance(data, Table):
        return data
    split = split_columns(data, name)

    def read(j: int, column: pd.Series | np.ndarray, title: str, index: pd.Index) -> Column:
        return read_time_column(column, title, split.container) or read_column(column, title, index)

    return Table.of(split, name, read)


def read_inputs(data: object, name: str, requested: Collection[object] = ()) -> Table:
    """As `read_table`, but columns may hold labels or times. The `requested` ones are labels whatever they hold."""
    if isinstance(data, Table):
        return _with_requests(data, requested)
    split = split_columns(data, name)
    names = [str(label) for label in split.labels or (f"{name}{j}" for j in range(len(split.columns)))]
    positions = {position_among(column, names) for column in requested}

    def read(j: int, column: pd.Series | np.ndarray, title: str, index: pd.Index) -> Column:
        return _read_input(column, title, index, j in positions, split.container)

    return Table.of(split, name, read)


def _read_input(
    column: pd.Series | np.ndarray, title: str, index: pd.Index, requested: bool, container: str
) -> Column:
    times = None if requested else read_time_column(column, title, container)
    if times is not None:
        return times
    found = read_category(column, title, index, requested)
    return read_column(column, title, index) if found is None else Column.of_labels(*found)


def index_as_inputs(y: Table) -> Table | None:
    """y's own index as x, if it holds dates or durations."""
    if not (has_time_dtype(y.index) or y.index.inferred_type in ("date", "datetime", "timedelta")):
        return None
    return replace(read_inputs(y.index, "x"), index=y.index, indexed=True, dimension=y.dimension)


def _with_requests(table: Table, requested: Collection[object]) -> Table:
    """The table as `read_inputs` would have made it for these requests."""
    positions = {position_among(column, table.names) for column in requested}
    values, categories, clocks = table.values.copy(), [], []
    for j, column in enumerate(table.values.T):
        category, clock = table.categories.get(j), table.clocks.get(j)
        released = category is not None and category.by_request and j not in positions
        times = None
        if clock is not None and j in positions:
            times = clock.for_pandas(column)
        elif category is None and j in positions:
            distinct: np.ndarray = np.unique(column[~np.isnan(column)]).astype(DTYPES[table.own_types[j]])
            category = replace(Category.of(distinct.tolist()), by_request=True)
        elif category is not None and released and category.numeric:
            category = None
        elif category is not None and released and isinstance(category.labels[0], TIME_TYPES):
            times = category.bare(np.nan_to_num(column)).where(~np.isnan(column))
        if times is not None:
            anew = _read_input(pd.Series(times), table.title(j), table.index, j in positions, "series")
            values[:, j], category, clock = anew.values, anew.category, anew.clock
        categories.append(category)
        clocks.append(clock)
    values.flags.writeable = False
    return replace(table, values=values, own_categories=tuple(categories), own_clocks=tuple(clocks))
