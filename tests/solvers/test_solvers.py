"""Each solver, and generalised least squares on it, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rkcal.solvers import DenseSolver, DiagonalSolver, GeneralisedLeastSquares, factorise

N = 7
RNG = np.random.default_rng(0)
COVARIANCES = {"dense": np.cov(RNG.standard_normal((N, 20))), "diagonal": RNG.uniform(0.5, 2, N)}
COLUMNS = RNG.standard_normal((N, 3))
BASIS = RNG.standard_normal((N, 2))
Y = RNG.standard_normal(N)

each_covariance = pytest.mark.parametrize("covariance", COVARIANCES.values(), ids=COVARIANCES)
each_shape = pytest.mark.parametrize("vectors", [Y, COLUMNS, np.asfortranarray(COLUMNS), COLUMNS[:, :0]])
each_basis = pytest.mark.parametrize("basis", [BASIS[:, :0], BASIS[:, :1], BASIS])


def full(covariance):
    return np.diag(covariance) if covariance.ndim == 1 else covariance


def log_density(covariance, basis):
    """Of Y, up to a constant, with the trend integrated out."""
    inverse = np.linalg.inv(full(covariance))
    M = basis.T @ inverse @ basis
    residual = Y - basis @ np.linalg.solve(M, basis.T @ inverse @ Y)
    return (np.log(np.linalg.det(inverse) / np.linalg.det(M)) - residual @ inverse @ residual) / 2


def differences(covariance, basis, size=1e-6):
    gradient = np.empty_like(covariance)
    for index in np.ndindex(covariance.shape):
        step = np.zeros_like(covariance)
        step[index] = size
        gradient[index] = log_density(covariance + step, basis) - log_density(covariance - step, basis)
    return gradient / (2 * size)


def test_factorise_picks_the_solver_by_shape():
    assert isinstance(factorise(np.eye(2)), DenseSolver)
    assert isinstance(factorise(np.ones(2)), DiagonalSolver)


@each_covariance
@each_shape
def test_solves(covariance, vectors):
    solver = factorise(covariance.copy())
    L = np.linalg.cholesky(full(covariance))
    given = vectors.copy(order="K")
    assert_allclose(solver.whiten(given), np.linalg.solve(L, vectors))
    assert_allclose(solver.back_substitute(given), np.linalg.solve(L.T, vectors))
    assert_allclose(solver.solve(given), np.linalg.solve(full(covariance), vectors))
    np.testing.assert_array_equal(given, vectors)


@each_covariance
def test_determinant_inverse_diagonal_and_conditioning(covariance):
    solver = factorise(covariance.copy())
    inverse = np.linalg.inv(full(covariance))
    assert_allclose(solver.log_determinant, np.linalg.slogdet(full(covariance))[1])
    assert_allclose(solver.inverse_diagonal(), inverse.diagonal())
    shift, explained = solver.condition(COLUMNS, Y)
    assert_allclose(shift, COLUMNS.T @ inverse @ Y)
    assert_allclose(explained.T @ explained, COLUMNS.T @ inverse @ COLUMNS)


def test_the_dense_solver_inverts_and_reuses_the_matrix():
    covariance = COVARIANCES["dense"]
    matrix = covariance.copy()
    solver = DenseSolver(matrix)
    assert_allclose(solver.inverse(), np.linalg.inv(covariance))
    assert_allclose(solver.factor, np.linalg.cholesky(covariance))
    assert np.shares_memory(solver.factor, matrix)


@each_covariance
def test_the_gradient_matches_its_formula_and_differences(covariance):
    solver = factorise(covariance.copy())
    left, right = COLUMNS[:, :2], BASIS
    expected = (left @ right.T - np.linalg.inv(full(covariance))) / 2
    assert_allclose(solver.gradient(left, right), expected if covariance.ndim == 2 else expected.diagonal())
    alpha = solver.solve(Y)[:, None]
    assert_allclose(solver.gradient(alpha, alpha), differences(covariance, BASIS[:, :0]), atol=1e-6)


@each_covariance
@each_basis
@each_shape
def test_least_squares(covariance, basis, vectors):
    regression = GeneralisedLeastSquares(factorise(covariance.copy()), basis)
    C = full(covariance)
    L = np.linalg.cholesky(C)
    weighted = np.linalg.solve(C, basis)
    M = basis.T @ weighted
    beta = np.linalg.solve(M, weighted.T @ vectors)
    assert regression.terms == basis.shape[1]
    assert_allclose(regression.log_determinant, np.linalg.slogdet(C)[1] + np.linalg.slogdet(M)[1])
    assert_allclose(regression.trend_factor.T @ regression.trend_factor, M)
    assert_allclose(L @ regression.Q @ regression.trend_factor, basis)
    assert_allclose(regression.coefficients(vectors), beta)
    assert_allclose(regression.whiten(vectors), np.linalg.solve(L, vectors - basis @ beta))
    assert_allclose(regression.solve(vectors), np.linalg.solve(C, vectors - basis @ beta))
    directions = regression.trend_directions()
    assert_allclose(directions @ directions.T, weighted @ np.linalg.solve(M, weighted.T))


@each_covariance
@each_basis
def test_the_least_squares_gradient_matches_differences(covariance, basis):
    regression = GeneralisedLeastSquares(factorise(covariance.copy()), basis)
    alpha = regression.solve(Y)[:, None]
    assert_allclose(
        regression.solver.gradient(*regression.with_trend(alpha, alpha)),
        differences(covariance, basis),
        atol=1e-6,
    )


@pytest.mark.parametrize("variance", [0.0, -1.0, np.nan, np.inf])
@pytest.mark.parametrize("form", [np.array, np.diag])
def test_a_variance_that_is_not_positive_and_finite_is_refused(form, variance):
    with np.errstate(invalid="ignore"), pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        factorise(form([1.0, variance]))


@pytest.mark.parametrize("correlation", [1.0, 2.0])
def test_a_singular_or_indefinite_matrix_is_refused(correlation):
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        DenseSolver(np.array([[1, correlation], [correlation, 1]]))
