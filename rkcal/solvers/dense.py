"""Any covariance, by Cholesky's factorisation, at a cost of O(n³)."""

import numpy as np
from scipy.linalg import blas, lapack

from rkcal.core import Array
from rkcal.solvers.interface import Solver, log_determinant

_ROUNDING = 1e-13  # of a conditional covariance, as a share of the prior's variances


class DenseSolver(Solver):
    """A full matrix. Its memory is reused for the lower triangular `factor`, so the matrix is overwritten."""

    def __init__(self, covariance: Array) -> None:
        # The transpose of a symmetric C-ordered matrix is the same matrix in LAPACK's order.
        self.factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.log_determinant = log_determinant(self.factor.diagonal())

    def whiten(self, vectors: Array) -> Array:
        return self._substitute(vectors, transpose=False)

    def back_substitute(self, white: Array) -> Array:
        return self._substitute(white, transpose=True)

    def colour(self, white: Array) -> Array:
        return self.factor @ white

    def inverse(self) -> Array:
        """All of C⁻¹."""
        lower = lapack.dpotri(self.factor, lower=True)[0]
        inverse = lower.T + lower
        np.fill_diagonal(inverse, lower.diagonal())
        return inverse

    def inverse_diagonal(self) -> Array:
        inverse_factor = lapack.dtrtri(self.factor, lower=True)[0]
        return np.einsum("ij,ij->j", inverse_factor, inverse_factor)

    def gradient(self, left: Array, right: Array) -> Array:
        gradient = left @ right.T
        gradient -= self.inverse()
        gradient /= 2
        return gradient

    def _substitute(self, vectors: Array, transpose: bool) -> Array:
        if vectors.ndim == 1:
            return blas.dtrsv(self.factor, vectors, lower=True, trans=transpose)
        if not vectors.size:
            return vectors
        # Solving from the right on the transpose spares a copy into Fortran's order.
        return blas.dtrsm(1.0, self.factor, vectors.T, side=1, lower=True, trans_a=not transpose).T


def semidefinite_factor(covariance: Array, prior_variances: Array) -> Array:
    """A factor, with as few columns as will do, of a covariance that rounding may have left indefinite."""
    scale = np.sqrt(np.maximum(prior_variances, 1e-300))
    factor, pivots, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None], tol=_ROUNDING, lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank] * scale[:, None]


def normal_draws(
    covariance: Array, prior_variances: Array, rng: np.random.Generator, shape: tuple[int, ...] = ()
) -> Array:
    """With such a covariance along the first axis, and this `shape` along any others."""
    factor = semidefinite_factor(covariance, prior_variances)
    return factor @ rng.standard_normal((factor.shape[1], *shape))
