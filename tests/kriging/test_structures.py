"""Above a few hundred sites the regressors use structured solvers, which must agree with the dense matrix."""

import pickle
import tracemalloc
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import rkcal
from rkcal import LimitKriging, OrdinaryKriging, RationalKriging
from rkcal.core.kernels import KERNELS
from rkcal.kriging.correlation import Form
from rkcal.kriging.far import FarRatios
from rkcal.kriging.fitted import FittedKriging
from rkcal.kriging.likelihood import KrigingProblem
from rkcal.kriging.loo import leave_one_out
from rkcal.kriging.objectives import StructuredObjective, objective_at
from rkcal.solvers import DenseSolver
from rkcal.solvers.structured import TOLERANCE

KINDS = [RationalKriging, OrdinaryKriging]
ON_A_LINE = [
    "gaussian",
    "matern52",
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("exponential", "matern32")),
]
NEW = np.random.default_rng(1).permutation([*np.linspace(-0.5, 1.5, 81), 0.5, 40, -1e6])[:, None]


def series(sigma, sites=560, frequency=25):
    """Shuffled and unevenly spaced, with a gap and replicates."""
    rng = np.random.default_rng(0)
    x = rng.random(sites) ** 1.5
    x = np.where(x > 0.5, x + 0.25, x) / 1.25
    x = rng.permutation([*x, *x[:40], *x[:10]])
    return x[:, None], np.sin(frequency * x) + 3 * x + sigma * rng.standard_normal(len(x))


def fitted_densely(model, X, y):
    return clone(model)._fit(X, y, progressbar=False, thin=True, structured=False)


