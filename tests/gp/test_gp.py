import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import rkcal
from rkcal import _compat

DESIGNS = {
    "uneven": np.array([0, 0.07, 0.3, 0.42, 0.8, 1]),
    "symmetric": np.linspace(0, 1, 7),
    "clustered": np.array([0, 0.3, 0.32, 0.35, 0.7, 1]),
}


@pytest.fixture(scope="module", params=["python", "numba"])
def weighted(request):
    """ĉ, and the gradient of a weighted sum of it with respect to R."""
    R, weights = pt.dmatrix(), pt.dvector()
    c = rkcal.gp.c_hat(R)
    outputs = [c, pt.grad(c @ weights, R)]
    if request.param == "python":
        return _compat.interpreted([R, weights], outputs)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rkcal.core.chat.c_hat", None)  # so that a fallback to Python would fail
        function = pytensor.function([R, weights], outputs, mode="NUMBA")
        function(np.eye(2), np.ones(2))
    return function


@pytest.mark.parametrize("kernel", dense.KERNELS)
@pytest.mark.parametrize("design", DESIGNS)
def test_gradient_follows_gamma(weighted, design, kernel):
    x, zero = DESIGNS[design], set()
    weights = np.random.default_rng(0).standard_normal(len(x))

    def R(log_theta):
        return dense.correlation(x, x, np.exp(log_theta), kernel) + 1e-6 * np.eye(len(x))

    for at in np.log([[0.012], [0.05], [0.3], [2.0]]):
        (c, R_bar), (expected, gamma) = weighted(R(at), weights), dense.c_hat(R(at))
        np.testing.assert_allclose(c, expected, rtol=1e-8)
        slope = dense.gradient(lambda point: dense.c_hat(R(point))[0] @ weights, at, 1e-5)
        assert np.sum(R_bar * dense.gradient(R, at)[0]) == pytest.approx(slope.item(), rel=1e-5, abs=1e-7)
        zero.add(gamma == 0)
    assert zero == {True, False}


def test_nan_gives_nan_not_an_error(weighted):
    assert not np.isfinite(weighted(np.full((3, 3), np.nan), np.ones(3))[0]).any()


X, NEW = np.array([[0.0], [0.3], [0.3], [0.55], [1.0]]), np.array([[0.1], [1.2]])


def rational(design=X, **options):
    return rkcal.gp.Rational(pm.gp.cov.Matern52(1, ls=0.4), design, **options)


@pytest.mark.parametrize("design", [X, pytensor.shared(X)], ids=["array", "variable"])
def test_covariance_is_the_dense_formula(design):
    points, sites = np.vstack([X, NEW]), np.unique(X, axis=0)
    expected = dense.rows_covariance(X, NEW, 0.4, 1, kernel="matern52")
    geomean, normalized = (
        dense.covariance(sites, sites[:0], 0.4, "matern52")[1],
        rational(design, normalize=True),
    )
    np.testing.assert_allclose(_compat.evaluate(normalized(points)), expected, rtol=1e-5)
    np.testing.assert_allclose(_compat.evaluate(normalized(X, NEW)), expected[:5, 5:], rtol=1e-5)
    np.testing.assert_allclose(
        _compat.evaluate(rational(design)(NEW, diag=True)), expected.diagonal()[5:] / geomean**2, rtol=1e-5
    )


def test_compiled_sites_follow_the_data():
    design = pytensor.shared(X)
    sites = pytensor.function([], rational(design).sites, mode="NUMBA")
    np.testing.assert_array_equal(sites(), np.unique(X, axis=0))
    design.set_value(np.vstack([NEW, NEW]))
    np.testing.assert_array_equal(sites(), NEW)


def test_it_combines_with_pymc_kernels_and_conditions():
    linear, y = pm.gp.cov.Linear(1, c=0.0), np.array([0.1, 0.5, 0.6, 0.2, -0.4])
    points = np.vstack([X, NEW])
    K = dense.rows_covariance(X, NEW, 0.4, 1, kernel="matern52")
    C = 4 * K + K * (points @ points.T) + points @ points.T + np.diag([0.01] * 5 + [0, 0])
    with pm.Model():
        gp = pm.gp.Marginal(
            cov_func=4 * rational(normalize=True) + linear * rational(normalize=True) + linear
        )
        gp.marginal_likelihood("y", X, y, sigma=0.1)
        new = gp.conditional("new", NEW)
    found = [_compat.evaluate(one) for one in new.owner.op.dist_params(new.owner)]
    for mine, expected in zip(found, dense.conditional(C, np.arange(5), y), strict=True):
        np.testing.assert_allclose(mine, expected, rtol=1e-3, atol=1e-5)


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="PyMC kernel"):
        rkcal.gp.Rational("gaussian", X)
    with pytest.raises(ValueError, match="2 column"):
        rational(np.ones((3, 2)))
    with pytest.raises(ValueError, match="square"):
        rkcal.gp.c_hat(np.ones((2, 3)))
