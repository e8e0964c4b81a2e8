"""How the estimators treat rows: paired by position, each with its own error, and untouched by a refused fit."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rkcal
from rkcal import OrdinaryKriging, RationalKriging
from rkcal.simulators.fitted_emulator import FittedEmulator

RNG = np.random.default_rng(3)
SITES = np.sort(RNG.uniform(0, 10, 18))
X = np.concatenate([SITES, SITES[[2, 2, 7, 11]]])[:, None]
SD = RNG.uniform(0.02, 0.6, len(X))
Y = 3 * np.sin(X[:, 0]) + RNG.normal(0, SD)
NEW = np.linspace(0, 10, 7)[:, None]


def test_rows_are_paired_by_position():
    frame = pd.DataFrame({"t": SITES}, index=np.arange(18)[::-1])
    y = pd.Series(np.sin(SITES))
    expected = RationalKriging().fit(frame.to_numpy(), y.to_numpy()).predict(NEW)
    np.testing.assert_array_equal(RationalKriging().fit(frame, y).predict(NEW), expected)
    pipeline = make_pipeline(StandardScaler(), RationalKriging()).set_output(transform="pandas")
    assert np.isfinite(cross_val_score(pipeline, SITES[:, None], y, cv=2, error_score="raise")).all()


def test_a_refused_fit_changes_nothing():
    frame = pd.DataFrame(np.random.default_rng(0).random((15, 2)), columns=["u", "v"])
    model = RationalKriging().fit(frame, frame["u"] ** 2 - frame["v"])
    before = dict(vars(model))
    with pytest.raises(ValueError, match="same X but different y"):
        model.fit(frame[["v", "u"]].iloc[[0, 0, 1, 2]], [1.0, 2.0, 3.0, 4.0])
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


def test_row_errors_agree_with_scikit_learn():
    ours = OrdinaryKriging(trend=None, sigma=SD, nugget=1e-12).fit(X, Y)
    kernel = kernels.ConstantKernel(ours.nu_**2) * kernels.RBF(ours.theta_[0] / 2**0.5)
    fixed = GaussianProcessRegressor(kernel, alpha=SD**2, optimizer=None).fit(X, Y)
    np.testing.assert_allclose(ours.predict(NEW, True), fixed.predict(NEW, True), rtol=1e-6)
    tuned = GaussianProcessRegressor(kernel, alpha=SD**2).fit(X, Y)
    assert tuned.log_marginal_likelihood_value_ - fixed.log_marginal_likelihood_value_ < 0.01


def dense(model, sd, train, at):
    """The mean and variance at `at` from the rows `train`, with a flat prior on the constant."""

    def covariance(a, b):
        def correlation(a, b):
            same_site = (a == b.T) & np.isin(a, SITES)  # a new point has no nugget
            return np.exp(-(((a - b.T) / model.theta_[0]) ** 2)) + model.nugget * same_site

        def s(a):
            return correlation(a, SITES[:, None]) @ model.c_ if model.c_.any() else np.ones(len(a))

        return model.nu_**2 * correlation(a, b) / np.outer(s(a), s(b))

    ones = np.ones((len(train), 1))
    K = covariance(X[train], X[train]) + np.diag(sd[train] ** 2)
    right = np.vstack([covariance(X[train], at), np.ones(len(at))])
    weights = np.linalg.solve(np.block([[K, ones], [ones.T, 0]]), right)
    return Y[train] @ weights[:-1], covariance(at, at).diagonal() - np.sum(weights * right, axis=0)


@pytest.mark.parametrize("kind", [OrdinaryKriging, RationalKriging])
@pytest.mark.parametrize("exact", [[], [2, 5, 21]])
def test_row_errors_match_the_dense_formulas(kind, exact):
    sd = SD.copy()
    sd[exact] = 0
    model = kind(sigma=sd).fit(X, Y)
    rows = np.arange(len(X))
    mean, variance = dense(model, sd, rows, NEW)
    np.testing.assert_allclose(model.predict(NEW, True), [mean, variance**0.5], rtol=1e-5)
    mean, variance = np.hstack([dense(model, sd, np.delete(rows, i), X[[i]]) for i in rows])
    np.testing.assert_allclose(model.loo(), [mean, (variance + sd**2) ** 0.5], rtol=1e-5)


def test_equal_row_errors_are_one_error():
    each, one = (RationalKriging(sigma=sigma).fit(X, Y) for sigma in ([0.3] * len(X), 0.3))
    np.testing.assert_allclose(each.predict(NEW, True), one.predict(NEW, True), rtol=1e-2)
    np.testing.assert_array_equal(clone(each).fit(X, Y).sigma_, each.get_params()["sigma"])


@pytest.mark.parametrize("sigma", [1e-12, np.full(18, 1e-12), np.zeros(18)])
def test_a_vanishing_error_is_no_error(sigma):
    exact, nearly = (OrdinaryKriging(sigma=s).fit(X[:18], np.sin(SITES)) for s in (0, sigma))
    np.testing.assert_allclose([nearly.nu_, *nearly.theta_], [exact.nu_, *exact.theta_], rtol=0.05)


@pytest.mark.parametrize(
    ("sigma", "words"),
    [
        (SD[:-1], "sigma has 21 value.* 22 rows"),
        (np.where(np.arange(22) == 4, -1, SD), r"sigma must be finite.*row\(s\) 4"),
        (np.ma.masked_array(SD, np.arange(22) == 6), "sigma.* 6"),
        (np.diag(SD), "one sd for each row"),
        (np.where(X[:, 0] == SITES[7], 0, SD), "Rows 7, 20 have the same X"),
    ],
)
def test_bad_row_errors_are_refused(sigma, words):
    with pytest.raises(ValueError, match=words):
        RationalKriging(sigma=sigma).fit(X, Y)


def test_an_emulator_keeps_its_runs_errors():
    runs = pd.DataFrame({"k": X[:, 0], "y": Y})
    emulator = rkcal.Emulator(runs, None, "k", "y", kriging=OrdinaryKriging(sigma=SD))
    emulator._fitted = FittedEmulator.restore(emulator._fitted.state())
    found = emulator.predict(None, [4.0])
    expected = OrdinaryKriging(sigma=SD).fit(X, Y).predict([[4.0]], True)
    np.testing.assert_allclose([found["mean"], found["sd"]], expected, rtol=1e-4)
