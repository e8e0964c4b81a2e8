"""A table that f would step through wrongly draws a warning, and a sound one none: here any other is an error."""

import itertools

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import rkcal
from rkcal.results.remedies import Remedies

N = 60
RNG = np.random.default_rng(0)
RAIN, NOISE = RNG.exponential(size=2 * N), RNG.normal(0, 0.1, 2 * N)
DAYS = pd.date_range("2024-02-10", periods=N)
HOURS = pd.date_range("2024-03-30", periods=N, freq="h", tz="Europe/Berlin")  # summer time begins
KINDS = {"dates": DAYS, "hours": HOURS, "durations": DAYS - DAYS[0], "numbers": np.arange(N) / 10}


def store(x, gain):
    return float(gain) * lfilter([1], [1, -0.8], np.asarray(x["rain"]))


def table(times):
    return pd.DataFrame({"time": times, "rain": RAIN[: len(times)]})


def model(x, y=None, f=store, gain=(0, 5), **options):
    y = store(x, 2) + NOISE[: len(x)] if y is None else y
    fixed = {"theta": 3, "tau": 0.02, "sigma": 0.1}
    return rkcal.Calibration(f, x, y, {"gain": gain}, series=True, **fixed | options)


def warns(words):
    return pytest.warns(rkcal.CalibrationWarning, match=words)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_table_must_start_with_the_data_and_keep_its_steps(kind):
    x = table(KINDS[kind])
    result = model(x[:50]).fit()
    result.predict(x)
    result.predict(x[:1])
    result.predict(x[50:], of="discrepancy")
    for method in (result.predict, result.draw):
        with warns("whole table from its start"):
            method(x[50:])
    for words, new in {
        "runs backwards": x[::-1],
        "repeats or steps back": pd.concat([x[:50], x[49:]]),
        "jumps": x.drop([50, 51]),
    }.items():
        with warns(words):
            result.predict(new)
    with pytest.raises(ValueError, match="Fill them in"):
        result.predict(x.assign(rain=x["rain"].mask(x.index == 3)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_data_must_keep_their_steps(kind):
    x = table(KINDS[kind])
    with warns("repeats or steps back"):
        model(x.iloc[[*range(30), *range(29, N)]])
    for dropped in ([7], range(10, 30), [3, 9, 10, 14, 22, 31, 33, 40, 41, 42, 50]):
        with warns("jumps .* dropna"):
            model(x.drop(dropped))
    with pytest.raises(ValueError, match="Fill them in"):
        model(x.assign(rain=x["rain"].mask(x.index == 3)), NOISE[:N])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020", periods=N, freq="MS"),
        pd.bdate_range("2024", periods=N).delete(17),  # with a holiday
        pd.date_range("2024-01-01 09:00", periods=30, freq="bh"),
        pd.date_range("2024-03-01", periods=N, tz="Europe/Berlin"),
        HOURS.tz_localize(None),
        np.cumsum(RAIN[:N]),
        np.r_[0:40, 40:100:5],
        -np.arange(N),
    ],
)
def test_calendars_and_irregular_times_draw_no_warning(times):
    model(table(times))


@pytest.mark.parametrize("interleaved", [False, True])
def test_each_level_has_its_own_times(interleaved):
    x = pd.concat([table(DAYS[:40]).assign(tank="a"), table(DAYS[20:]).assign(tank="b")], ignore_index=True)
    y = np.tile(store(x[:40], 2), 2) + NOISE[:80]
    order = np.argsort(x["time"].to_numpy(), kind="stable") if interleaved else np.arange(80)
    result = model(x.iloc[order], y[order], gain=rkcal.per("tank", (0, 5)), discrepancy=None).fit()
    result.predict(x[40:])
    with warns("starts at 2024-03-06, but the data start at 2024-03-01"):
        result.predict(x.drop(range(40, 45)))


