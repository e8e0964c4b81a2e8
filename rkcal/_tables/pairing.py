"""Check that the rows of x, y and known errors belong together."""

import itertools
from dataclasses import replace

import numpy as np

from rkcal._tables.table import Table


def pair_rows(*tables: Table, keep_empty: bool = False) -> list[Table]:
    """Check that tables describe the same rows, and drop the rows that are empty in all of them, unless told not to.

    The tables come back with one index: the user's, if any of them has it.
    """
    first = tables[0]
    for table in tables[1:]:
        if len(table.values) != len(first.values):
            raise ValueError(
                f"{first.name} has {len(first.values)} rows but {table.name} has {len(table.values)}. "
                "Their lengths must be the same."
            )
    indexed = [table for table in tables if table.indexed]
    reference = indexed[0] if indexed else first
    for one, other in itertools.combinations(indexed, 2):
        _check_same_rows(one, other)
    empty = np.all([np.isnan(table.values).all(axis=1) for table in tables], axis=0)
    if empty.all():
        raise ValueError(f"Every row of {first.name} is empty.")
    return [replace(table, index=reference.index).take(~empty | keep_empty) for table in tables]


def _check_same_rows(one: Table, other: Table) -> None:
    """Refuse two tables whose own indexes say that their rows differ."""
    if one.index.equals(other.index):
        return
    # An index of pandas and a coordinate of xarray, or two dimensions, may name the same rows in two ways.
    if one.dimension != other.dimension and set(one.index) != set(other.index):
        return
    if one.dimension is None and other.dimension is None:
        by_label = f"pass {other.name}.loc[{one.name}.index]"
    else:
        by_label = f"select {other.name} at the coordinates of {one.name}, as xarray's reindex_like does"
    raise ValueError(
        f"The indexes of {one.name} and {other.name} disagree, so their rows may not belong together. To "
        f"pair them by label {by_label}; to pair them by position pass {other.name}.to_numpy()."
    )
