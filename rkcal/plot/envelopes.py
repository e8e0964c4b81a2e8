"""Long curves, reduced to what a figure can show without losing a peak. A NaN in `along` breaks a curve."""

import numpy as np

from rkcal.core import Array, Index

BINS = 1500  # across a panel, which is about one for each pixel of a wide one at 150 dpi
_PER_BIN = 4  # points that a line keeps


def line(along: Array, heights: Array) -> tuple[Array, Array]:
    """Each bin keeps its first, least, greatest and last height."""
    if len(along) <= _PER_BIN * BINS:
        return along, heights
    first, last = _runs(along)
    middle = (along[first] + along[last]) / 2
    least, greatest = np.fmin.reduceat(heights, first), np.fmax.reduceat(heights, first)
    return (
        np.column_stack([along[first], middle, middle, along[last]]).ravel(),
        np.column_stack([heights[first], least, greatest, heights[last]]).ravel(),
    )


def band(along: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Each bin runs from its lowest to its highest end."""
    if len(along) <= 2 * BINS:
        return along, lower, upper
    first, last = _runs(along)
    return (
        np.column_stack([along[first], along[last]]).ravel(),
        np.fmin.reduceat(lower, first).repeat(2),
        np.fmax.reduceat(upper, first).repeat(2),
    )


def _runs(along: Array) -> tuple[Index, Index]:
    """The first and the last of each run of points in one bin. A break is a run of its own."""
    low, high = np.nanmin(along), np.nanmax(along)
    bins = np.floor((along - low) / (high - low or 1) * BINS)
    first = np.flatnonzero(np.append(True, bins[1:] != bins[:-1]))
    return first, np.append(first[1:], len(along)) - 1
