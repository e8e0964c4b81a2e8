"""What the printouts say of parameters that have a value for each level."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index
from rkcal.model.groups import Population
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.problem import Output, Problem
from rkcal.results.pages import PrintedTable


class Grouped(NamedTuple):
    """An η, or one output's σ."""

    column: str
    labels: list[str]
    levels: Index  # in v
    population: Population | None

    @classmethod
    def of(cls, problem: Problem, column: int, levels: Index) -> "Grouped":
        assert problem.x is not None
        population = next((one for one in problem.populations if one.levels[0] == levels[0]), None)
        return cls(problem.x.names[column], problem.x.categories[column].texts, levels, population)

    @property
    def extent(self) -> str:
        return f"{self.column}, {len(self.levels):,} level{'s' * (len(self.levels) > 1)}"

    def prior_rows(self, problem: Problem, label: str) -> list[list[str]]:
        priors, population = problem.priors.each, self.population
        if population is None:
            return [[label, str(priors[self.levels[0]]), f"per {self.extent}"]]
        return [
            [label, str(priors[population.centre]), f"centre, pooled over {self.extent}"],
            [f"spread[{population.name}]", str(priors[population.spread]), spread_meaning(population)],
        ]


def spread_meaning(population: Population) -> str:
    return "sd between levels" + (f", on the {population.scale.name} scale" if population.scale.name else "")


def grouped_etas(problem: Problem) -> dict[int, Grouped]:
    """By element of one experiment's η."""
    return {one.element: Grouped.of(problem, one.column, one.levels) for one in problem.parameters.groupings}


def grouped_sigma(problem: Problem, output: Output) -> Grouped | None:
    noise = output.noise
    if not isinstance(noise, NoiseByLevel):
        return None
    return Grouped.of(problem, int(noise.column[0]), output.indices.noise[: len(noise.codes)])


def ranges_of_levels(problem: Problem, v: Array) -> PrintedTable:
    """A row for each free grouped parameter, however many levels it has."""
    single = problem.parameters.single
    named = [
        (single.names[element] if single.named else f"eta[{element}]", one)
        for element, one in grouped_etas(problem).items()
    ]
    for output in problem.outputs:
        if sigma := grouped_sigma(problem, output):
            named.append((f"sigma[{output.name}]" if len(problem.outputs) > 1 else "sigma", sigma))
    rows = []
    for name, one in named:
        if problem.layout.is_free[one.levels].any():
            values = v[one.levels]
            least, greatest = (
                f"{values[i]:.4g} ({one.labels[i]})" for i in (values.argmin(), values.argmax())
            )
            rows.append([name, one.extent, least, f"{np.median(values):.4g}", greatest])
    return PrintedTable(["levels of", "by", "least", "median", "greatest"], rows)
