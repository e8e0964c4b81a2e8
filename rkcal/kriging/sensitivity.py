"""Fitted models' joint predictions on fixed rows, as a differentiable function of some shared inputs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rkcal.core import Array
from rkcal.core.kernels import KERNELS, LOG_HUGE, correlation_matrix, squared_distances
from rkcal.kriging.posterior import Posterior


class Slice:
    """Models of one kind on one design, along the first axis of every array.

    `rows` fix the leading columns of X. The other columns, η, take the same value in every row.
    """

    def __init__(self, models: list[Posterior], rows: Array) -> None:
        self.models, self.first, self.rows = models, models[0], rows
        first, sites = self.first, self.first.sites
        fixed = sites.active < rows.shape[1]
        here = (rows[:, sites.active[fixed]] - sites.low[fixed]) / sites.span[fixed]
        self.moving, self.span = sites.active[~fixed] - rows.shape[1], sites.span[~fixed]
        self.runs = sites.rows[:, sites.active[~fixed]]

        def stacked(part: Callable[[Posterior], Any]) -> Array:
            return np.array([part(model) for model in models])

        self.d2 = stacked(lambda m: squared_distances(here, m.points[:, fixed], m.theta[fixed]))
        self.R = stacked(lambda m: correlation_matrix(m.kernel, here, m.theta[fixed], 0.0))
        self.precision = stacked(lambda m: (self.span * m.theta[~fixed]) ** -2.0)
        self.c0, self.c = stacked(lambda m: [[m.scaling[0]]]), stacked(lambda m: [m.scaling[1]])
        self.alpha, self.beta = stacked(lambda m: [m.alpha]), stacked(lambda m: m.beta)
        self.scale, terms = stacked(lambda m: [[m.nu**2]]), 0 if first.limit else first.gaussian.terms
        self.Q = stacked(lambda m: m.gaussian.Q if terms else np.empty((len(self.runs), 0)))
        self.U = np.array(
            [m.gaussian.forward(Q, transpose=True) for m, Q in zip(models, self.Q, strict=True)]
        )
        self.W = stacked(lambda m: np.linalg.inv(m.gaussian.M_root) if terms else np.empty((len(m.beta), 0)))
        self.constant = np.ones((len(rows), len(first.beta))) if first.trend in (None, "constant") else None

    def basis(self, eta: Array) -> Array:
        if self.constant is not None:
            return self.constant
        return self.first.basis(np.hstack([self.rows, np.tile(eta, (len(self.rows), 1))]))

    def _reach(self, eta: Array) -> tuple[Array, Any, Array, Callable[[Array], Array]]:
        """r/s, s as a shift and a rest, and the map from gradients in log r to each row's gradient in η."""
        kernel, offsets = self.first.kernel, eta[self.moving] - self.runs
        d2 = self.d2 + (self.precision @ (offsets * offsets).T)[:, None]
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
            eta_bar[..., self.moving] = -2 * (log_r_bar @ offsets) * self.precision[:, None]
            return eta_bar

        return ratio, shift, rest, to_eta

    def _basis_slopes(self, eta: Array) -> Array:
        """As (row, term, η)."""
        slopes = np.zeros((len(self.rows), self.beta.shape[1], len(eta)))
        for j, span in zip(self.moving, self.span, strict=True):
            step = 1e-5 * span * np.eye(len(eta))[j]
            slopes[..., j] = (self.basis(eta + step) - self.basis(eta - step)) / (2 * step[j])
        return slopes

    def tangent(self, eta: Array) -> tuple[Array, Array, Callable[[], tuple[Array, Array]]]:
        """The means, their derivatives in η, and a way to the same two for the log of the prior's 1/s².

        Their cost is only linear in the number of runs.
        """
        ratio, shift, rest, to_eta = self._reach(eta)
        process = ratio @ self.alpha.mT
        slopes = to_eta(ratio * (self.alpha - self.c * process))
        if self.constant is None:
            slopes += np.einsum("kt,rtj->krj", self.beta, self._basis_slopes(eta))

        def log_prior() -> tuple[Array, Array]:
            if self.first.limit:
                return np.zeros(slopes.shape[:2]), np.zeros(slopes.shape)
            return -2 * (shift + np.log(rest))[..., 0], -2 * to_eta(ratio * self.c)

        return self.beta @ self.basis(eta).T + process[..., 0], slopes, log_prior

    def __call__(
        self, eta: Array, reverse: bool = True
    ) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """The means, the covariances, and the map from their gradients to η's, which needs `reverse`.

        The formulas are those of `Posterior`, with a row where that has a column.
        """
        ratio, shift, rest, to_eta = self._reach(eta)
        V, back = np.empty((2, *ratio.shape))
        for k, model in enumerate(self.models):  # both solves at once, while the factor is in cache
            white = model.gaussian.forward(ratio[k, 0] if len(self.rows) == 1 else ratio[k].T)
            V[k], back[k] = white.T, model.gaussian.forward(white, transpose=True).T if reverse else np.nan
        b = self.basis(eta)
        explained, E = V @ V.mT, b @ self.W - V @ self.Q
        weight: Any
        if self.first.limit:
            w = np.exp(shift) * rest
            prior, weight = self.R, 1 - w - w.mT
        else:
            amplitude = np.exp(np.minimum(-shift - np.log(rest), LOG_HUGE))
            prior, weight = self.R * amplitude * amplitude.mT, -1.0

        def pullback(mean_bar: Array, covariance_bar: Array) -> Array:
            bar = 2 * self.scale * covariance_bar
            E_bar = bar @ E
            log_s_bar = -(bar * (w * explained if self.first.limit else prior)).sum(axis=2, keepdims=True)
            log_r_bar = ratio * ((bar * weight) @ back - E_bar @ self.U.mT + mean_bar[..., None] * self.alpha)
            log_r_bar += self.c * ratio * (log_s_bar - log_r_bar.sum(axis=2, keepdims=True))
            eta_bar = to_eta(log_r_bar).sum(axis=(0, 1))
            if self.constant is None:
                b_bar = mean_bar.T @ self.beta + (E_bar @ self.W.mT).sum(axis=0)
                eta_bar += np.tensordot(b_bar, self._basis_slopes(eta))
            return eta_bar

        mean = self.beta @ b.T + (ratio @ self.alpha.mT)[..., 0]
        return mean, self.scale * (prior + weight * explained + E @ E.mT), pullback
