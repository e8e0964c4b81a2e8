"""What every factorisation of a covariance matrix offers."""

from abc import ABC, abstractmethod

import numpy as np

from rkcal.core import Array


class Solver(ABC):
    """A covariance C = LLᵀ, factorised once.

    Every `vectors` argument is one vector, or a matrix with one in each column.
    """

    log_determinant: float

    @abstractmethod
    def whiten(self, vectors: Array) -> Array:
        """L⁻¹v, whose squared length is vᵀC⁻¹v."""

    @abstractmethod
    def back_substitute(self, white: Array) -> Array:
        """L⁻ᵀw, which turns a whitened vector into C⁻¹v."""

    @abstractmethod
    def colour(self, white: Array) -> Array:
        """Lw, which undoes `whiten`."""

    @abstractmethod
    def inverse_diagonal(self) -> Array:
        """The diagonal of C⁻¹, from which leave-one-out predictions follow."""

    def gradient(self, left: Array, right: Array) -> Array:
        """The diagonal of (left rightᵀ − C⁻¹)/2, or all of it if C was given as a matrix.

        The gradient of a normal log density with respect to C always has this form, with factors of few
        columns. A solver with structure therefore never needs to build an n × n matrix.
        """
        return (np.sum(left * right, axis=1) - self.inverse_diagonal()) / 2

    def solve(self, vectors: Array) -> Array:
        """C⁻¹v."""
        return self.back_substitute(self.whiten(vectors))

    def condition(self, cross: Array, residuals: Array) -> tuple[Array, Array]:
        """What `residuals` teach about new values, whose covariance with the data is `cross` (data, new).

        Returns the shift of the new values' mean, and W such that their covariance falls by WᵀW.
        """
        explained = self.whiten(cross)
        return explained.T @ self.whiten(residuals), explained


def log_determinant(pivots: Array) -> float:
    """log|LLᵀ| from the diagonal of L. Raises `LinAlgError` unless all of it is positive and finite."""
    if not (pivots.min() > 0 and np.isfinite(pivots.max())):
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return 2 * float(np.log(pivots).sum())
