"""The paper's empirical Bayes objective: −2 log of the likelihood, with β integrated out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, orth

from rkcal.core import Array, Index
from rkcal.core.gaussian import Gaussian
from rkcal.core.kernels import KERNELS, Kernel, correlation_matrix, squared_distances
from rkcal.kriging.scaling import SCALINGS


@dataclass(frozen=True, eq=False)
class Problem:
    """Data reduced to its sites, and the model to fit. Inputs span the unit cube."""

    points: Array
    y: Array  # each site's mean
    counts: Array
    scatter: Array  # each site's sum of squares about its mean
    basis: Array
    kernel: Kernel
    c: str | None  # a key of SCALINGS
    nugget: float
    sigma: float | None

    def subset(self, keep: Index) -> "Problem":
        """Some of the sites, with as much of the trend as they can tell apart."""
        parts = {name: getattr(self, name)[keep] for name in ("points", "y", "counts", "scatter")}
        return replace(self, basis=orth(self.basis[keep]) if self.basis.size else self.basis[keep], **parts)


class Point(NamedTuple):
    at: Array
    value: float
    theta: Array
    weights: Array  # c₀, then c
    gamma: float | None
    nu: float
    noise: float  # σ²/ν²


class Likelihood:
    """The objective at one point `at`: log θ, followed by log σ²/τ² if there is noise.

    τ = ν/geomean(s) is the process's typical size at the sites. It follows from σ where that is given,
    and is otherwise at its optimum. The data are multiplied by s, so that R itself is what is factorised.
    """

    def __init__(self, problem: Problem, at: Array) -> None:
        self.problem, self.at, (n, p) = problem, at, problem.points.shape
        self.theta, self.ratio = np.exp(at[:p]), float(np.exp(at[p:]).sum())
        self.R = R = correlation_matrix(problem.kernel, problem.points, self.theta, problem.nugget)
        self.scaling = SCALINGS[problem.c](R)
        self.s = self.scaling.weights[0] + R @ self.scaling.weights[1:]
        self.geomean = float(np.exp(np.log(self.s).mean()))
        u = self.s / self.geomean
        self.errors = self.ratio * u**2 / problem.counts
        C = R.copy()
        C.flat[:: n + 1] += self.errors
        self.gaussian = Gaussian(C, u[:, None] * problem.basis)
        self.white = self.gaussian.whiten(u * problem.y)
        self.repeats = float(problem.counts.sum() - n) if self.ratio else 0.0
        self.scatter = float(problem.scatter.sum() / self.ratio) if self.ratio else 0.0
        self.squares = float(self.white @ self.white) + self.scatter
        self.freedom = n + self.repeats - problem.basis.shape[1]
        self.tau2 = problem.sigma**2 / self.ratio if problem.sigma else self.squares / self.freedom + 1e-300
        self.value = self.freedom * np.log(self.tau2) + self.squares / self.tau2 + self.gaussian.logdet
        self.value += self.repeats * at[p:].sum()

    def point(self) -> Point:
        """This point without its matrices."""
        nu, noise = self.geomean * self.tau2**0.5, self.ratio / self.geomean**2
        return Point(self.at, self.value, self.theta, self.scaling.weights, self.scaling.gamma, nu, noise)

    def derivatives(self) -> tuple[Array, Array]:
        """The exact gradient, and an approximate Hessian that is never indefinite."""
        problem, R = self.problem, self.R
        # Only pairs of different sites matter below, and there the Gaussian's slope is −R.
        if problem.kernel is KERNELS["gaussian"]:
            slope, sign = R, -1.0
        else:
            slope, sign = np.empty_like(R), 1.0
            for start in range(0, len(R), 128):
                block = slice(start, start + 128)
                d2 = squared_distances(problem.points[block], problem.points, self.theta)
                slope[block] = problem.kernel.slope(d2, R[block])
        alpha = self.gaussian.forward(self.white, transpose=True) / self.tau2**0.5
        z = (problem.points - 0.5) / self.theta
        powers = np.column_stack([np.ones(len(z)), z, z * z])

        def spread(products: Array) -> Array:
            """Σₖ Aᵢₖ ∂d²ᵢₖ/∂log θⱼ with the slope's sign, from A @ powers."""
            p = z.shape[1]
            return (
                -2 * sign * (z * z * products[:, :1] - 2 * z * products[:, 1 : p + 1] + products[:, p + 1 :])
            )

        R_bar, noise_bar = self._pullback(alpha)
        R_bar *= slope.T
        gradient = spread(blas.dsymm(1.0, R_bar, powers, lower=True)).sum(axis=0)
        moves = spread(slope @ (alpha[:, None] * powers))
        if self.scaling.pullback is not None:
            log_s = spread(slope @ (self.scaling.weights[1:, None] * powers)) / self.s[:, None]
            log_s -= log_s.mean(axis=0)
            moves -= log_s * (R @ alpha)[:, None] + R @ (log_s * alpha[:, None])
        return np.append(gradient, noise_bar) if self.ratio else gradient, self._information(moves, alpha)

    def _pullback(self, alpha: Array) -> tuple[Array, float]:
        """The gradient with respect to R, in the lower triangle alone, and to log σ²/τ²."""
        gaussian, R = self.gaussian, self.R
        # R̄ = C⁻¹ − UUᵀ while s is held fixed. The parts of low rank join C⁻¹ in one pass, at the end.
        U = alpha[:, None]
        if gaussian.terms:
            U = np.column_stack([alpha, gaussian.forward(gaussian.Q, transpose=True)])
        inverse = lapack.dpotri(gaussian.root, lower=True)[0]
        noise_bar = (inverse.diagonal() - np.sum(U * U, axis=1)) @ self.errors
        noise_bar += self.repeats - self.scatter / self.tau2
        noise_bar += self.squares / self.tau2 - self.freedom  # zero unless σ fixes τ
        left, right = -U, U
        if self.scaling.pullback is not None:
            log_s_bar = 2 * (inverse.diagonal() * self.errors + np.sum(U * (R @ U), axis=1))
            s_bar = (log_s_bar - log_s_bar.mean()) / self.s
            a, b = self.scaling.pullback(np.append(s_bar.sum(), R @ s_bar))
            left = np.column_stack([left, a, s_bar])
            right = np.column_stack([right, b, self.scaling.weights[1:]])
        return blas.dsyr2k(0.5, left, right, 1.0, inverse, lower=True, overwrite_c=True), noise_bar

    def _information(self, moves: Array, alpha: Array) -> Array:
        """The mean of the observed and expected information, which needs no O(n³) work.

        `moves` has (∂C/∂log θⱼ)α in each column, with c held fixed.
        """
        given = bool(self.problem.sigma)
        if self.ratio:
            moves = np.column_stack([moves, -self.R @ alpha if given else self.errors * alpha])
        white = self.gaussian.whiten(moves)
        information = white.T @ white
        if not given:  # τ is profiled out
            shared = self.white @ white / self.tau2**0.5
            information[-1, -1] += self.scatter / self.tau2
            shared[-1] += self.scatter / self.tau2
            information -= np.outer(shared, shared) / self.freedom
        return information
