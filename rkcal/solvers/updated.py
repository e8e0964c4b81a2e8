"""Any covariance plus a matrix of low rank k, at a further cost of O(nk²)."""

import numpy as np

from rkcal.core import Array
from rkcal.solvers.interface import Solver


class Updated(Solver):
    """C + UUᵀ = L(I + WWᵀ)Lᵀ, where `inner` has C = LLᵀ and W = L⁻¹U. The middle factor takes its symmetric root."""

    def __init__(self, inner: Solver, columns: Array) -> None:
        white = inner.whiten(columns)
        sizes, axes = np.linalg.eigh(white.T @ white)
        self.inner = inner
        self.white = white @ axes  # its columns are orthogonal
        self.roots = np.sqrt(1 + np.maximum(sizes, 0))
        self.log_determinant = inner.log_determinant + 2 * float(np.log(self.roots).sum())

    @property
    def freedom(self) -> float:
        """tr((C + UUᵀ)⁻¹UUᵀ)."""
        return float(np.sum(1 - self.roots**-2))

    def whiten(self, vectors: Array) -> Array:
        return self._shrunk(self.inner.whiten(vectors))

    def back_substitute(self, white: Array) -> Array:
        return self.inner.back_substitute(self._shrunk(white))

    def colour(self, white: Array) -> Array:
        return self.inner.colour(white + self.white @ (white.T @ self.white / (1 + self.roots)).T)

    def inverse_diagonal(self) -> Array:
        return self.inner.inverse_diagonal() - np.sum(
            (self.inner.back_substitute(self.white) / self.roots) ** 2, axis=1
        )

    def _shrunk(self, white: Array) -> Array:
        return white - self.white @ (white.T @ self.white / (self.roots * (1 + self.roots))).T
