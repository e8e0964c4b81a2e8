"""The discrepancy's covariance at unit amplitude. KOH and RK-KOH differ only in the scaling s(x)."""

from dataclasses import dataclass

import numpy as np

from rkcal.core import Array
from rkcal.core.chat import c_hat
from rkcal.core.gaussian import Gaussian
from rkcal.core.kernels import LOG_HUGE, Kernel, log_theta_gradient, squared_distances


@dataclass(frozen=True, eq=False)
class Process:
    """A discrepancy on fixed sites, for any θ. Inputs and θ are in units of each input's range."""

    kernel: Kernel
    points: Array  # the n sites, then any quadrature nodes
    n: int
    rational: bool
    nugget: float
    constraint: str | None
    directions: Array  # (nodes, g): quadrature weight × each function that δ is orthogonal to

    @property
    def shrinkage(self) -> float:
        """n/λ of the scaled process, with λ = 100√n (Gu and Wang 2018)."""
        return self.n**0.5 / 100


class Covariance:
    """A process at one θ: its matrix `K` on the sites, that matrix's gradient, and its reach to new points.

    The rational form is divided by its geometric mean on the sites, so that ν = τ · `geomean`.
    """

    def __init__(self, process: Process, theta: Array) -> None:
        self.process, self.theta = process, theta
        n, points = process.n, process.points
        self.R = R = process.kernel.value(squared_distances(points, points, theta))
        R.flat[:: len(R) + 1] += process.nugget
        self.geomean, self.amplitude = 1.0, np.ones(len(R))
        K = R
        if process.rational:
            self.weights = c_hat(np.ascontiguousarray(R[:n, :n]))
            self.s = R[:, :n] @ self.weights.c
            self.geomean = float(np.exp(np.log(self.s[:n]).mean()))
            # Without this floor, nodes in a gap of the design would take all of the quadrature's weight.
            self.amplitude = self.geomean / np.maximum(self.s, self.s[:n].min())
            K = R * self.amplitude
            K *= self.amplitude[:, None]
        self.K = K[:n, :n]
        # Either constraint conditions the process on some linear functionals: K − hᵀH⁻¹h.
        if process.constraint == "scaled":
            self.H, h = Gaussian(K + process.shrinkage * np.eye(n)), K
        elif process.constraint == "orthogonal":
            G = process.directions
            self.H, h = Gaussian(G.T @ K[n:, n:] @ G), G.T @ K[n:, :n]
        else:
            return
        self.features = self.H.forward(h)
        self.K = self.K - self.features.T @ self.features

    def pullback(self, K_bar: Array) -> Array:
        """The gradient with respect to log θ, given the symmetric one with respect to `K`."""
        process, n, R = self.process, self.process.n, self.R
        if process.constraint is not None:
            gain = self.H.forward(self.features, transpose=True)
            scaled = process.constraint == "scaled"
            T = np.eye(n) - gain if scaled else np.vstack([np.eye(n), -process.directions @ gain])
            K_bar = T @ K_bar @ T.T
        R_bar = K_bar
        if process.rational:
            R_bar = K_bar * self.amplitude * self.amplitude[:, None]
            log_s_bar = -2 * np.einsum("ij,ij->i", R_bar, R)
            floored = self.s < self.s[:n].min()
            log_s_bar[self.s[:n].argmin()] += log_s_bar[floored].sum()
            log_s_bar[floored] = 0
            log_s_bar[:n] -= log_s_bar.sum() / n  # through the geometric mean
            s_bar = log_s_bar / np.where(floored, 1, self.s)
            left, right = self.weights.pullback(s_bar @ R[:, :n])
            R_bar[:, :n] += s_bar[:, None] * self.weights.c
            R_bar[:n, :n] += left @ right.T
        d2 = squared_distances(process.points, process.points, self.theta)
        return log_theta_gradient(process.points, self.theta, R_bar * process.kernel.slope(d2, R))

    def towards(self, x: Array, joint: bool = False) -> tuple[Array, Array]:
        """The covariance of the sites with new points, and the points' own variances (or `joint` matrix)."""
        process, n = self.process, self.process.n
        d2 = squared_distances(process.points, x, self.theta)
        if process.rational:
            # r(x) underflows far from the data, but r(x)/s(x) does not.
            log_r = process.kernel.log(d2)
            peak = log_r[:n].max(axis=0)
            log_r -= peak
            cross = np.exp(np.minimum(log_r, LOG_HUGE, out=log_r), out=log_r)
            ratio = self.geomean / (self.weights.c @ cross[:n])
            cross *= ratio
            cross *= self.amplitude[:, None]
            amplitude = ratio * np.exp(np.minimum(-peak, LOG_HUGE))
        else:
            cross, amplitude = process.kernel.value(d2), np.ones(len(x))
        own = amplitude**2
        if joint:
            own = process.kernel.value(squared_distances(x, x, self.theta)) * amplitude * amplitude[:, None]
        if process.constraint is None:
            return cross, own
        features = self.H.forward(
            cross if process.constraint == "scaled" else process.directions.T @ cross[n:]
        )
        own -= features.T @ features if joint else np.sum(features**2, axis=0)
        return cross[:n] - self.features.T @ features, own
