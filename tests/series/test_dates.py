"""Dates and durations in x reach f, predictions and files as they were given."""

import datetime
import pickle
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import rkcal
from rkcal._tables import read_inputs

pytestmark = pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning")

N = 8
DAY = pd.Timedelta(days=1)
DAYS = pd.date_range("2024-03-27", periods=N, name="t")
# They span years and changes of the clock, and two are a nanosecond apart.
FINE = pd.DatetimeIndex(
    pd.date_range("2015-03-27", periods=N - 1, freq="500D").as_unit("ns") + pd.Timedelta(123_456_789, "ns")
)
FINE = FINE.append(FINE[-1:] + pd.Timedelta(1, "ns")).rename("t")
BERLIN = FINE.tz_localize("UTC").tz_convert("Europe/Berlin")
Y = 2 + np.random.default_rng(0).normal(0, 0.1, N)
PRIOR = {"a": (0, 5)}

COLUMNS = {
    "seconds": pd.Series(DAYS.as_unit("s")),
    "nanoseconds": pd.Series(FINE),
    "zone": pd.Series(BERLIN),
    "offset": pd.Series(BERLIN.tz_convert(datetime.timezone(datetime.timedelta(hours=5.5)))),
    "arrow": pd.Series(BERLIN).astype(pd.ArrowDtype(pa.timestamp("ns", "Europe/Berlin"))),
    "arrow date": pd.Series(DAYS.date, dtype=pd.ArrowDtype(pa.date32()), name="t"),
    "arrow duration": pd.Series(FINE - FINE[2]).astype(pd.ArrowDtype(pa.duration("ns"))),
    "months": pd.Series(pd.period_range("2023-11", periods=N, freq="M", name="t")),
    "date objects": pd.Series(DAYS.date, name="t"),
    "datetime objects": pd.Series(DAYS.to_pydatetime(), dtype=object, name="t"),
    "durations": pd.Series(FINE - FINE[2]),
}
POLARS = {
    "Date": pl.Series("t", list(DAYS.date)),
    "Datetime": pl.Series("t", FINE.to_numpy())
    .dt.replace_time_zone("UTC")
    .dt.convert_time_zone("Asia/Tokyo"),
    "Duration": pl.Series("t", (DAYS - DAYS[0]).as_unit("ms").to_numpy()),
}
FORMS = {
    **COLUMNS,
    **{f"frame of {name}": one.to_frame().assign(u=1.0) for name, one in COLUMNS.items()},
    **{f"polars {name}": one for name, one in POLARS.items()},
    **{f"polars frame of {name}": one.to_frame() for name, one in POLARS.items()},
    "index": DAYS,
    "index with a zone": BERLIN,
    "index of periods": pd.period_range("2023Q1", periods=N, freq="Q"),
    "numpy days": DAYS.to_numpy().astype("datetime64[D]"),
    "numpy months": np.arange("1500-01", "1500-09", dtype="datetime64[M]"),
    "numpy matrix": np.column_stack([FINE, FINE]),
    "numpy minutes": np.arange(N).astype("timedelta64[m]"),
    "objects with a zone": DAYS.tz_localize(zoneinfo.ZoneInfo("Europe/Berlin")).to_pydatetime(),
    "timedelta objects": (DAYS - DAYS[0]).to_pytimedelta(),
    "xarray": xr.DataArray(FINE.to_numpy(), dims="t", name="t"),
}


class Spy:
    def __init__(self):
        self.seen = []

    def __call__(self, x, a):
        self.seen.append(x)
        return a * np.ones(1 if x is None else len(x))


def assert_same(found, given):
    assert type(found) is type(given)
    if isinstance(given, np.ndarray):
        assert found.dtype == given.dtype
        assert list(map(repr, found)) == list(map(repr, given))
    elif isinstance(given, pl.Series | pl.DataFrame):
        assert pl.DataFrame(found).schema == pl.DataFrame(given).schema
        assert found.equals(given)
    else:
        assert found.equals(given)
        assert getattr(found, "dtype", None) == getattr(given, "dtype", None)


def fitted(x, f=None, y=Y, **options):
    options = {"discrepancy": None, "sigma": 0.1} | options
    return rkcal.Calibration(f or Spy(), x, y, PRIOR, **options).fit(progressbar=False)


