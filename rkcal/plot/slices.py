"""The rows of x along which curves are drawn."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.model.problem import Problem
from rkcal.plot.canvas import Entry, category_of, input_name
from rkcal.plot.tracks import time_column

MOST_PANELS = 48  # of `by`
MOST_CURVES = 8  # of one model, in one of those panels

_GRID_POINTS, _LEVEL_GRID_POINTS = 121, 81
_MOST_COSTLY_POINTS = 600  # of a grid, where each is conditioned on a dense matrix


class Slice(NamedTuple):
    """Rows of x that differ in one input; or for a series, the data's own rows."""

    column: int
    rows: Array
    moves_data: bool  # whether the data differ in other inputs too
    within: tuple[int, ...] = ()  # the columns whose levels it belongs to; it shows only those levels' data
    name: str = ""  # which tells it from the others of its panel
    at_data: bool = False  # whether each result is drawn at its own rows; `rows` is then only one of them

    @property
    def along(self) -> Array:
        return self.rows[:, self.column]

    def shows(self, x: Array) -> Mask:
        """Which rows of the data belong beside it."""
        return np.asarray((x[:, self.within] == self.rows[0, self.within]).all(axis=1))


class Panel(NamedTuple):
    """Slices along the same input."""

    slices: list[Slice]
    title: str = ""

    @property
    def column(self) -> int:
        return self.slices[0].column


def panels_along_inputs(found: list[Entry], of: str) -> list[Panel]:
    """One along each input that matters, through the medians of the others, if every f can be evaluated there."""
    sites = found[0].problem.sites
    if (column := _series_column(found)) is not None:
        return [Panel([Slice(column, sites.rows[:1], False, at_data=True)])]
    columns = np.unique(np.concatenate([_inputs_of(entry.problem, of) for entry in found])).tolist()
    middle = _middle(sites.rows)
    panels = []
    for column in columns:
        values = np.unique(sites.rows[:, column])
        is_switch = len(values) == 2 and len(columns) > 1
        is_discrete = is_switch or category_of(found, column)
        grid = values if is_discrete else _grid(found, column, values, _GRID_POINTS, len(columns) == 1)
        rows = _through(middle, column, grid)
        held = [j for j in columns if j != column and category_of(found, j)]
        if of == "discrepancy" or _works(found, rows):
            panels.append(Panel([Slice(column, rows, len(columns) > 1)], _level_names(found, held, middle)))
        elif len(columns) == 1:
            panels.append(Panel([Slice(column, sites.rows, False)]))
    return panels


def panels_by_level(found: list[Entry], by: object) -> list[Panel]:
    """One for each level of a column."""
    problem = found[0].problem
    if problem.x is None:
        raise ValueError(f"by names the column {by!r}, but x is None.")
    within, sites = problem.x.position(by, "by"), problem.sites.rows
    codes, outputs = np.unique(sites[:, within]), len(problem.outputs)
    if len(codes) * outputs > MOST_PANELS:
        raise ValueError(
            f"by={by!r} would draw {len(codes) * outputs:,} panels, one for each level"
            f"{' and output' if outputs > 1 else ''}, and the limit is {MOST_PANELS}. Leave by out, use "
            "rkcal.plot.levels, or draw result.predict() for the levels that you want."
        )
    levels = [sites[sites[:, within] == code] for code in codes]
    if (column := _series_column(found)) is not None:
        return [
            Panel(
                [Slice(column, own[:1], False, (within,), at_data=True)],
                _level_names(found, [within], own[0]),
            )
            for own in levels
        ]
    column = _main_input(found, levels, within)
    return [_panel_of_level(found, own, column, within) for own in levels]


