"""Quantiles of equal mixtures of normals, whose moments may not exist in any useful sense."""

import numpy as np
from scipy.special import ndtr, ndtri

from rkcal.core import Array


def mixture_quantiles(mean: Array, sd: Array, levels: Array) -> Array:
    """One row for each level, from components down the rows of `mean` and `sd` and mixtures across."""
    if len(mean) == 1:
        return mean + ndtri(levels)[:, None] * sd
    found = np.quantile(mean, levels, axis=0)
    for start in range(0, mean.shape[1], 64):  # blocks that stay in the processor's cache
        chosen = start + np.flatnonzero(sd[:, start : start + 64].any(axis=0))
        if len(chosen):
            found[:, chosen] = _solve(mean[:, chosen].T.copy(), sd[:, chosen].T.copy(), levels)
    return found


def _solve(mean: Array, sd: Array, levels: Array) -> Array:
    """Newton's method inside a bracket, from the quantiles of one even draw from each component."""
    count = mean.shape[1]
    scores = ndtri((0.5 + np.arange(count) * (5**0.5 - 1) / 2) % 1)
    guesses = np.quantile(mean + sd * scores, levels, axis=1)
    precision = 1 / np.maximum(sd, 1e-150)
    for level, guess in zip(levels, guesses, strict=True):
        ends = mean + ndtri(level) * sd
        low, high, open_ = ends.min(axis=1), ends.max(axis=1), np.arange(len(mean))
        np.clip(guess, low, high, out=guess)
        for _ in range(200):
            at, scale = guess[open_], precision[open_]
            z = np.clip((at[:, None] - mean[open_]) * scale, -30, 30)
            excess = ndtr(z).mean(axis=1) - level
            slope = np.mean(np.exp(-0.5 * z * z) * scale, axis=1) / np.sqrt(2 * np.pi)
            low[open_], high[open_] = (
                np.where(excess < 0, at, low[open_]),
                np.where(excess < 0, high[open_], at),
            )
            with np.errstate(all="ignore"):
                newton = at - excess / slope
            inside = (low[open_] <= newton) & (newton <= high[open_])
            # Brackets can span a hundred orders of magnitude, so they are halved on a log scale.
            centre, unit = np.median(mean[open_[~inside]], axis=1), 1 / scale[~inside].max(axis=1, initial=0)
            a, b = (np.arcsinh((end[open_[~inside]] - centre) / unit) for end in (low, high))
            newton[~inside] = centre + unit * np.sinh((a + b) / 2)
            guess[open_] = newton
            settled = (inside & (np.abs(excess) < 1e-3 * min(level, 1 - level))) | (newton == at)
            open_ = open_[~settled]
            if not len(open_):
                break
    return guesses
