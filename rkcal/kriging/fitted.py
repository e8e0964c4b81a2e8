"""A fitted kriging model: y(x) = b(x)ᵀβ + ν Z(x)/s(x), conditioned on the data, with β integrated out."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.core.kernels import LOG_HUGE, Kernel, correlation_matrix, squared_distances
from rkcal.core.sites import find_sites
from rkcal.kriging.correlation import Form
from rkcal.kriging.replicates import pool_sites
from rkcal.kriging.trend import KrigingTrend, trend_basis
from rkcal.solvers import GeneralisedLeastSquares

# In units of each input's range, points are held this near, and θ above its inverse, so that d² is finite.
FAR = 1e50
_BLOCK_ENTRIES = 2**19  # correlations held at a time while predicting, which bounds the memory
_LEAST_BLOCK_ROWS = 256  # with fewer right-hand sides, triangular solves are inefficient


class _Correlations(NamedTuple):
    """How new points relate to the sites. s(x) can underflow, so it is held as exp(`shift`) · `rest`."""

    ratio: Array  # r(x)/s(x), as (sites, points)
    shift: Array
    rest: Array


class _CovarianceFactors(NamedTuple):
    """The terms of the covariance formula of `FittedKriging`, with a column for each new point."""

    amplitude: Array  # 1/s(x)
    V: Array  # VᵀV is the covariance that the data explain
    E: Array  # EᵀE is the covariance that estimating the trend adds


class FittedKriging:
    """Everything that a fitted estimator knows, as plain arrays.

    `FittedKriging(kernel, trend, **model.arrays())` rebuilds it exactly, with no search and no pickle.

    With LLᵀ = R + noise · diag(s²/counts), ρ = r(x)/s(x), V = L⁻¹ρ and E = trend_factor⁻ᵀb(x) − QᵀV:

        mean(x)    = b(x)ᵀ beta + ρᵀ alpha
        cov(x, x′) = ν² [R(x, x′)/(s(x) s(x′)) − VᵀV′ + EᵀE′]

    Limit kriging divides by w = r(x)ᵀR⁻¹1 in the mean. Its covariance has the same form with s = 1,
    V = L⁻¹r and E = V/w − V.

    Parameters
    ----------
    X, y
        The training rows.
    theta
        The length scales of the columns that vary, in units of their ranges.
    weights
        c₀ and then c, in s(x) = c₀ + r(x)ᵀc. Ordinary kriging has c₀ = 1 and c = 0.
    nu, noise, nugget
        ν, σ²/ν², and what is added to the diagonal of R.
    limit
        Whether this is limit kriging.
    relative_variance
        Each row's noise variance, in units of σ². By default all are 1.
    form
        How R is held. It is not stored, and any form gives the same model to within a structure's error.

    Attributes
    ----------
    sites, points
        The distinct rows, and the same in the unit cube.
    counts, means, s
        Each site's number of rows, mean of y, and s(x). A row counts as 1/`relative_variance`.
    solver, least_squares
        The factorisation LLᵀ, and the regression on the basis s∘F, which holds Q and trend_factor.
    scaling
        c₀ and c of the mean's denominator: s(x), or limit kriging's w.
    """

    STORED = ("X", "y", "theta", "weights", "nu", "noise", "nugget", "limit")

    def __init__(
        self,
        kernel: Kernel,
        trend: KrigingTrend,
        *,
        X: Array,
        y: Array,
        theta: Array,
        weights: Array,
        nu: float | Array,
        noise: float | Array,
        nugget: float | Array,
        limit: bool | Array,
        relative_variance: Array | float = 1.0,
        form: Form = Form.DENSE,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.X = X
        self.y = y
        self.theta = theta
        self.weights = weights
        # A stored file gives these as arrays of no dimensions.
        self.nu = float(nu)
        self.noise = float(noise)
        self.nugget = float(nugget)
        self.limit = bool(limit)
        self.relative_variance = np.full(len(y), relative_variance)

        self.sites = find_sites(X)
        self.points = self.sites.scaled(self.sites.rows)
        self.counts, self.means = pool_sites(self.sites.of_row, y, self.relative_variance)

        R = form.correlation(kernel, self.points, theta, self.nugget)
        self.s = weights[0] + R @ weights[1:]
        self.solver = R.solver(self.noise_variances, overwrite=True)
        basis = self.basis(self.sites.rows)
        self.least_squares = GeneralisedLeastSquares(self.solver, self.s[:, None] * basis)

        # Taking out a first estimate of the trend keeps the digits of a y that has a large offset.
        first_beta = self.least_squares.coefficients(self.s * self.means)
        residual = self.s * (self.means - basis @ first_beta)
        self.beta = first_beta + self.least_squares.coefficients(residual)
        self.alpha = self.least_squares.solve(residual)
        self.scaling: tuple[float, Array] = (
            (0.0, self.solver.solve(self.s)) if self.limit else (weights[0], weights[1:])
        )

    @property
    def noise_variances(self) -> Array:
        """What the noise adds to the diagonal of R."""
        return self.noise * self.s**2 / self.counts

    def arrays(self) -> Mapping[str, Array]:
        """The constructor's keywords, to be stored: float arrays of at most two dimensions."""
        arrays = {name: np.asarray(getattr(self, name), dtype=float) for name in self.STORED}
        if (self.relative_variance != 1).any():
            arrays["relative_variance"] = self.relative_variance
        return arrays

    def basis(self, rows: Array) -> Array:
        """b(x) as a (rows, terms) matrix, for rows in the user's units."""
        return trend_basis(self.trend, self.sites, rows)

    def predict(self, rows: Array, spread: bool = True) -> tuple[Array, Array]:
        """The mean and, if `spread`, the sd (else zeros) at rows in the user's units, in bounded memory."""
        mean = np.empty(len(rows))
        sd = np.zeros(len(rows))
        step = max(_BLOCK_ENTRIES // len(self.points), _LEAST_BLOCK_ROWS)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            basis = self.basis(rows[block])
            correlations = self._correlations(rows[block])
            mean[block] = basis @ self.beta + self.alpha @ correlations.ratio
            if spread and self.nu:
                amplitude, V, E = self._covariance_factors(basis, correlations)
                variance = amplitude**2 - np.einsum("ij,ij->j", V, V) + np.einsum("ij,ij->j", E, E)
                sd[block] = self._sd(variance, amplitude)
        return mean, sd

    def joint(self, rows: Array) -> tuple[Array, Array]:
        """The mean and the covariance between rows. It stays finite: 1/s(x) is held at exp(`LOG_HUGE`)."""
        basis = self.basis(rows)
        correlations = self._correlations(rows)
        amplitude, V, E = self._covariance_factors(basis, correlations)
        covariance = self._prior_covariance(rows, amplitude)
        covariance += E.T @ E - V.T @ V
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        mean = basis @ self.beta + self.alpha @ correlations.ratio
        return mean, self.nu**2 * covariance

    def _sd(self, variance: Array, amplitude: Array) -> Array:
        """From a variance in units of ν². It is infinite where 1/s(x) was held at its bound."""
        return np.where(amplitude >= np.exp(LOG_HUGE), np.inf, self.nu * np.sqrt(np.maximum(variance, 0)))

    def _prior_covariance(self, rows: Array, amplitude: Array) -> Array:
        covariance = correlation_matrix(self.kernel, self._scaled(rows), self.theta, 0.0)
        covariance *= np.outer(amplitude, amplitude)
        return covariance

    def _trend_error(self, basis: Array, projected: Array) -> Array:
        """E, from QᵀV."""
        if not self.least_squares.terms:
            return np.empty((0, len(basis)))
        return np.linalg.solve(self.least_squares.trend_factor.T, basis.T) - projected

    def _scaled(self, rows: Array) -> Array:
        return np.clip(self.sites.scaled(rows), -FAR, FAR)

    def _correlations(self, rows: Array) -> _Correlations:
        """r(x)/s(x) and s(x) at `rows`. For limit kriging, w takes the place of s(x)."""
        log_r = self.kernel.log(squared_distances(self.points, self._scaled(rows), self.theta))
        c0, c = self.scaling
        # r(x) underflows far from the data, but r(x)/s(x) does not.
        shift = np.zeros(len(rows)) if c0 else log_r.max(axis=0)
        log_r -= shift
        ratio = np.exp(log_r, out=log_r)
        rest = c0 + c @ ratio
        ratio /= rest
        return _Correlations(ratio, shift, rest)

    def _covariance_factors(self, basis: Array, correlations: _Correlations) -> _CovarianceFactors:
        ratio, shift, rest = correlations
        V = self.solver.whiten(ratio)
        if self.limit:
            w = np.exp(shift) * rest
            return _CovarianceFactors(np.ones(len(basis)), V * w, V * (1 - w))
        amplitude = np.exp(np.minimum(-shift - np.log(rest), LOG_HUGE))
        return _CovarianceFactors(amplitude, V, self._trend_error(basis, self.least_squares.Q.T @ V))
