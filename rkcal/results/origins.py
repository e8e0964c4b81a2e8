"""Which column of x is time, and the blocks of rows that are forecast."""

from collections.abc import Hashable, Mapping

import numpy as np

from rkcal._feedback import listing
from rkcal.core import Index
from rkcal.model.problem import Problem
from rkcal.model.stepping import steps_within_levels

BLOCKS = 5  # each costs a refit
HISTORY = -1  # the block of the rows that are never forecast, and of the gaps

_LEAST_TIMES = 4  # two to fit and two to score


def blocks_of_rows(problems: Mapping[Hashable, Problem]) -> Index:
    """Number the blocks into which the later half of the measured times is cut, for each row of y.

    A model without a time of its own follows the others. Raises `ValueError` unless they agree on one.
    """
    found, reasons = {}, []
    for name, problem in problems.items():
        if problem.x is not None and "future" in (problem.x.names[j] for j in problem.x.categories):
            raise ValueError(
                "leave_out='future' scores forecasts, but x also has a category named 'future'. Rename it, or to "
                f"leave out its levels give its position, leave_out={problem.x.names.index('future')}."
            )
        try:
            column = _time_column(problem)
        except ValueError as error:
            reasons.append(f"{name!r} {error}")
        else:
            _check_order(name, problem, column)
            found[name] = _blocks(problem, column)
    if not found:
        raise ValueError(f"leave_out='future' needs a time, but {reasons[0]}")
    (first_name, first), *others = found.items()
    for name, blocks in others:
        if not np.array_equal(first, blocks):
            raise ValueError(
                f"{first_name!r} and {name!r} have different times, so their forecasts differ in kind."
            )
    return first


def _time_column(problem: Problem) -> int:
    """Raises `ValueError` with the end of a sentence about the model."""
    x = problem.x
    if x is None:
        raise ValueError("has no x.")
    numeric = [j for j in problem.sites.varying.tolist() if j not in x.categories]
    dates = [j for j in numeric if j in x.clocks and x.clocks[j].dated]
    durations = [j for j in numeric if j in x.clocks]
    first = [0] if problem.sites.series and 0 in numeric else []
    for candidates in (dates, first, durations, numeric):
        if len(candidates) == 1:
            return candidates[0]
    if not numeric:
        raise ValueError("has no column of dates or numbers that varies.")
    raise ValueError(
        f"has several columns that could be it: {listing(repr(x.names[j]) for j in numeric)}. Give the time, and "
        "no other column, as dates or durations."
    )


def _check_order(name: Hashable, problem: Problem, column: int) -> None:
    """The future of a series is its later rows."""
    x = problem.x
    assert x is not None
    if problem.sites.series and np.any(steps_within_levels(x, column) < 0):
        raise ValueError(
            f"leave_out='future' needs a time that rises down the rows of a series, but in {name!r} "
            f"{x.title(column)} does not. Sort the rows, oldest first. If that column is not the time, put the time "
            "first, with x.reset_index() if it is in the index."
        )


def _blocks(problem: Problem, column: int) -> Index:
    assert problem.x is not None
    measured = ~np.isnan(problem.y.values).all(axis=1)
    times, of_row = np.unique(problem.sites.rows[problem.sites.of_row[measured], column], return_inverse=True)
    if len(times) < _LEAST_TIMES:
        raise ValueError(
            f"leave_out='future' needs measurements at {_LEAST_TIMES} times at least, but "
            f"{problem.x.title(column)} has {len(times)}."
        )
    later = len(times) // 2
    of_time = np.full(len(times), HISTORY)
    of_time[-later:] = np.arange(later) * min(BLOCKS, later) // later
    blocks = np.full(len(measured), HISTORY)
    blocks[measured] = of_time[of_row]
    return blocks
