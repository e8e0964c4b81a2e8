"""A cheap, smooth stand-in for a black box: a quadratic plus radial functions, by least squares.

The radial functions fade with distance: ones that grew would wall the chains in at the edge of the data.
"""

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.core import Array, Index
from rkcal.simulators.interface import NO_COVARIANCE, Moments

_POINTS_PER_CENTRE = 4
_MOST_CENTRES = 160
_WIDTH_IN_GAPS = 3  # each radial function spans several of the gaps between centres
_LEAST_WIDTH = 2.0  # in sds of the points
_RIDGES = (1, 3e-2, 1e-3, 3e-5, 1e-6)  # penalties on all but the linear terms, from the smoothest down
_NEARLY_AS_GOOD = 2  # times the least mean squared error


class Surrogate:
    """Fitted to stacked `values` at the rows of `eta`. It only steers, so its errors cost speed alone."""

    def __init__(self, eta: Array, values: Array, free: Index) -> None:
        self.free = free
        points = eta[:, free]
        n, q = points.shape
        self.mean = points.mean(axis=0)
        sd = points.std(axis=0) + 1e-300
        _, singular, axes = np.linalg.svd((points - self.mean) / sd / n**0.5, full_matrices=False)
        self.whitening = axes.T / np.maximum(singular, 1e-8) / sd[:, None]
        white = (points - self.mean) @ self.whitening

        # Each quadratic term is a product of two coordinates. Too few points determine only the squares.
        first, second = np.triu_indices(q) if (q + 1) * (q + 2) < n else np.diag_indices(q)
        self.first, self.second = np.eye(white.shape[1])[first], np.eye(white.shape[1])[second]

        count = min(n // _POINTS_PER_CENTRE, 15 + 25 * q * q, _MOST_CENTRES)
        self.centres, largest_gap = _farthest_first(white, count)
        self.squared_width = max(_WIDTH_IN_GAPS * largest_gap, _LEAST_WIDTH) ** 2
        radial = (self.squared_width + cdist(white, self.centres, "sqeuclidean")) ** -0.5

        design = np.hstack([np.ones((n, 1)), white, white[:, first] * white[:, second], radial])
        offset = np.nan_to_num(values[0])
        coefficients = _smoothest_fit(design, np.nan_to_num(values - offset), unpenalised=1 + q)
        self.intercept = offset + coefficients[0]
        self.coefficients = coefficients[1:]

    def __call__(self, eta: Array) -> Moments:
        white = (eta[self.free] - self.mean) @ self.whitening
        offsets = white - self.centres
        first, second = self.first @ white, self.second @ white
        radial = (self.squared_width + (offsets * offsets).sum(axis=1)) ** -0.5
        values = np.concatenate([white, first * second, radial]) @ self.coefficients + self.intercept

        def pullback(values_bar: Array, _: Array) -> Array:
            terms_bar = self.coefficients @ values_bar
            linear_bar = terms_bar[: len(white)]
            quadratic_bar = terms_bar[len(white) : len(white) + len(first)]
            radial_bar = terms_bar[len(white) + len(first) :]
            white_bar = (
                linear_bar + (quadratic_bar * second) @ self.first + (quadratic_bar * first) @ self.second
            )
            white_bar -= (radial * radial * radial * radial_bar) @ offsets
            eta_bar = np.zeros(len(eta))
            eta_bar[self.free] = self.whitening @ white_bar
            return eta_bar

        return Moments(values, NO_COVARIANCE, pullback)


def _farthest_first(points: Array, count: int) -> tuple[Array, float]:
    """`count` of the points, each the farthest from those before it; and the largest distance that is left."""
    chosen = []
    squared = np.sum(points**2, axis=1)
    for _ in range(count):
        chosen.append(int(squared.argmax()))
        squared = np.minimum(squared, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return points[chosen], float(squared.max()) ** 0.5


def _smoothest_fit(design: Array, target: Array, unpenalised: int) -> Array:
    """The smoothest ridge regression that is nearly the best: following a solver's noise only shortens steps."""
    Q, triangle = np.linalg.qr(design)
    projected = Q.T @ target
    scale = target.std(axis=0) + 1e-300
    penalty = np.eye(design.shape[1])[unpenalised:]
    fits = [
        np.linalg.pinv(np.vstack([triangle, ridge * penalty]))[:, : len(triangle)] @ projected
        for ridge in _RIDGES
    ]
    errors = [np.mean(((design @ fit - target) / scale) ** 2) for fit in fits]
    return next(
        fit for fit, error in zip(fits, errors, strict=True) if error <= _NEARLY_AS_GOOD * min(errors)
    )
