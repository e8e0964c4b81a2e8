"""Scores of predictions against the truth. Smaller is better, and both are in the units of y."""

import numpy as np
import pandas as pd

from rkcal._feedback import check_fraction, listing
from rkcal._tables import Table, pair_rows, read_table, select_columns
from rkcal.core import Array

__all__ = ["interval_score", "rmse"]


def rmse(y: object, mean: object) -> float:
    """The root mean squared error.

    Parameters
    ----------
    y : array, Series or DataFrame
        The true values.
    mean : the same, or one number
        The predictions.
    """
    truth, predicted = _paired(y, mean=mean)
    return float(np.sqrt(np.mean((truth - predicted) ** 2)))


def interval_score(y: object, lower: object, upper: object, level: float = 0.95) -> float:
    """The mean interval score (Gneiting and Raftery 2007).

    Each interval scores its width, plus 2/(1 − level) times the distance by which it misses y.

    Parameters
    ----------
    y : array, Series or DataFrame
        The true values.
    lower, upper : the same, or one number each
        The ends of the central intervals. An infinite interval scores `inf`.
    level : float
        The coverage that the intervals claim.
    """
    check_fraction("level", level)
    truth, low, high = _paired(y, lower=lower, upper=upper)
    backwards = (low > high) | np.isposinf(low) | np.isneginf(high)
    if backwards.any():
        raise ValueError(
            f"lower is not below upper at position {listing(np.flatnonzero(backwards.any(axis=1)))}. "
            "The order is interval_score(y, lower, upper)."
        )
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return float(np.mean(high - low + 2 / (1 - level) * miss))


def _paired(y: object, **predictions: object) -> list[Array]:
    """y and then each prediction, as matrices of one shape, so that none can broadcast to a square."""
    truth = read_table([y] if np.isscalar(y) else y, "y")
    tables = [_read_prediction(data, name, truth) for name, data in predictions.items()]
    truth, *tables = pair_rows(truth, *tables)
    truth.require_finite()
    for table in tables:
        if np.isnan(table.values).any():  # a prediction may be infinite, but not missing
            table.require_finite()
    return [table.values for table in (truth, *tables)]


def _read_prediction(data: object, name: str, truth: Table) -> Table:
    """A prediction with the columns of `truth`, matched by name where both have several named ones."""
    width = truth.values.shape[1]
    table = read_table(np.full(truth.values.shape, data) if np.isscalar(data) else data, name)
    if width > 1 and truth.labels and table.labels:
        select_columns(pd.DataFrame(columns=table.names), truth.labels, name)  # refuses a missing column
        table = table.in_order_of(truth)
    if table.values.shape[1] != width:
        raise ValueError(f"y has {width} column(s) but {name} has {table.values.shape[1]}.")
    return table.in_units_of(truth)
