"""A column of x as a horizontal axis: of numbers, levels, dates or durations."""

import datetime
from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib import dates, rcParams
from matplotlib.axes import Axes

from rkcal._tables.categories import Category
from rkcal.core import Array
from rkcal.plot.canvas import ROW, Entry, category_of, input_name, literal, name_levels

_PER_DAY = {"days": 1, "hours": 24, "minutes": 1440, "s": 86_400, "ms": 864e5, "µs": 864e8, "ns": 864e11}
_LEAST_SPAN = 3  # of durations, in the unit that is chosen
_TICKS_PER_INCH, _LEAST_TICKS = 1.4, 3  # of dates
_CRAMPED = 0.7  # of the usual distance between ticks
_NARROW = 5  # inches: in a narrower panel the label may reach the year, which stands at the right


class _SpacedDates(dates.AutoDateLocator):
    """Ticks of days begin anew with each month. This leaves out a month's last, if it crowds the next."""

    def __call__(self) -> list[float]:
        ticks = np.asarray(super().__call__())
        if len(ticks) < _LEAST_TICKS:
            return list(ticks)
        room = np.diff(ticks)
        return list(ticks[np.append(room >= _CRAMPED * np.median(room), True)])


@dataclass(frozen=True)
class Axis:
    """Its values are numbers as the first of the results has them."""

    label: str
    category: Category | None = None
    zone: datetime.tzinfo | None = None  # only for dates; those without one count as UTC
    offset: float = 0.0
    factor: float = 1.0

    @classmethod
    def of(cls, found: list[Entry], column: int) -> Self:
        if column == ROW:
            return cls("row")
        problem = found[0].problem
        assert problem.x is not None
        name, category = input_name(problem, column), category_of(found, column)
        clock = problem.x.clocks.get(column)
        if category is not None or clock is None:
            return cls(name, category)
        if clock.dated:
            label = name if clock.zone is None else f"{name} ({clock.zone})"
            origin = dates.date2num(np.datetime64("1970-01-01")) + clock.days_since_1970
            return cls(label, zone=clock.zone or datetime.UTC, offset=origin)
        span = np.ptp(problem.x.values[:, column])
        unit = next((unit for unit, count in _PER_DAY.items() if span * count >= _LEAST_SPAN), "days")
        return cls(f"{name} ({unit})", factor=_PER_DAY[unit])

    def places(self, values: Array) -> Array:
        """Levels are evenly spaced, and unknown ones are NaN."""
        if self.category is None:
            return self.offset + self.factor * values
        levels = self.category.levels(values)
        return np.where(levels < 0, np.nan, levels)

    def mark(self, ax: Axes) -> None:
        """Give a panel this axis' label and ticks."""
        ax.set_xlabel(literal(self.label))
        if self.category is not None:
            name_levels(ax, self.category)
        elif self.zone is not None:
            width = ax.bbox.width / ax.figure.dpi
            most = max(int(_TICKS_PER_INCH * width), 2 * _LEAST_TICKS)
            locator = _SpacedDates(self.zone, minticks=_LEAST_TICKS, maxticks=most + 1)
            ax.xaxis_date(self.zone)  # so that users may give limits, and add their own marks, as dates
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, self.zone))
            if width < _NARROW:  # the label goes a line lower
                ax.xaxis.labelpad = rcParams["axes.labelpad"] + float(
                    ax.xaxis.get_offset_text().get_fontsize()
                )
