"""Jumps in evenly spaced times, which show that rows were dropped."""

import numpy as np
import pandas as pd

from rkcal._tables.clocks import Clock
from rkcal.core import Array, Mask

_LEAST_STEPS = 6  # fewer show no habit
_JITTER = 0.1  # of the usual step. It covers a logger's delays, the months' lengths, and days of 23 hours.
_EVEN = 0.6  # the least share of the steps that are the usual one
_JUMP = 1.75  # usual steps; one dropped row makes 2
_HOUR = 1 / 24  # days
_WEEKEND = {5, 6}  # as pandas numbers the days
_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10)  # in which summer time begins, in either hemisphere
_LATEST_CLOCK_CHANGE = 3  # o'clock


def jumps(before: Array, after: Array, clock: Clock | None) -> Mask:
    """Which of these successive steps skip rows. None does, if the spacing is irregular or follows a calendar."""
    steps, none = after - before, np.zeros(len(before), bool)
    if len(steps) < _LEAST_STEPS:
        return none
    usual = float(np.median(steps))
    if usual <= 0 or np.mean(np.abs(steps - usual) <= _JITTER * usual) < _EVEN:
        return none
    repeats = np.abs(np.diff(steps)) <= _JITTER * usual  # a run of equal long steps is a change of rate
    found = (steps > _JUMP * usual) & ~np.append(repeats, False) & ~np.append(False, repeats)
    if clock is None or not clock.dated or not found.any():
        return found
    starts, ends = (clock.times(days).tz_localize(None) for days in (before, after))
    if usual <= 1 + _JITTER and _skips_weekends(starts.union(ends)):
        return none
    if usual < 1 - _JITTER and _skips_nights(starts.union(ends), starts[found], usual):
        return none
    if clock.zone is None:
        found &= ~_begins_summer_time(ends, steps, usual)
    return found


def _skips_weekends(times: pd.DatetimeIndex) -> bool:
    """Whether a day of the weekend passes, but never has a row. Any other jumps may then be holidays."""
    passed = pd.date_range(times.min().normalize(), times.max().normalize())
    return bool((set(passed.day_of_week) - set(times.day_of_week)) & _WEEKEND)


def _skips_nights(times: pd.DatetimeIndex, before_jumps: pd.DatetimeIndex, usual: float) -> bool:
    """Whether several jumps begin at a time of day that never has a row."""

    def slots(some: pd.DatetimeIndex, later: int) -> Array:
        of_day = np.asarray((some - some.normalize()) / pd.Timedelta(days=1))
        return (np.round(of_day / usual) + later) % round(1 / usual)

    return bool(np.sum(~np.isin(slots(before_jumps, 1), slots(times, 0))) > 1)


def _begins_summer_time(ends: pd.DatetimeIndex, steps: Array, usual: float) -> Mask:
    """Local times without a zone skip an hour, in the small hours of a Sunday in spring."""
    skips_an_hour = np.abs(steps - usual - _HOUR) <= _JITTER * usual
    is_sunday_night = (ends.day_of_week == max(_WEEKEND)) & (ends.hour <= _LATEST_CLOCK_CHANGE)
    return np.asarray(skips_an_hour & is_sunday_night & ends.month.isin(_CLOCK_CHANGE_MONTHS))
