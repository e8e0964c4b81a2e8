"""`closest()`, and what a result says of the question that its η answers."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rkcal
from rkcal import Calibration

T = np.linspace(0, 4, 25)
FINE = (np.arange(2000) + 0.5) / 500  # the midpoint rule on T's range


def noisy(values, sd, seed=0):
    return np.random.default_rng(seed).normal(values, sd)


def wavy(t):
    return 4 * t + t * np.sin(3 * t)


def growing(t):
    return 1.5 * t * np.sin(2 * t + 1)


def sine(t, w):
    return np.sin(w * t)


def line(**options):
    return Calibration(lambda t, a: a * t, T, noisy(wavy(T), 0.1), {"a": (-30, 40)}, **options)


def oscillation(**options):
    return Calibration(sine, T, noisy(growing(T), 0.1), {"w": (1, 3)}, **options)


def best_on_grid(f, grid, x, curves):
    """For each curve, the value in the grid that brings f closest to it."""
    values = f(x, grid[:, None])
    return grid[np.argmin(np.sum(values**2, axis=1) - 2 * np.atleast_2d(curves) @ values.T, axis=1)]


def assert_summarises(row, draws):
    """To within about four standard errors of 4,000 independent draws."""
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]
    errors = np.abs(row[["mean", "sd", "lower", "upper"]].to_numpy(float) - expected) / draws.std()
    np.testing.assert_array_less(errors, [0.1, 0.07, 0.25, 0.25])


@pytest.fixture(scope="module")
def fitted():
    return line().fit()


@pytest.mark.parametrize("rows", [None, np.array([0.5, 1.1, 1.1, 1.1, 3.9])], ids=["range", "repeated rows"])
def test_a_linear_f_has_a_closed_form(rows):
    """With a flat prior on the slope, reality is a Gaussian process, and its projection is a linear functional."""
    model = line(discrepancy="stationary", theta=0.6, tau=2.0, sigma=0.1)
    x = FINE if rows is None else rows

    def prior(a, b):
        return 4 * np.exp(-(((a[:, None] - b) / 0.6) ** 2)) + 1e4 * np.outer(a, b)

    weights = x / (x @ x)
    cross = weights @ prior(x, T)
    gain = np.linalg.solve(prior(T, T) + 0.01 * np.eye(len(T)), cross)
    mean = gain @ noisy(wavy(T), 0.1)
    sd = np.sqrt(weights @ prior(x, x) @ weights - gain @ cross)

    row = model.fit().closest(rows, level=0.8).loc["eta[a]"]
    assert row["sd"] == pytest.approx(sd, rel=0.05)
    expected = stats.norm(mean, sd).ppf([0.5, 0.1, 0.9])
    np.testing.assert_allclose(row[["mean", "lower", "upper"]], expected, atol=0.12 * sd)


def test_a_curved_f_agrees_with_a_grid_search_and_covers_the_target():
    result = oscillation().fit()
    grid, x = np.linspace(2.2, 2.4, 4001), FINE[2::5]
    curves = np.asarray(result.draw(x, size=4000, random_seed=1))
    row = result.closest().loc["eta[w]"]
    assert_summarises(row, best_on_grid(sine, grid, x, curves))
    (target,) = best_on_grid(sine, np.linspace(1, 3, 4001), FINE, growing(FINE))
    assert row["lower"] < target < row["upper"]


def test_each_draw_finds_the_better_of_two_basins():
    def f(t, w):
        return w * (t - 2) + (w**2 - 1) * 3 * np.cos(3 * (t - 2))  # -w gives the mirror image

    y = noisy(np.zeros(25), 0.35)
    model = Calibration(f, T, y + y[::-1], {"w": (-2, 2)}, tau=0.5, theta=1.0, sigma=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rkcal.CalibrationWarning)  # of the two modes
        result = model.fit()
    x = FINE[10::20]
    expected = best_on_grid(
        f, np.linspace(-2, 2, 4001), x, np.asarray(result.draw(x, size=4000, random_seed=1))
    )
    assert 0.05 < np.mean(expected > 0) < 0.95
    assert_summarises(result.closest(x).loc["eta[w]"], expected)


def test_it_stays_within_the_priors():
    y = noisy(wavy(T), 0.1)
    result = Calibration(lambda t, a: a * t, T, y, {"a": (0, 3.5)}).fit()
    assert FINE @ wavy(FINE) / (FINE @ FINE) > 3.7
    np.testing.assert_allclose(result.closest()[["lower", "upper"]], 3.5)


def test_two_parameters_on_very_different_scales_beside_a_fixed_one():
    def f(t, height, power, rate):
        return height * np.exp(-rate * t**power)

    def reality(t):
        return 3500 * np.exp(-1.7e-5 * t) + 600

    eta = {"height": (0, 1e4), "power": 1.0, "rate": (0, 1e-3)}
    table = Calibration(f, T * 5e4, noisy(reality(T * 5e4), 3), eta).fit().closest()
    x = FINE * 5e4
    target = optimize.curve_fit(lambda t, a, b: f(t, a, 1, b), x, reality(x), [4000, 1e-5])[0]
    assert list(table.index) == ["eta[height]", "eta[rate]"]
    np.testing.assert_array_less(np.abs(table["mean"] - target), 3 * table["sd"])
    np.testing.assert_array_less(table["sd"], 0.002 * target)


def test_outputs_count_in_units_of_their_own_sd():
    y = np.column_stack([noisy(wavy(T), 0.02), noisy(1000 * (2 * T + np.cos(T)), 20, seed=1)])
    result = Calibration(lambda t, a: np.column_stack([a * t, 1000 * a * t]), T, y, {"a": (0, 10)}).fit()
    weights = np.array([1, 1000]) ** 2 / y.var(axis=0)
    slopes = np.array([wavy(FINE), 2 * FINE + np.cos(FINE)]) @ FINE / (FINE @ FINE)
    assert result.closest().loc["eta[a]", "mean"] == pytest.approx(weights @ slopes / weights.sum(), abs=0.01)


def test_an_f_that_is_a_table_is_compared_on_its_sites():
    x, table = np.arange(25), np.sqrt(T)
    result = Calibration(
        lambda i, a: a * table[i.astype(int)], x, noisy(wavy(T), 0.1), {"a": (-30, 40)}
    ).fit()
    pd.testing.assert_frame_equal(result.closest(), result.closest(x))


def test_a_trend_is_part_of_reality():
    y = noisy(2 * T + 3, 0.1)
    result = Calibration(lambda t, a: a * t, T, y, {"a": (0, 10)}, discrepancy=None, trend="constant").fit()
    slope, offset = np.polyfit(T, y, 1)
    assert result.closest().loc["eta[a]", "mean"] == pytest.approx(slope + offset * 3 / 8, abs=0.002)


def test_without_a_discrepancy_it_is_eta_itself():
    result = Calibration(lambda t, a: a * t, T, noisy(2 * T, 0.1), {"a": (0, 10)}, discrepancy=None).fit()
    pd.testing.assert_frame_equal(result.closest(level=0.5), result.summary(0.5).loc[["eta[a]"]])


def test_after_sampling_it_has_the_columns_of_the_summary():
    result = line(theta=0.6, sigma=0.1).sample(random_seed=1, progressbar=False)
    table = result.closest()
    assert list(table.columns) == list(result.summary().columns)
    x = FINE[10::20]
    curves = np.asarray(result.draw(x, size=4000, random_seed=1))
    assert_summarises(table.loc["eta[a]"], curves @ x / (x @ x))


def test_it_repeats_itself(fitted):
    pd.testing.assert_frame_equal(fitted.closest(), fitted.closest())


def test_it_warns_where_the_rows_cannot_determine_eta():
    result = Calibration(
        lambda t, a, b: a * t + b, T, noisy(wavy(T), 0.1), {"a": (-30, 40), "b": (-50, 50)}
    ).fit()
    with pytest.warns(rkcal.CalibrationWarning, match="equally close"):
        result.closest([2.0])


def test_bad_requests_are_refused(fitted):
    with pytest.raises(ValueError, match="level"):
        fitted.closest(level=95)
    with pytest.raises(ValueError, match="x"):
        fitted.closest(np.ones((3, 2)))
    with pytest.raises(ValueError, match="needs a free eta"):
        line().replace(eta={"a": 4.0}).fit().closest()


def test_an_orthogonal_interval_that_misses_its_target_is_warned_of():
    with pytest.warns(rkcal.CalibrationWarning, match=r"too curved.*closest\(\)"):
        result = oscillation(constraint="orthogonal").fit()
    assert result.summary().loc["eta[w]", "lower"] > 2.290
    assert result.closest().loc["eta[w]", "mean"] == pytest.approx(2.290, abs=0.005)
    assert "too curved" in str(result)


def test_a_curved_f_with_a_small_misfit_is_not_warned_of():
    y = noisy(np.sin(2 * T) + 0.05 * T, 0.05)
    result = Calibration(sine, T, y, {"w": (1, 3)}, constraint="orthogonal").fit()
    (target,) = best_on_grid(sine, np.linspace(1, 3, 4001), FINE, np.sin(2 * FINE) + 0.05 * FINE)
    assert result.summary().loc["eta[w]", "lower"] < target < result.summary().loc["eta[w]", "upper"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "if f's error is like RK-KOH's discrepancy"),
        ({"discrepancy": None}, "if f is exactly right"),
        ({"discrepancy": None, "trend": "constant"}, "if f + trend is exactly right"),
        ({"constraint": "scaled"}, "pulled towards the value that brings f closest"),
        ({"constraint": "orthogonal"}, "aimed at the value that brings f closest"),
    ],
)
def test_the_printout_says_which_question_eta_answers(options, words):
    assert words in str(line(**options).replace(y=noisy(4 * T, 0.1)).fit())


def test_a_printed_mode_on_a_bound_lies_in_its_printed_interval():
    y = noisy(np.zeros(25), 0.1)
    y -= T * (T @ y / (T @ T) + 0.005)  # least squares gives -0.005, just past the bound
    result = Calibration(lambda t, a: a * t, T, y, {"a": (0, 1)}, discrepancy=None, sigma=0.1).fit()
    mode, lower, upper = map(float, re.search(r"a +(\S+) +(\S+) to (\S+)", str(result)).groups())
    assert lower <= mode < result.summary().loc["eta[a]", "lower"]
    sd = 0.1 / np.sqrt(T @ T)
    assert upper == pytest.approx(stats.truncnorm(0.005 / sd, np.inf, -0.005, sd).ppf(0.975), rel=0.03)
    assert "extended to the mode" in str(result)
