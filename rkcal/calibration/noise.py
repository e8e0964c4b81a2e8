"""The noise of measurements: known errors, and that of new ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rkcal._tables import column_labels, read_table, select_columns
from rkcal.calibration.problem import Problem
from rkcal.core import Array
from rkcal.priors.reading import by_name


def noise_sd(problem: Problem, v: Array, errors: Array) -> Array:
    """(draw, row, output), from each draw's σ and any known `errors`, which are NaN for other outputs."""
    sigma = v[:, None, [output.sigma for output in problem.outputs]]
    return np.where(np.isnan(errors), sigma, errors)


def own_errors(problem: Problem) -> Array:
    """The data's known errors. A gap takes its output's root mean square."""
    errors = np.full(problem.y.values.shape, np.nan) if problem.errors is None else problem.errors.copy()
    for column in errors.T:
        if not np.isnan(column).all():
            column[np.isnan(column)] = np.sqrt(np.nanmean(column**2))
    return errors


def new_errors(problem: Problem, sigma: Any, n: int) -> Array:
    """Read the `sigma` of a prediction at n rows. It is NaN for outputs whose σ the model knows."""
    names = problem.y.names
    if isinstance(sigma, Mapping):
        given = by_name(sigma, names, "sigma", "output")
    elif sigma is None or np.ndim(sigma) == 0:
        given = [sigma] * len(names)
    else:
        named = len(names) > 1 and column_labels(sigma) and problem.y.labels
        values = read_table(select_columns(sigma, names, "sigma") if named else sigma, "sigma").values
        given = list(values if values.shape == (len(names), 1) and len(names) > 1 else values.T)
        if len(given) != len(names):
            raise ValueError(f"sigma must be a number, one per output, or of shape {n, len(names)}.")
    errors, known = np.full((n, len(names)), np.nan), ~np.isnan(own_errors(problem)[0])
    for k, one in enumerate(given):
        if one is None and known[k]:
            raise ValueError(
                "The data had known errors for each row, so an observation at new x needs sigma=."
            )
        if one is not None:
            values = read_table(np.atleast_1d(one), "sigma").values[:, 0]
            if len(values) not in (1, n) or not np.all((values >= 0) & np.isfinite(values)):
                raise ValueError(
                    f"sigma must be one finite number from 0 up, or {n} of them: one for each row."
                )
            errors[:, k] = values
    return errors
