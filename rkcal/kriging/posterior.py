"""A fitted kriging model: y(x) = b(x)ᵀβ + ν Z(x)/s(x), conditioned on the data, with β integrated out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rkcal.core import Array
from rkcal.core.gaussian import Gaussian
from rkcal.core.kernels import LOG_HUGE, Kernel, correlation_matrix, squared_distances
from rkcal.core.sites import Sites, find_sites

Trend = str | Callable[[Array], Array] | None  # a callable maps rows in the user's units to the basis
FAR = 1e50  # in ranges: points are held this near, and θ above its inverse, so that d² stays finite
_BLOCK = 2**19  # correlations held at a time while predicting


def trend_basis(trend: Trend, sites: Sites, rows: Array) -> Array:
    """b(x), one row per point. The linear terms are in scaled inputs, which Unix times need."""
    if callable(trend):
        return trend(rows)
    ones = np.ones((len(rows), int(trend is not None)))
    return np.hstack([ones, sites.scaled(rows)]) if trend == "linear" else ones


class Posterior:
    """Everything that a fitted estimator knows, as plain arrays.

    `Posterior(kernel, trend, **posterior.arrays())` rebuilds it exactly, with no search and no pickle.

    Stored: the training rows `X` and `y`; `theta` for the varying columns, in units of their ranges;
    `weights`, which is c₀ and then c in s(x) = c₀ + r(x)ᵀc (ordinary kriging has c₀ = 1 and c = 0); `nu`;
    `noise` = σ²/ν²; `nugget`; and `limit`, for limit kriging.

    Derived: `sites` (`sites.scaled(rows)` maps rows to the unit cube); `points`, the scaled sites; `s` at
    the sites; and `gaussian`, the factorisation LLᵀ of R + noise · diag(s²/counts) with the basis s∘F.
    With ρ = r(x)/s(x), V = L⁻¹ρ and E = M_root⁻ᵀb(x) − QᵀV:

        mean(x)    = b(x)ᵀ beta + ρᵀ alpha
        cov(x, x′) = ν² [R(x, x′)/(s(x) s(x′)) − VᵀV′ + EᵀE′]

    Limit kriging divides by w = r(x)ᵀ`denominator` in the mean. Its covariance has the same form with
    s = 1, V = L⁻¹r and E = V/w − V.
    """

    STORED = ("X", "y", "theta", "weights", "nu", "noise", "nugget", "limit")

    def __init__(
        self,
        kernel: Kernel,
        trend: Trend,
        *,
        X: Array,
        y: Array,
        theta: Array,
        weights: Array,
        nu: Any,
        noise: Any,
        nugget: Any,
        limit: Any,
    ) -> None:
        self.kernel, self.trend = kernel, trend
        self.X, self.y, self.theta, self.weights = X, y, theta, weights
        self.nu, self.noise, self.nugget, self.limit = float(nu), float(noise), float(nugget), bool(limit)
        self.sites = sites = find_sites(X)
        self.points = sites.scaled(sites.rows)
        self.counts = np.bincount(sites.of_row)
        self.means = np.bincount(sites.of_row, y) / self.counts
        R = correlation_matrix(kernel, self.points, theta, self.nugget)
        self.s = s = weights[0] + R @ weights[1:]
        R.flat[:: len(R) + 1] += self.noise * s**2 / self.counts
        F = self.basis(sites.rows)
        self.gaussian = Gaussian(R, s[:, None] * F)
        # Taking out a first estimate of the trend keeps the digits of a y that has a large offset.
        first = self.gaussian.coefficients(s * self.means)
        residual = s * (self.means - F @ first)
        self.beta = first + self.gaussian.coefficients(residual)
        self.alpha = self.gaussian.solve(residual)
        if self.limit:
            self.denominator = self.gaussian.forward(self.gaussian.forward(s), transpose=True)

    @property
    def scaling(self) -> tuple[float, Array]:
        """c₀ and c of the mean's denominator."""
        return (0.0, self.denominator) if self.limit else (self.weights[0], self.weights[1:])

    def arrays(self) -> Mapping[str, Array]:
        """What to store: float arrays of at most two dimensions."""
        return {name: np.asarray(getattr(self, name), dtype=float) for name in self.STORED}

    def basis(self, rows: Array) -> Array:
        return trend_basis(self.trend, self.sites, rows)

    def predict(self, rows: Array, spread: bool = True) -> tuple[Array, Array]:
        """The mean and, if `spread`, the sd (else zeros) at rows in the user's units, in bounded memory."""
        mean, sd = np.empty(len(rows)), np.zeros(len(rows))
        step = max(_BLOCK // len(self.points), 256)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            b, (ratio, scale) = self.basis(rows[block]), self._reach(rows[block])
            mean[block] = b @ self.beta + self.alpha @ ratio
            if spread and self.nu:
                amplitude, V, E = self._features(b, ratio, scale)
                variance = amplitude**2 - np.einsum("ij,ij->j", V, V) + np.einsum("ij,ij->j", E, E)
                sd[block] = self.nu * np.sqrt(np.maximum(variance, 0))
                sd[block][amplitude >= np.exp(LOG_HUGE)] = np.inf
        return mean, sd

    def joint(self, rows: Array) -> tuple[Array, Array]:
        """The mean and the covariance between rows. It stays finite: 1/s(x) is held at exp(`LOG_HUGE`)."""
        b, (ratio, scale) = self.basis(rows), self._reach(rows)
        amplitude, V, E = self._features(b, ratio, scale)
        covariance = correlation_matrix(self.kernel, self._scaled(rows), self.theta, 0.0)
        covariance *= np.outer(amplitude, amplitude)
        covariance += E.T @ E - V.T @ V
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        return b @ self.beta + self.alpha @ ratio, self.nu**2 * covariance

    def _scaled(self, rows: Array) -> Array:
        return np.clip(self.sites.scaled(rows), -FAR, FAR)

    def _reach(self, rows: Array) -> tuple[Array, Array]:
        """r(x)/s(x), one column per row, and s(x) as exp(shift) · rest; limit kriging's s(x) is w."""
        log_r = self.kernel.log(squared_distances(self.points, self._scaled(rows), self.theta))
        c0, c = self.scaling
        # r(x) underflows far from the data, but r(x)/s(x) does not.
        shift = np.zeros(len(rows)) if c0 else log_r.max(axis=0)
        log_r -= shift
        r = np.exp(log_r, out=log_r)
        rest = c0 + c @ r
        r /= rest
        return r, np.stack([shift, rest])

    def _features(self, b: Array, ratio: Array, scale: Array) -> tuple[Array, Array, Array]:
        """1/s(x), V and E of the covariance formula."""
        gaussian, (shift, rest) = self.gaussian, scale
        V = gaussian.forward(ratio)
        if self.limit:
            w = np.exp(shift) * rest
            return np.ones(len(b)), V * w, V * (1 - w)
        amplitude = np.exp(np.minimum(-shift - np.log(rest), LOG_HUGE))
        E = np.linalg.solve(gaussian.M_root.T, b.T) - gaussian.Q.T @ V if gaussian.terms else V[:0]
        return amplitude, V, E
