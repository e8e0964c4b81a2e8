"""Tie `per` and `pooled` to the levels of x, and the populations that pooled values are drawn from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rkcal._feedback import warn
from rkcal._tables import Table
from rkcal.core import Array, Index
from rkcal.priors.groups import Per, Scale
from rkcal.priors.parameters import LevelParameters, Parameters

MOST_LEVELS = 1000  # of a column
MOST_VALUES = 3000  # of all levels together
MOST_COUPLED_VALUES = 500  # the same, where a discrepancy or correlated noise ties the levels together


class Population(NamedTuple):
    """The values of a pooled parameter are normal on `scale`. The numbers are indices in v."""

    name: str
    column: int  # of x
    levels: Index
    centre: int
    spread: int
    scale: Scale

    def log_density(self, v: Array) -> Array:
        """Of each level's value on `scale`, given the centre and the spread. v may have leading axes."""
        offsets = self.scale.forward(v[..., self.levels]) - self.scale.forward(v[..., [self.centre]])
        spread = v[..., [self.spread]]
        return -((offsets / spread) ** 2 + np.log(2 * np.pi * spread**2)) / 2

    def values(self, v: Array, standard: Array) -> Array:
        """New levels' values from standard normal numbers, which lie along the last axis."""
        return self.scale.inverse(
            self.scale.forward(v[..., [self.centre]]) + v[..., [self.spread]] * standard
        )


def requested_columns(parameters: Parameters, sigma: object) -> list[object]:
    """Those that `per` or `pooled` name."""
    sigmas = sigma.values() if isinstance(sigma, Mapping) else sigma if isinstance(sigma, list) else [sigma]
    of_sigma = [one.column for one in sigmas if isinstance(one, Per)]
    return [request.column for request in parameters.requests.values()] + of_sigma


def grouping_column(x: Table | None, column: object, pooled: bool, name: str) -> int:
    """The position of the column that the parameter `name` varies with, if its levels suit that."""
    request = f"rkcal.{'pooled' if pooled else 'per'} in {name}"
    if x is None:
        raise ValueError(f"{request} names the column {column!r}, but x is None.")
    j = x.position(column, request)
    category = x.categories[j]
    if pooled and len(category) < 2:
        raise ValueError(
            f"{request} needs several levels to learn their spread, but {x.title(j)} has only one level, "
            f"{category.labels[0]!r}. Give {name} a plain prior."
        )
    if len(category) > MOST_LEVELS:
        raise ValueError(
            f"{request} is limited to {MOST_LEVELS:,} levels, but {x.title(j)} has {len(category):,}. Calibrate "
            "a sample of them, or merge some."
        )
    return j


def check_levels(x: Table, y: Table, columns: Index) -> None:
    """Refuse a category with a level for every row, among those `columns` that the model itself uses.

    Rows with several measurements are whole experiments, and may well have a level each.
    """
    for j in set(columns.tolist()) & set(x.categories):
        category = x.categories[j]
        if len(category) == np.isfinite(y.values).sum() > 2:
            raise ValueError(
                f"In {x.title(j)} every row has a level of its own, such as {category.labels[0]!r}, so a level's "
                "effect cannot be told from the noise. If the column only names the rows, drop it or make it the "
                "index. If it is for f alone, leave it out of discrepancy_inputs."
            )


def warn_of_y_in_x(x: Table, y: Table, columns: Index) -> None:
    """A whole table is easily passed as x. The discrepancy, which varies with `columns`, could then copy y."""
    if len(x.names) == 1:
        return
    for j in columns.tolist():
        for k, readings in enumerate(y.values.T):
            if np.array_equal(x.values[:, j], readings):
                warn(
                    f"The discrepancy varies with {x.title(j)}, which is identical to {y.title(k)}, so it can copy "
                    "the measurements. Drop that column from x, or leave it out of discrepancy_inputs."
                )


def with_levels(parameters: Parameters, x: Table | None) -> Parameters:
    """One experiment's parameters, extended to all the levels that they ask for."""
    if not parameters.requests:
        return parameters
    columns = {
        element: grouping_column(x, column, bool(spreads), f"eta[{parameters.names[element]}]")
        for element, (column, spreads) in parameters.requests.items()
    }
    assert x is not None
    check_count(sum(len(x.categories[j]) for j in columns.values()), coupled=False)
    return LevelParameters.of(parameters, columns, {j: x.categories[j].texts for j in columns.values()})


def check_count(values: int, coupled: bool) -> None:
    """Refuse too many levels' values."""
    most = MOST_COUPLED_VALUES if coupled else MOST_VALUES
    if values > most:
        condition = "With a discrepancy or correlated noise, " if coupled else ""
        advice = f"discrepancy=None and independent noise, which take {MOST_VALUES:,}, or " if coupled else ""
        raise ValueError(
            f"{condition}rkcal.per and rkcal.pooled are limited to {most:,} values over all levels, and this model "
            f"has {values:,}. Use {advice}fewer levels."
        )