@pytest.mark.parametrize("x", FORMS.values(), ids=FORMS)
def test_f_gets_times_as_they_were_given(x):
    f = Spy()
    rkcal.Calibration(f, x, Y, PRIOR)
    assert_same(f.seen[0], x)
    table = read_inputs(x, "x")
    new = table.matched(x)
    assert_same(new.like(new.values), x)
    assert_same(pickle.loads(pickle.dumps(table)).like(table.values), x)


@pytest.mark.parametrize(
    "name",
    [
        "zone",
        "offset",
        "frame of months",
        "arrow date",
        "polars frame of Datetime",
        "durations",
        "numpy months",
    ],
)
def test_times_survive_a_file(name, tmp_path):
    x, f = FORMS[name], Spy()
    result = fitted(x)
    result.save(tmp_path / "result.nc")
    loaded = rkcal.load(tmp_path / "result.nc", f=f)
    assert_same(f.seen[-1], x)
    assert loaded.predict().identical(result.predict())


@pytest.mark.parametrize("name", ["nanoseconds", "zone", "months", "date objects", "durations"])
def test_predictions_carry_the_times(name):
    x = COLUMNS[name]
    result = fitted(x)
    for found in (result.predict(), result.predict(x), result.draw(size=2)):
        assert pd.Index(found["t"].variable.data).equals(pd.Index(x))


def test_other_zones_and_finer_units_are_converted_exactly():
    f = Spy()
    result = fitted(pd.Series(DAYS.as_unit("s").tz_localize("Europe/Berlin")), f)
    new = pd.Timestamp("2031-07-01 09:00:00.000000001", tz="Asia/Tokyo")
    result.predict(new)
    assert f.seen[-1].tolist() == [new]
    assert str(f.seen[-1].dt.tz) == "Europe/Berlin"


def test_a_time_of_day_is_not_rounded_to_the_date_type_of_the_data():
    f, noon = Spy(), pd.Timestamp("2024-03-28 12:00")
    fitted(COLUMNS["date objects"], f).predict([noon])
    assert f.seen[-1].tolist() == [noon]


def test_days_are_elapsed_time_across_a_change_of_the_clock():
    midnights = DAYS.tz_localize("Europe/Berlin")
    table = read_inputs(midnights, "x")
    np.testing.assert_allclose(table.values[:, 0], np.arange(N) - (np.arange(N) > 4) / 24, 1e-15)
    assert table.clocks[0].times(np.array([0.5]))[0] == midnights[0] + DAY / 2


@pytest.mark.parametrize(
    "theta",
    [(DAY / 2, 3 * DAY), [(datetime.timedelta(hours=12), 3), None], {"t": (0.5, np.timedelta64(72, "h"))}],
)
def test_a_dated_model_is_the_same_as_one_in_days(theta):
    def calibrated(t, theta, length):
        x = pd.DataFrame({"t": t, "u": np.arange(N) % 2})
        noise = rkcal.noise.Correlated(length, along="t")
        return rkcal.Calibration(Spy(), x, Y, PRIOR, theta=theta, noise=noise, discrepancy_inputs="t")

    dated, plain = calibrated(DAYS, theta, 2 * DAY), calibrated(np.arange(N), (0.5, 3), 2)
    assert repr(dated).count("in days") == 2
    assert "days" not in repr(plain)
    result = dated.fit(progressbar=False)
    assert "length 2 days" in repr(result)
    pd.testing.assert_frame_equal(result.summary(), plain.fit(progressbar=False).summary())


def test_short_steps_in_a_long_record_stay_apart():
    burst = pd.date_range("2020", periods=50_000, freq="ms")
    x = burst.append(burst + 400 * DAY)
    problem = rkcal.Calibration(Spy(), x, np.resize(Y, len(x)), PRIOR)._problem
    assert problem.processes[0].n_sites == len(x)


def test_a_trend_function_gets_dates():
    def by_month(t):
        return np.column_stack([t.dt.month == 4])

    result = fitted(COLUMNS["seconds"], y=Y + (DAYS.month == 4), trend=by_month)
    assert result.summary().loc["beta[0]", "mean"] == pytest.approx(1 + Y[5:].mean() - Y[:5].mean(), 1e-4)
    april, may = result.predict(pd.to_datetime(["2025-04-30", "2025-05-01"]))["mean"].values
    assert april - may == pytest.approx(1, abs=0.2)


