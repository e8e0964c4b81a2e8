"""Predictions as xarray objects."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from rkcal.core import Array
from rkcal.core.mixture import mixture_quantiles

_TAKEN = ("mean", "sd", "lower", "upper", "point", "output", "sample")
_UNBOUNDED = 1e100  # far from the data a rational process's sd is held above this, and stands for inf


def coordinates(inputs: list[str], rows: Array, outputs: list[str]) -> dict[str, Any]:
    coords: dict[str, Any] = {"output": outputs} if len(outputs) > 1 else {}
    for name, column in zip(inputs, rows.T, strict=True):
        coords[f"{name}_input" if name in _TAKEN else name] = ("point", column.copy())
    return coords


def summarised(mean: Array, sd: Array, level: float) -> Array:
    """Rows of mean, sd, lower and upper for mixtures of normals, whose components run down the rows."""
    tails = np.array([ndtr(-1), ndtr(1), (1 - level) / 2, (1 + level) / 2])
    found, finite = np.full((4, mean.shape[1]), np.nan), np.isfinite(mean).all(axis=0)
    centre = mean[:, finite].mean(axis=0)
    offsets = mixture_quantiles(mean[:, finite] - centre, sd[:, finite], tails)
    offsets = np.where(np.abs(offsets) > _UNBOUNDED, np.copysign(np.inf, offsets), offsets)
    found[:, finite] = centre, (offsets[1] - offsets[0]) / 2, *(centre + offsets[2:])
    return found


def dataset(summary: Array, coords: dict[str, Any], **attrs: Any) -> Any:
    """From `summarised`'s rows, each of shape (point, output)."""
    import xarray

    dims = ("point", "output") if "output" in coords else ("point",)
    arrays = summary if "output" in coords else summary[..., 0]
    return xarray.Dataset(
        {name: (dims, one) for name, one in zip(_TAKEN, arrays, strict=False)}, coords, attrs
    )
