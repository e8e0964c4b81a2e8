"""The paper's empirical Bayes objective: −2 log of the likelihood, with β integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.gaussian import Gaussian
from rkcal.core.kernels import Kernel, correlation_matrix, log_theta_gradient, squared_distances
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
        names = ("points", "y", "counts", "scatter", "basis")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})


class Likelihood:
    """The objective at one point: log θ, followed by log σ²/τ² if there is noise.

    τ = ν/geomean(s) is the process's typical size at the sites. It follows from σ where that is given,
    and is otherwise at its optimum. The data are multiplied by s, so that R itself is what is factorised.
    """

    def __init__(self, problem: Problem, at: Array) -> None:
        self.problem, (n, p) = problem, problem.points.shape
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

    def gradient(self) -> Array:
        problem, R = self.problem, self.R
        alpha = self.gaussian.forward(self.white, transpose=True) / self.tau2**0.5
        R_bar = self.gaussian.precision()
        R_bar -= np.outer(alpha, alpha)
        noise = R_bar.diagonal() @ self.errors + self.repeats - self.scatter / self.tau2
        noise += self.squares / self.tau2 - self.freedom  # zero unless σ fixes τ
        if self.scaling.pullback is not None:
            log_s_bar = -2 * np.einsum("ij,ij->i", R_bar, R)
            s_bar = (log_s_bar - log_s_bar.mean()) / self.s
            left, right = self.scaling.pullback(np.append(s_bar.sum(), R @ s_bar))
            R_bar += np.column_stack([left, s_bar]) @ np.column_stack([right, self.scaling.weights[1:]]).T
        R_bar *= problem.kernel.slope(squared_distances(problem.points, problem.points, self.theta), R)
        gradient = log_theta_gradient(problem.points, self.theta, R_bar)
        return np.append(gradient, noise) if self.ratio else gradient
