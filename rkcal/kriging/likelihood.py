"""The paper's empirical Bayes objective: −2 log of the likelihood, with β integrated out.

Write u = s/geomean(s) at the sites, τ = ν/geomean(s) for the process's typical size there, and ρ = σ²/τ².
Multiplying the sites' means by u, which has a Jacobian of 1, gives

    u∘y ~ N((u∘F)β, τ²C),  C = R + ρ diag(u² · relative_variance/counts).

With M = (u∘F)ᵀC⁻¹(u∘F), and S the generalised residual sum of squares plus the pure error's over ρ,

    objective = degrees of freedom · log τ² + S/τ² + log|C| + log|M| + pure-error degrees of freedom · log ρ.

Its gradient with respect to C is C⁻¹ − UUᵀ, where U has α = C⁻¹(u∘y − (u∘F)β̂)/τ in its first column and
the trend's directions in the others. R also acts through s, which adds terms of low rank.
A name that ends in `_bar` is the objective's gradient with respect to that quantity.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import orth

from rkcal.core import Array, Index
from rkcal.core.kernels import Kernel
from rkcal.kriging.correlation import Correlation, Form
from rkcal.solvers import GeneralisedLeastSquares

TINY = 1e-300  # added to a variance that may be zero, so that its logarithm is finite

AnyCorrelation = TypeVar("AnyCorrelation", bound=Correlation, covariant=True)


@dataclass(frozen=True, eq=False)
class KrigingProblem:
    """Data reduced to its sites, and the model to fit. Inputs span the unit cube."""

    points: Array
    y: Array  # each site's mean
    counts: Array  # each site's number of rows
    pure_error: Array  # each site's sum of squares about its mean
    basis: Array
    kernel: Kernel
    c: str | None  # a key of SCALINGS
    nugget: float
    sigma: float | None  # None is estimated
    relative_variance: Array | float = 1.0  # of the noise at each site, in units of σ²
    form: Form = Form.DENSE

    def subset(self, keep: Index) -> "KrigingProblem":
        """Some of the sites, with as much of the trend as they can tell apart."""
        if self.form is not Form.DENSE:
            keep = np.sort(keep)  # a structure needs the sites in order
        return replace(
            self,
            points=self.points[keep],
            y=self.y[keep],
            counts=self.counts[keep],
            pure_error=self.pure_error[keep],
            relative_variance=np.broadcast_to(self.relative_variance, len(self.y))[keep],
            basis=orth(self.basis[keep]) if self.basis.size else self.basis[keep],
        )


class KrigingEstimate(NamedTuple):
    """One evaluation of the objective, without its large matrices."""

    at: Array  # log θ, followed by log ρ if there is noise
    value: float
    theta: Array
    weights: Array  # c₀, then c
    gamma: float | None
    nu: float
    noise: float  # σ²/ν²


class Objective(ABC, Generic[AnyCorrelation]):
    """The objective's `value` at one point `at`: log θ, followed by log ρ if there is noise.

    `R` is the correlation at that θ. τ follows from ρ where σ is given, and is otherwise at its optimum.
    Raises `LinAlgError` if C cannot be factorised.
    """

    def __init__(self, problem: KrigingProblem, at: Array, R: AnyCorrelation) -> None:
        n, p = problem.points.shape
        self.problem = problem
        self.at = at
        self.theta = np.exp(at[:p])
        noisy = len(at) > p
        log_rho = at[p] if noisy else 0.0
        self.rho = float(np.exp(log_rho)) if noisy else 0.0

        self.R = R
        self.scaling = R.scaling(problem.c)
        self.s = self.scaling.weights[0] + self.R @ self.scaling.weights[1:]
        self.geomean = float(np.exp(np.log(self.s).mean()))
        u = self.s / self.geomean

        self.noise_variances = self.rho * u**2 * problem.relative_variance / problem.counts
        self.solver = R.solver(self.noise_variances)
        self.least_squares = GeneralisedLeastSquares(self.solver, u[:, None] * problem.basis)
        self.white = self.least_squares.whiten(u * problem.y)

        self.pure_error_freedom = float(problem.counts.sum() - n) if self.rho else 0.0
        self.pure_error_squares = float(problem.pure_error.sum() / self.rho) if self.rho else 0.0
        self.squares = float(self.white @ self.white) + self.pure_error_squares
        self.freedom = n + self.pure_error_freedom - problem.basis.shape[1]
        self.tau2 = problem.sigma**2 / self.rho if problem.sigma else self.squares / self.freedom + TINY
        self.value = (
            self.freedom * np.log(self.tau2)
            + self.squares / self.tau2
            + self.least_squares.log_determinant
            + self.pure_error_freedom * log_rho
        )

    def estimate(self) -> KrigingEstimate:
        """The model's parameters at this point."""
        return KrigingEstimate(
            at=self.at,
            value=self.value,
            theta=self.theta,
            weights=self.scaling.weights,
            gamma=self.scaling.gamma,
            nu=self.geomean * self.tau2**0.5,
            noise=self.rho / self.geomean**2,
        )

    @abstractmethod
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient with respect to `at`, and an approximate Hessian that is never indefinite."""

    def _alpha(self) -> Array:
        return self.solver.back_substitute(self.white) / self.tau2**0.5

    def _log_rho_bar(self, inverse_diagonal: Array, U: Array) -> float:
        """The gradient with respect to log ρ, from the diagonal of C⁻¹."""
        log_rho_bar = (inverse_diagonal - np.sum(U * U, axis=1)) @ self.noise_variances
        log_rho_bar += self.pure_error_freedom - self.pure_error_squares / self.tau2
        log_rho_bar += self.squares / self.tau2 - self.freedom  # zero unless σ fixes τ
        return float(log_rho_bar)

    def _average_information(self, directions: Array, alpha: Array) -> Array:
        """The mean of the observed and expected information, which needs no O(n³) work.

        `directions` has (∂C/∂log θⱼ)α in each column, with c held fixed.
        """
        sigma_given = bool(self.problem.sigma)
        if self.rho:
            noise_direction = -(self.R @ alpha) if sigma_given else self.noise_variances * alpha
            directions = np.column_stack([directions, noise_direction])
        white = self.least_squares.whiten(directions)
        information = white.T @ white
        if not sigma_given:  # profiling τ out leaves the Schur complement
            with_tau = self.white @ white / self.tau2**0.5
            information[-1, -1] += self.pure_error_squares / self.tau2
            with_tau[-1] += self.pure_error_squares / self.tau2
            information -= np.outer(with_tau, with_tau) / self.freedom
        return information
