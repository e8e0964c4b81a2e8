"""Axes of dates and durations, gaps, an f that steps through its rows, and very many rows."""

import io

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import rkcal
from rkcal import plot
from rkcal.plot import envelopes

pytestmark = pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")

TIMES = pd.date_range("2024-03-05", periods=48, freq="h", tz="Asia/Tokyo")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"time": TIMES, "rain": RNG.gamma(0.5, 2, 48)})
FIXED = {"theta": 0.5, "tau": 0.3, "sigma": 0.1}
GAP = np.arange(20, 28)


def store(x, gain):
    return float(gain) * lfilter([1], [1, -0.8], np.asarray(x["rain"]))


Y = store(X, 2) + RNG.normal(0, 0.1, 48)
Y[GAP] = np.nan


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def stepped(x=X, y=Y, f=store, gain=(0, 5), **options):
    return rkcal.Calibration(f, x, y, {"gain": gain}, series=True, **FIXED | options).fit()


def ticks(ax):
    ax.figure.canvas.draw()
    return {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}


def test_a_series_is_drawn_at_its_own_rows_and_through_its_gaps():
    def strict(x, gain):
        pd.testing.assert_frame_equal(x, X)
        return store(x, gain)

    result = stepped(f=strict)
    (ax,) = plot.prediction(result).axes
    mean, _, data = ax.lines
    np.testing.assert_allclose(mean.get_xdata(), mdates.date2num(TIMES), rtol=0, atol=1e-9)
    np.testing.assert_allclose(mean.get_ydata(), result.predict()["mean"])
    np.testing.assert_array_equal(data.get_ydata(), Y)
    assert data.get_linestyle() == "None"
    panels = [ax, plot.discrepancy(result).axes[0], plot.residuals(result).axes[0]]
    for ax in panels:
        assert ax.get_xlabel() == "time (Asia/Tokyo)"
        assert ticks(ax)["Mar-06"] == pytest.approx(mdates.date2num(TIMES[24]), abs=1e-6)  # midnight in Tokyo
    np.testing.assert_allclose(ax.lines[0].get_xdata(), mdates.date2num(TIMES.delete(GAP)), rtol=0, atol=1e-9)
    assert np.isfinite(plot.loo(result).axes[0].lines[0].get_xydata()).all()
    figure = plot.stability(result, theta=[pd.Timedelta(hours=12)], progressbar=False)
    assert figure.axes[0].get_xlabel().endswith("(days)")
    assert figure.axes[0].lines[0].get_xdata() == [0.5]


def test_durations_get_a_unit_and_a_table_without_times_its_rows():
    (ax,) = plot.prediction(stepped(X.assign(time=TIMES - TIMES[0]), discrepancy=None)).axes
    assert ax.get_xlabel() == "time (hours)"
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.arange(48))
    assert plot.prediction(stepped(X[["rain"]], discrepancy=None)).axes[0].get_xlabel() == "row"


def test_experiments_of_a_series_are_not_joined():
    x = pd.concat([X.assign(tank="a"), X.assign(tank="b")]).sort_values("time", ignore_index=True)
    result = stepped(x, Y.repeat(2), gain=rkcal.per("tank", (0, 5)), discrepancy=None)
    curve = plot.prediction(result).axes[0].lines[0]
    assert np.flatnonzero(np.isnan(curve.get_ydata())).tolist() == [48]
    for ax in plot.prediction(result, by="tank").axes:
        np.testing.assert_allclose(ax.lines[0].get_xdata(), mdates.date2num(TIMES), rtol=0, atol=1e-9)


def test_results_that_begin_on_different_days_share_one_axis():
    days = pd.Series(pd.date_range("2024-01-01", periods=30).date)

    def ramp(x, slope):
        return slope * np.array([day.day for day in x])

    y = ramp(days, 2) + RNG.normal(0, 0.1, 30)
    results = {
        start: rkcal.Calibration(ramp, days[start:], y[start:], {"slope": (0, 5)}, discrepancy=None).fit()
        for start in (0, 10)
    }
    first, _, second = plot.prediction(results).axes[0].lines
    for curve in (first, second):
        np.testing.assert_array_equal(curve.get_xdata(), mdates.date2num(days))
        np.testing.assert_allclose(curve.get_ydata(), 2 * np.arange(1, 31), rtol=0.01)


def test_a_long_series_keeps_its_peak_in_a_small_file():
    rng, count = np.random.default_rng(0), 30_000
    x = pd.DataFrame(
        {"time": pd.date_range("2024", periods=count, freq="min"), "rain": rng.gamma(0.5, 2, count)}
    )
    x.loc[12_345, "rain"] = 500
    result = stepped(x, store(x, 2) + rng.normal(0, 0.1, count), gain=2, discrepancy=None)
    figure = plot.prediction(result)
    curve = figure.axes[0].lines[0].get_ydata()
    assert len(curve) < count / 4
    assert (curve.min(), curve.max()) == pytest.approx((store(x, 2).min(), store(x, 2).max()))
    figure.savefig(file := io.BytesIO(), format="pdf")
    assert file.tell() < 400_000


def test_an_envelope_holds_its_band_and_keeps_its_breaks():
    along, centre = np.arange(20_000.0), np.random.default_rng(0).normal(size=20_000)
    at, lower, upper = envelopes.band(along, centre - 1, centre + 1)
    assert np.all(np.interp(along, at, lower) <= centre - 1)
    assert np.all(np.interp(along, at, upper) >= centre + 1)
    along[700] = centre[700] = np.nan
    assert np.isnan(envelopes.line(along, centre)[1]).any()
