"""The curve of a series, which exists only at the rows of its own table."""

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.model.problem import Problem
from rkcal.plot.canvas import ROW, Entry

BREAK = -1  # among the rows of a track

_STEADY = 0.7  # the share of its steps that a column takes in one direction, if it counts the time


def time_column(problem: Problem) -> int:
    """The column that f steps along, or else `ROW`. Times come first, and then the discrepancy's inputs."""
    x, sites = problem.x, problem.sites
    assert x is not None
    numeric = [j for j in sites.varying.tolist() if j not in x.categories]
    for column in sorted(numeric, key=lambda j: (j not in x.clocks, j not in sites.active)):
        steps = np.sign(np.diff(x.values[_by_experiment(problem), column]))
        steps = steps[steps != 0] if column in x.clocks else steps
        if max(np.mean(steps > 0), np.mean(steps < 0)) >= _STEADY:
            return column
    return ROW


def track(entry: Entry, column: int, shown: Mask) -> Index:
    """The `shown` rows in the order that a curve joins them, with a `BREAK` where another experiment begins."""
    problem, along = entry.problem, entry.along(column)
    rows = _by_experiment(problem, None if problem.sites.series else along)
    rows = rows[shown[rows]]
    steps = np.sign(np.diff(along[rows]))
    turns_back = steps == (-1 if steps.sum() >= 0 else 1)
    starts_anew = np.diff(_experiments(problem)[rows], axis=0).any(axis=1)
    return np.insert(rows, np.flatnonzero(turns_back | starts_anew) + 1, BREAK)


def past_warm_up(problem: Problem, rows: Index) -> Mask:
    """Along a track: false before the first measurement of each stretch that has any."""
    measured = ~np.isnan(problem.y.values[rows]).all(axis=1) & (rows != BREAK)
    stretches = np.split(measured, np.flatnonzero(rows == BREAK))
    return np.concatenate([np.logical_or.accumulate(one) | ~one.any() for one in stretches])


def on_track(values: Array, rows: Index) -> Array:
    """From a value for each row along the last axis. A break gets NaN."""
    return np.where(rows == BREAK, np.nan, values[..., rows])


def _experiments(problem: Problem) -> Array:
    """The columns by whose levels f is called."""
    assert problem.x is not None
    return problem.x.values[:, [one.column for one in problem.parameters.groupings]]


def _by_experiment(problem: Problem, along: Array | None = None) -> Index:
    """The rows, each experiment's together: in their given order, or sorted by `along`."""
    experiments = _experiments(problem)
    return np.lexsort([np.arange(len(experiments)) if along is None else along, *experiments.T])
