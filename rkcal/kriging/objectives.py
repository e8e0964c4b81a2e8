"""The objective of `likelihood.py` with its derivatives: exact for a dense matrix, and differenced for a structure.

A name that ends in `_bar` is the objective's gradient with respect to that quantity.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from rkcal.core import Array
from rkcal.core.kernels import BLOCK_ROWS, KERNELS, squared_distances
from rkcal.kriging.correlation import Correlation, DenseCorrelation, StructuredCorrelation
from rkcal.kriging.likelihood import KrigingProblem, Objective
from rkcal.solvers import DenseSolver
from rkcal.solvers.choice import cheapest_correlation

# Of a central difference in log θ. A small nugget magnifies a structure's own error, so the step is long; the
# minimum moves by only about its square.
_LOG_STEP = 3e-3


def objective_at(problem: KrigingProblem, at: Array) -> Objective[Correlation]:
    """In the cheapest form that the problem allows. Raises `LinAlgError` if C cannot be factorised."""
    theta = np.exp(at[: problem.points.shape[1]])
    R = problem.form.correlation(problem.kernel, problem.points, theta, problem.nugget)
    if isinstance(R, DenseCorrelation):
        return DenseObjective(problem, at, R)
    assert isinstance(R, StructuredCorrelation)
    return StructuredObjective(problem, at, R)


class DenseObjective(Objective[DenseCorrelation]):
    """Its gradient is exact."""

    def derivatives(self) -> tuple[Array, Array]:
        R = self.R.matrix
        slope, sign = self._kernel_slope()
        alpha = self._alpha()
        z = (self.problem.points - 0.5) / self.theta
        p = z.shape[1]
        powers = np.column_stack([np.ones(len(z)), z, z * z])

        def along_log_theta(products: Array) -> Array:
            """sign · Σₖ Aᵢₖ ∂d²ᵢₖ/∂log θⱼ as an (i, j) matrix, from `products` = A @ powers.

            The derivative is −2(zᵢⱼ − zₖⱼ)². Expanding the square spares an n × n array for each input.
            """
            totals, linear, quadratic = products[:, :1], products[:, 1 : p + 1], products[:, p + 1 :]
            return -2 * sign * (z * z * totals - 2 * z * linear + quadratic)

        R_bar, log_rho_bar = self._pullback(alpha)
        R_bar *= slope.T  # the same matrix, in R_bar's memory order
        gradient = along_log_theta(blas.dsymm(1.0, R_bar, powers, lower=True)).sum(axis=0)
        if self.rho:
            gradient = np.append(gradient, log_rho_bar)

        directions = along_log_theta(slope @ (alpha[:, None] * powers))
        if self.scaling.pullback is not None:
            c = self.scaling.weights[1:, None]
            log_u_slopes = along_log_theta(slope @ (c * powers)) / self.s[:, None]
            log_u_slopes -= log_u_slopes.mean(axis=0)
            directions -= log_u_slopes * (R @ alpha)[:, None] + R @ (log_u_slopes * alpha[:, None])
        return gradient, self._average_information(directions, alpha)

    def _kernel_slope(self) -> tuple[Array, float]:
        """A matrix and a sign whose product is dR/d(d²) between different sites."""
        problem = self.problem
        if problem.kernel is KERNELS["gaussian"]:  # its slope is −R, which needs no new matrix
            return self.R.matrix, -1.0
        slope = np.empty_like(self.R.matrix)
        for start in range(0, len(slope), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            d2 = squared_distances(problem.points[block], problem.points, self.theta)
            slope[block] = problem.kernel.slope(d2, self.R.matrix[block])
        return slope, 1.0

    def _pullback(self, alpha: Array) -> tuple[Array, float]:
        """The gradients with respect to R, in the lower triangle alone, and to log ρ.

        `DenseSolver.gradient` would hold three n × n arrays. Here one triangle is updated in place.
        """
        R = self.R.matrix
        U = np.column_stack([alpha, self.least_squares.trend_directions()])
        assert isinstance(self.solver, DenseSolver)
        inverse = lapack.dpotri(self.solver.factor, lower=True)[0]
        log_rho_bar = self._log_rho_bar(inverse.diagonal(), U)

        left, right = -U, U
        if self.scaling.pullback is not None:
            log_u_bar = 2 * (inverse.diagonal() * self.noise_variances + np.sum(U * (R @ U), axis=1))
            s_bar = (log_u_bar - log_u_bar.mean()) / self.s
            # s = c₀ + Rc depends on R both through the weights and directly.
            weights_left, weights_right = self.scaling.pullback(np.append(s_bar.sum(), R @ s_bar))
            left = np.column_stack([left, weights_left, s_bar])
            right = np.column_stack([right, weights_right, self.scaling.weights[1:]])
        R_bar = blas.dsyr2k(0.5, left, right, 1.0, inverse, lower=True, overwrite_c=True)
        return R_bar, log_rho_bar


class _Probe(NamedTuple):
    """What is differenced, at a step from the objective's own point."""

    step: float  # in one log θ
    value: float
    image: Array  # u∘K(u∘α), where only K = R/uuᵀ has moved, with c held fixed


class StructuredObjective(Objective[StructuredCorrelation]):
    """Its gradient is exact in log ρ, and by central differences in log θ."""

    def derivatives(self) -> tuple[Array, Array]:
        alpha = self._alpha()
        inputs = len(self.theta)
        gradient = np.zeros(len(self.at))
        directions = np.zeros((len(alpha), inputs))
        for j in range(inputs):
            above, below = (self._probe(j, step, alpha) for step in (_LOG_STEP, -_LOG_STEP))
            if width := above.step - below.step:
                gradient[j] = (above.value - below.value) / width
                directions[:, j] = (above.image - below.image) / width
        if self.rho:
            U = np.column_stack([alpha, self.least_squares.trend_directions()])
            gradient[inputs] = self._log_rho_bar(self.solver.inverse_diagonal(), U)
        return gradient, self._average_information(directions, alpha)

    def _probe(self, j: int, step: float, alpha: Array) -> _Probe:
        """Where the step cannot be taken, none is, and the difference is one-sided."""
        try:
            moved = self._moved(j, step)
        except np.linalg.LinAlgError:
            moved, step = self, 0.0
        weights = self.scaling.weights
        ratio = self.s / (weights[0] + moved.R @ weights[1:])
        ratio /= np.exp(np.log(ratio).mean())
        return _Probe(step, moved.value, ratio * (moved.R @ (ratio * alpha)))

    def _moved(self, j: int, step: float) -> "StructuredObjective":
        problem, at = self.problem, self.at.copy()
        at[j] += step
        structure = cheapest_correlation(problem.kernel, problem.points / np.exp(at[: len(self.theta)]))
        if structure is None:
            raise np.linalg.LinAlgError("There is no structure at this θ.")
        return StructuredObjective(problem, at, StructuredCorrelation(structure, problem.nugget))
