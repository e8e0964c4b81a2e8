"""Input validation for the estimators: their data and their options."""

import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.exceptions import DataConversionWarning

from rkcal._feedback import check_choice, listing
from rkcal._tables import Table, pair_rows, read_table
from rkcal._tables.wrappers import is_wrapped
from rkcal.core import Array
from rkcal.kriging.trend import KrigingTrend


@dataclass(frozen=True, eq=False)
class _UserTrend:
    """The user's basis function, which gets rows in the form that it was fitted with."""

    function: Callable[[Any], object]
    inputs: Table

    def __call__(self, rows: Array) -> Array:
        basis = read_table(self.function(self.inputs.like(rows)), "trend(X)")
        basis.require_finite()
        if len(basis.values) != len(rows):
            raise ValueError(
                f"trend must return one row per row of X, but gave shape {basis.values.shape} for "
                f"{len(rows)} rows. Build it with np.column_stack."
            )
        return basis.values


def read_trend(trend: KrigingTrend, inputs: Table) -> KrigingTrend:
    """The trend, with a user's function wrapped so that it takes and returns checked arrays."""
    if callable(trend):
        return _UserTrend(trend, inputs)
    check_choice("trend", trend, ("constant", "linear", None), also="a function that returns the basis")
    return trend


def read_theta(theta: object, inputs: Table) -> Array | None:
    """One length scale for each input, from a number, a sequence or a mapping. None stays None."""
    if theta is None:
        return None
    if is_wrapped([value for _, value in theta.items()] if isinstance(theta, Mapping) else theta):
        raise ValueError("theta must be plain numbers in the units of X, with no unit or mask.")
    if isinstance(theta, Mapping | pd.Series):
        given = {str(name): value for name, value in theta.items()}
        if set(given) != set(inputs.names):
            raise ValueError(f"theta names {listing(given)}, but the inputs are {listing(inputs.names)}.")
        theta = [given[name] for name in inputs.names]
    try:
        values = np.broadcast_to(np.asarray(theta, dtype=float), len(inputs.names))
        if (values > 0).all():
            return values
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"theta must be a positive number, one for each of the {len(inputs.names)} input(s), or None to "
        f"estimate it, not {theta!r}."
    )


def non_negative(name: str, value: object, advice: str) -> float:
    """The option `name` as a float. `advice` joins the message if it is refused."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be one finite number that is 0 or more{advice}, not {value!r}.")
    return float(value)


def read_sigma(sigma: object) -> float | Array | None:
    """The noise's sd: one number, a vector with one for each row, or None to estimate it."""
    if sigma is None:
        return None
    if isinstance(sigma, str) or not np.iterable(sigma):
        return non_negative("sigma", sigma, ", an array with one for each row, or None to estimate it")
    table = read_table(sigma, "sigma")
    if table.values.shape[1] > 1:
        raise ValueError(f"sigma must hold one sd for each row of X, not {table.values.shape[1]} columns.")
    return table.values[:, 0]


class Training(NamedTuple):
    """An estimator's checked data."""

    inputs: Table
    output: Table
    sigma: float | Array | None  # as from `read_sigma`, for the rows that are left


def read_training(X: object, y: object, sigma: float | Array | None) -> Training:
    """X, y and any sd for each row, finite and paired by position as in scikit-learn.

    Some messages carry words that scikit-learn's checks look for.
    """
    if y is None:
        raise ValueError("Kriging requires y to be passed, but the target y is None.")
    check_dense(X, "X")
    check_dense(y, "y")
    all_inputs = read_table(X, "X")
    all_output = read_table(y, "y")
    if all_inputs.indexed:  # X's index names the rows, and y's is not compared with it
        all_output = replace(all_output, indexed=False)
    inputs, output = pair_rows(all_inputs, all_output)
    if inputs.form == "vector" and isinstance(X, np.ndarray):
        raise flat_error()
    if output.values.shape[1] > 1:
        raise ValueError(f"y has {output.values.shape[1]} columns. Fit one estimator to each.")
    if output.form == "matrix":
        message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
        warnings.warn(message, DataConversionWarning, stacklevel=4)
    inputs.require_finite()
    output.require_finite()
    if isinstance(sigma, np.ndarray):
        if len(sigma) != len(all_inputs.values):
            raise ValueError(
                f"sigma has {len(sigma)} value(s) but X has {len(all_inputs.values)} rows. Give one number, or "
                "one sd for each row. Cross-validation does not split sigma with the rows, so use loo()."
            )
        sigma = sigma[~np.isnan(all_output.values[:, 0])]  # y is missing only in the empty rows, now dropped
        bad = ~(np.isfinite(sigma) & (sigma >= 0))
        if bad.any():
            raise ValueError(
                f"sigma must be finite and 0 or more, but is {listing(sigma[bad])} in row(s) "
                f"{listing(inputs.index[bad])}."
            )
    return Training(inputs, output, sigma)


def check_dense(data: object, name: str) -> None:
    """Refuse sparse, complex, empty and nested arrays, as scikit-learn's conventions require."""
    if issparse(data):
        raise TypeError(f"{name} is sparse, and kriging needs dense data. Pass {name}.toarray().")
    if not isinstance(data, np.ndarray):
        return
    if data.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: split {name} into its real and imaginary parts.")
    if data.ndim == 2 and not data.shape[1]:
        raise ValueError(f"{name} has 0 feature(s) (shape={data.shape}) while a minimum of 1 is required.")
    if data.dtype == object and any(isinstance(item, dict | list | set) for item in data.flat):
        raise TypeError(f"Each entry of the {name} argument must be a string of digits or a real number.")


def flat_error() -> ValueError:
    """The error for an X of one dimension, which could be one point or one input."""
    return ValueError(
        "X is a flat array, but scikit-learn estimators take one row per point. Reshape your data: "
        "X[:, None] for one input, or X[None] for one point."
    )
