"""What a prediction was asked for: its rows, and the noise of new measurements there."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rkcal._feedback import check_choice
from rkcal._tables import column_labels, read_table, select_columns
from rkcal.core import Array, Index
from rkcal.model.problem import Problem
from rkcal.priors.reading import by_name

OF = ("reality", "model", "discrepancy", "observation")


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    of: str
    shown: Array  # the rows of x as the user gave them
    rows: Array  # the same as they are computed: each of the data's rows becomes its site
    at_data: bool  # whether they are the data's own rows, with the data's own noise
    errors: Array  # the sd of a measurement, as (row, output); NaN where the model's noise applies

    def noise_sd(self, v: Array, points: Index) -> Array:
        """The sd of a measurement at some of the rows, as (draw, point, output), from a v in each row."""
        sd = np.empty((len(v), len(points), len(self.problem.outputs)))
        for output in self.problem.outputs:
            draws, given = v[:, output.indices.noise], self.errors[points, output.column]
            if not np.isnan(given).any():
                sd[..., output.column] = given
            elif self.at_data:
                sd[..., output.column] = output.noise.sd_at_data(draws, points)
            else:
                sd[..., output.column] = output.noise.sd_at_new(draws)[:, None]
        return sd


def read_request(problem: Problem, x: Any, of: str, sigma: Any) -> Request:
    """Check the arguments of `Result.predict` or `Result.draw`."""
    check_choice("of", of, OF)
    if x is None:
        rows = problem.sites.rows[problem.sites.of_row]
        shown = rows if problem.x is None else problem.x.values
    elif problem.x is None:
        raise ValueError("This model has no inputs, so leave x out.")
    else:
        shown = rows = problem.x.matching(x)
    if of == "observation":
        errors = _read_errors(problem, sigma, len(rows))
    elif sigma is None:
        errors = np.zeros((len(rows), len(problem.outputs)))
    else:
        raise ValueError("sigma is the noise of a new measurement, so it needs of='observation'.")
    request = Request(problem, of, shown, rows, x is None and sigma is None, errors)
    request.noise_sd(problem.start[None], np.arange(1))  # a noise that only the user knows is refused now
    return request


def _read_errors(problem: Problem, sigma: Any, n_rows: int) -> Array:
    errors = np.full((n_rows, len(problem.outputs)), np.nan)
    for column, given in enumerate(_by_output(problem, sigma, n_rows)):
        if given is not None:
            values = read_table(np.atleast_1d(given), "sigma").values[:, 0]
            if len(values) not in (1, n_rows) or not np.all((values >= 0) & np.isfinite(values)):
                raise ValueError(
                    f"sigma must be one finite number from 0 up, or {n_rows} of them: one for each row."
                )
            errors[:, column] = values
    return errors


def _by_output(problem: Problem, sigma: Any, n_rows: int) -> list[Any]:
    names = problem.y.names
    if isinstance(sigma, Mapping):
        return by_name(sigma, names, "sigma", "output")
    if sigma is None or np.ndim(sigma) == 0:
        return [sigma] * len(names)
    if len(names) > 1 and column_labels(sigma) and problem.y.labels:
        sigma = select_columns(sigma, names, "sigma")
    values = read_table(sigma, "sigma").values
    one_for_each_output = len(names) > 1 and values.shape == (len(names), 1)
    given = list(values if one_for_each_output else values.T)
    if len(given) != len(names):
        raise ValueError(f"sigma must be a number, one per output, or of shape {n_rows, len(names)}.")
    return given
