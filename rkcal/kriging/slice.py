"""Fitted models' joint predictions on fixed rows, as a differentiable function of some shared inputs η.

A name that ends in `_bar` is the gradient of the caller's objective with respect to that quantity.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.core.kernels import KERNELS, LOG_HUGE, correlation_matrix, squared_distances
from rkcal.kriging.fitted import FittedKriging

_BASIS_STEP = 1e-5  # of an input's range: about the cube root of rounding, as central differences want


class SliceTangent(NamedTuple):
    """The means and their first derivatives at one η."""

    mean: Array  # (models, rows)
    slopes: Array  # (models, rows, η)
    log_prior: Callable[[], tuple[Array, Array]]  # computes the same two for the log of the prior's 1/s²


class SlicePrediction(NamedTuple):
    """The joint predictions at one η."""

    mean: Array  # (models, rows)
    covariance: Array  # (models, rows, rows)
    pullback: Callable[[Array, Array], Array]  # from the gradients with respect to those two, to η's


class _SliceCorrelations(NamedTuple):
    """How the rows relate to the sites at one η. s can underflow, so it is held as exp(`shift`) · `rest`."""

    ratio: Array  # r/s, as (models, rows, sites)
    shift: Array | float
    rest: Array  # (models, rows, 1)
    to_eta: Callable[[Array], Array]  # from a gradient in log r, which it overwrites, to (models, rows, η)


class Slice:
    """Models of one kind on one design, which lie along the first axis of every array.

    `rows` fix the leading columns of X. The other columns, η, take the same value in every row.
    The formulas are those of `FittedKriging`, with a row where that has a column.
    """

    def __init__(self, models: list[FittedKriging], rows: Array) -> None:
        self.models = models
        self.first = models[0]
        self.rows = rows
        sites = self.first.sites
        fixed = sites.active < rows.shape[1]
        points = (rows[:, sites.active[fixed]] - sites.low[fixed]) / sites.span[fixed]

        # The entries of η that vary in the design, their ranges, and their values at the sites.
        self.varying = sites.active[~fixed] - rows.shape[1]
        self.span = sites.span[~fixed]
        self.site_eta = sites.rows[:, sites.active[~fixed]]
        self.inverse_theta2 = np.array([(self.span * m.theta[~fixed]) ** -2.0 for m in models])

        self.fixed_d2 = np.array(
            [squared_distances(points, m.points[:, fixed], m.theta[fixed]) for m in models]
        )
        self.R = np.array([correlation_matrix(m.kernel, points, m.theta[fixed], 0.0) for m in models])

        # Axes of length 1 let these broadcast against (models, rows, sites).
        self.c0 = np.array([[[m.scaling[0]]] for m in models])
        self.c = np.array([[m.scaling[1]] for m in models])
        self.alpha = np.array([[m.alpha] for m in models])
        self.nu2 = np.array([[[m.nu**2]] for m in models])
        self.beta = np.array([m.beta for m in models])

        # E = bW − VQ is the trend's factor of the covariance, and U = L⁻ᵀQ.
        terms = len(self.first.beta)
        if terms and not self.first.limit:
            self.Q = np.array([m.least_squares.Q for m in models])
            self.U = np.array([m.least_squares.trend_directions() for m in models])
            self.W = np.array([np.linalg.inv(m.least_squares.trend_factor) for m in models])
        else:
            self.Q = self.U = np.empty((len(models), len(self.site_eta), 0))
            self.W = np.empty((len(models), terms, 0))
        self.basis_varies = self.first.trend not in (None, "constant")
        self._ones = np.ones((len(rows), terms))

    def basis(self, eta: Array) -> Array:
        """The trend's basis, as (rows, terms)."""
        if not self.basis_varies:
            return self._ones
        return self.first.basis(np.hstack([self.rows, np.tile(eta, (len(self.rows), 1))]))

    def tangent(self, eta: Array) -> SliceTangent:
        """The means and their derivatives in η, at a cost that is only linear in the number of sites."""
        ratio, shift, rest, to_eta = self._correlations(eta)
        process = ratio @ self.alpha.mT
        slopes = to_eta(ratio * (self.alpha - self.c * process))
        if self.basis_varies:
            slopes += np.einsum("kt,rtj->krj", self.beta, self._basis_slopes(eta))

        def log_prior() -> tuple[Array, Array]:
            if self.first.limit:
                return np.zeros(slopes.shape[:2]), np.zeros(slopes.shape)
            return -2 * (shift + np.log(rest))[..., 0], -2 * to_eta(ratio * self.c)

        return SliceTangent(self.beta @ self.basis(eta).T + process[..., 0], slopes, log_prior)

    def __call__(self, eta: Array, reverse: bool = True) -> SlicePrediction:
        """The means and covariances. Without `reverse` a solve is spared, and the pullback gives NaN."""
        ratio, shift, rest, to_eta = self._correlations(eta)
        V, solved = self._solve(ratio, reverse)
        basis = self.basis(eta)
        explained = V @ V.mT
        E = basis @ self.W - V @ self.Q
        weight: Array | float  # of `explained` in the covariance
        if self.first.limit:
            w = np.exp(shift) * rest
            prior = self.R
            weight = 1 - w - w.mT
        else:
            amplitude = np.exp(np.minimum(-shift - np.log(rest), LOG_HUGE))
            prior = self.R * amplitude * amplitude.mT
            weight = -1.0

        def pullback(mean_bar: Array, covariance_bar: Array) -> Array:
            bar = 2 * self.nu2 * covariance_bar  # by symmetry, each row enters twice
            E_bar = bar @ E
            through_s = w * explained if self.first.limit else prior
            log_s_bar = -(bar * through_s).sum(axis=2, keepdims=True)
            ratio_bar = (bar * weight) @ solved - E_bar @ self.U.mT + mean_bar[..., None] * self.alpha
            log_r_bar = ratio * ratio_bar
            log_r_bar += self.c * ratio * (log_s_bar - log_r_bar.sum(axis=2, keepdims=True))
            eta_bar = to_eta(log_r_bar).sum(axis=(0, 1))
            if self.basis_varies:
                basis_bar = mean_bar.T @ self.beta + (E_bar @ self.W.mT).sum(axis=0)
                eta_bar += np.tensordot(basis_bar, self._basis_slopes(eta))
            return eta_bar

        mean = self.beta @ basis.T + (ratio @ self.alpha.mT)[..., 0]
        covariance = self.nu2 * (prior + weight * explained + E @ E.mT)
        return SlicePrediction(mean, covariance, pullback)

    def _solve(self, ratio: Array, reverse: bool) -> tuple[Array, Array]:
        """L⁻¹ρ and, if `reverse`, C⁻¹ρ: both at once, while each model's factor is in the cache."""
        V, solved = np.empty((2, *ratio.shape))
        for k, model in enumerate(self.models):
            # BLAS solves for a vector faster than for a matrix of one column.
            white = model.solver.whiten(ratio[k, 0] if len(self.rows) == 1 else ratio[k].T)
            V[k] = white.T
            solved[k] = model.solver.back_substitute(white).T if reverse else np.nan
        return V, solved

    def _correlations(self, eta: Array) -> _SliceCorrelations:
        kernel = self.first.kernel
        offsets = eta[self.varying] - self.site_eta
        d2 = self.fixed_d2 + (self.inverse_theta2 @ (offsets * offsets).T)[:, None]
        log_r = kernel.log(d2)
        shift = 0.0 if self.c0[0] else log_r.max(axis=2, keepdims=True)
        ratio = np.exp(log_r - shift)
        rest = self.c0 + ratio @ self.c.mT
        ratio /= rest

        def to_eta(log_r_bar: Array) -> Array:
            if kernel is not KERNELS["gaussian"]:  # whose log has the slope −1
                r = np.exp(np.maximum(log_r, -LOG_HUGE))
                log_r_bar *= -kernel.slope(d2, r) / r
            eta_bar = np.zeros((*d2.shape[:2], len(eta)))
            eta_bar[..., self.varying] = -2 * (log_r_bar @ offsets) * self.inverse_theta2[:, None]
            return eta_bar

        return _SliceCorrelations(ratio, shift, rest, to_eta)

    def _basis_slopes(self, eta: Array) -> Array:
        """The basis's derivatives by central differences, as (rows, terms, η)."""
        slopes = np.zeros((len(self.rows), self.beta.shape[1], len(eta)))
        for j, span in zip(self.varying, self.span, strict=True):
            step = _BASIS_STEP * span * np.eye(len(eta))[j]
            slopes[..., j] = (self.basis(eta + step) - self.basis(eta - step)) / (2 * step[j])
        return slopes
