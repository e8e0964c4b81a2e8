import pickle

import dense
import numpy as np
import pandas as pd
import problems
import pytest
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from examples.paper.functions import FUNCTIONS
from rkcal import LimitKriging, OrdinaryKriging, RationalKriging
from rkcal.core.kernels import KERNELS
from rkcal.kriging.likelihood import KrigingProblem
from rkcal.kriging.objectives import objective_at

RNG = np.random.default_rng(0)
X, NEW = RNG.random((25, 2)) * [1, 10], RNG.random((4, 2)) * [1, 10]
Y = np.sin(5 * X[:, 0]) + np.cos(X[:, 1] / 3)
NOISY = Y + 0.1 * RNG.standard_normal(25)


def linear(points):
    return np.column_stack([np.ones(len(points)), points])


@pytest.mark.parametrize(
    "estimator",
    [
        RationalKriging(),
        OrdinaryKriging(theta=1.0),
        LimitKriging(theta=1.0),
        *map(problems.slow, [OrdinaryKriging(), LimitKriging(), RationalKriging(sigma=None)]),
    ],
    ids=repr,
)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    assert len(results) > 40
    assert [(one["check_name"], one["exception"]) for one in results if one["status"] == "failed"] == []


def test_pipelines_searches_frames_and_pickle():
    frame = pd.DataFrame(X, columns=["a", "b c"])
    assert cross_val_score(make_pipeline(StandardScaler(), RationalKriging()), frame, Y).mean() > 0.9
    search = GridSearchCV(RationalKriging(), {"kernel": ["exponential", "gaussian"]}).fit(frame, Y)
    assert search.best_params_ == {"kernel": "gaussian"}
    model = pickle.loads(pickle.dumps(search.best_estimator_))
    np.testing.assert_array_equal(model.predict(frame[["b c", "a"]]), RationalKriging().fit(X, Y).predict(X))


@pytest.mark.parametrize("kind", [RationalKriging, OrdinaryKriging])
@pytest.mark.parametrize("sigma", [0, None, 0.1])
@pytest.mark.parametrize("trend", ["constant", "linear", linear])
def test_predictions_match_the_dense_formulas(kind, sigma, trend):
    model = kind("matern52", trend, sigma=sigma).fit(X, NOISY)
    options = (
        "matern52",
        kind is RationalKriging,
        None if trend == "constant" else linear,
        (model.sigma_ / model.nu_) ** 2,
    )
    beta, nu2, _, mean, cov = dense.kriging(X, NOISY, NEW, model.theta_, *options)
    np.testing.assert_allclose(model.beta_, beta, rtol=1e-5)
    for found, expected in zip(model.predict(NEW, return_cov=True), (mean, model.nu_**2 * cov), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)
    assert sigma or model.nu_**2 == pytest.approx(nu2, rel=1e-6)
    sd = model.predict(NEW, return_std=True)[1]
    assert np.all(abs(np.cov(model.sample_y(NEW, 5000)) - model.nu_**2 * cov) < 0.08 * np.outer(sd, sd))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("c", [None, "hat", "perron", "generalized"])
@pytest.mark.parametrize("sigma", [0.0, None, 0.2])
def test_the_gradient_is_exact(kernel, c, sigma):
    counts = np.arange(25) % 3 + 1.0
    problem = KrigingProblem(
        X / [1, 10], Y, counts, 0.02 * (counts - 1), linear(X), KERNELS[kernel], c, 1e-6, sigma
    )
    at = np.log([0.2, 0.3, 0.05][: 2 + (sigma != 0)])
    expected = dense.gradient(lambda point: objective_at(problem, point).value, at, 1e-5)
    np.testing.assert_allclose(objective_at(problem, at).derivatives()[0], expected, rtol=1e-4)


@pytest.mark.parametrize("kind", [RationalKriging, OrdinaryKriging])
def test_theta_minimises_the_papers_objective(kind):
    def objective(logs):
        return dense.kriging(X, Y, X[:0], np.exp(logs), rational=kind is RationalKriging)[2]

    best = min(optimize.minimize(objective, np.log([t, 10 * t]), method="Nelder-Mead").fun for t in (0.2, 1))
    assert objective(np.log(kind().fit(X, Y).theta_)) < best + 0.02


