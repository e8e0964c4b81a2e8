"""`fit()` where the posterior is not normal, against quadrature."""

import dense
import numpy as np
import problems
import pytest
import xarray as xr
from scipy import stats

import rkcal

X = np.linspace(1, 8, 16)
NOISE = np.random.default_rng(4).normal(0, 0.1, 16)


def fitted(f, y, eta, **options):
    return rkcal.Calibration(f, X, y, eta, **{"discrepancy": None, "sigma": 0.1} | options).fit(
        progressbar=False
    )


def assert_row(result, name, grid, weights, tolerance=0.1):
    """In units of the real sd."""
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    ends = np.interp([0.025, 0.975], np.cumsum(weights) / weights.sum(), grid)
    np.testing.assert_allclose(result.summary().loc[f"eta[{name}]"], [mean, sd, *ends], atol=tolerance * sd)


@pytest.mark.parametrize("power", [1, 2, 0.5])
def test_data_that_press_on_a_bound(power):
    y, grid = NOISE - NOISE.mean() - 0.035, np.linspace(0, 0.3 ** (1 / power), 60_001)
    weights = stats.norm.pdf(y.mean(), grid**power, 0.1 / 4)
    assert_row(fitted(lambda x, b: b**power + 0 * x, y, {"b": (0, 1)}), "b", grid, weights, 0.2)


def test_a_parameter_without_effect_keeps_its_prior():
    grid = np.linspace(2, 5, 3001)
    assert_row(
        fitted(lambda x, a, b: a * x, 2 * X + NOISE, {"a": (0, 5), "b": (2, 5)}), "b", grid, np.ones(3001)
    )


def constrained(x, a, b):
    return a * x + b if a + b <= 2 else np.full(len(x), np.nan)


@pytest.fixture(scope="module")
def beside_a_wall():
    with pytest.warns(rkcal.CalibrationWarning, match="f failed at"):
        return fitted(constrained, 2 * X + NOISE, {"a": (0, 5), "b": (-1, 1)})


def test_values_at_which_f_is_nan_are_left_out(beside_a_wall):
    a, b = np.linspace(1.95, 2.06, 801)[:, None], np.linspace(-0.3, 0.1, 801)
    weights = stats.norm.pdf(2 * X + NOISE, a[..., None] * X + b[:, None], 0.1).prod(axis=2) * (a + b <= 2)
    assert_row(beside_a_wall, "b", b, weights.sum(axis=0), 0.15)
    assert beside_a_wall.to_dataframe().eval("a + b").max() <= 2
    at_one = (a + b).ravel()
    band = beside_a_wall.predict([1.0, 9.0])
    assert band["mean"][0] == pytest.approx(np.average(at_one, weights=weights.ravel()), abs=0.003)
    assert band["upper"][0] <= 2
    assert beside_a_wall.draw([1.0], random_seed=0).max() <= 2


def test_a_corrected_fit_is_stored_whole(beside_a_wall, tmp_path):
    beside_a_wall.save(tmp_path / "wall.nc")
    loaded = rkcal.load(tmp_path / "wall.nc", f=constrained)
    assert repr(loaded) == repr(beside_a_wall)
    xr.testing.assert_allclose(loaded.predict([3.3]), beside_a_wall.predict([3.3]))


def test_failures_far_from_the_posterior_raise_no_warning():
    result = fitted(constrained, 1.5 * X + NOISE, {"a": (0, 5), "b": (-1, 1)})
    assert result.eta["a"] == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("discrepancy", [None, "rational"])
def test_a_curved_ridge_is_one_mode_and_is_followed_to_its_ends(discrepancy):
    """Only the product is determined, so a has the density 1/a between the places where either meets a bound."""
    eta = {"a": (0.1, 5), "b": (0.1, 5)}
    result = fitted(lambda x, a, b: a * b * x, 2 * X + NOISE, eta, discrepancy=discrepancy)
    grid = np.linspace(0.4, 5, 2001)
    for name in eta:
        assert_row(result, name, grid, 1 / grid, 0.15)


def test_a_ridge_that_doubles_back_is_warned_of():
    with pytest.warns(rkcal.CalibrationWarning, match="far from normal.*Use sample"):
        fitted(lambda x, a, b: (a * a + b * b) * x, 2 * X + NOISE, {"a": (-5, 5), "b": (-5, 5)})


def test_a_correction_that_would_be_slow_gives_way_to_a_warning(monkeypatch):
    monkeypatch.setattr("rkcal.inference.correction._MOST_POINTS", 0)
    with pytest.warns(rkcal.CalibrationWarning, match="far from normal"):
        fitted(lambda x, a, b: a * b * x, 2 * X + NOISE, {"a": (0.1, 5), "b": (0.1, 5)})


def test_a_correction_carries_the_discrepancy_and_a_flat_trend():
    y, grid = NOISE - 0.03 * X + 1, np.linspace(0, 0.3, 601)
    options = {"discrepancy": "rational", "theta": 2.0, "tau": 0.1, "trend": "constant"}
    result = fitted(lambda x, b: b * x, y, {"b": (0, 1)}, **options)
    C, ones = dense.rows_covariance(X, [], 2.0, 0.1) + 0.01 * np.eye(16), np.ones((16, 1))
    weights = np.exp([dense.log_normal(y - b * X, C, ones) for b in grid])
    assert_row(result, "b", grid, weights, 0.15)
    gls = np.linalg.solve(C, ones)[:, 0] / np.linalg.inv(C).sum()
    expected = gls @ (y - np.average(grid, weights=weights) * X)
    assert result.summary().loc["mu", "mean"] == pytest.approx(expected, abs=0.005)


@problems.misses_the_shape
def test_a_deliberate_limit_on_tau_raises_no_warning_unless_it_leaves_a_misfit():
    assert problems.plumlee(tau=(0, 0.05), sigma=None).fit().summary().loc["tau", "mean"] == pytest.approx(
        0.05, 0.01
    )
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        problems.plumlee(discrepancy=None, sigma=(0, 0.05)).fit()
    assert any("far in the tail" in str(one.message) for one in caught)
