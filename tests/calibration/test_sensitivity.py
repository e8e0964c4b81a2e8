"""Sobol indices against closed forms, and against SciPy on the whole design at once."""

import tracemalloc
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import sobol_indices

import rkcal
from rkcal.core.sobol_sums import SobolSums

T = np.array([0.0, 2.0, 1.0, 1.0])
ETA = {"a": (0, 1), "b": (0, 1)}


def line(t, a, b):
    return (a + b * t) * t


def model_of(f=line, x=T, eta=ETA, y=None, **options):
    y = np.arange(len(x), dtype=float) if y is None else y
    return rkcal.Calibration(f, x, y, eta, discrepancy=None, **options)


def share_of_a(t):
    return 1 / (1 + t**2)


def test_ishigami():
    def ishigami(_, p, q, r, a):
        return np.sin(p) + a * np.sin(q) ** 2 + 0.1 * r**4 * np.sin(p)

    model = model_of(ishigami, None, dict.fromkeys("pqr", (-np.pi, np.pi)) | {"a": 7}, [1.0, 2.0])
    p, q, pr = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    for seed in range(5):
        found = model.sensitivity(random_seed=seed)
        assert (found["total"].dims, list(found["parameter"].values)) == (("parameter", "point"), list("pqr"))
        np.testing.assert_allclose(found["first"][:, 0], np.divide([p, q, 0], p + q + pr), atol=0.02)
        np.testing.assert_allclose(found["total"][:, 0], np.divide([p + pr, q, pr], p + q + pr), atol=0.02)
    xr.testing.assert_identical(found, model.sensitivity(random_seed=seed))


@pytest.mark.parametrize(("parameters", "size"), [(1, 1), (1, 3), (3, 1), (3, 2)])
def test_chunks_add_up_to_scipys_indices(parameters, size):
    values = np.random.default_rng(0).lognormal(size=(parameters + 2, size, 64))
    whole = np.concatenate([values, values], axis=1)
    expected = sobol_indices(func={"f_A": whole[0], "f_B": whole[1], "f_AB": whole[2:]}, n=64)
    failed = np.where(np.arange(parameters + 2)[:, None, None] == 2, np.nan, values)
    mixed = np.stack([values, failed], axis=-1).reshape(*values.shape[:2], -1)
    sums = reduce(
        SobolSums.plus, (SobolSums.of(chunk, np.full(size, 5.0)) for chunk in np.split(mixed, 16, -1))
    )
    for found, indices in zip(sums.indices, (expected.first_order, expected.total_order), strict=True):
        np.testing.assert_allclose(found.T, indices.reshape(2 * size, parameters)[:size])


@pytest.mark.parametrize("kind", ["traced", "black box", "series", "emulator", "transformed"])
def test_every_kind_of_f_at_the_datas_rows(kind):
    calls = []

    def f(t, a, b):
        calls.append(None)
        return 1e6 + line(t, float(a) if kind == "black box" else a, b)

    given = rkcal.Emulator.from_simulator(f, T, ETA, 20, random_seed=0) if kind == "emulator" else f
    model = model_of(
        given, y=1e6 + T, series=kind == "series", transform="log" if kind == "transformed" else None
    )
    found = model.sensitivity(random_seed=0)
    np.testing.assert_array_equal(found["x0"], T)
    for name in ("first", "total"):
        np.testing.assert_allclose(found[name], [share_of_a(T), 1 - share_of_a(T)] * (T > 0), atol=0.01)
    assert kind == "black box" or len(calls) < 100