def assert_agrees(model, new):
    """With the dense formulas at the same estimates, to the tolerances that docs/kriging.md states."""
    found = model._posterior
    assert not isinstance(found.solver, DenseSolver)
    expected = FittedKriging(found.kernel, found.trend, **found.arrays())
    mean, sd = expected.predict(new)
    allowed = 1e-5 * found.y.std() + 1e-3 * np.minimum(sd, np.abs(mean))
    assert np.all(np.abs(model.predict(new) - mean) <= allowed)
    np.testing.assert_allclose(model.predict(new, return_std=True)[1], sd, rtol=1e-3)
    scale = np.sqrt(expected.joint(new)[1].diagonal())
    difference = model.predict(new, return_cov=True)[1] - expected.joint(new)[1]
    assert np.abs(difference / scale / scale[:, None]).max() < 1e-2
    (mean, sd), (dense_mean, dense_sd) = leave_one_out(found), leave_one_out(expected)
    assert np.all(np.abs(mean - dense_mean) <= 1e-5 * found.y.std() + 1e-3 * dense_sd)
    np.testing.assert_allclose(sd, dense_sd, rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kernel", ON_A_LINE)
@pytest.mark.parametrize(
    ("theta", "sigma", "trend"),
    [
        (1e-4, 0.1, None),
        (2e-3, 0, "linear"),
        (0.05, 0, "constant"),
        (0.05, "rows", "linear"),
        (2, 0.1, "constant"),
    ],
)
def test_predictions_agree_with_the_dense_ones(kind, kernel, theta, sigma, trend):
    if sigma == "rows":
        sigma = np.random.default_rng(2).choice([0, 0.01, 0.3], 610)
    X, y = series(sigma)
    assert_agrees(kind(kernel, trend, theta, sigma=sigma).fit(X, y), np.vstack([NEW, X[:3]]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kernel", ["gaussian", "matern32"])
@pytest.mark.parametrize("sigma", [0, 0.1, None])
def test_the_search_finds_the_dense_estimates(kind, kernel, sigma):
    X, y = series(0.1 * (sigma != 0), frequency=60)
    model = kind(kernel, sigma=sigma).fit(X, y)
    expected = fitted_densely(model, X, y)
    np.testing.assert_allclose([*model.theta_, model.sigma_], [*expected.theta_, expected.sigma_], rtol=0.05)


@pytest.mark.parametrize("kernel", ON_A_LINE)
@pytest.mark.parametrize("theta", [1e-3, 0.1])
def test_the_fitted_attributes_are_the_papers(kernel, theta):
    X, y = series(0)
    first = np.sort(np.unique(X, return_index=True)[1])
    X, y = X[first], y[first]
    model = RationalKriging(kernel, theta=theta).fit(X, y)
    c, gamma = dense.c_hat(dense.correlation(X, X, theta, kernel) + 1e-6 * np.eye(len(X)))
    beta, nu2, *_ = dense.kriging(X, y, X[:0], theta, kernel)
    np.testing.assert_allclose(model.c_, c, rtol=1e-5)
    np.testing.assert_allclose([model.gamma_, model.mu_, model.nu_**2], [gamma, *beta, nu2], rtol=1e-4)


@pytest.mark.parametrize("c", [None, "hat"])
@pytest.mark.parametrize("sigma", [0.0, None, 0.2])
@pytest.mark.parametrize(
    ("kernel", "sites", "theta"),
    [
        ("gaussian", 600, [1e-3]),
        ("gaussian", 600, [0.1]),
        ("matern52", 600, [0.03]),
        ("gaussian", 900, [1.5, 3]),
    ],
)
def test_the_objective_and_its_derivatives_are_the_dense_ones(c, sigma, kernel, sites, theta):
    points = np.random.default_rng(0).random((sites, len(theta)))
    points = points[points[:, 0].argsort()]
    counts = np.arange(sites) % 3 + 1.0
    y, basis = np.sin(5 * points.sum(axis=1)), np.ones((sites, 1))
    problem = KrigingProblem(points, y, counts, 0.02 * (counts - 1), basis, KERNELS[kernel], c, 1e-6, sigma)
    at = np.log(theta + [0.05] * (sigma != 0))
    found = objective_at(replace(problem, form=Form.of(problem.kernel, points, c, 1e-6)), at)
    expected = objective_at(problem, at)
    assert isinstance(found, StructuredObjective)
    # An error in each entry of the diagonal, over the nugget, enters both the determinant and the squares.
    assert found.value == pytest.approx(expected.value, abs=2 * sites * TOLERANCE / 1e-6)
    for ours, exact in zip(found.derivatives(), expected.derivatives(), strict=True):
        np.testing.assert_allclose(ours, exact, atol=5e-3 * np.abs(exact).max())


@pytest.mark.parametrize("kind", KINDS)
def test_other_kernels_and_two_inputs_use_a_structure_where_it_is_cheaper(kind):
    X, y = series(0.1)
    assert_agrees(kind("rational_quadratic", theta=1, sigma=0.1).fit(X, y), NEW[np.abs(NEW) < 2, None])
    assert isinstance(
        kind("rational_quadratic", theta=0.01, sigma=0.1).fit(X, y)._posterior.solver, DenseSolver
    )
    assert_agrees(kind(lambda d: np.exp(-(d**1.5)), theta=2e-4, sigma=0.1).fit(X, y), X[:50] + 1e-4)
    rng = np.random.default_rng(0)
    X = rng.random((1200, 2))
    y = np.sin(X[:, 0]) + X[:, 1] ** 2 + 0.1 * rng.standard_normal(len(X))
    assert_agrees(kind(sigma=None).fit(X, y), rng.uniform(-1, 2, (50, 2)))


@pytest.mark.parametrize("kind", KINDS)
def test_detail_that_no_subset_resolves_is_found_beneath_a_slow_swell(kind):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 4000)
    truth = 3 * np.sin(5 * x) + np.sin(3000 * x)
    model = kind("matern52", sigma=None).fit(x[:, None], rng.normal(truth, 0.05))
    assert np.std(model.predict(x[:, None]) - truth) < 0.05


def test_theta_may_be_far_below_the_mean_spacing():
    x = np.concatenate([np.linspace(0, 1, 400), 1e5 + np.linspace(0, 1, 400)])[:, None]
    model = OrdinaryKriging().fit(x, np.sin(40 * x[:, 0]))
    between = (x[1:300] + x[:299]) / 2
    np.testing.assert_allclose(model.predict(between), np.sin(40 * between[:, 0]), atol=1e-3)


@pytest.mark.parametrize("kernel", ON_A_LINE)
def test_many_far_points_are_interpolated_accurately(kernel):
    rng = np.random.default_rng(0)
    sites = np.sort([*rng.uniform(0, 5, 500), *rng.uniform(30, 32, 300)])
    c, vectors = rng.uniform(0.1, 1, 800), rng.standard_normal((800, 2))
    times = rng.uniform(-40, 60, 6000)
    log_r = KERNELS[kernel].log((times[:, None] - sites) ** 2)
    r = np.exp(log_r - log_r.max(axis=1, keepdims=True))
    log_s, ratios = FarRatios(KERNELS[kernel], sites, c, vectors)(times)
    np.testing.assert_allclose(log_s, log_r.max(axis=1) + np.log(r @ c), rtol=1e-8)
    np.testing.assert_allclose(ratios, r @ vectors / (r @ c)[:, None], atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
@pytest.mark.parametrize("theta", [1e-60, 1e-9, 1e9])
def test_at_extreme_theta_nothing_is_nan(kind, kernel, theta):
    model = kind(kernel, theta=theta).fit(*series(0))
    mean, sd = model.predict(np.vstack([NEW, [1e300]]), return_std=True)
    assert np.isfinite(mean).all()
    assert (sd >= 0).all()


def test_a_constant_y_beside_a_constant_column():
    X = np.column_stack([np.ones(600), np.arange(600)])
    found = RationalKriging().fit(X, np.full(600, 3)).predict([[1, 0.5], [1, 1e5]], return_std=True)
    np.testing.assert_allclose(found, [[3, 3], [0, 0]])


def test_past_the_dense_limit_memory_is_linear_and_the_model_pickles():
    X, y = series(0.1, sites=20_000, frequency=2000)
    RationalKriging("matern32", theta=0.1).fit(*series(0)).predict(
        NEW, return_std=True
    )  # loads the compiled loops
    tracemalloc.start()
    try:
        model = RationalKriging("matern32", sigma=None).fit(X, y)
        found = model.predict(3 * X - 1, return_std=True)
        mean, sd = model.loo()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    assert np.std((y - mean) / sd) == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(3 * X - 1, return_std=True), found
    )
    assert model.sample_y(NEW[np.abs(NEW) < 2, None], 2).shape == (82, 2)


@pytest.mark.parametrize(
    ("model", "limit"),
    [
        (RationalKriging(), 250_000),
        (RationalKriging(c="perron"), 15_000),
        (RationalKriging(c="generalized"), 15_000),
        (OrdinaryKriging(nugget=0), 15_000),
        (LimitKriging(), 15_000),
    ],
)
def test_each_form_has_its_limit(model, limit):
    with pytest.raises(ValueError, match=f"limit.* is {limit:,}"):
        model.fit(np.arange(limit + 1.0)[:, None], np.zeros(limit + 1))


def test_an_emulator_stays_dense():
    a = np.linspace(0, 1, 520)
    emulator = rkcal.Emulator(pd.DataFrame({"a": a, "y": np.sin(6 * a)}), [], "a", "y")
    assert isinstance(emulator._models[0].solver, DenseSolver)
