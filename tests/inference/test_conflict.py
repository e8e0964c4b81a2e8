"""Priors that keep η from the data's value, behind a discrepancy. Any warning that is not expected is an error."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import curve_fit

import rkcal
from rkcal.results import closest

T = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(1).normal(0, 0.05, 40)


def decay(t, A, k):
    return A * np.exp(-k * t)


def model(t=T, f=decay, A=(0, 20), k=(0, 3), **options):
    return rkcal.Calibration(f, t, decay(t, 5, 0.4) + NOISE, {"A": A, "k": k}, **options)


def least_squares(t=T):
    return curve_fit(decay, t, decay(t, 5, 0.4) + NOISE, [5, 0.4])[0]


def named_eta(caught):
    (warning,) = caught
    return [float(value) for value in re.search(r"A=(\S+), k=(\S+),", str(warning.message)).groups()]


@pytest.mark.parametrize(("t", "high"), [(T + 0.25, 1e5), (T, 1e9)])
def test_a_better_fit_that_wide_priors_outweigh_is_named(t, high):
    with pytest.warns(rkcal.CalibrationWarning, match="their width outweighs") as caught:
        model(t, A=(0, high), k=(0, high)).fit()
    assert named_eta(caught) == pytest.approx(least_squares(t), rel=0.01)


def test_a_bound_that_excludes_the_truth_is_found_without_crossing_it():
    rates = []

    def recorded(t, A, k):
        rates.append(float(k))
        return decay(t, A, k)

    with pytest.warns(rkcal.CalibrationWarning, match=r"conflict with the prior of eta\[k\]") as caught:
        model(f=recorded, k=(0, 0.3)).fit()
    assert max(rates) <= 0.3
    assert named_eta(caught) == pytest.approx(least_squares(), rel=0.05)  # the tangent's error


def test_a_narrow_prior_that_excludes_the_truth_is_found():
    with pytest.warns(rkcal.CalibrationWarning, match=r"conflict with the prior of eta\[k\]") as caught:
        model(k=pm.Normal.dist(0.8, 0.01)).fit()
    assert named_eta(caught) == pytest.approx(least_squares(), rel=1e-4)


@pytest.mark.parametrize("k", [(0, 0.4), (0.4, 3), pm.Normal.dist(0.4, 0.0001)])
def test_a_prior_that_only_just_holds_the_truth_is_quiet(k):
    assert model(k=k).fit().eta["k"] == pytest.approx(0.4, abs=0.01)


def test_a_biased_model_with_a_right_prior_is_quiet():
    x = np.linspace(0, 0.8, 17)
    y = 4 * x + x * np.sin(5 * x) + np.random.default_rng(0).normal(0, 0.02, 17)
    result = rkcal.Calibration(lambda x, a: a * x, x, y, {"a": pm.Normal.dist(4, 0.01)}).fit()
    assert result.eta["a"] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(
    "k", [pm.Gamma.dist(0.04, 0.04), pm.Beta.dist(0.1, 0.1), pm.InverseGamma.dist(0.04, 0.04)]
)
def test_a_pole_or_a_long_tail_does_not_capture_the_mode(k):
    assert model(k=k).fit().eta["k"] == pytest.approx(least_squares()[1], abs=0.002)


def test_a_pole_counts_by_its_mass_and_not_by_its_height():
    y = decay(T, 5, 0.4) + 20 * NOISE
    with pytest.warns(rkcal.CalibrationWarning, match="several modes"):
        result = rkcal.Calibration(decay, T, y, {"A": (0, 20), "k": pm.Gamma.dist(0.1, 0.1)}).fit()
    assert result.eta["k"] == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize("shape", [0.01, 0.001])
def test_priors_without_a_scale_are_refused_by_name(shape):
    for family in (pm.Gamma, pm.InverseGamma):
        with pytest.raises(ValueError, match=rf"eta\['k'\], {family.__name__}.*orders of magnitude"):
            model(k=family.dist(shape, shape))
    with pytest.raises(ValueError, match=r"sigma, InverseGamma.*orders of magnitude"):
        model(sigma=pm.InverseGamma.dist(shape, shape))
    result = model(sigma=pm.Gamma.dist(shape, shape)).fit()
    assert result.summary().loc["sigma", "mean"] == pytest.approx(NOISE.std(), rel=0.1)


def test_closest_stops_early_where_the_data_say_nothing():
    calls = []

    def counted(t, A, k):
        calls.append(None)
        return decay(t, A, k)

    result = model(f=counted).fit()
    with pytest.warns(rkcal.CalibrationWarning, match=r"whole prior of eta\[A\]"):
        result.closest(np.linspace(10, 20, 10))
    assert len(calls) < 200_000


def test_closest_uses_fewer_draws_when_it_runs_out_of_calls(monkeypatch):
    result = model().fit()
    full = result.closest()
    monkeypatch.setattr(closest, "_MOST_STEPS", 10)
    with pytest.warns(rkcal.CalibrationWarning, match="only 200 draws"):
        rough = result.closest()
    assert np.all(np.abs(rough["mean"] - full["mean"]) < 4 * full["sd"] / 200**0.5)
