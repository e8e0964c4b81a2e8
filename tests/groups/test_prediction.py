"""Predictions at known and new levels."""

import linear_levels as linear
import numpy as np
import pandas as pd
import pytest
from linear_levels import SIGMA, SPREAD, X, Y
from scipy import stats

import rkcal

NEW = pd.DataFrame({"rig": ["south", "attic", "attic", "yard"], "t": [0.5, 0.2, 0.9, 0.2]})


def closed_form(discrepancy):
    C = linear.covariance(pd.concat([X, NEW]), "pooled", discrepancy)
    given = np.arange(len(C)) < len(X)
    return linear.conditional(C + np.diag(given * SIGMA**2), given, Y)


def check(result, discrepancy):
    mean, covariance = closed_form(discrepancy)
    sd = np.sqrt(covariance.diagonal())
    found = result.predict(NEW)
    assert found["rig"].values.tolist() == NEW["rig"].tolist()
    np.testing.assert_allclose((found["mean"] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.08)
    draws = result.draw(NEW, size=1000, random_seed=0).values
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.15)


@pytest.mark.parametrize("discrepancy", [False, True])
def test_known_and_new_levels_match_the_closed_form(discrepancy):
    check(linear.exact_result("pooled", discrepancy), discrepancy)


def test_after_fit_too():
    check(linear.model("pooled", True).fit(), True)


def test_after_fit_a_new_level_goes_through_f_itself():
    result = linear.model(f=lambda x, a, b: np.exp(a) + b * x["t"], y=Y + 2).fit()
    new = NEW.assign(t=0.0)
    centre = result.summary().loc["eta[a]"]
    ends = np.exp(centre["mean"] + np.array([-1.96, 1.96]) * np.hypot(centre["sd"], SPREAD))
    found = result.predict(new)
    np.testing.assert_allclose([found["lower"][1], found["upper"][1]], ends, rtol=0.12)
    assert result.draw(new, random_seed=0).min() > 0
    assert found["upper"][0] == result.predict(new[:1])["upper"][0]


def test_a_new_number_between_the_known_ones_leaves_them_their_values():
    numbered = X.assign(rig=np.repeat([10, 20, 30, 40, 50], 5))
    model = linear.model(x=numbered)
    v = np.tile(model._problem.start, (1000, 1))
    v[:, :7] = [7, 1, 2, 3, 4, 5, 0]
    result, new = linear.from_draws(model, v), pd.DataFrame({"rig": [10, 25, 30], "t": 0.0})
    found = result.predict(new)
    np.testing.assert_allclose(found["mean"], [1, 7, 3], atol=1e-9)
    np.testing.assert_allclose(found["sd"], [0, SPREAD, 0], atol=0.01)
    assert found.identical(result.predict(new))


def test_per_and_closest_are_refused():
    result = linear.exact_result("per")
    with pytest.raises(
        ValueError, match=r"'attic' is a new level of column 'rig'.*eta\[a\] comes from rkcal.per"
    ):
        result.predict(NEW)
    with pytest.raises(ValueError, match=r"closest cannot be combined with an eta from rkcal\.per"):
        result.closest()


def test_f_and_a_trend_get_a_new_label_of_a_plain_category():
    def f(x, a, b):
        return a + b * x["t"] + np.where(x["rig"] == "attic", 100, np.where(x["rig"] == "yard", np.nan, 0))

    def trend(x):
        return 1.0 + 9 * (x["rig"] == "attic").to_numpy()[:, None]

    result = linear.model(
        None, f=f, trend=trend, beta=2.0, y=Y - Y.reshape(5, 5).mean(axis=1).repeat(5)
    ).fit()
    with pytest.warns(rkcal.CalibrationWarning, match=r"x = \['yard', 0.2\]"):
        found = result.predict(NEW)
    assert found["mean"][1] == pytest.approx(result.eta["a"] + 0.2 * result.eta["b"] + 120)


def test_a_linear_trend_refuses_a_new_level():
    result = rkcal.Calibration(None, X, Y, trend="linear", discrepancy=None).fit()
    assert result.predict(NEW[:1])["mean"].item() == pytest.approx(1.5, abs=0.15)
    with pytest.raises(ValueError, match=r"'attic' is a new level.*trend='linear'"):
        result.predict(NEW)


def with_sigmas(sigma):
    model = rkcal.Calibration(linear.line, X, Y, {"a": 0.0, "b": 0.0}, sigma=sigma, discrepancy=None)
    v = np.tile(model._problem.start, (1000, 1))
    v[:, model._problem.outputs[0].indices.noise[:5]] = [1, 2, 3, 4, 5]  # south is the fourth
    return linear.from_draws(model, v)


def test_an_observation_has_its_level_sigma():
    result = with_sigmas(rkcal.pooled("rig", 0.3, spread=0.8))
    found = result.predict(NEW, of="observation")
    assert found["sd"][0] == pytest.approx(4, rel=1e-3)
    sigmas = 0.3 * np.exp(0.8 * stats.norm.ppf((np.arange(5000) + 0.5) / 5000))
    assert stats.norm.cdf(found["upper"][1].item() / sigmas).mean() == pytest.approx(0.975, abs=1e-3)
    sizes = np.corrcoef(np.log(np.abs(result.draw(NEW, of="observation", size=1000, random_seed=0).values.T)))
    assert sizes[1, 2] == pytest.approx(0.64 / (0.64 + np.pi**2 / 8), abs=0.1)
    assert sizes[1, 3] == pytest.approx(0, abs=0.1)


def test_a_sigma_under_per_must_be_given_at_a_new_level():
    result = with_sigmas(rkcal.per("rig", None))
    with pytest.raises(ValueError, match=r"'attic' is a new level.*sigma comes from rkcal.per"):
        result.predict(NEW, of="observation")
    np.testing.assert_allclose(result.predict(NEW, of="observation", sigma=2)["sd"], 2, rtol=1e-3)


def test_an_emulator_refuses_labels():
    runs = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["rig", "a"]).eval("y = rig + a")
    emulator = rkcal.Emulator(runs, "rig", "a", "y")
    with pytest.raises(ValueError, match="emulator's inputs must be numbers, but column 'rig'"):
        rkcal.Calibration(emulator, X, Y, {"a": (0, 1)})
