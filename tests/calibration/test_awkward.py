"""Degenerate problems give a sound answer or a plain warning, by both paths."""

import re

import numpy as np
import problems
import pytest
from problems import QUIET, X, Y

import rkcal

both = pytest.mark.parametrize(
    "run", [lambda model: model.fit(), lambda model: model.sample(**QUIET)], ids=["fit", "sample"]
)
briefly = pytest.mark.parametrize(
    "run",
    [lambda model: model.fit(), lambda model: model.sample(150, 200, 2, target_accept=0.9, **QUIET)],
    ids=["fit", "sample"],
)


def assert_sound(result):
    assert np.isfinite(result.summary()["mean"]).all()
    assert np.isfinite(result.predict(of="observation").to_dataarray()).all()


def test_near_duplicates_are_replicates():
    x, y = np.repeat(X, 2), np.repeat(Y, 2) + np.tile([0.01, -0.01], 17)
    exact, near = (
        rkcal.Calibration(problems.line, x + gap * (np.arange(34) % 2), y, (0, 8)).fit() for gap in (0, 1e-12)
    )
    np.testing.assert_allclose(near.summary(), exact.summary(), rtol=1e-5)


def test_a_constant_input_is_left_out():
    x = np.column_stack([np.full(17, 5.0), X])
    found = rkcal.Calibration(lambda x, a: a * x[:, 1] ** 2, x, Y, (-20, 20), trend="linear").fit().summary()
    expected = rkcal.Calibration(lambda x, a: a * x**2, X, Y, (-20, 20), trend="linear").fit().summary()
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@briefly
@pytest.mark.parametrize("discrepancy", ["rational", None])
@pytest.mark.parametrize(
    ("f", "y"),
    [(problems.line, 3 * X), (lambda x, a: a + 0 * x, np.full(17, 3.0))],
    ids=["exact", "constant"],
)
def test_an_exact_fit_rests_on_the_floor_and_says_so(run, f, y, discrepancy):
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        result = run(rkcal.Calibration(f, X, y, (0, 8), discrepancy=discrepancy))
    assert any("sigma rests on its floor" in str(warning.message) for warning in caught)
    assert result.eta[0] == pytest.approx(3, abs=1e-4)
    assert_sound(result)


@briefly
def test_replicates_that_agree_exactly_warn(run):
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        assert_sound(run(rkcal.Calibration(problems.line, np.tile(X, 2), np.tile(Y, 2), (0, 8))))
    assert any("replicates agree exactly" in str(warning.message) for warning in caught)


@briefly
@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("terms", [1, 5])
def test_few_points_and_more_parameters_than_points(run, n, terms):
    x, y = np.array([0.2, 1.0, 0.6])[:n], np.array([0.9, 3.1, 2.2])[:n]
    with problems.unchecked():
        result = run(rkcal.Calibration(lambda x, b: np.polyval(b, x) * x, x, y, [(-5, 5)] * terms))
    assert_sound(result)
    band = result.predict()
    assert np.all((band["lower"] < y) & (y < band["upper"]))


@both
def test_an_ignored_parameter_keeps_its_prior_without_a_warning(run):
    row = (
        run(rkcal.Calibration(lambda x, a, b: a * x, X, Y, {"a": (0, 8), "b": (2, 4)}))
        .summary()
        .loc["eta[b]"]
    )
    np.testing.assert_allclose(row[["mean", "lower", "upper"]], [3, 2.05, 3.95], atol=0.1)


@both
@problems.misses_the_shape
def test_a_pile_against_a_bound_names_the_parameter(run):
    model = rkcal.Calibration(lambda x, slope: slope * x, X, Y, {"slope": (0, 3)}, discrepancy=None)
    with pytest.warns(rkcal.CalibrationWarning, match=r"eta\[slope\] is piled against its upper bound, 3"):
        assert 2.7 < run(model).eta["slope"] <= 3


def test_a_large_offset_points_to_a_trend():
    model = rkcal.Calibration(problems.line, X, Y + 300, (0, 8))
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        model.fit()
    assert any(
        "tail of its prior" in str(one.message) and "trend='constant'" in str(one.message) for one in caught
    )
    assert model.replace(trend="constant").fit().summary().loc["mu", "mean"] == pytest.approx(300, abs=1)


@pytest.mark.slow
def test_eight_hundred_clustered_points():
    rng = np.random.default_rng(0)
    x = rng.random((8, 2))[rng.integers(8, size=800)] + 1e-3 * rng.standard_normal((800, 2))
    truth = 2 * x[:, 0] + 0.3 * np.sin(4 * x[:, 1])
    result = rkcal.Calibration(
        lambda x, a: a * x[:, 0], x, truth + 0.02 * rng.standard_normal(800), (0, 5)
    ).fit()
    assert result.summary().loc["sigma", "mean"] == pytest.approx(0.02, rel=0.1)
    np.testing.assert_allclose(result.predict()["mean"], truth, atol=0.01)


def test_no_nugget_and_no_noise_gives_advice_not_a_linalg_error():
    with pytest.raises(ValueError, match="larger nugget") as caught:
        problems.plumlee(nugget=0, sigma=0, theta=50).fit()
    assert not isinstance(caught.value, np.linalg.LinAlgError)


@both
@pytest.mark.parametrize("discrepancy", ["rational", None])
@pytest.mark.parametrize(("f", "eta"), [(problems.line, 4), (lambda x: 4 * x, None)])
@problems.misses_the_shape
def test_a_model_with_nothing_to_calibrate(run, f, eta, discrepancy):
    result = run(rkcal.Calibration(f, X, Y, eta, discrepancy=discrepancy))
    np.testing.assert_allclose(result.predict(of="model")["mean"], 4 * X)
    expected = 0.02 if discrepancy else np.sqrt(np.mean((Y - 4 * X) ** 2))
    assert result.summary().loc["sigma", "mean"] == pytest.approx(expected, rel=0.35)
    assert result.idata.log_likelihood["y"].shape[2] == 17
    assert "noise" in repr(result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": 0.002}, "Replicates scatter 17 times"),
        ({"theta": (1e5, 1e6)}, "out of all scale"),
        ({"y": 1e4 * problems.decay_data()[1]}, "times smaller than y"),
    ],
)
def test_mistakes_in_units_are_noticed(change, message):
    with pytest.warns(rkcal.CalibrationWarning) as caught:
        problems.decaying().replace(**change).fit()
    assert any(re.search(message, str(warning.message)) for warning in caught)
