"""From the user's container to a `Table`."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from rkcal._tables.categories import Category, read_category
from rkcal._tables.columns import DTYPES, Column, read_column
from rkcal._tables.containers import position_among, split_columns
from rkcal._tables.table import Table


def read_table(data: object, name: str) -> Table:
    """Copy an array, list, Series, frame or DataArray of numbers. Missing and masked values become NaN."""
    if isinstance(data, Table):
        return data
    return Table.of(split_columns(data, name), name, lambda _, *column: read_column(*column))


def read_inputs(data: object, name: str, requested: Collection[object] = ()) -> Table:
    """As `read_table`, but columns may hold labels. The `requested` ones are labels whatever they hold."""
    if isinstance(data, Table):
        return _with_requests(data, requested)
    split = split_columns(data, name)
    names = [str(label) for label in split.labels or (f"{name}{j}" for j in range(len(split.columns)))]
    positions = {position_among(column, names) for column in requested}

    def read(j: int, column: pd.Series | np.ndarray, title: str, index: pd.Index) -> Column:
        found = read_category(column, title, index, requested=j in positions)
        return read_column(column, title, index) if found is None else Column.of_labels(*found)

    return Table.of(split, name, read)


def _with_requests(table: Table, requested: Collection[object]) -> Table:
    """The table as `read_inputs` would have made it for these requests."""
    positions = {position_among(column, table.names) for column in requested}
    categories = []
    for j, column in enumerate(table.values.T):
        category = table.categories.get(j)
        if category is None and j in positions:
            distinct: np.ndarray = np.unique(column[~np.isnan(column)]).astype(DTYPES[table.own_types[j]])
            category = replace(Category.of(distinct.tolist()), by_request=True)
        elif category is not None and category.by_request and category.numeric and j not in positions:
            category = None
        categories.append(category)
    return replace(table, own_categories=tuple(categories))