def test_dates_labels_outputs_and_levels():
    x = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=4), "total": list("pqpq")})
    y = pd.DataFrame({"u": T, "v$": T})
    model = model_of(
        lambda x, a, b: {"u": a + 0 * x["day"].dt.day, "v$": a + b * x["day"].dt.day.to_numpy()},
        x,
        {"a": rkcal.per("total", (0, 1)), "b": pm.Normal.dist(0, 12**-0.5)},
        y,
    )
    found = model.sensitivity(random_seed=0)
    assert found["total"].dims == ("parameter", "point", "output")
    np.testing.assert_array_equal(found["day"], x["day"])
    assert list(found["total_input"].values) == list("pqpq")
    expected = share_of_a(np.arange(1, 5)) * [0, 1, 0, 1]
    np.testing.assert_allclose(found["total"].sel(parameter="a[q]", output="v$"), expected, atol=0.01)
    for part in (
        found,
        found.isel(point=0),
        found.sel(output="u"),
        found.isel(point=0, output=0, parameter=0),
    ):
        rkcal.plot.sensitivity(part).canvas.draw()
    plt.close("all")


def test_failures_are_left_out_and_a_warm_up_is_no_failure():
    eta = ETA | {"b": (0, 1.25)}
    with pytest.warns(rkcal.CalibrationWarning, match="up to 36% of the samples.*ZeroDivisionError"):
        found = model_of(lambda t, a, b: line(t, a, b) if b < 1 else 1 / 0, eta=eta).sensitivity(
            random_seed=0
        )
    np.testing.assert_allclose(found["total"][0, 1:], share_of_a(T[1:]), atol=0.02)
    with pytest.raises(ValueError, match="too much of eta's prior"):
        model_of(lambda t, a, b: line(t, a, b) if abs(b - 0.5) < 0.01 else 1 / 0).sensitivity(random_seed=0)
    warming = model_of(lambda t, a, b: line(t, a, b) / t, y=[np.nan, 1, 2, 3], series=True)
    assert list(np.isnan(warming.sensitivity(random_seed=0)["total"][0])) == [True, False, False, False]


def test_a_heavy_tail_is_warned_of():
    with pytest.warns(rkcal.CalibrationWarning, match="standard errors"):
        model_of(lambda t, a, b: t / a / b).sensitivity(random_seed=0)


@pytest.mark.parametrize(
    ("eta", "message"),
    [
        ({"a": 1, "b": 2}, "not fixed"),
        (ETA | {"a": rkcal.pooled(0, (0, 1))}, "pooled ties the levels of a"),
        (ETA | {"b": pm.Flat.dist()}, "b needs a proper"),
        (pm.MvNormal.dist([0, 0], [[1, 0.5], [0.5, 1]]), "correlated"),
    ],
)
def test_what_has_no_indices_is_refused(eta, message):
    with pytest.raises(ValueError, match=message):
        model_of(lambda t, a, b=0: t * np.sum(a), eta=eta).sensitivity()


@pytest.mark.parametrize("seconds", [0.5, 3600])
def test_a_slow_f_is_announced_before_the_work(monkeypatch, seconds):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    model = model_of(lambda t, a, b: clock.append(clock.pop() + seconds) or line(t, float(a), b))
    before = clock[0]
    with pytest.raises(rkcal.CalibrationWarning, match=r"at least [\d,]+ minutes.*emulator"):
        model.sensitivity()
    assert clock[0] - before < 10


@pytest.mark.slow
def test_a_long_series_needs_little_memory():
    t = np.linspace(0.5, 2, 30_000)
    model = model_of(lambda t, a, b: line(t, float(a), b), t, series=True)
    tracemalloc.start()
    found = model.sensitivity(random_seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found["total"][0], share_of_a(t), atol=0.01)
    assert peak < 100e6 < 8 * len(t) * found.attrs["calls"] / 5


def test_the_plot_marks_what_could_be_fixed():
    model = model_of(lambda t, a, b, c: line(t, a, b) + 0.01 * c * t, eta={"c": (0, 1)} | ETA)
    bars = rkcal.plot.sensitivity(model).axes[0]
    assert [label.get_text() for label in bars.get_yticklabels()] == ["b", "a", "c"]
    assert [text.get_text() == "could be fixed" for text in bars.texts] == [False, False, True]
    with pytest.raises(TypeError, match="sensitivity"):
        rkcal.plot.sensitivity(T)
    plt.close("all")