def _panel_of_level(found: list[Entry], own: Array, column: int, within: int) -> Panel:
    """A slice for each experiment among the level's `own` rows; or if those are many, one that the title names."""
    inner = [j for j in np.flatnonzero(np.ptp(own, axis=0)).tolist() if j != column and category_of(found, j)]
    experiments, experiment_of_row = np.unique(own[:, inner], axis=0, return_inverse=True)
    if len(experiments) > MOST_CURVES:
        one = _slice_of(found, own, column, (within,), inner)
        held = _level_names(found, inner, one.rows[0])
        return Panel([one], f"{_level_names(found, [within], own[0])}, shown at {held}")
    slices = []
    for number in range(len(experiments)):
        rows = own[experiment_of_row.ravel() == number]
        name = ", ".join(_label(found, j, rows[0, j]) for j in inner)
        slices.append(_slice_of(found, rows, column, (within, *inner), [])._replace(name=name))
    names = " and ".join(input_name(found[0].problem, j) for j in inner)
    return Panel(slices, _level_names(found, [within], own[0]) + (f", by {names}" if inner else ""))


def _slice_of(found: list[Entry], own: Array, column: int, within: tuple[int, ...], held: list[int]) -> Slice:
    """Through the medians of these rows. The `held` categories are at levels that occur together."""
    values = np.unique(own[:, column])
    if len(values) == 1 and column not in within:
        values = np.unique(found[0].problem.sites.rows[:, column])
    middle = _middle(own)
    middle[held] = own[len(own) // 2, held]
    rows = _through(middle, column, values)
    if len(values) > 1 and not category_of(found, column):
        smooth = _through(middle, column, _grid(found, column, values, _LEVEL_GRID_POINTS, False))
        rows = smooth if _works(found, smooth) else rows
    return Slice(column, rows, bool(np.delete(np.ptp(own, axis=0), column).any()), within)


def _series_column(found: list[Entry]) -> int | None:
    """None unless some f steps through its rows, and so must not be given a grid."""
    return next((time_column(entry.problem) for entry in found if entry.problem.sites.series), None)


def _grid(found: list[Entry], column: int, values: Array, count: int, alone: bool) -> Array:
    """Even points over the data's distinct `values`.

    Along a time, or an input that is `alone`, denser data get a finer grid.
    """
    x = found[0].problem.x
    assert x is not None
    grid = np.linspace(values[0], values[-1], count)
    if len(values) > count and (alone or column in x.clocks):
        if all(entry.problem.extends_cheaply for entry in found):
            grid = np.union1d(grid, values)
        else:
            grid = np.linspace(values[0], values[-1], min(len(values), _MOST_COSTLY_POINTS))
    if column in x.clocks:  # the user's type may hold only whole days, or months
        own = x.take_columns([column])
        grid = np.unique(own.matching(own.like(grid[:, None])))
    return grid


def _inputs_of(problem: Problem, of: str) -> Index:
    """The columns that a prediction varies with."""
    is_narrowed = of == "discrepancy" and problem.trend.kind != "custom"
    return problem.sites.active if is_narrowed else problem.sites.varying


def _main_input(found: list[Entry], levels: list[Array], within: int) -> int:
    """The one with most values within the levels, numbers before categories; or `within` if none varies."""
    counts = np.sum([[len(np.unique(column)) for column in own.T] for own in levels], axis=0)
    varying = np.flatnonzero(counts > len(levels)).tolist()
    return max(varying, key=lambda j: (not category_of(found, j), counts[j]), default=within)


def _middle(rows: Array) -> Array:
    return np.asarray(np.quantile(rows, 0.5, axis=0, method="lower"))


def _through(row: Array, column: int, grid: Array) -> Array:
    rows = np.tile(row, (len(grid), 1))
    rows[:, column] = grid
    return rows


def _label(found: list[Entry], column: int, code: float) -> str:
    category, x = category_of(found, column), found[0].problem.x
    if category is None and x is not None and column in x.clocks:
        return str(x.clocks[column].times(np.array([code])).astype(str)[0])
    return category.texts[category.levels(np.array([code]))[0]] if category else f"{code:.12g}"


def _level_names(found: list[Entry], columns: list[int], row: Array) -> str:
    return ", ".join(f"{input_name(found[0].problem, j)} = {_label(found, j, row[j])}" for j in columns)


def _works(found: list[Entry], rows: Array) -> bool:
    """Whether every f has values there."""
    for entry in found:
        eta = entry.result._posterior.flat[0, entry.problem.layout.eta]
        entry.result._require_callables()
        try:
            if entry.problem.simulator.fresh().at(rows - entry.shift).values(eta) is None:
                return False
        except ValueError:
            return False
    return True
