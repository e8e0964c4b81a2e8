"""A cheap, smooth stand-in for a black box: a quadratic plus radial functions, by least squares.

The radial functions fade with distance: ones that grew would wall the chains in at the edge of the data.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.core import Array, Index


class Surrogate:
    """Fitted to f's flat `values` at the rows of `eta`. It only steers, so its errors cost speed alone."""

    def __init__(self, eta: Array, values: Array, free: Index) -> None:
        self.free, points = free, eta[:, free]
        n, q = points.shape
        self.centre, sd = points.mean(axis=0), points.std(axis=0) + 1e-300
        _, singular, axes = np.linalg.svd((points - self.centre) / sd / n**0.5, full_matrices=False)
        self.whitening = axes.T / np.maximum(singular, 1e-8) / sd[:, None]
        t = (points - self.centre) @ self.whitening
        self.pairs = np.triu_indices(q) if (q + 1) * (q + 2) < n else (np.arange(q), np.arange(q))
        chosen, distance = [], np.sum(t**2, axis=1)
        for _ in range(
            min(n // 4, 15 + 25 * q * q, 160)
        ):  # each centre is the point farthest from the others
            chosen.append(int(distance.argmax()))
            distance = np.minimum(distance, np.sum((t - t[chosen[-1]]) ** 2, axis=1))
        self.centres, self.width = t[chosen], max(9 * float(distance.max()), 4.0)  # squared
        a, b = self.pairs
        design = np.hstack(
            [
                np.ones((n, 1)),
                t,
                t[:, a] * t[:, b],
                (self.width + cdist(t, self.centres, "sqeuclidean")) ** -0.5,
            ]
        )
        self.level = np.nan_to_num(values[0])
        target, fits = np.nan_to_num(values - self.level), []
        Q, triangle = np.linalg.qr(design)
        projected, scale = Q.T @ target, target.std(axis=0) + 1e-300
        for weight in (1, 3e-2, 1e-3, 3e-5, 1e-6):
            ridge = weight * np.eye(design.shape[1])[1 + q :]
            fit = np.linalg.pinv(np.vstack([triangle, ridge]))[:, : len(triangle)] @ projected
            fits.append((np.mean(((design @ fit - target) / scale) ** 2), fit))
        # The smoothest that is nearly as good: following a solver's noise would only shorten the steps.
        self.coefficients = next(fit for error, fit in fits if error <= 2 * min(one[0] for one in fits))
        self.level, self.coefficients = self.level + self.coefficients[0], self.coefficients[1:]
        self.first, self.second = np.eye(t.shape[1])[a], np.eye(t.shape[1])[b]

    def __call__(self, eta: Array) -> Any:
        t = (eta[self.free] - self.centre) @ self.whitening
        offsets, a, b = t - self.centres, self.first @ t, self.second @ t
        bumps = (self.width + (offsets * offsets).sum(axis=1)) ** -0.5
        value = np.concatenate([t, a * b, bumps]) @ self.coefficients + self.level

        def pullback(value_bar: Array, _: Any) -> Array:
            bar, q, end = self.coefficients @ value_bar, len(t), len(t) + len(a)
            t_bar = bar[:q] + (bar[q:end] * b) @ self.first + (bar[q:end] * a) @ self.second
            eta_bar = np.zeros(len(eta))
            eta_bar[self.free] = self.whitening @ (t_bar - (bumps * bumps * bumps * bar[end:]) @ offsets)
            return eta_bar

        return value, None, pullback
