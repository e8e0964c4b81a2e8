"""Independent errors, at a cost of O(n)."""

import numpy as np

from rkcal.core import Array
from rkcal.solvers.interface import Solver, log_determinant


class DiagonalSolver(Solver):
    """A diagonal covariance, given as the vector of its variances."""

    def __init__(self, variances: Array) -> None:
        self.log_determinant = log_determinant(variances) / 2
        self.sd = np.sqrt(variances)

    def whiten(self, vectors: Array) -> Array:
        return (vectors.T / self.sd).T

    def back_substitute(self, white: Array) -> Array:
        return self.whiten(white)

    def colour(self, white: Array) -> Array:
        return (white.T * self.sd).T

    def inverse_diagonal(self) -> Array:
        return self.sd**-2.0
