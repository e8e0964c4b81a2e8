"""Cheap stand-ins for a black box, which choose among proposals. Their errors cost speed, and never accuracy."""

from contextlib import suppress

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from rkcal.core import Array, Index
from rkcal.model.problem import Problem

_MOST_CENTRES = 250
_CLOSEST = 0.05  # in sds of the points: closer centres would only follow a solver's noise
_REACH = 1.0  # in the same units: how far from a centre the surrogate is believed, in one dimension
_SMOOTHING = 1e-6

_RECENT, _MOST_NUMBERS = 2000, 10_000_000  # calls of f that are remembered, and values in all
_POINTS_PER_ETA = 8  # that a surrogate needs
_WILD_DROP = 30  # in log density below the median: such points would spoil the fit where it matters


class Surrogate:
    """A polyharmonic spline through an evenly spread subset of these points."""

    def __init__(self, points: Array, values: Array) -> None:
        n, q = points.shape
        self.mean = points.mean(axis=0)
        sd = points.std(axis=0) + 1e-300
        _, singular, axes = np.linalg.svd((points - self.mean) / sd / n**0.5, full_matrices=False)
        self.whitening = axes.T / np.maximum(singular, 1e-8) / sd[:, None]
        white = (points - self.mean) @ self.whitening
        quadratic_terms = (q + 1) * (q + 2) // 2
        chosen = _farthest_first(white, _MOST_CENTRES + quadratic_terms)
        self.centres = white[chosen]
        kernel = "quintic" if len(chosen) > 1.5 * quadratic_terms else "cubic"  # with a quadratic, or a line
        self.spline = RBFInterpolator(
            self.centres, np.nan_to_num(values[chosen]), kernel=kernel, smoothing=_SMOOTHING
        )

    def __call__(self, points: Array) -> Array:
        """NaN where it would have to extrapolate."""
        white = (points - self.mean) @ self.whitening
        squared = cdist(white, self.centres, "sqeuclidean").min(axis=1, keepdims=True)
        return np.where(squared > _REACH * white.shape[1], np.nan, self.spline(white))


class Surrogates:
    """One for the points near each mode, and one for the rest of the prior. There are none until `refit`."""

    def __init__(self, problem: Problem) -> None:
        self.size = problem.stacking.size
        self.learning = False
        self._each: dict[int, Surrogate] = {}
        self._seen: list[tuple[Index, Array, Array, Array]] = []

    def remember(self, mode: Index, eta: Array, values: Array, log_density: Array) -> None:
        if self.learning:
            works = np.isfinite(log_density)
            self._seen.append((mode[works], eta[works], values[works], log_density[works]))

    def refit(self) -> None:
        recent = slice(-min(_RECENT, _MOST_NUMBERS // self.size), None)
        mode, eta, values, log_density = (
            np.concatenate(part)[recent] for part in zip(*self._seen, strict=True)
        )
        self._seen = [(mode, eta, values, log_density)]
        tame = log_density > np.median(log_density) - _WILD_DROP
        self._each = {}
        for one in np.unique(mode).tolist():
            own = tame & (mode == one)
            if own.sum() > _POINTS_PER_ETA * (1 + eta.shape[1]):
                with suppress(np.linalg.LinAlgError, ValueError):  # too few of the points are distinct
                    self._each[one] = Surrogate(eta[own], values[own])

    def __bool__(self) -> bool:
        return bool(self._each)

    def values(self, mode: Index, eta: Array) -> Array:
        values = np.full((len(eta), self.size), np.nan)
        for one, surrogate in self._each.items():
            if (own := mode == one).any():
                values[own] = surrogate(eta[own])
        return values


def _farthest_first(points: Array, most: int) -> list[int]:
    """Some of the points, each the farthest from those before it."""
    chosen = [0]
    squared = np.sum((points - points[0]) ** 2, axis=1)
    while len(chosen) < most and squared.max() > _CLOSEST**2:
        chosen.append(int(squared.argmax()))
        squared = np.minimum(squared, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return chosen
