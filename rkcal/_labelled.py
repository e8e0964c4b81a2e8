"""Predictions as xarray objects."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from rkcal.core import Array
from rkcal.core.mixture import centred_quantiles

if TYPE_CHECKING:
    import xarray

STATISTICS = ("mean", "sd", "lower", "upper")
_RESERVED_NAMES = (*STATISTICS, "point", "output", "sample")  # an input of the same name would clash


def coordinates(
    inputs: list[str], columns: Iterable[Any], outputs: list[str], reserved: tuple[str, ...] = ()
) -> dict[str, object]:
    """xarray coordinates: each input's column along "point", and the outputs if there are several.

    `reserved` holds any further names that the dataset needs for itself.
    """
    coords: dict[str, object] = {}
    if len(outputs) > 1:
        coords["output"] = outputs
    for name, column in zip(inputs, columns, strict=True):
        label = storable(name)
        while label in (*_RESERVED_NAMES, *reserved, *coords) or (label != name and label in inputs):
            label += "_input"
        attrs = {} if label == name else {"long_name": name}
        coords[label] = ("point", column.copy(), attrs)
    return coords


def storable(name: str) -> str:
    """The nearest name that a netCDF file can hold. There a slash separates groups, and "." is one."""
    label = re.sub(r"[\x00-\x1f]", " ", name.replace("/", "_per_"))
    return "input" if label.strip() in ("", ".") else label


def summarised(mean: Array, sd: Array, level: float) -> Array:
    """Summarise equal mixtures of normals, given `mean` and `sd` of shape (components, mixtures).

    The result has four rows: the mean, the sd, and the ends of the central interval of probability `level`.
    The sd is half the width of the central 68%, which a few very wide components cannot dominate. A mixture
    with a mean that is not finite gets NaN.
    """
    return summary_of(
        np.where(np.isfinite(mean), mean, np.nan).mean(axis=0),
        centred_quantiles(mean, sd, summary_levels(level)),
    )


def summary_levels(level: float) -> Array:
    """The probabilities of the quantiles that `summary_of` takes."""
    return np.array([ndtr(-1), ndtr(1), (1 - level) / 2, (1 + level) / 2])


def summary_of(centre: Array, quantiles: Array) -> Array:
    """The four rows of `summarised`."""
    one_sd_below, one_sd_above, lower, upper = quantiles
    summary = np.array([centre, (one_sd_above - one_sd_below) / 2, lower, upper])
    return np.where(np.isnan(lower) | np.isnan(centre), np.nan, summary)


def dataset(summary: Array, coords: dict[str, object], **attrs: object) -> "xarray.Dataset":
    """A Dataset from the four statistics of `summarised`, reshaped to (4, points, outputs).

    It has an "output" dimension only if `coords` has one.
    """
    import xarray

    if "output" in coords:
        dims = ["point", "output"]
    else:
        dims = ["point"]
        summary = summary[..., 0]
    variables = {name: (dims, values) for name, values in zip(STATISTICS, summary, strict=True)}
    return xarray.Dataset(variables, coords, attrs)
