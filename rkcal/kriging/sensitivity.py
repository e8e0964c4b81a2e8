"""A fitted model's joint prediction on fixed rows, as a differentiable function of some shared inputs."""

from collections.abc import Callable

import numpy as np

from rkcal.core import Array
from rkcal.core.kernels import KERNELS, correlation_matrix, squared_distances
from rkcal.core.process import LOG_HUGE
from rkcal.kriging.posterior import Posterior


class Slice:
    """`rows` fix the leading columns of X. The other columns, η, take the same value in every row."""

    def __init__(self, posterior: Posterior, rows: Array) -> None:
        self.posterior, self.rows, sites = posterior, rows, posterior.sites
        fixed = sites.active < rows.shape[1]
        here = (rows[:, sites.active[fixed]] - sites.low[fixed]) / sites.span[fixed]
        self.d2 = squared_distances(posterior.points[:, fixed], here, posterior.theta[fixed])
        self.R = correlation_matrix(posterior.kernel, here, posterior.theta[fixed], 0.0)
        self.moving = sites.active[~fixed] - rows.shape[1]
        self.low, self.length = sites.low[~fixed], (sites.span * posterior.theta)[~fixed]
        self.runs = np.ascontiguousarray(posterior.points[:, ~fixed] / posterior.theta[~fixed])
        self.c0, self.c = (
            (0.0, posterior.denominator) if posterior.limit else (posterior.weights[0], posterior.weights[1:])
        )
        gaussian = posterior.gaussian
        self.M_inverse_root = np.linalg.inv(gaussian.M_root) if gaussian.terms else np.empty((0, 0))
        self.Q = gaussian.Q if gaussian.terms else np.empty((len(self.runs), 0))
        self.constant = (
            self.basis(np.zeros(posterior.X.shape[1] - rows.shape[1]))
            if posterior.trend in (None, "constant")
            else None
        )

    def basis(self, eta: Array) -> Array:
        return self.posterior.basis(np.hstack([self.rows, np.tile(eta, (len(self.rows), 1))]))

    def __call__(self, eta: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """The mean, the covariance, and the map from their gradients to η's. See `Posterior` for the formulas."""
        posterior, gaussian, kernel = self.posterior, self.posterior.gaussian, self.posterior.kernel
        offsets = (eta[self.moving] - self.low) / self.length - self.runs
        d2 = self.d2 + np.einsum("ij,ij->i", offsets, offsets)[:, None]
        log_r = kernel.log(d2)
        shift = 0.0 if self.c0 else log_r.max(axis=0)
        ratio = np.exp(log_r - shift)
        rest = self.c0 + self.c @ ratio
        ratio /= rest
        b = self.basis(eta) if self.constant is None else self.constant
        V = gaussian.forward(ratio[:, 0])[:, None] if len(self.rows) == 1 else gaussian.forward(ratio)
        explained, scale = V.T @ V, posterior.nu**2
        if posterior.limit:
            w = np.exp(shift) * rest
            prior, weight, E = self.R, 1 - w - w[:, None], V[:0]
        else:
            amplitude = np.exp(np.minimum(-shift - np.log(rest), LOG_HUGE))
            prior, weight, E = (
                self.R * amplitude * amplitude[:, None],
                -1.0,
                (b @ self.M_inverse_root).T - self.Q.T @ V,
            )
        mean, covariance = (
            b @ posterior.beta + posterior.alpha @ ratio,
            scale * (prior + weight * explained + E.T @ E),
        )

        def pullback(mean_bar: Array, covariance_bar: Array) -> Array:
            bar = 2 * scale * covariance_bar
            V_bar, E_bar = V @ (bar * weight), E @ bar
            if posterior.limit:
                log_s_bar = -w * np.sum(bar * explained, axis=0)
            else:
                log_s_bar, V_bar = -np.sum(bar * prior, axis=0), V_bar - self.Q @ E_bar
            back = gaussian.forward(V_bar[:, 0] if len(self.rows) == 1 else V_bar, transpose=True).reshape(
                V.shape
            )
            log_r_bar = ratio * (back + posterior.alpha[:, None] * mean_bar)
            log_r_bar += self.c[:, None] * ratio * (log_s_bar - log_r_bar.sum(axis=0))
            if kernel is not KERNELS["gaussian"]:
                r = np.exp(np.maximum(log_r, -LOG_HUGE))
                log_r_bar *= -kernel.slope(d2, r) / r
            eta_bar = np.zeros(len(eta))
            eta_bar[self.moving] = -2 * (log_r_bar.sum(axis=1) @ offsets) / self.length
            if self.constant is None:
                b_bar = np.outer(mean_bar, posterior.beta) + (self.M_inverse_root @ E_bar).T
                for j, span in zip(
                    self.moving, np.ptp(posterior.X[:, self.rows.shape[1] + self.moving], axis=0), strict=True
                ):
                    step = 1e-5 * span * np.eye(len(eta))[j]
                    eta_bar[j] += np.vdot(b_bar, self.basis(eta + step) - self.basis(eta - step)) / (
                        2 * step[j]
                    )
            return eta_bar

        return mean, covariance, pullback
