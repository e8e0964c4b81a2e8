"""The values of the parameters that have one for each level."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rkcal._feedback import check_fraction
from rkcal.core import Array, Index
from rkcal.model.groups import Population
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.problem import Problem
from rkcal.plot.canvas import Entry, Legend, Results, entries, finish, input_name, literal, panels, percent

_MOST_NAMED = 40  # levels; more are sorted by their values, and go without labels
_ROW_HEIGHT, _MARGIN = 0.16, 1.1  # inches
_DODGE = 0.6  # the share of a level's row that several results spread over
_NEW_LEVELS = 40_000  # draws behind a population's band
_LEVEL_WIDTH = 20  # characters


class _Grouped(NamedTuple):
    """One result's parameter with a value for each level."""

    entry: Entry
    labels: list[str]
    indices: Index  # in v
    population: Population | None


def levels(results: Results, *, level: float = 0.95, ax: Axes | None = None) -> Figure:
    """A forest plot: each level's median and interval, for each parameter that is `per` or `pooled`.

    A pooled one also has its population's centre (dashed), and the band in which a new level's value lies with
    probability `level`. More than 40 levels are sorted by their values, and are not named.
    """
    check_fraction("level", level)
    by_title: dict[tuple[str, str], list[_Grouped]] = {}
    for entry in entries(results, same_columns=False):
        for title, grouped in _grouped(entry).items():
            by_title.setdefault(title, []).append(grouped)
    if not by_title:
        raise ValueError(
            "No parameter has a value for each level. Give one rkcal.per or rkcal.pooled, or use "
            "rkcal.plot.posterior."
        )
    bars = max(sum(len(one.labels) for one in shown) for shown in by_title.values())
    figure, axes = panels(len(by_title), ax, least_height=_MARGIN + _ROW_HEIGHT * min(bars, _MOST_NAMED))
    legend: Legend = {}
    for ((name, column), shown), panel in zip(by_title.items(), axes, strict=True):
        legend |= _panel(panel, shown, level)
        is_sorted = not len(panel.get_yticks())
        panel.set(xlabel=literal(name), ylabel=literal(f"{column}, sorted by value" if is_sorted else column))
    return finish(figure, ax, legend)


def _grouped(entry: Entry) -> dict[tuple[str, str], _Grouped]:
    """By the names of the parameter and of its column."""
    problem = entry.problem
    populations = {int(one.levels[0]): one for one in problem.populations}
    found = {}
    for name, column, indices in _by_level(problem):
        assert problem.x is not None
        labels, population = problem.x.categories[column].texts, populations.get(int(indices[0]))
        found[name, input_name(problem, column)] = _Grouped(entry, labels, indices, population)
    return found


def _by_level(problem: Problem) -> list[tuple[str, int, Index]]:
    """Each such parameter's name, column of x, and indices in v."""
    single = problem.parameters.single
    names = single.names if single.named else [f"η[{name}]" for name in single.names]
    found = [(names[one.element], one.column, one.levels) for one in problem.parameters.groupings]
    for output in problem.outputs:
        if isinstance(output.noise, NoiseByLevel):
            name = f"σ of {output.name}" if len(problem.outputs) > 1 else "σ"
            found.append((name, int(output.noise.column[0]), output.indices.noise[: len(output.noise.codes)]))
    return found


def _panel(ax: Axes, shown: list[_Grouped], level: float) -> Legend:
    tails = np.array([1 - level, 1, 1 + level]) / 2
    ends = [np.quantile(one.entry.result._posterior.flat[:, one.indices], tails, axis=0) for one in shown]
    medians: dict[str, float] = {}
    for one, (_, median, _) in zip(shown, ends, strict=True):
        medians |= {
            label: value for label, value in zip(one.labels, median, strict=True) if label not in medians
        }
    named = len(medians) <= _MOST_NAMED
    rows = {
        label: row for row, label in enumerate(medians if named else sorted(medians, key=medians.__getitem__))
    }
    legend: Legend = {}
    first_pooled = next((one for one in shown if one.population), None)
    for position, (one, (lower, median, upper)) in enumerate(zip(shown, ends, strict=True)):
        offset = _DODGE * ((position + 0.5) / len(shown) - 0.5)
        at, colour = np.array([rows[label] for label in one.labels]) + offset, one.entry.colour
        bars = ax.hlines(at, lower, upper, color=colour, linewidth=1.4 if named else 0.4)
        (centres,) = ax.plot(median, at, "o", color=colour, markersize=3.5 if named else 1.2)
        legend[f"{one.entry.name}, {percent(level)} interval"] = (bars, centres)
        if one.population:
            draws = one.entry.result._posterior.flat
            low, _, high = np.quantile(_new_levels(one.population, draws), tails)
            # Only one band may be filled, since overlapping fills blend into a third colour.
            fill, edge = ((colour, 0.12), "none") if one is first_pooled else ("none", colour)
            band = ax.axvspan(low, high, facecolor=fill, edgecolor=edge, linewidth=0.7, zorder=0)
            centre = float(np.median(draws[:, one.population.centre]))
            line = ax.axvline(centre, color=colour, linestyle="--", linewidth=1, zorder=1)
            legend[f"{one.entry.name}: population"] = (band, line)
    labels = [literal(label, _LEVEL_WIDTH) for label in rows] if named else []
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return legend


def _new_levels(population: Population, draws: Array) -> Array:
    standard = np.random.default_rng(0).standard_normal((len(draws), max(_NEW_LEVELS // len(draws), 1)))
    return population.values(draws, standard)
