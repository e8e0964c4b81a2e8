"""Levels that importance sampling cannot leave out, against closed forms and refits made by hand."""

import linear_levels as linear
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from linear_levels import SIGMA, X, Y

import rkcal
from rkcal.results import leave_levels_out

pytestmark = pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")  # of the misfit, which is meant


@pytest.fixture
def always_refit(monkeypatch):
    monkeypatch.setattr(leave_levels_out, "reliable_k", lambda draws: -np.inf)


@pytest.mark.parametrize(
    ("how", "group"),
    [
        pytest.param("fit", "pooled", marks=pytest.mark.slow),
        ("fit", None),
        *(pytest.param("sample", one, marks=pytest.mark.slow) for one in ("pooled", None)),
    ],
)
def test_refits_match_the_closed_form(always_refit, how, group):
    model = linear.model(group, True)
    result = model.fit() if how == "fit" else model.sample(random_seed=0, progressbar=False)
    found = result._leave_one_out("rig", 0.9)
    elpd, mean, sd = linear.without_each_rig(linear.covariance(X, group, True) + SIGMA**2 * np.eye(len(Y)))
    assert found.refits == 5
    np.testing.assert_allclose(found.elpd, elpd, atol=0.15)
    np.testing.assert_allclose((found.mean - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose((found.upper - found.lower) / (2 * 1.645 * sd), 1, atol=0.15)


def three_rigs():
    """One is far from the others, so the posterior without it is far from that with it."""
    x = pd.DataFrame({"rig": np.repeat(["A", "B", "C"], 8), "t": np.tile(np.linspace(0, 1, 8), 3)})
    return x, 3 + np.repeat([0, 0.3, 1.0], 8) + x["t"] + np.random.default_rng(0).normal(0, 0.1, 24)


@pytest.mark.parametrize(
    "options",
    [
        {"discrepancy": None},
        {"discrepancy": None, "noise": "proportional"},
        pytest.param({"discrepancy_inputs": "t"}, marks=pytest.mark.slow),
        pytest.param({"discrepancy_inputs": "t", "noise": "student"}, marks=pytest.mark.slow),
    ],
)
def test_a_high_pareto_k_leads_to_the_refit_that_a_user_would_make(options, monkeypatch):
    if "discrepancy_inputs" in options:  # its large σ, which `fit()` holds fixed, keeps k low on these data
        monkeypatch.setattr("rkcal.results.leave_levels_out.reliable_k", lambda draws: -np.inf)
    x, y = three_rigs()

    def fit(rows):
        return rkcal.Calibration(linear.line, x[rows], y[rows], {"a": (0, 9), "b": (-5, 5)}, **options).fit()

    result, odd = fit(x["rig"] != ""), (x["rig"] == "C").to_numpy()
    found = result._leave_one_out("rig", 0.95)
    by_hand = fit(~odd).predict(x[odd], of="observation")
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose((getattr(found, name)[odd] - by_hand[name]) / by_hand["sd"], 0, atol=0.3)
    assert "refitted without" in rkcal.compare({"m": result}, leave_out="rig").loc["m", "note"]


def test_where_no_refit_is_possible_the_warning_says_so():
    x, y = three_rigs()
    result = rkcal.Calibration(None, x, y, discrepancy=None, trend="linear").fit()
    with pytest.warns(rkcal.CalibrationWarning, match="the other levels do not determine the model"):
        rkcal.compare({"m": result}, leave_out="rig")


def test_the_estimates_are_those_of_the_summary():
    x, y = three_rigs()
    eta = {"a": rkcal.pooled("rig", pm.LogNormal.dist(1, 1)), "b": (-5, 5)}
    result = rkcal.Calibration(linear.line, x, y, eta, discrepancy=None).fit()
    assert rkcal.compare({"m": result}).loc["m", "eta[a]"] == result.summary().loc["eta[a]", "mean"]
    with pytest.raises(TypeError, match="such as leave_out='rig'"):
        rkcal.compare({"m": result}, leave_out=x["rig"])
