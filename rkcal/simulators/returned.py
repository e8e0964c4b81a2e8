"""Read whatever f returns as a matrix, with a row for each row of x and a column for each output."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal._tables import column_labels
from rkcal.core import Array


class Columns(NamedTuple):
    values: Array  # (rows, outputs)
    names: list[str] | None  # None unless f named them


def as_columns(returned: Any, n_rows: int, outputs: Sequence[str] | None) -> Columns:
    """A copy of what f returned for `n_rows` rows, or a ValueError that says what is wrong with it.

    `outputs` names the columns of y, if they are known. Columns go by name where f names them too.
    """
    if isinstance(returned, pd.Series) and n_rows == 1 and len(returned) > 1:
        # For a single experiment, a Series runs over the outputs.
        returned = returned.to_numpy() if returned.index.dtype.kind in "iu" else returned.to_dict()
    labels = column_labels(returned)
    names = None
    if labels is not None:
        labels = [labels[j] for j in _column_order([str(label) for label in labels], outputs)]
        names = [str(label) for label in labels]
        returned = np.column_stack([np.atleast_1d(returned[label]) for label in labels])
    if returned is None or np.iscomplexobj(returned):
        raise ValueError(f"f must return real numbers, not {'None' if returned is None else 'complex ones'}.")
    if np.ma.isMA(returned):
        returned = np.ma.filled(np.ma.asarray(returned, float), np.nan)
    values = np.array(returned, dtype=float)
    shape = values.shape
    if values.ndim < 2 and (n_rows == 1 or shape == (n_rows,)):
        values = values.reshape(n_rows, -1)
    if values.ndim != 2 or len(values) != n_rows or (outputs is not None and values.shape[1] != len(outputs)):
        raise _wrong_shape(shape, n_rows, outputs)
    return Columns(values, names)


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
