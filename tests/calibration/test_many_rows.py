"""What follows from a result on more rows than every draw can be held for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rkcal
from rkcal.results import groups, pointwise

N, SIGMA = 6000, 0.1
T = np.linspace(0, 1, N)
Y = 2 * T + np.random.default_rng(0).normal(0, SIGMA, N)


def model(x=T, f=lambda t, b: b * t, **options):
    return rkcal.Calibration(f, x, Y, {"b": (0, 4)}, **{"discrepancy": None, "sigma": SIGMA} | options)


@pytest.mark.parametrize("leave_out", ["row", pytest.param("site", marks=pytest.mark.slow)])
def test_thinned_scores_match_the_hat_matrix(leave_out):
    unexplained = 1 - T**2 / (T @ T)
    errors = (Y - T * (T @ Y) / (T @ T)) / unexplained
    row = rkcal.compare({"m": model().fit()}, leave_out=leave_out).loc["m"]
    assert row["elpd_loo"] == pytest.approx(
        stats.norm.logpdf(errors, 0, SIGMA / unexplained**0.5).sum(), abs=0.2
    )
    assert row["loo_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert "unreliable" not in row["note"]


def test_groups_are_built_in_parts_and_refused_past_their_limit(monkeypatch):
    result = rkcal.Calibration(lambda t, b: b * t, T[::100], Y[::100], {"b": (0, 4)}, discrepancy=None).fit()
    drawn = result.to_dataframe()
    reality, sigma = np.outer(drawn["b"], T[::100]), result.summary().loc["sigma", "mean"]
    monkeypatch.setattr(pointwise, "MOST_UNTHINNED", 10)
    monkeypatch.setattr(pointwise, "_HELD_NUMBERS", 100_000)
    found = result.to_arviz("posterior_predictive")
    expected = stats.norm.logpdf(Y[::100], reality, sigma)
    np.testing.assert_allclose(found["log_likelihood"]["y"].values.reshape(4000, -1), expected, atol=1e-5)
    repeats = found["posterior_predictive"]["y"].values.reshape(4000, -1)
    assert np.std(repeats - reality) == pytest.approx(sigma, rel=0.01)
    monkeypatch.setattr(groups, "MOST_OBSERVATIONS", 10)
    monkeypatch.setattr(groups, "MOST_NUMBERS", 1000)
    with pytest.raises(ValueError, match="limited to 1,000 numbers"):
        result.to_arviz("posterior_predictive")


@pytest.mark.slow
def test_levels_of_too_many_correlated_sites_are_refused():
    x = pd.DataFrame({"t": T, "half": T > 0.5})
    options = {
        "discrepancy": "stationary",
        "kernel": "matern32",
        "discrepancy_inputs": "t",
        "tau": 0.01,
        "theta": 1,
    }
    result = model(x, lambda x, b: b * x["t"], **options).fit()
    with pytest.raises(ValueError, match="5,000 sites after fit"):
        rkcal.compare({"m": result}, leave_out="half")