def test_rows_that_f_returns_by_date_are_put_back_in_order():
    def backwards(x, a):
        return (a * x.set_index("t")["u"]).iloc[::-1]

    x = pd.DataFrame({"t": BERLIN, "u": np.arange(N) + 1.0})
    assert fitted(x, backwards, 2 * x["u"]).eta["a"] == pytest.approx(2)


def test_the_index_of_y_is_x_only_where_one_is_needed():
    f, y = Spy(), pd.Series(Y, DAYS)
    without = rkcal.Calibration(f, None, y, PRIOR, discrepancy=None)
    assert f.seen[-1] is None
    for options in ({"discrepancy": "rational"}, {"series": True}, {"noise": "correlated"}):
        model = without.replace(**options)
        assert_same(f.seen[-1], DAYS)
    model.replace(noise="normal").replace(y=y.shift(freq=DAY))
    assert_same(f.seen[-1], DAYS + DAY)


def test_dates_that_per_names_are_labels_until_it_is_dropped():
    x = pd.DataFrame({"t": DAYS[:2].repeat(4)})
    plain = rkcal.Calibration(Spy(), x, Y, PRIOR, discrepancy=None)
    grouped = plain.replace(eta={"a": rkcal.per("t", (0, 5))})
    assert list(grouped.fit(progressbar=False).eta.index) == ["a[2024-03-27]", "a[2024-03-28]"]
    assert "in days" in repr(grouped.replace(eta=PRIOR, discrepancy="rational"))


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-01", "01/03/2024", "1.3.24", "2024-03", "2024-03-01T12:30:00+01:00", "3/1/2024 1:05 PM"),
        *("1 Mar 2024", "March 1, 2024", "01-Mar-24", "Fri, 01 Mar 2024 12:30:00 GMT", "2024Q1"),
        *("12:30", "12:30:05.5", "0 days 01:00:00"),
    ],
)
def test_text_that_looks_like_times_is_no_category_unless_asked_for(text):
    x = pd.DataFrame({"t": [text] * N})
    with pytest.raises(ValueError, match=r"'t' of x holds text that looks like .*pd\.to_datetime"):
        read_inputs(x, "x")
    assert read_inputs(x.astype("category"), "x").categories
    assert read_inputs(x, "x", ["t"]).categories


@pytest.mark.parametrize("text", ["rig 2", "March", "A-1-2", "1:1", "Marker 12", "run_2024"])
def test_other_text_is_still_a_category(text):
    assert read_inputs([text, "other"], "x").categories


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (DAYS.where(np.arange(N) != 3), {}, "NaT .* row 3"),
        (np.ma.array(DAYS.to_numpy(), mask=np.arange(N) == 3), {}, "NaT .* row 3"),
        ([*DAYS[:7], BERLIN[0]], {}, "mixes dates without a time zone"),
        ([*DAYS[:7], 3.0], {}, "mixes .* with numbers"),
        ([datetime.time(hour) for hour in range(N)], {}, "times of day.*to_timedelta"),
        (np.arange(N).astype("timedelta64[M]"), {}, "no fixed length"),
        (np.arange(N), {"theta": DAY}, "theta .* holds no dates"),
        (DAYS, {"theta": DAYS[0]}, "theta must be a duration"),
        (DAYS, {"theta": np.timedelta64(1, "M")}, "fixed length"),
        (DAYS, {"sigma": DAY}, "sigma .* holds no dates"),
    ],
)
def test_bad_times_are_refused(x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rkcal.Calibration(Spy(), x, Y, PRIOR, **options)


@pytest.mark.parametrize(
    ("x", "new", "message"),
    [
        (DAYS, BERLIN, r"with a time zone, but .* without .*tz_localize\(None\)"),
        (BERLIN, DAYS, r"without a time zone, but .*tz_localize\('Europe/Berlin'\)"),
        (DAYS, [1.5], "must hold dates .* 1.5"),
        (DAYS, DAYS - DAYS[0], "holds durations, but"),
        (DAYS, ["2024-03-01"], "looks like dates"),
        (np.arange(N), DAYS, "holds dates or times, but must hold numbers"),
    ],
)
def test_predictions_at_another_kind_of_time_are_refused(x, new, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(x).predict(new)
