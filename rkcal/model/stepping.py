"""Slips in a table that f steps through: rows out of order, dropped rows, and a lost warm-up.

Each gives a wrong answer and no error, since f sees only one row after another. They are warnings, because an f may
read the times for itself.
"""

import numpy as np

from rkcal._feedback import warn
from rkcal._tables import Table
from rkcal._tables.spacing import jumps
from rkcal.core import Array, Index
from rkcal.model.problem import Problem

FILL_IN = "Fill them in, as by interpolation: with series=True each row is a step of f, and must stay."

_MOSTLY = 0.8  # the share of its steps in which a first column of plain numbers rises, if it is the time
_SAME_START = 0.1  # of a usual step


def warn_of_data(problem: Problem, follows_first_column: bool) -> None:
    """`follows_first_column` says that the user did not choose the discrepancy's inputs."""
    x = problem.x
    assert x is not None
    time = _time_column(x)
    first_is_clock = time == 0 and time in x.clocks
    if follows_first_column and problem.processes and not first_is_clock and not _is_monotonic(x, 0):
        warn(
            f"With series=True the discrepancy varies with the first column of x alone, but {x.names[0]!r} does not "
            "rise or fall steadily down the rows, as a time would. Put the time first in the order of the columns, "
            "with x.reset_index() if it is in the index, and sort the rows by it. Or name the columns that you mean "
            "in discrepancy_inputs."
        )
        if time == 0:
            return
    if time is not None and problem.simulator.kind is not None:
        _warn_of_steps(problem, x, time)


def warn_of_new_table(problem: Problem, new: Table) -> None:
    """`new` is matched to the data. An emulator looks rows up in its whole runs, so any will do for it."""
    assert problem.x is not None
    time = _time_column(problem.x)
    if time is not None and problem.simulator.kind == "callable":
        _warn_of_late_start(problem, new, time)
        _warn_of_steps(problem, new, time)


def steps_within_levels(x: Table, column: int) -> Array:
    """The changes of a column, from each row to the next that has the same level of every category."""
    before, after = _successive(x, list(x.categories))
    return x.values[after, column] - x.values[before, column]


def _successive(x: Table, columns: list[int]) -> tuple[Index, Index]:
    """Each row that has a later one with the same values in these columns, and the first such one."""
    keys = x.values[:, columns]
    order = np.lexsort([np.arange(len(keys)), *keys.T])
    alike = ~np.diff(keys[order], axis=0).any(axis=1)
    return order[:-1][alike], order[1:][alike]


def _is_monotonic(x: Table, column: int) -> bool:
    steps = steps_within_levels(x, column)
    return column not in x.categories and bool(np.all(steps >= 0) or np.all(steps <= 0))


def _time_column(x: Table) -> int | None:
    """The first that mostly rises, of the dates, the first column and the durations; or else any times that vary."""
    dates = [j for j, clock in x.clocks.items() if clock.dated]
    steps = {j: steps_within_levels(x, j) for j in [*dates, 0, *x.clocks] if j not in x.categories}
    varying = [j for j, own in steps.items() if own.any()]
    varying_dates = [j for j in varying if j in dates]
    rising = [j for j in varying_dates or varying if np.mean(steps[j] > 0) >= _MOSTLY]
    return next(iter(rising + [j for j in varying if j in x.clocks]), None)


def _experiment_columns(problem: Problem) -> list[int]:
    """Those by whose levels f is called."""
    return [one.column for one in problem.parameters.groupings]


def _warn_of_steps(problem: Problem, x: Table, time: int) -> None:
    """Times that are out of order seem to jump too, so only the first fault is named."""
    times = x.values[:, time]
    before, after = _successive(x, list(x.categories))
    back = times[after] <= times[before]
    if back.any():
        if np.all(times[after] < times[before]):
            fault, remedy = "runs backwards", "Sort the rows, oldest first."
        else:
            fault = "repeats or steps back"
            remedy = (
                "Sort the rows, and keep one for each time. If they are separate experiments, tell them apart by a "
                "column of labels."
            )
        warn(
            f"With series=True f steps through the rows in their order, but {x.title(time)} {fault} "
            f"{_first_of(x, time, before[back], after[back])}. {remedy}"
        )
        return
    # A category may be an input that changes from step to step, so its levels' rows are not gathered here.
    before, after = _successive(x, _experiment_columns(problem))
    levels = x.values[:, list(x.categories)]
    alike = (levels[before] == levels[after]).all(axis=1)
    before, after = before[alike], after[alike]
    skips = jumps(times[before], times[after], x.clocks.get(time))
    if skips.any():
        warn(
            f"With series=True each row is a step of f, but {x.title(time)}, otherwise evenly spaced, jumps "
            f"{_first_of(x, time, before[skips], after[skips])}. If rows were dropped, as by dropna(), f misses "
            "those steps. Keep them, with their inputs filled in, and with NaN in y where nothing was measured."
        )


def _warn_of_late_start(problem: Problem, new: Table, time: int) -> None:
    """Levels may start at different times, and a new experiment at any."""
    data = problem.x
    assert data is not None
    experiments, categories = _experiment_columns(problem), list(data.categories)
    slack = _SAME_START * np.median(np.abs(steps_within_levels(data, time)))
    by_time = new.values[np.argsort(new.values[:, time], kind="stable")]
    for start in by_time[np.unique(by_time[:, experiments], axis=0, return_index=True)[1]]:
        own = (data.values[:, categories] == start[categories]).all(axis=1)
        if not own.any():
            own = (data.values[:, experiments] == start[experiments]).all(axis=1)
        first = data.values[own, time].min(initial=np.inf)
        if start[time] > first + slack:
            warn(
                f"This table starts at {_text(new, time, start[time])}, but the data start at "
                f"{_text(data, time, first)}. With series=True f begins at the table's first row, from its initial "
                "state, so it loses its warm-up. Pass the whole table from its start, and keep the rows that you "
                "want of the result."
            )
            return


def _first_of(x: Table, time: int, before: Index, after: Index) -> str:
    """Words for the first of some steps, with a count of the others."""
    start, end = (_text(x, time, x.values[rows[0], time]) for rows in (before, after))
    return f"from {start} to {end}" + (
        f", and at {len(before) - 1:,} more step(s)" if len(before) > 1 else ""
    )


def _text(x: Table, time: int, value: float) -> str:
    return x.clocks[time].times(np.array([value])).astype(str)[0] if time in x.clocks else f"{value:.12g}"