def test_a_category_may_change_from_step_to_step():
    model(table(DAYS).assign(valve=np.where(np.arange(N) % 10 < 7, "open", "shut")))


def test_the_first_column_must_be_like_a_time():
    x = table(DAYS)
    for slipped in (x[["rain", "time"]], x.set_index("time")):
        with warns(r"order of the columns.*reset_index\(\).*discrepancy_inputs"):
            model(slipped)
        model(slipped, discrepancy_inputs="rain")
        model(slipped, discrepancy=None)


def test_forecasts_need_a_rising_time_and_have_no_pareto_k():
    x = table(DAYS)
    with warns("runs backwards"):
        backwards = model(x[::-1])
    for slipped in (backwards, model(x.set_index("time"), discrepancy=None)):
        with pytest.raises(ValueError, match="a time that rises"):
            rkcal.compare({"a": slipped.fit()}, leave_out="future")
    result = model(x).fit()
    assert rkcal.compare({"a": result}, leave_out="future")["pareto_k"].isna().all()
    assert rkcal.compare({"a": result})["pareto_k"].notna().all()
    figure = rkcal.plot.loo(result, leave_out="future")
    assert figure.get_supxlabel().startswith("Forecasts")


@pytest.mark.parametrize(
    ("kernel", "advised"), [("gaussian", 2), ("matern32", 1), ("exponential", 0)], ids=str
)
def test_only_rougher_kernels_are_advised(kernel, advised):
    problem = model(table(DAYS), kernel=kernel)._problem
    advice = Remedies(problem, problem.outputs[0]).of_rough_discrepancy()
    assert kernel not in advice
    assert ("matern32" in advice) + ("exponential" in advice) == advised


def test_theta_is_printed_with_its_column_and_unit():
    assert ["time", "3", "days"] in [line.split() for line in str(model(table(DAYS)).fit()).splitlines()]


def test_times_as_text_are_told_how_to_be_parsed():
    with pytest.raises(ValueError, match=r"utc=True\)\.dt\.tz_convert"):
        model(table(HOURS.astype(str)))
    with pytest.raises(TypeError, match=r"pd\.Timedelta"):
        model(table(DAYS), theta=("2h", "5D"))


def test_the_warm_up_sets_no_limit_but_a_forecast_does():
    def flooded(x, gain):
        return store(x, gain) + 1000 * (np.arange(len(x)) < 5)

    x = table(DAYS)
    y = (store(x, 2) + pd.Series(NOISE[:N])).where((x.index >= 20) & (x.index < 50))
    result = model(x, y, flooded).fit()
    for draw in (rkcal.plot.prediction, rkcal.plot.discrepancy):
        (ax,) = draw(result).axes
        left, right = ax.get_xlim()
        assert mdates.date2num(DAYS[15]) < left < mdates.date2num(DAYS[20])
        assert right > mdates.date2num(DAYS[-1])
        assert ax.get_ylim()[1] < 100


def test_the_texts_of_a_date_axis_stay_apart():
    result = model(table(pd.date_range("2024-02-15", periods=N, freq="12h", tz="Europe/Berlin"))).fit()
    for figure in (rkcal.plot.residuals(result), rkcal.plot.prediction(result)):
        figure.canvas.draw()
        axis = figure.axes[0].xaxis
        texts = [axis.label, axis.get_offset_text(), *axis.get_ticklabels()]
        for one, other in itertools.combinations(texts, 2):
            assert not one.get_window_extent().overlaps(other.get_window_extent())


def test_the_last_tick_of_a_month_gives_way_to_the_next():
    (ax,) = rkcal.plot.prediction(model(table(DAYS), discrepancy=None).fit()).axes
    ax.set_xlim(mdates.date2num(pd.to_datetime(["2024-02-20", "2024-03-10"])))
    days = [one.day for one in mdates.num2date(ax.get_xticks())]
    assert days == [21, 25, 1, 5, 9]
