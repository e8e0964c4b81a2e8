"""Quantiles of equal mixtures of normals, whose moments may not exist in any useful sense."""

import numpy as np
from scipy.special import ndtr, ndtri

from rkcal.core import Array

_BLOCK = 64  # mixtures solved at a time, so that they stay in the processor's cache
_UNBOUNDED = 1e100  # far from the data a rational process's sd is held above this, and stands for inf
_MOST_STEPS = 200
_LEAST_SD = 1e-150  # a point mass is given this sd, whose inverse is finite
_LARGEST_Z = 30  # beyond it the normal density is nothing, and slow to underflow
_TOLERANCE = 1e-3  # of the tail's probability; one more Newton step follows, which about squares it


def mixture_quantiles(mean: Array, sd: Array, levels: Array) -> Array:
    """Quantiles as (levels, mixtures), from the components' `mean` and `sd` as (components, mixtures)."""
    if len(mean) == 1:
        return mean + ndtri(levels)[:, None] * sd
    quantiles = np.quantile(mean, levels, axis=0)  # the answer for a mixture of point masses
    for start in range(0, mean.shape[1], _BLOCK):
        chosen = start + np.flatnonzero(sd[:, start : start + _BLOCK].any(axis=0))
        if len(chosen):
            quantiles[:, chosen] = _block_quantiles(mean[:, chosen].T.copy(), sd[:, chosen].T.copy(), levels)
    return quantiles


def centred_quantiles(mean: Array, sd: Array, levels: Array) -> Array:
    """`mixture_quantiles` that keeps its digits beside a large mean. It is NaN where a mean is not finite."""
    finite = np.isfinite(mean).all(axis=0)
    centre = mean[:, finite].mean(axis=0)
    offsets = mixture_quantiles(mean[:, finite] - centre, sd[:, finite], levels)
    quantiles = np.full((len(levels), mean.shape[1]), np.nan)
    quantiles[:, finite] = centre + np.where(
        np.abs(offsets) > _UNBOUNDED, np.copysign(np.inf, offsets), offsets
    )
    return quantiles


def _block_quantiles(mean: Array, sd: Array, levels: Array) -> Array:
    """Quantiles as (levels, mixtures), from `mean` and `sd` as (mixtures, components)."""
    # The start is the sample quantile of one draw from each component, spread evenly by the golden ratio.
    scores = ndtri((0.5 + np.arange(mean.shape[1]) * (5**0.5 - 1) / 2) % 1)
    quantiles = np.quantile(mean + sd * scores, levels, axis=1)
    for level, quantile in zip(levels, quantiles, strict=True):
        _refine(quantile, level, mean, sd)
    return quantiles


def _refine(quantile: Array, level: float, mean: Array, sd: Array) -> None:
    """Improve each mixture's `quantile` in place, by Newton's method inside a bracket."""
    inverse_sd = 1 / np.maximum(sd, _LEAST_SD)
    component_quantiles = mean + ndtri(level) * sd
    low = component_quantiles.min(axis=1)
    high = component_quantiles.max(axis=1)
    np.clip(quantile, low, high, out=quantile)
    pending = np.arange(len(mean))
    for _ in range(_MOST_STEPS):
        at = quantile[pending]
        scale = inverse_sd[pending]
        z = np.clip((at[:, None] - mean[pending]) * scale, -_LARGEST_Z, _LARGEST_Z)
        excess = ndtr(z).mean(axis=1) - level
        density = np.mean(np.exp(-0.5 * z * z) * scale, axis=1) / np.sqrt(2 * np.pi)
        low[pending] = np.where(excess < 0, at, low[pending])
        high[pending] = np.where(excess < 0, high[pending], at)
        with np.errstate(all="ignore"):
            proposal = at - excess / density
        inside = (low[pending] <= proposal) & (proposal <= high[pending])
        strayed = pending[~inside]
        proposal[~inside] = _bisect(low[strayed], high[strayed], mean[strayed], scale[~inside])
        quantile[pending] = proposal
        close = np.abs(excess) < _TOLERANCE * min(level, 1 - level)
        settled = (inside & close) | (proposal == at)
        pending = pending[~settled]
        if not len(pending):
            break


def _bisect(low: Array, high: Array, mean: Array, inverse_sd: Array) -> Array:
    """The brackets' midpoints on an arcsinh scale, since they can span a hundred orders of magnitude."""
    centre = np.median(mean, axis=1)
    unit = 1 / inverse_sd.max(axis=1, initial=0)
    middle = (np.arcsinh((low - centre) / unit) + np.arcsinh((high - centre) / unit)) / 2
    return centre + unit * np.sinh(middle)
