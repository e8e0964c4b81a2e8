"""The rows of x along which curves are drawn."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.model.problem import Problem
from rkcal.plot.canvas import Entry, category_of, input_name

MOST_PANELS = 48  # of `by`

_GRID_POINTS, _LEVEL_GRID_POINTS = 121, 81


class Slice(NamedTuple):
    """Rows of x that differ in one input."""

    column: int
    rows: Array
    moves_data: bool  # whether the data differ in other inputs too
    title: str = ""
    within: int | None = None  # the column whose level it belongs to, if it shows only that level's data

    @property
    def along(self) -> Array:
        return self.rows[:, self.column]

    def shows(self, x: Array) -> Mask:
        """Which rows of the data belong beside it."""
        return (
            np.ones(len(x), bool) if self.within is None else x[:, self.within] == self.rows[0, self.within]
        )


def slices_along_inputs(found: list[Entry], of: str) -> list[Slice]:
    """One along each input that matters, through the medians of the others, if every f can be evaluated there."""
    sites = found[0].problem.sites
    columns = np.unique(np.concatenate([_inputs_of(entry.problem, of) for entry in found])).tolist()
    middle = _middle(sites.rows)
    slices = []
    for column in columns:
        values = np.unique(sites.rows[:, column])
        is_switch = len(values) == 2 and len(columns) > 1
        grid = (
            values
            if is_switch or category_of(found, column)
            else np.linspace(values[0], values[-1], _GRID_POINTS)
        )
        rows = _through(middle, column, grid)
        held = [j for j in columns if j != column and category_of(found, j)]
        title = ", ".join(_level_name(found, j, middle[j]) for j in held)
        if of == "discrepancy" or _works(found, rows):
            slices.append(Slice(column, rows, len(columns) > 1, title))
        elif len(columns) == 1:
            slices.append(Slice(column, sites.rows, False))
    return slices


def slices_by_level(found: list[Entry], by: object) -> list[Slice]:
    """One for each level of a column, through that level's own medians."""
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
    column = _main_input(found, levels, within)
    slices = []
    for own in levels:
        values = np.unique(own[:, column])
        if len(values) == 1 and column != within:
            values = np.unique(sites[:, column])
        middle = _middle(own)
        rows = _through(middle, column, values)
        if len(values) > 1 and not category_of(found, column):
            smooth = _through(middle, column, np.linspace(values[0], values[-1], _LEVEL_GRID_POINTS))
            rows = smooth if _works(found, smooth) else rows
        moves_data = bool(np.delete(np.ptp(own, axis=0), column).any())
        slices.append(Slice(column, rows, moves_data, _level_name(found, within, middle[within]), within))
    return slices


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


def _level_name(found: list[Entry], column: int, code: float) -> str:
    category = category_of(found, column)
    label = category.texts[category.levels(np.array([code]))[0]] if category else f"{code:.12g}"
    return f"{input_name(found[0].problem, column)} = {label}"


def _works(found: list[Entry], rows: Array) -> bool:
    """Whether every f has values there."""
    for entry in found:
        eta = entry.result._posterior.flat[0, entry.problem.layout.eta]
        entry.result._require_callables()
        try:
            if entry.problem.simulator.fresh().at(rows).values(eta) is None:
                return False
        except ValueError:
            return False
    return True
