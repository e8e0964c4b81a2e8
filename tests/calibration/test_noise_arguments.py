"""What `transform`, `noise` and `censored` refuse, and the forms in which they may come."""

import pickle

import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytest

import rkcal
from rkcal import noise

LABELS = list("abcdefgh")
T = pd.Series(np.linspace(0.2, 2, 8), LABELS, name="t")
Y = pd.Series(np.exp(-0.9 * T + 0.05 * np.random.default_rng(0).standard_normal(8)), name="left")
COUNTS = np.round(30 * Y)
SIDES = pd.Series([1, 0, 0, 0, 0, 0, 0, -1], LABELS)
COVARIANCE = 1e-4 * (np.diag(np.arange(1.0, 9)) + 0.5)


def decay(t, k):
    return np.exp(-k * t)


def calibration(f=decay, x=T, y=Y, eta=None, **options):
    return rkcal.Calibration(f, x, y, eta or {"k": (0.1, 2)}, **{"discrepancy": None} | options)


def changed(values, **by_label):
    values = values.astype(float)
    values[list(by_label)] = list(by_label.values())
    return values


def known(row, column, value):
    covariance = COVARIANCE.copy()
    covariance[row, column] = value
    return noise.Known(covariance)


def estimates(model):
    with problems.unchecked():
        return model.fit().summary()["mean"].to_numpy()


REFUSALS = [
    ({"transform": "log", "y": changed(Y, c=0)}, "'log' needs values above 0.* is 0 in row c.*censored=-1"),
    ({"transform": "log", "y": changed(Y, c=-1, f=0)}, "is -1 in row c, and wrong too in row f"),
    ({"transform": "sqrt", "y": changed(Y, d=-0.1)}, "'sqrt' needs values from 0 up.* in row d"),
    ({"transform": "logit", "y": changed(Y, a=1)}, "between 0 and 1.* is 1 in row a"),
    ({"transform": "exp"}, "transform.*'log'"),
    ({"transform": {"right": "log"}}, "transform.*right"),
    ({"noise": "cauchy"}, "noise.*'student'"),
    ({"noise": noise.StudentT}, "noise.*rkcal.noise"),
    ({"noise": "poisson", "y": changed(COUNTS, e=2.5)}, "whole counts.* is 2.5 in row e"),
    ({"noise": "poisson", "y": changed(COUNTS, e=1234567.5)}, "is 1234567.5 in row e"),
    ({"noise": "negative_binomial", "y": changed(COUNTS, b=-1)}, "whole counts from 0 up.* is -1 in row b"),
    ({"noise": known(1, 3, 0)}, "not symmetric: between row b and row d"),
    ({"noise": known(4, 4, 1e-6)}, "not positive definite.* row e has no variance left"),
    ({"noise": known(2, 2, np.nan)}, "covariance.* row 2"),
    ({"noise": noise.Known(np.eye(7))}, r"shape \(7, 7\).* y's 8 rows"),
    ({"noise": noise.Known(np.ones(8))}, "must be square"),
    ({"noise": "correlated", "x": changed(T, d=T["b"])}, "different t in each row, but rows b, d"),
    ({"noise": noise.Correlated(along="depth")}, "along='depth'.*Choose from 't'"),
    ({"noise": noise.Correlated(length=-1)}, "length must be positive"),
    ({"noise": noise.StudentT(df=0)}, "df must be positive"),
    ({"noise": noise.Proportional(kappa=(-1, 1))}, "kappa must be positive"),
    ({"noise": noise.NegativeBinomial(-2), "y": COUNTS}, "dispersion must be positive"),
    ({"noise": "student", "sigma": changed(0.1 * Y, g=0)}, "sigma is zero in row g"),
    ({"sigma": rkcal.shared({"left": 1})}, "one prior"),
    ({"censored": changed(SIDES, c=2)}, r"-1, 0 or \+1, but is not in row c"),
    ({"censored": changed(SIDES, c=np.nan)}, "is not in row c"),
    ({"censored": changed(SIDES, h=3).to_numpy()}, "is not in row h"),
    ({"censored": SIDES != 0}, "do not say on which side"),
    ({"censored": SIDES[:-1]}, "shape of y"),
    ({"censored": -np.ones(8)}, "Every reading of .* is censored"),
    ({"censored": SIDES[::-1]}, r"censored\.loc\["),
]


