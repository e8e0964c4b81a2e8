"""Factorised covariance matrices, behind the one interface `Solver`."""

from rkcal.core import Array
from rkcal.solvers.dense import DenseSolver
from rkcal.solvers.diagonal import DiagonalSolver
from rkcal.solvers.interface import Solver
from rkcal.solvers.least_squares import GeneralisedLeastSquares

__all__ = ["DenseSolver", "DiagonalSolver", "GeneralisedLeastSquares", "Solver", "factorise"]


def factorise(covariance: Array) -> Solver:
    """The cheapest solver for a covariance: a matrix, which is overwritten, or a vector for a diagonal one.

    Raises `LinAlgError` unless the covariance is positive definite.
    """
    return DiagonalSolver(covariance) if covariance.ndim == 1 else DenseSolver(covariance)
