"""Calibrations with priors outside the common families give the right answer, before and after storage."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import rkcal

X = np.linspace(1, 10, 20)
NOISE = np.random.default_rng(0).normal(0, 0.1, 20)


def wave(x, phase):
    return np.sin(x + phase)


def line(x, a):
    return a * x


def test_an_angle_may_lie_anywhere_on_the_circle():
    y = wave(X, 2.5) + NOISE
    prior = {"phase": pm.VonMises.dist(0, 1)}
    result = rkcal.Calibration(wave, X, y, prior, discrepancy=None, sigma=0.1).fit()
    grid = np.linspace(-np.pi, np.pi, 4001)
    weights = np.exp(np.cos(grid) + stats.norm.logpdf(y, wave(X, grid[:, None]), 0.1).sum(axis=1))
    assert result.eta["phase"] == pytest.approx(np.average(grid, weights=weights), abs=0.005)


def test_a_scale_that_is_truncated_above_stays_positive():
    sigma = pm.Truncated.dist(pm.HalfNormal.dist(1), upper=2)
    model = rkcal.Calibration(line, X, 2 * X + NOISE, {"a": (0, 5)}, discrepancy=None, sigma=sigma)
    whole = model.replace(sigma=pm.HalfNormal.dist(1))
    np.testing.assert_allclose(model.fit().to_dataframe().median(), whole.fit().to_dataframe().median(), 0.02)


@pytest.mark.parametrize("slope", [0.5, 0.999], ids=["inside", "at a bound"])
def test_a_stored_result_needs_no_density(tmp_path, slope):
    eta = {"a": pm.Kumaraswamy.dist(2, 1.0)}
    sigma = pm.Rice.dist(nu=0.1, sigma=0.1)
    result = rkcal.Calibration(line, X, slope * X + NOISE, eta, discrepancy=None, sigma=sigma).fit()
    result.save(tmp_path / "result.nc")
    loaded = rkcal.load(tmp_path / "result.nc", f=line)
    assert repr(loaded) == repr(result)
    assert loaded.to_dataframe().equals(result.to_dataframe())
    xr.testing.assert_allclose(loaded.predict([11.0]), result.predict([11.0]))
    assert "y" in loaded.to_arviz("prior_predictive", "posterior_predictive").prior_predictive
    rkcal.plot.posterior(loaded)
    plt.close("all")
    with pytest.raises(ValueError, match=r"Kumaraswamy.*density is not stored"):
        loaded.to_arviz("log_prior")
    loaded.save(tmp_path / "again.nc")
    assert repr(rkcal.load(tmp_path / "again.nc")) == repr(result)