@pytest.mark.parametrize(("options", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_bad_input_is_refused_with_its_row_and_cause(options, message):
    with pytest.raises(ValueError, match=message):
        calibration(**options)


@pytest.mark.parametrize("method", ["fit", "sample"])
def test_an_f_that_is_never_positive_under_a_log_is_explained(method):
    with pytest.raises((ValueError, RuntimeError), match="under transform='log' it must be above 0"):
        getattr(calibration(lambda t, k: -np.exp(-k * t), transform="log"), method)(progressbar=False)


@pytest.mark.parametrize("engine", [None, "black_box"])
def test_an_f_that_is_not_positive_somewhere_rules_those_values_out(engine):
    y = 1 - 0.42 * T
    model = calibration(lambda t, k: 1 - k * t, y=y, transform="log", sigma=1.0)
    with problems.unchecked():
        draws = model.sample(engine=engine, **problems.QUIET).to_dataframe()["k"]
    grid = np.linspace(0.1, 0.5, 4000, endpoint=False)
    squares = np.sum(np.log((1 - np.outer(grid, T)) / y.to_numpy()) ** 2, axis=1)
    assert draws.max() < 0.5
    assert draws.mean() == pytest.approx(
        np.average(grid, weights=np.exp(-squares / 2)), abs=0.15 * draws.std()
    )


NOISES = {
    "proportional": {"noise": noise.Proportional(pm.HalfNormal.dist(0.3))},
    "student": {
        "noise": noise.StudentT(pm.Truncated.dist(pm.Gamma.dist(2, 0.1), lower=1)),
        "censored": SIDES,
    },
    "correlated": {"noise": noise.Correlated((0.1, 1), along="t"), "transform": "logit"},
    "known": {"noise": noise.Known(pd.DataFrame(COVARIANCE, LABELS, LABELS)), "transform": "sqrt"},
    "poisson": {"noise": noise.Poisson(), "y": COUNTS},
    "negative binomial": {"noise": {"left": noise.NegativeBinomial((1, 9))}, "y": COUNTS},
    "shared": {"sigma": rkcal.shared(pm.HalfNormal.dist(0.3)), "transform": {"left": "log"}},
}


@pytest.mark.parametrize("name", NOISES)
def test_pickling_and_replace_keep_the_model(name):
    model = calibration(**NOISES[name])
    expected, unpickled = estimates(model), pickle.loads(pickle.dumps(model))
    for copy in (unpickled, unpickled.replace(trend="constant").replace(trend=None)):
        assert repr(copy) == repr(model)
        np.testing.assert_allclose(estimates(copy), expected)


def test_a_student_fit_keeps_the_scatter_of_replicates_whose_mean_it_can_match():
    y = 0.5 + 0.03 * np.random.default_rng(0).standard_normal(8)
    sigma = estimates(calibration(lambda _, k: np.exp(-k), None, y, noise="student"))[1]
    assert sigma == pytest.approx(y.std(), rel=0.3)


def test_later_changes_to_the_arguments_do_not_reach_the_model():
    covariance = COVARIANCE.copy()
    model = calibration(noise=noise.Known(covariance))
    covariance *= 4
    np.testing.assert_array_equal(estimates(model.replace()), estimates(model))


def test_labels_order_a_covariance_and_the_columns_of_censored():
    shuffled = pd.DataFrame(COVARIANCE, LABELS, LABELS).iloc[::-1, ::-1]
    expected = estimates(calibration(noise=noise.Known(COVARIANCE)))
    np.testing.assert_allclose(estimates(calibration(noise=noise.Known(shuffled))), expected)
    y, sides = pd.DataFrame({"a": Y, "b": Y**1.1}), pd.DataFrame({"a": SIDES, "b": 0})
    model = calibration(lambda t, k: {"a": decay(t, k), "b": decay(t, k)}, y=y, censored=sides.to_numpy())
    np.testing.assert_allclose(estimates(model.replace(censored=sides[["b", "a"]])), estimates(model))


def test_units_with_a_transform():
    u = pytest.importorskip("astropy.units")
    in_metres = calibration(lambda t, k: 100 * decay(t, k) * u.cm, y=Y.to_numpy() * u.m, transform="log")
    np.testing.assert_allclose(estimates(in_metres), estimates(calibration(transform="log")), rtol=1e-4)
    with pytest.raises(ValueError, match=r"sigma is in cm, but.*transform"):
        in_metres.replace(sigma=3 * u.cm)


def test_units_of_a_correlation_length():
    u = pytest.importorskip("astropy.units")
    model = calibration(
        lambda t, k: decay(np.asarray(t), k), x=T.to_numpy() * u.h, noise=noise.Correlated(0.5)
    )
    np.testing.assert_allclose(estimates(model.replace(noise=noise.Correlated(30 * u.min))), estimates(model))
    with pytest.raises(ValueError, match="length"):
        model.replace(noise=noise.Correlated(30 * u.m))
