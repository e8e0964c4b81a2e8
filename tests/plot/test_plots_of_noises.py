import matplotlib.pyplot as plt
import numpy as np
import problems
import pytest

import rkcal
from rkcal import plot

T = np.linspace(0, 8, 24)
TRUTH = 100 * np.exp(-0.6 * T)
RELATIVE = TRUTH * np.exp(np.random.default_rng(0).normal(0, 0.1, 24))
COUNTS = np.random.default_rng(0).poisson(TRUTH) * (T < 8)  # the last is zero
SIDES = (RELATIVE > 60).astype(int) - (RELATIVE < 2)
CENSORED = {"y": RELATIVE.clip(2, 60), "transform": "log", "censored": SIDES}


def decay(t, rate):
    return 100 * np.exp(-rate * t)


def fitted(y=RELATIVE, f=decay, x=T, **options):
    with problems.unchecked():
        return rkcal.Calibration(f, x, y, {"rate": (0.1, 2)}, **options).fit()


def marked(ax, marker):
    (line,) = (line for line in ax.lines if line.get_marker() == marker)
    return np.array(line.get_data())


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("y", "options", "scaled"),
    [
        (RELATIVE, {"transform": "log"}, np.log(RELATIVE)),
        (COUNTS, {"noise": "poisson"}, np.log(COUNTS + 0.5)),
    ],
)
def test_the_discrepancys_points_are_on_the_transforms_scale(y, options, scaled):
    result = fitted(y, **options)
    (ax,) = plot.discrepancy(result).axes
    expected = scaled - np.log(result.predict(of="model")["mean"].values)
    np.testing.assert_allclose(marked(ax, "o")[1], expected, atol=1e-9)
    assert ax.get_ylabel() == "discrepancy in log(y)"


def test_data_keep_their_ratio_to_the_prediction_when_moved_onto_a_slice():
    x = np.column_stack([T, np.random.default_rng(1).uniform(1, 9, 24)])
    result = fitted(
        RELATIVE * x[:, 1],
        lambda x, rate: x[:, 1] * decay(x[:, 0], rate),
        x,
        transform="log",
        discrepancy=None,
    )
    along_time = plot.prediction(result).axes[0]
    np.testing.assert_allclose(marked(along_time, "o")[1], RELATIVE * np.sort(x[:, 1])[11], rtol=1e-6)


def test_a_log_axis_is_used_only_where_it_shows_every_reading():
    on_logs, plain = fitted(transform="log"), fitted()
    (ax,) = plot.prediction(on_logs).axes
    low, high = ax.get_ylim()
    assert ax.get_yscale() == "log"
    assert RELATIVE.min() / 3 < low < RELATIVE.min() < RELATIVE.max() < high < 3 * RELATIVE.max()
    for results in (fitted(COUNTS, noise="poisson"), {"a": on_logs, "b": plain}):
        assert plot.prediction(results).axes[0].get_yscale() == "linear"
    with pytest.raises(ValueError, match="different transforms"):
        plot.discrepancy({"a": on_logs, "b": plain})


def test_censored_readings_point_to_their_side():
    result = fitted(**CENSORED)
    for draw in (plot.prediction, plot.discrepancy, plot.residuals):
        ax = draw(result).axes[0]
        for marker, side in {"v": -1, "o": 0, "^": 1}.items():
            np.testing.assert_array_equal(marked(ax, marker)[0], T[side == SIDES])


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({"transform": "log"}, "on the log scale"),
        ({"noise": "proportional"}, "standardised residual"),
        ({"noise": "student", "transform": "log"}, "quantile residual"),
        ({"noise": "correlated", "transform": "log"}, "on the log scale"),
        ({"noise": rkcal.noise.Known(np.diag((0.1 * TRUTH) ** 2))}, "standardised residual"),
        ({"y": np.random.default_rng(0).poisson(TRUTH), "noise": "poisson"}, "quantile residual"),
        (CENSORED, "quantile residual"),
    ],
)
def test_residuals_of_a_right_noise_are_standard_and_lie_along_the_prediction(options, label):
    result = fitted(**options)
    for ax in (plot.residuals(result).axes[1], plot.loo(result).axes[0]):
        predicted, residuals = marked(ax, "o")
        assert label in ax.get_ylabel()
        assert 0.5 < np.sqrt(np.mean(residuals**2)) < 1.5
        np.testing.assert_allclose(predicted, TRUTH[options.get("censored", 0 * SIDES) == 0], rtol=0.5)


def test_censored_readings_leave_the_coverage_near_the_diagonal():
    t = np.linspace(0, 8, 200)
    y = decay(t, 0.6) * np.exp(np.random.default_rng(0).normal(0, 0.1, 200))
    result = fitted(y.clip(10), x=t, transform="log", censored=-1 * (y < 10), discrepancy=None)
    nominal, covered = plot.loo(result).axes[-1].lines[0].get_data()
    assert np.abs(covered - nominal).max() < 1.63 / np.sqrt(200)  # Kolmogorov's limit at 1%


def test_stability_of_counts_is_drawn_beside_the_poisson_estimate():
    counts = np.random.default_rng(0).poisson(TRUTH)
    result = fitted(counts, noise="poisson")
    rates = np.linspace(0.4, 0.8, 4001)[:, None]
    best = rates[np.argmax(np.sum(counts * np.log(decay(T, rates)) - decay(T, rates), axis=1)), 0]
    (ax,) = plot.stability(result, theta=[2.0], progressbar=False).axes
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(best, abs=0.005)
    (ax,) = plot.stability(result, over="tau", tau=[0, 0.1], progressbar=False).axes
    assert "log(y)" in ax.get_xlabel()
