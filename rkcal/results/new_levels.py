"""The levels in a prediction that the data do not have.

Their pooled values are drawn from the populations and appended to v, which is then called *extended*.
Since this is where a prediction gets its simulator, it also holds the whole table of a series.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from rkcal._tables import Table
from rkcal.core import Array, Index, Mask
from rkcal.core.sequence import sobol
from rkcal.inference.posterior import Posterior
from rkcal.model.groups import Population
from rkcal.model.problem import Problem
from rkcal.model.variables import distinct_name
from rkcal.priors.parameters import LevelParameters
from rkcal.simulators.interface import Simulator
from rkcal.simulators.relabelling import relabelled
from rkcal.simulators.series import WholeTable

NEW_LEVEL = "new_level"


@dataclass(frozen=True, eq=False)
class NewLevels:
    problem: Problem
    x: Table | None  # the data's table, with every label of the prediction in its categories, and its times
    series: Array | None = None  # the numbered rows of the whole table, if f steps through one
    remembers: bool = True  # as in `WholeTable`
    _whole: dict[bool, tuple[Simulator, Index]] = field(default_factory=dict)  # by whether new levels are run
    _on_sites: dict[int, Array] = field(default_factory=dict)  # by draw

    def f_on_sites(self, posterior: Posterior, draw: int) -> Array:
        """As `posterior.values`, which may run f. The batches of a series share each run."""
        if self.series is None or not self.remembers:
            return posterior.values(draw)
        if draw not in self._on_sites:
            self._on_sites[draw] = posterior.values(draw)
        return self._on_sites[draw]

    @cached_property
    def _known(self) -> dict[int, Index]:
        """For each column with new levels: the position of each of `x`'s levels among the data's, or −1."""
        if self.x is None or self.problem.x is None:
            return {}
        return {
            j: own.levels(np.array(self.x.categories[j].codes))
            for j, own in self.problem.x.categories.items()
            if len(self.x.categories[j]) > len(own)
        }

    @cached_property
    def _appended(self) -> list[tuple[Population, Index]]:
        """Each population with new levels, and their indices in an extended v."""
        found, end = [], self.problem.layout.size
        for population in self.problem.populations:
            if population.column in self._known:
                count = int(np.sum(self._known[population.column] < 0))
                found.append((population, np.arange(end, end + count)))
                end += count
        return found

    def refuse(self, column: int, reason: str) -> None:
        """Raises `ValueError`, with this reason, if the column has a new level."""
        if column in self._known:
            assert self.x is not None
            label = self.x.categories[column].labels[self._known[column].argmin()]
            raise ValueError(f"{label!r} is a new level of {self.x.title(column)}, but {reason}")

    def refuse_per(self, column: int, name: str, also: str = "") -> None:
        self.refuse(
            column,
            f"{name} comes from rkcal.per, which has values only for the levels of the data. Use rkcal.pooled, "
            f"which draws a new level from the population{also}.",
        )

    def in_column(self, column: int, rows: Array) -> Mask:
        """The rows that have a new level there."""
        if column not in self._known:
            return np.zeros(len(rows), bool)
        assert self.problem.x is not None
        return self.problem.x.categories[column].levels(rows[:, column]) < 0

    def marks(self, rows: Array, taken: Collection[str]) -> dict[str, object]:
        """An xarray coordinate that tells which rows have a new level, if any do. Its name avoids those `taken`."""
        if not self._known:
            return {}
        is_new = np.any([self.in_column(column, rows) for column in self._known], axis=0)
        return {distinct_name(NEW_LEVEL, set(taken), "_"): ("point", is_new)}

    def need_new_eta(self, rows: Array) -> Mask:
        found = np.zeros(len(rows), bool)
        for grouping in self.problem.parameters.groupings:
            found |= self.in_column(grouping.column, rows)
        return found

    def indices(self, levels: Index, column: int) -> Index:
        """Those in an extended v of one parameter at all of `x`'s levels, from those in v at the data's."""
        if column not in self._known:
            return levels
        known = self._known[column]
        found = levels[known]
        found[known < 0] = next(new for one, new in self._appended if one.levels[0] == levels[0])
        return found

    def drawn(self, v: Array, rng: np.random.Generator) -> Array:
        """Extend each row of v at random, with the new levels independent of each other."""
        new = [one.values(v, rng.standard_normal((len(v), len(own)))) for one, own in self._appended]
        return np.hstack([v, *new])

    def stratified(self, v: Array) -> Array:
        """Extend the rows of v so that they cover the populations evenly, and each new level gets the same values."""
        if not self._appended:
            return v
        standard = ndtri(strata(len(v), len(self._appended)))
        new = [
            np.tile(one.values(v, standard[:, [k]]), len(own)) for k, (one, own) in enumerate(self._appended)
        ]
        return np.hstack([v, *new])

    def simulator(self, rows: Array) -> tuple[Simulator, Index]:
        """One for these rows, and the indices of its η in an extended v. The batches of a series share theirs."""
        if self.series is None or self.problem.simulator.kind != "callable":
            return self._fresh_simulator(rows)
        with_new = bool(self.need_new_eta(rows).any())
        if with_new not in self._whole:
            table = self.series[with_new | ~self.need_new_eta(self.series)]
            inner, eta = self._fresh_simulator(table)
            self._whole[with_new] = WholeTable(inner, table, len(self.problem.outputs), self.remembers), eta
        return self._whole[with_new]

    def _fresh_simulator(self, rows: Array) -> tuple[Simulator, Index]:
        problem = self.problem
        simulator, parameters, eta = problem.simulator.fresh(), problem.parameters, problem.layout.all_eta
        if not self._known and not (self.x is not None and self.x.clocks):
            return simulator, eta
        assert self.x is not None and problem.x is not None
        if not self.need_new_eta(rows).any():
            categories = list(self.x.own_categories)
            for grouping in parameters.groupings:
                categories[grouping.column] = problem.x.categories[grouping.column]
            return relabelled(simulator, replace(self.x, own_categories=tuple(categories)), parameters), eta
        assert isinstance(parameters, LevelParameters)
        columns = {grouping.element: grouping.column for grouping in parameters.groupings}
        labels = {j: self.x.categories[j].texts for j in columns.values()}
        extended = LevelParameters.of(parameters.single, columns, labels)
        eta = np.searchsorted(parameters.sources, extended.sources)
        for old, new in zip(parameters.groupings, extended.groupings, strict=True):
            eta[new.levels] = self.indices(old.levels, old.column)
        return relabelled(simulator, self.x, extended), eta


def strata(count: int, dimensions: int) -> Array:
    """A Latin hypercube, as (point, dimension), whose points are also spread evenly along their own order."""
    points = sobol(count, 1 + dimensions)
    ranks = np.argsort(np.argsort(points[np.argsort(points[:, 0]), 1:], axis=0), axis=0)
    return (ranks + 0.5) / count
