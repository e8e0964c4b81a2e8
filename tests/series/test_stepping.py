"""Gaps in y, and an f that steps through the whole table."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pytest

import rkcal
from rkcal.results import bands
from rkcal.simulators import recording
from rkcal.simulators.black_box import BlackBoxResponse
from rkcal.simulators.tracing import Traced

pytestmark = pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "samples"
PRIOR = {"gain": (0, 5)}
FIXED = {"theta": 3, "tau": 0.2, "sigma": 0.1}


def tank(x, gain):
    """A store that loses half of its content at each step."""
    level, levels = 0.0, []
    for rain in x["rain"]:
        level = level / 2 + gain * rain
        levels.append(level)
    return levels


def table(n=24, start="2024-03-20"):
    """Its dates are out of order, and two rows are the same."""
    rng = np.random.default_rng(n)
    dates = pd.date_range(start, periods=n, tz="Europe/Berlin", unit="us")
    x = pd.DataFrame({"date": dates, "rain": rng.exponential(size=n)})
    return x.iloc[[*range(8), 10, 9, 8, 8, *range(12, n)]].reset_index(drop=True)


X = table()
Y = np.array(tank(X, 2)) + np.random.default_rng(1).normal(0, 0.1, len(X))
Y[[0, 1, 2, 15]] = np.nan
MEASURED = ~np.isnan(Y)


class Watched:
    """`tank`, which notes any table that is none of these."""

    def __init__(self, *tables):
        self.tables, self.calls, self.strays = tables, [0] * len(tables), []

    def __call__(self, x, gain):
        found = [i for i, one in enumerate(self.tables) if x.equals(one.reset_index(drop=True))]
        if not found:
            self.strays.append(x)
        for i in found:
            self.calls[i] += 1
        return tank(x, gain)


def series(f=tank, x=X, y=Y, eta=PRIOR, **options):
    return rkcal.Calibration(f, x, y, eta, series=True, **options)


def test_a_series_is_fitted_by_least_squares_on_the_measured_rows():
    def with_warm_up(x, gain):
        return np.where(np.arange(len(x)) < 3, np.nan, tank(x, gain))

    unit = np.array(tank(X, 1))[MEASURED]
    result = series(with_warm_up, discrepancy=None).fit(progressbar=False)
    assert result.eta["gain"] == pytest.approx(unit @ Y[MEASURED] / (unit @ unit), 1e-6)
    assert "20 measurements in a series of 24 rows, 4 gaps" in repr(result)


def test_a_forecast_is_the_dense_formula():
    new = table(30)
    result = series(discrepancy="stationary", eta={"gain": 2}, trend="constant", beta=(-1e-9, 1e-9), **FIXED)
    found = result.fit(progressbar=False).predict(new)
    t, s = (((one["date"] - X["date"][0]) / pd.Timedelta(days=3)).to_numpy() for one in (X[MEASURED], new))
    covariance = 0.04 * np.exp(-((t[:, None] - t) ** 2)) + 0.01 * np.eye(len(t))
    weights = np.linalg.solve(covariance, (Y - tank(X, 2))[MEASURED])
    expected = tank(new, 2) + 0.04 * np.exp(-((s[:, None] - t) ** 2)) @ weights
    np.testing.assert_allclose(found["mean"], expected, atol=1e-5)


@pytest.mark.parametrize("engine", [problems.slow(None), "black_box"])
def test_f_only_ever_gets_a_whole_table(engine, tmp_path, monkeypatch):
    new = table(30)
    f = Watched(X, new)
    model = series(f, y=np.ma.masked_invalid(Y), **FIXED)
    result = model.sample(20, 200, 2, engine=engine, **problems.QUIET)
    result.save(tmp_path / "result.nc")
    result = rkcal.load(tmp_path / "result.nc", f=f)
    whole = result.predict(new)
    assert f.calls[1] <= 40
    monkeypatch.setattr(bands, "_BATCH_VALUES", 1)
    monkeypatch.setattr(bands, "_LEAST_BATCH", 7)
    np.testing.assert_allclose(result.predict(new).to_dataarray(), whole.to_dataarray(), 1e-6)
    assert f.calls[1] <= 80
    assert result.predict()["mean"].notnull().all()
    assert result.draw(new, of="observation", size=3).shape == (3, 30)
    result.to_arviz("posterior_predictive", "prior_predictive")
    assert not f.strays


@pytest.mark.slow
def test_the_graph_gets_the_whole_table_too():
    f = Watched(X)
    assert series(f, **FIXED).to_pymc().free_RVs
    assert not f.strays


def test_closest_is_the_projection_on_the_rows():
    new = table(30)
    f = Watched(X, new)
    result = series(f, **FIXED).fit(progressbar=False)
    for x, counted in ((None, MEASURED), (new, slice(None))):
        unit = np.array(tank(X if x is None else x, 1))[counted]
        expected = unit @ result.predict(x)["mean"].values[counted] / (unit @ unit)
        found = result.closest(x).iloc[0]
        assert found["mean"] == pytest.approx(expected, abs=0.2 * found["sd"])
    assert not f.strays


def test_each_level_gets_its_own_rows_in_order():
    x = pd.concat([X.assign(site=name) for name in "ab"]).sort_index(kind="stable").reset_index(drop=True)
    y = np.column_stack([Y, Y / 2]).ravel()
    new = pd.concat([X.assign(site="c"), X.assign(site="b")], ignore_index=True)
    f = Watched(*(X.assign(site=name) for name in "abc"))
    result = series(f, x, y, {"gain": rkcal.pooled("site", (0, 5))}, discrepancy=None).fit(progressbar=False)
    assert result.eta["gain[a]"] == pytest.approx(2, abs=0.05)
    found = result.predict(new)["mean"].values
    np.testing.assert_allclose(found[24:], tank(X, result.eta["gain[b]"]), 1e-3)
    assert np.isfinite(found).all()
    assert not f.strays


def test_the_first_column_alone_carries_the_discrepancy_trend_and_noise():
    x = X.assign(date=pd.date_range("2024", periods=len(X)))
    text = repr(series(x=x, trend="linear", noise="correlated"))
    assert "theta[date]" in text
    assert "beta[date]" in text
    assert "rain" not in text
    assert "theta[rain]" in repr(series(discrepancy_inputs=["date", "rain"]))


def test_a_long_loop_is_not_traced_to_its_end(monkeypatch):
    longest = {}

    def counting(x, gain):
        level, levels = 0.0, []
        for rain in x:
            level = level / 2 + gain * rain
            levels.append(level)
            longest[type(gain)] = len(levels)
        return levels

    problem = series(counting, np.ones(20_000), np.ones(20_000), discrepancy=None)._problem
    monkeypatch.setattr(recording, "_MOST_OPERATIONS_OF_SERIES", 500)
    assert isinstance(problem.simulator.differentiated(problem.sites.rows), BlackBoxResponse)
    assert longest[Traced] <= 101


def test_an_emulator_of_the_same_table_stands_in_for_f(tmp_path):
    x = X.assign(date=pd.date_range("2024", periods=len(X), tz="Europe/Berlin"))
    emulator = rkcal.Emulator.from_simulator(tank, x, PRIOR, 8, random_seed=0, progressbar=False)
    np.testing.assert_allclose(emulator.predict(x[5:], {"gain": 2})["mean"], tank(x, 2)[5:], 1e-2)
    result = series(emulator, x, discrepancy=None).fit(progressbar=False)
    assert result.eta["gain"] == pytest.approx(2, abs=0.05)
    result.save(tmp_path / "result.nc")
    np.testing.assert_allclose(rkcal.load(tmp_path / "result.nc").predict(x)["mean"], tank(x, 2), 0.03)
    with pytest.raises(ValueError, match=r"series=True, x must be the table"):
        series(emulator, x[::-1])
    with pytest.raises(ValueError, match="knows only the rows"):
        series(emulator, x.assign(date=x["date"] + pd.Timedelta(days=365)))
    with pytest.raises(ValueError, match=r"holds dates with a time zone, but .* numbers"):
        series(emulator, x.assign(date=np.arange(len(x))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": False}, "use series=True"),
        ({"series": "yes"}, "series must be True or False"),
        ({"constraint": "orthogonal"}, "'orthogonal' cannot be combined with series=True"),
        ({"x": None}, "series=True .* x is None"),
        ({"x": X.where(X.index.to_series() != 1, axis=0)}, "NaT .* row 1"),
        ({"sigma": 0}, "sigma=0 .* series=True"),
        ({"y": np.full(len(X), np.nan)}, "y has no measurement"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        series().replace(**options)


T = np.linspace(0, 3, len(Y))
READINGS = np.where(
    MEASURED, 1 + 2 * T + 0.3 * np.sin(3 * T) + np.random.default_rng(2).normal(0, 0.1, 24), np.nan
)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transform": "log"},
        {"noise": "correlated", "discrepancy": None},
        {"constraint": "orthogonal"},
        {"sigma": np.where(MEASURED, 0.1, np.nan)},
        {"censored": np.where(MEASURED, T > 2.9, np.nan), "discrepancy": None},
    ],
    ids=lambda options: ", ".join(options),
)
def test_gaps_change_nothing_but_are_predicted(options):
    def line(t, gain):
        return 1 + gain * t

    dropped = {name: one[MEASURED] if isinstance(one, np.ndarray) else one for name, one in options.items()}
    expected = rkcal.Calibration(line, T[MEASURED], READINGS[MEASURED], PRIOR, **dropped).fit(
        progressbar=False
    )
    found = rkcal.Calibration(line, T, READINGS, PRIOR, **options).fit(progressbar=False)
    assert "20 measurements at 20 sites, 4 gaps" in repr(found)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-4)
    np.testing.assert_allclose(found.predict()["mean"], expected.predict(T)["mean"], 1e-4)
    assert found.predict(of="observation")["mean"][MEASURED].notnull().all()


@pytest.mark.parametrize("request_", [rkcal.per, rkcal.pooled])
def test_a_level_may_be_all_gaps(request_):
    x = pd.DataFrame({"t": T, "rig": np.resize(list("abc"), len(T))})
    y = np.where(x["rig"] == "c", np.nan, READINGS)
    eta = {"gain": request_("rig", (0, 5))}
    result = rkcal.Calibration(lambda x, gain: 1 + gain * x["t"], x, y, eta, discrepancy=None).fit(
        progressbar=False
    )
    sd = result.summary()["sd"]
    assert sd["eta[gain[c]]"] > sd["eta[gain[a]]"]


def test_the_sample_file_with_a_series_still_opens():
    expected = json.loads((SAMPLES / "results.json").read_text())["series-3-pymc6"]
    f = Watched(X, table(30))
    result = rkcal.load(SAMPLES / "series-3-pymc6.nc", f=f)
    assert result.summary()["mean"].to_dict() == pytest.approx(expected["summary"], rel=1e-9)
    np.testing.assert_allclose(result.predict(table(30))["mean"], expected["forecast"], 1e-5)
    assert not f.strays


def test_hymod_reaches_its_least_squares_error(shared):
    example = runpy.run_path(str(ROOT / "examples" / "hymod.py"))
    data = pd.read_csv(shared / "data" / "hymod.csv", parse_dates=["date"])
    flow = data["discharge_ls"]
    result = series(example["hymod"], data[example["INPUTS"]], flow, example["PRIORS"], discrepancy=None).fit(
        progressbar=False
    )
    assert np.sqrt(((result.predict()["mean"].values - flow) ** 2).mean()) == pytest.approx(7.51, abs=0.005)


def test_an_empty_store_under_a_log_has_no_prediction_and_one_warning():
    rng = np.random.default_rng(0)
    rain = np.append(0.0, rng.exponential(2, 29))
    x = pd.DataFrame({"day": np.arange(30.0), "rain": rain})
    y = np.append(np.nan, 0.5 * np.cumsum(rain)[1:] * rng.lognormal(0, 0.05, 29))

    def stored(x, share):
        return float(share) * np.cumsum(x["rain"].to_numpy())

    model = rkcal.Calibration(
        stored, x, y, {"share": (0.1, 1)}, series=True, transform="log", discrepancy=None
    )
    result = model.fit()
    with pytest.warns(rkcal.CalibrationWarning, match="a value that has no log") as caught:
        mean = result.predict(x)["mean"].values
    assert len(caught) == 1
    assert np.isfinite(mean[1:]).all()
