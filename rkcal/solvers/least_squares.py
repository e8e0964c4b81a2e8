"""A normal vector whose linear trend, under a flat prior, is integrated out."""

from typing import Generic, TypeVar

import numpy as np

from rkcal.core import Array
from rkcal.solvers.interface import Solver

AnySolver = TypeVar("AnySolver", bound=Solver, covariant=True)


class GeneralisedLeastSquares(Generic[AnySolver]):
    """y ~ N(Fβ, C), given a solver for C and the basis F, which may have no columns.

    The whitened basis is L⁻¹F = `Q` `trend_factor`, so β's precision is M = `trend_factor`ᵀ `trend_factor`.
    `log_determinant` is log|C| + log|M|.
    """

    def __init__(self, solver: AnySolver, basis: Array) -> None:
        self.solver = solver
        self.terms = basis.shape[1]
        self.log_determinant = solver.log_determinant
        self.Q: Array = basis
        self.trend_factor: Array = np.empty((0, 0))
        if self.terms:
            self.Q, self.trend_factor = np.linalg.qr(solver.whiten(basis))
            self.log_determinant += 2 * float(np.log(np.abs(self.trend_factor.diagonal())).sum())

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹(v − Fβ̂), whose squared length is the generalised residual sum of squares."""
        white = self.solver.whiten(vectors)
        return white - self.Q @ (self.Q.T @ white) if self.terms else white

    def solve(self, vectors: Array) -> Array:
        """C⁻¹(v − Fβ̂)."""
        return self.solver.back_substitute(self.whiten(vectors))

    def coefficients(self, vectors: Array) -> Array:
        """β̂ for each vector."""
        if not self.terms:
            return np.zeros((0, *vectors.shape[1:]))
        return np.linalg.solve(self.trend_factor, self.Q.T @ self.solver.whiten(vectors))

    def trend_directions(self) -> Array:
        """U, with UUᵀ = C⁻¹FM⁻¹FᵀC⁻¹: the precision that is spent on estimating β."""
        return self.solver.back_substitute(self.Q)

    def with_trend(self, left: Array, right: Array) -> tuple[Array, Array]:
        """The factors of `Solver.gradient`, with the share of log|M| added."""
        directions = self.trend_directions()
        return np.hstack([left, directions]), np.hstack([right, directions])
