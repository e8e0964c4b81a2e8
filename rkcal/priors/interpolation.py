"""A fast stand-in for a slow log density: PyTensor's interpreter takes milliseconds for one value."""

import math
from functools import lru_cache

import numpy as np

from rkcal.priors.distributions import LogDensity

_TOLERANCE = 1e-8  # in the log density, and in its derivative per cell: far below Monte Carlo error
_CELLS_EACH_SIDE = 5_000  # bounds the memory; values further out are too rare to be worth a cubic


def interpolated(exact: LogDensity, origin: float, width: float) -> LogDensity:
    """`exact` to about 1e-8, from a cubic Hermite interpolant on each cell of a grid.

    The cells have this width and start from `origin`. Each is fitted when it is first needed. A cell whose
    cubic misses at its middle, as at a kink or a bound, goes on using `exact`.
    """

    @lru_cache(2 * _CELLS_EACH_SIDE)
    def cubic(cell: int) -> tuple[float, ...] | None:
        """The coefficients of 1, t, t² and t³, as t crosses the cell from 0 to 1; None if they miss."""

        def at(t: float) -> tuple[float, float]:
            with np.errstate(all="ignore"):
                value, slope = exact(origin + width * (cell + t))
            return value, slope * width

        left, left_slope = at(0)
        middle, middle_slope = at(0.5)
        right, right_slope = at(1)
        value_error = (left + right) / 2 + (left_slope - right_slope) / 8 - middle
        slope_error = 1.5 * (right - left) - (left_slope + right_slope) / 4 - middle_slope
        if not (abs(value_error) < _TOLERANCE and abs(slope_error) < _TOLERANCE):  # NaN misses too
            return None
        square = 3 * (right - left) - 2 * left_slope - right_slope
        cube = 2 * (left - right) + left_slope + right_slope
        return left, left_slope, square, cube

    def log_density(v: float) -> tuple[float, float]:
        if width == 0 or not math.isfinite(v):
            return exact(v)
        cell, t = divmod((v - origin) / width, 1)
        coefficients = cubic(int(cell)) if abs(cell) < _CELLS_EACH_SIDE else None
        if coefficients is None:
            return exact(v)
        a, b, c, d = coefficients
        return a + t * (b + t * (c + t * d)), (b + t * (2 * c + 3 * t * d)) / width

    return log_density
