"""What a prediction was asked for: its rows, and the noise of new measurements there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rkcal._feedback import check_choice
from rkcal._tables import Table, column_labels, read_table, select_columns
from rkcal._tables.wrappers import as_entries
from rkcal.core import Array, Index, Mask
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.noise.choice import on_model_scale
from rkcal.model.noise.interface import NO_LEVEL
from rkcal.model.problem import Output, Problem
from rkcal.model.stepping import FILL_IN, warn_of_new_table
from rkcal.priors.reading import by_name
from rkcal.results.new_levels import NewLevels
from rkcal.simulators.binding import own_types_of
from rkcal.simulators.series import numbered

OF = ("reality", "model", "discrepancy", "observation")


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    of: str
    shown: Array  # the rows of x as the user gave them
    rows: Array  # the same as they are computed: each of the data's rows becomes its site. A series is numbered.
    at_data: bool  # whether they are the data's own rows, with the data's own noise
    errors: Array  # the sd of a measurement, as (row, output); NaN where the model's noise applies
    levels: NewLevels

    @property
    def columns(self) -> list[np.ndarray]:
        """Those of `shown`, with labels and times in place of their numbers."""
        return [] if self.levels.x is None else self.levels.x.shown(self.shown)

    def draws_sigma(self, points: Index) -> Mask:
        """At which of these rows σ is that of a new level."""
        noise = self.problem.noises[0]
        if not isinstance(noise, NoiseByLevel) or not np.isnan(self.errors).any():
            return np.zeros(len(points), bool)
        return self.levels.in_column(int(noise.column[0]), self.rows[points])

    def noise_sd(self, v: Array, points: Index, level: Array = NO_LEVEL) -> Array:
        """The sd of a measurement at some of the rows, as (draw, point, output), from an extended v in each row.

        `level` is f in the same shape. It may be left out unless a noise uses it.
        """
        sd = np.empty((len(v), len(points), len(self.problem.outputs)))
        for output in self.problem.outputs:
            draws, given = v[:, output.indices.noise], self.errors[points, output.column]
            if not np.isnan(given).any():
                sd[..., output.column] = given
            elif self.at_data:
                sd[..., output.column] = output.noise.sd_at_data(draws, points)
            elif isinstance(output.noise, NoiseByLevel):
                sd[..., output.column] = v[:, self._sigma_indices(output, output.noise, points)]
            else:
                sd[..., output.column] = output.noise.sd_at_new(draws)[:, None]
            if level.size and np.isnan(given).any():
                sd[..., output.column] = output.noise.with_level(
                    sd[..., output.column], draws, level[..., output.column]
                )
        return sd

    def _sigma_indices(self, output: Output, noise: NoiseByLevel, points: Index) -> Index:
        """That of each row's σ in an extended v."""
        column, x = int(noise.column[0]), self.levels.x
        assert x is not None
        if not noise.pooled[0]:
            self.levels.refuse_per(column, "sigma", also=", or give this observation's sigma=")
        indices = self.levels.indices(output.indices.noise[: len(noise.codes)], column)
        return indices[x.categories[column].levels(self.rows[points, column])]


def read_request(problem: Problem, x: object, of: str, sigma: object) -> Request:
    """Check the arguments of `Result.predict` or `Result.draw`."""
    check_choice("of", of, OF)
    levels = NewLevels(problem, problem.x)
    if x is None:
        rows = problem.sites.rows[problem.sites.of_row]
        shown = rows if problem.x is None else problem.x.values
    elif problem.x is None:
        raise ValueError("This model has no inputs, so leave x out.")
    else:
        table = problem.x.matched(x, remedy=FILL_IN if problem.sites.series else None)
        shown = rows = table.values
        levels = NewLevels(
            problem, replace(problem.x, own_categories=table.own_categories, own_clocks=table.own_clocks)
        )
        _check_new_levels(levels, of)
        if of != "discrepancy":
            problem.x.require_own_types(rows, own_types_of(problem.simulator).columns)
            if problem.sites.series:
                warn_of_new_table(problem, table)
    if problem.sites.series:
        rows = numbered(rows)
        levels = NewLevels(problem, levels.x, rows)
    if of == "observation":
        errors = _read_errors(problem, sigma, len(rows), _row_labels(problem, x))
    elif sigma is None:
        errors = np.zeros((len(rows), len(problem.outputs)))
    else:
        raise ValueError("sigma is the noise of a new measurement, so it needs of='observation'.")
    request = Request(problem, of, shown, rows, x is None and sigma is None, errors, levels)
    # A noise that only the user knows is refused now.
    request.noise_sd(levels.stratified(problem.start[None]), np.arange(1))
    return request