def test_the_borehole_beats_scikit_learn_and_finds_the_mean():
    borehole, errors, means = FUNCTIONS["borehole"], [], []
    test = borehole.test_points()
    for seed in range(15):
        design = borehole.design(seed)
        peer = GaussianProcessRegressor(ConstantKernel() * RBF(np.ones(8)), alpha=1e-6, normalize_y=True)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("warnings.warn", lambda *_, **__: None)  # of length scales at its own bounds
            models = [
                one.fit(design, borehole.f(design)) for one in (RationalKriging(), peer, OrdinaryKriging())
            ]
        errors.append([np.std(model.predict(test) - borehole.f(test)) for model in models[:2]])
        means.append([model.mu_ for model in models[::2]])
    assert np.less(*np.median(errors, axis=0))
    assert np.less(*abs(np.median(means, axis=0) - 77.74))


@pytest.mark.parametrize("kind", [RationalKriging, OrdinaryKriging, LimitKriging])
@pytest.mark.parametrize(("p", "width"), [(1, 1e-3), (1, 0.03), (2, 0.01), (2, 0.05), (4, 0.01)])
def test_a_dense_cluster_does_no_harm_elsewhere(kind, p, width):
    def f(x):
        return np.sin(6 * x[:, 0]) * np.exp(x[:, -1]) + x.sum(axis=1) ** 2

    rng = np.random.default_rng(0)
    spread, test = rng.random((30 + 10 * (p > 2), p)), rng.uniform(0.05, 0.95, (500, p))
    both = np.vstack([spread, 0.4 + width * rng.random((300, p))])
    before = kind().fit(spread, f(spread)).predict(test)
    model = kind().fit(both, f(both))
    mean, sd = model.predict(test, return_std=True)
    assert np.std(mean - f(test)) < 2 * np.std(before - f(test)) + 1e-4
    assert np.mean(abs(mean - f(test)) < 1.96 * sd) > 0.8
    assert np.median(abs(model.loo()[0] - f(both))[-300:]) < 1e-2


@pytest.mark.parametrize(("n", "p"), [(30, 1), (200, 1), (150, 2), (80, 8)])
@pytest.mark.parametrize("law", ["random", "standard_normal"])
def test_ordinary_designs_keep_every_site(n, p, law):
    for seed in range(4):
        x = getattr(np.random.default_rng(seed), law)((n, p))
        assert RationalKriging().fit(x, np.sin(x).sum(axis=1)).c_.min() > 0


@pytest.mark.parametrize("kind", [RationalKriging, OrdinaryKriging, LimitKriging])
@pytest.mark.parametrize("theta", [None, 1e-9])
def test_far_away_and_at_tiny_theta_nothing_is_nan(kind, theta):
    mean, sd = kind(theta=theta).fit(X, Y).predict([[0.5, 5], [1e6, -1e9]], return_std=True)
    assert np.isfinite(mean).all()
    assert (sd >= 0).all()


def test_repeated_rows():
    twice = np.vstack([X, X[:3]])
    np.testing.assert_allclose(
        RationalKriging().fit(twice, [*Y, *Y[:3]]).predict(NEW),
        RationalKriging().fit(X, Y).predict(NEW),
        1e-3,
    )
    with pytest.raises(ValueError, match=r"Rows 1, 26 have the same X.*sigma=None"):
        RationalKriging().fit(twice, [*Y, Y[0], 9, Y[2]])


def test_a_constant_column_and_a_constant_y():
    wide = RationalKriging().fit(np.column_stack([X, np.ones(25)]), Y)
    np.testing.assert_allclose(wide.theta_, [*RationalKriging().fit(X, Y).theta_, np.inf])
    np.testing.assert_allclose(
        RationalKriging().fit(X, np.full(25, 3)).predict(NEW, return_std=True), [[3] * 4, [0] * 4]
    )


def test_too_many_sites_are_refused():
    with pytest.raises(ValueError, match="limit is 15,000"):
        RationalKriging("rational_quadratic").fit(np.arange(15_001.0)[:, None], np.zeros(15_001))


def test_a_weak_input_is_not_left_switched_off():
    x = np.random.default_rng(0).random((400, 8))
    model = RationalKriging().fit(x, FUNCTIONS["borehole"].f(x))
    assert model.theta_[1] == pytest.approx(15, rel=0.1)  # where L-BFGS-B ends; a worse optimum lies near 140
