"""An f that is written for one experiment, called once for each.

An *experiment* is the rows that share a level in every column that `per` or `pooled` names in η.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from rkcal._tables import Table
from rkcal.core import Array, Index, Mask
from rkcal.priors.parameters import LevelParameters
from rkcal.simulators.calls import Calls
from rkcal.simulators.function import Function, Guarded
from rkcal.simulators.returned import as_columns
from rkcal.simulators.tracing import Traced


class Experiment(NamedTuple):
    rows: Index
    elements: Index  # for each of f's own parameters, its index in the whole η


def elements_by_row(parameters: LevelParameters, x: Table, rows: Array) -> Index:
    """The index in the whole η of each of f's own parameters, as (row, parameter)."""
    first = np.searchsorted(parameters.sources, np.arange(len(parameters.single.priors)))
    elements = np.tile(first, (len(rows), 1))
    for grouping in parameters.groupings:
        levels = x.categories[grouping.column].levels(rows[:, grouping.column])
        if (levels < 0).any():
            raise ValueError(f"There is no level between those of {x.title(grouping.column)}.")
        elements[:, grouping.element] = grouping.levels[levels]
    return elements


def experiments(parameters: LevelParameters, x: Table, rows: Array) -> list[Experiment]:
    distinct, of_row = np.unique(elements_by_row(parameters, x, rows), axis=0, return_inverse=True)
    members = np.split(np.argsort(of_row, kind="stable"), np.bincount(of_row).cumsum()[:-1])
    return list(map(Experiment, members, distinct))


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelFunction(Function):
    """Its η is that of all the experiments, and `one` is f itself. A *call* in its tally is a pass over them all."""

    parameters: LevelParameters
    x: Table
    one: Function

    @classmethod
    def of(cls, one: Function, parameters: LevelParameters, x: Table) -> Self:
        return cls(
            f=one.f,
            parameters=parameters,
            x=x,
            outputs=one.outputs,
            seconds=one.seconds * len(experiments(parameters, x, x.values)),
            units=one.units,
            own_types=one.own_types,
            series=one.series,
            one=replace(one, x=x),
        )

    def __post_init__(self) -> None:
        object.__setattr__(self, "symbolic", self.one.symbolic)

    def experiments(self, rows: Array) -> list[Experiment]:
        return experiments(self.parameters, self.x, rows)

    @property
    def _n_outputs(self) -> int:
        return len(self.outputs or ())

    def dependence(self, rows: Array) -> Index:
        return np.tile(elements_by_row(self.parameters, self.x, rows), (self._n_outputs, 1))

    def traced(self, rows: Array, eta: Traced) -> Traced:
        positions = np.empty((len(rows), self._n_outputs), np.intp)
        for own, elements in self.experiments(rows):
            returned = eta.recorder.structure(self.one.traced(rows[own], eta[elements]))
            positions[own] = as_columns(returned, len(own), self.outputs).values
        return Traced(eta.recorder, positions)

    def strict(self, rows: Array) -> Callable[[Array], Array]:
        calls = [(own, elements, self.one.strict(rows[own])) for own, elements in self.experiments(rows)]

        def every(eta: Array) -> Array:
            values = np.empty((len(rows), self._n_outputs))
            for own, elements, call in calls:
                values[own] = call(eta[elements])
            return values

        return every

    def guarded(self, rows: Array, needed: Mask | bool = True) -> Guarded:
        """Where nothing is `needed`, an experiment in which f raises gets NaN, and spares the others.

        Where only some values are, the experiments that have none of them are skipped, and get NaN too.
        """
        wanted = np.broadcast_to(needed, self._n_outputs * len(rows)).reshape(self._n_outputs, -1).T
        calls = [
            (own, elements, Calls(partial(self.one.strict, rows[own]), self.crew, self.tally.stopwatch))
            for own, elements in self.experiments(rows)
            if wanted[own].any() or not wanted.any()
        ]

        def every(eta: Array) -> Array | None:
            self.tally.calls += 1
            values = np.full(wanted.shape, np.nan)
            raised = 0
            started = [call.start(eta[elements]) for _, elements, call in calls]
            for (own, elements, _), finish in zip(calls, started, strict=True):
                outcome = finish()
                if outcome.values is not None:
                    values[own] = outcome.values
                    continue
                self.tally.fail(self._where(rows[own[0]], eta[elements]), outcome.error)
                raised += 1
                if wanted.any():
                    return None
            bad = (wanted & ~np.isfinite(values)).any(axis=1)
            if bad.any():
                own, elements, _ = next(one for one in calls if bad[one[0]].any())
                self.tally.fail(self._where(rows[own[0]], eta[elements]))
            return None if bad.any() or raised == len(calls) else values.T.ravel()

        def expect(etas: Array) -> None:
            for _, elements, call in calls if self.crew.size else ():
                call.expect(etas[:, elements])

        return Guarded(every, expect, self.crew)

    def _where(self, row: Array, own_eta: Array) -> str:
        """One experiment's η and its levels, for a message."""
        shown = self.x.shown(row[None])
        columns = dict.fromkeys(grouping.column for grouping in self.parameters.groupings)
        levels = " and ".join(f"{self.x.names[j]} is {shown[j].tolist()[0]!r}" for j in columns)
        return f"{self.one.parameters.describe(own_eta)}, where {levels},"