def _check_new_levels(levels: NewLevels, of: str) -> None:
    problem = levels.problem
    for grouping in problem.parameters.groupings:
        if not grouping.pooled:
            levels.refuse_per(grouping.column, f"eta[{problem.parameters.single.names[grouping.element]}]")
    if of != "model":
        for column in problem.trend.by_level:
            levels.refuse(
                column,
                "trend='linear' has an offset only for the levels of the data. Use trend='constant', or leave "
                "that column out of discrepancy_inputs.",
            )


def _row_labels(problem: Problem, x: object) -> pd.Index | None:
    """The user's own names for the rows of a prediction, if they have any."""
    if x is None:
        has_labels = problem.y.indexed or (problem.x is not None and problem.x.indexed)
        return problem.y.index if has_labels else None
    return x.index if isinstance(x, pd.Series | pd.DataFrame) else None


def _read_errors(problem: Problem, sigma: object, n_rows: int, row_labels: pd.Index | None) -> Array:
    """The sd of each row and output, in y's units; NaN where `sigma` gives none."""
    errors = np.full((n_rows, len(problem.outputs)), np.nan)
    for column, given in enumerate(_by_output(problem.y, sigma, n_rows)):
        if given is None:
            continue
        if problem.noises[column].discrete:
            raise ValueError(f"{problem.y.title(column)} is a count, so its observations take no sigma.")
        values = given.in_units_of(
            on_model_scale(problem.y, problem.transforms).take_columns([column]), difference=True
        ).values[:, 0]
        if len(values) not in (1, n_rows) or not np.all((values >= 0) & np.isfinite(values)):
            raise ValueError(
                f"sigma must be one finite number from 0 up, or {n_rows} of them: one for each row."
            )
        if given.indexed and row_labels is not None:
            reordered = not given.index.equals(row_labels) and set(given.index) == set(row_labels)
            if reordered:
                raise ValueError(
                    "The indexes of x and sigma disagree: they have the same labels in another order. To "
                    "pair them by label pass sigma.loc[x.index]; by position, sigma.to_numpy()."
                )
        errors[:, column] = values
    return errors


def _by_output(y: Table, sigma: object, n_rows: int) -> list[Table | None]:
    """Each output's part of `sigma`, as a table of one column, in the unit that it was given in."""
    names = y.names
    if isinstance(sigma, pd.Series) and sorted(map(str, sigma.index)) == sorted(names):
        sigma = sigma.to_dict()
    if isinstance(sigma, Mapping):
        return [_one_column(one) for one in by_name(sigma, names, "sigma", "output")]
    if column_labels(sigma) is None:
        shape = as_entries(sigma).shape
        if not shape:
            return [_one_column(sigma)] * len(names)
        if len(names) > 1 and shape in ((len(names),), (len(names), 1)):
            return [_one_column(one) for one in as_entries(sigma)]
    elif len(names) > 1 and y.labels:
        sigma = select_columns(sigma, names, "sigma")
    table = read_table(sigma, "sigma").in_order_of(y)
    if len(names) > 1 and table.values.shape == (len(names), 1):
        return [table.take(np.array([row])) for row in range(len(names))]
    if table.values.shape[1] != len(names):
        raise ValueError(f"sigma must be a number, one per output, or of shape {n_rows, len(names)}.")
    return [table.take_columns([column]) for column in range(len(names))]


def _one_column(given: object) -> Table | None:
    if given is None:
        return None
    column = given if isinstance(given, pd.Series) else np.atleast_1d(as_entries(given))
    return read_table(column, "sigma").take_columns([0])
