"""Generalised least squares: a normal vector whose linear trend, under a flat prior, is integrated out."""

import numpy as np
from scipy.linalg import blas, lapack

from rkcal.core import Array


class Gaussian:
    """y ~ N(Fβ, C), factorised once.

    `covariance` is a matrix, which is overwritten, or a vector that stands for a diagonal one. A matrix
    that is not positive definite raises `LinAlgError`, which callers turn into a density of zero.
    """

    def __init__(self, covariance: Array, basis: Array | None = None) -> None:
        self.diagonal = covariance.ndim == 1
        if self.diagonal:
            self.root, failed = np.sqrt(covariance), 0
        else:
            self.root, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        pivots = self.root if self.diagonal else self.root.diagonal()
        # log|C| + log|M|, with M = FᵀC⁻¹F
        self.logdet = np.nan if failed or not pivots.min() > 0 else 2 * float(np.log(pivots).sum())
        if not np.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.terms = 0 if basis is None else basis.shape[1]
        if basis is not None and self.terms:
            self.Q, self.M_root = np.linalg.qr(self.forward(basis))  # M = M_rootᵀ M_root
            self.logdet += 2 * float(np.log(np.abs(self.M_root.diagonal())).sum())

    def forward(self, v: Array, transpose: bool = False) -> Array:
        """L⁻¹v, or L⁻ᵀv, where C = LLᵀ; v is a vector or has one in each column."""
        if self.diagonal:
            return (v.T / self.root).T
        if v.ndim == 1:
            return blas.dtrsv(self.root, v, lower=True, trans=transpose)
        if not v.size:
            return v
        return blas.dtrsm(1.0, self.root, v.T, side=1, lower=True, trans_a=not transpose).T

    def whiten(self, v: Array) -> Array:
        """L⁻¹(v − Fβ̂): its squared length is the generalised residual sum of squares."""
        white = self.forward(v)
        return white - self.Q @ (self.Q.T @ white) if self.terms else white

    def solve(self, v: Array) -> Array:
        """C⁻¹(v − Fβ̂)."""
        return self.forward(self.whiten(v), transpose=True)

    def coefficients(self, v: Array, noise: Array | float = 0.0) -> Array:
        """β̂; or, given standard normal `noise`, a draw of β."""
        if not self.terms:
            return np.zeros((0, *v.shape[1:]))
        return np.linalg.solve(self.M_root, self.Q.T @ self.forward(v) + noise)

    def precision(self, projected: bool = True) -> Array:
        """C⁻¹, less C⁻¹FM⁻¹FᵀC⁻¹ if `projected`. For a diagonal C, only the diagonal of that."""
        if self.diagonal:
            inverse = self.root**-2.0
        else:
            lower = lapack.dpotri(self.root, lower=True)[0]
            inverse = lower.T + lower
            inverse.flat[:: len(lower) + 1] = lower.diagonal()
        if projected and self.terms:
            U = self.forward(self.Q, transpose=True)
            inverse -= self.outer(U, U)
        return inverse

    def outer(self, left: Array, right: Array) -> Array:
        """left @ right.T in the shape of the covariance: only its diagonal, if that is all C has."""
        return np.sum(left * right, axis=1) if self.diagonal else left @ right.T
