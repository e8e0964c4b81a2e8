"""Masks, units, types and labels keep their meaning. The right answers are those of least squares."""

import datetime
import functools
import json
import stat
import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.table import QTable, Table
from astropy.utils.masked import Masked

import rkcal
from rkcal import _compat

pytestmark = pytest.mark.filterwarnings("error::rkcal.CalibrationWarning")

T = np.arange(1.0, 13)
RUN = np.arange(12) % 3
Y = 3 * T + 0.2 * np.resize([1, -1, -1, 1, 1], 12)
SLOPE = T @ Y / (T @ T)
SD = 0.2 / np.sqrt(T @ T)
BAD = T == 5
QUANTITIES = {"astropy": u.Quantity, "pint": pint.UnitRegistry().Quantity}


def line(x, a):
    return a * x


def model(f=line, x=T, y=Y, eta=None, **options):
    return rkcal.Calibration(f, x, y, eta or {"a": (0, 9)}, **{"discrepancy": None, "sigma": 0.2} | options)


def assert_right(result):
    assert result.eta["a"] == pytest.approx(SLOPE, rel=1e-5)
    assert result.summary().loc["eta[a]", "sd"] == pytest.approx(SD, rel=0.05)


def reloaded(result, folder, **functions):
    result.save(folder / "result.nc")
    return rkcal.load(folder / "result.nc", **functions)


MASKS = {
    "numpy": lambda v: np.ma.array(v, mask=BAD),
    "astropy": lambda v: Masked(v, mask=BAD),
    "quantity": lambda v: Masked(v * u.m, mask=BAD),
    "pint": lambda v: QUANTITIES["pint"](np.ma.array(v, mask=BAD), "m"),
    "list": lambda v: list(np.ma.array(v, mask=BAD)),
    "rows": lambda v: list(np.ma.array(v, mask=BAD)[:, None]),
    "dict": lambda v: {"v": np.ma.array(v, mask=BAD)},
    "table": lambda v: Table({"v": np.ma.array(v, mask=BAD)}),
}


@pytest.mark.parametrize("masked", MASKS.values(), ids=MASKS)
def test_a_masked_value_is_never_read(masked):
    result = model(y=masked(np.where(BAD, 900, Y))).fit()
    assert result.eta["a"] == pytest.approx(T[~BAD] @ Y[~BAD] / (T[~BAD] @ T[~BAD]), rel=1e-5)
    with pytest.raises(ValueError, match=r"x has .*masked.* row 4"):
        model(x=masked(T))
    with pytest.raises(ValueError, match=r"x has .*masked.* row 4"):
        result.predict(masked(T))
    warnings.filterwarnings("ignore", ".*y has no unit")
    with pytest.raises(ValueError, match=r"sigma has .*masked.* row 4"):
        model(y={"v": Y}, sigma=masked(np.full(12, 0.2)))
    with pytest.raises(ValueError, match="NaN or inf for row 4"):
        model(lambda x, a: masked(a * x))


@pytest.mark.parametrize("quantity", QUANTITIES.values(), ids=QUANTITIES)
def test_units_are_converted(quantity, tmp_path):
    def in_cm(x, a):
        return quantity(100 * a * x, "cm")

    x = quantity(T, "s")
    y = quantity(Y, "m")
    errors = quantity(np.full(12, 200.0), "mm")
    for sigma in (quantity(200.0, "mm"), errors, list(errors), {"y0": errors}):
        result = model(in_cm, x, y, sigma=sigma).fit()
        assert_right(result)
    for one in (result, reloaded(result, tmp_path, f=in_cm)):
        for new in (quantity(2.0, "min"), quantity([2.0], "min"), [quantity(2.0, "min")], 120):
            assert one.predict(new)["mean"].item() == pytest.approx(120 * SLOPE, rel=1e-4)
        noisy = one.predict(0, of="observation", sigma=quantity(50.0, "cm"))
        assert noisy["sd"].item() == pytest.approx(0.5, rel=1e-3)
        with pytest.raises(ValueError, match="cannot be converted"):
            one.predict(quantity([2.0], "kg"))
    with pytest.warns(rkcal.CalibrationWarning, match="y has no unit"):
        model(sigma=errors)
    with pytest.warns(rkcal.CalibrationWarning, match="y has no unit"):
        model(in_cm)

    plain = {"theta": (6, 60), "tau": 0.5, "beta": (-1, 1)}
    given = {
        "theta": (quantity(0.1, "min"), quantity(1.0, "min")),
        "tau": quantity(50.0, "cm"),
        "beta": (quantity(-100.0, "cm"), quantity(100.0, "cm")),
    }
    first, second = (
        model(line, x, y, discrepancy="rational", trend="constant", **one) for one in (plain, given)
    )
    assert repr(first) == repr(second)

    kriging = rkcal.RationalKriging().fit(x[:, None], np.sin(T / 3))
    assert kriging.predict(quantity([[0.1]], "min")) == pytest.approx(np.sin(2), abs=1e-3)
    assert rkcal.metrics.rmse(y, quantity(100 * Y + 50, "cm")) == pytest.approx(0.5)


def test_an_sd_ignores_the_zero_of_a_temperature_scale():
    quantity = QUANTITIES["pint"]
    assert_right(model(y=quantity(Y, "degC"), sigma=quantity(0.2, "K")).fit())
    assert_right(model(y=quantity(Y, "K"), sigma=quantity(np.full(12, 0.36), "degF")).fit())
    assert_right(model(y=Y * u.deg_C, sigma=200 * u.mK).fit())
    assert_right(model(y=Y * u.ABmag, sigma=200 * u.mmag).fit())


def test_each_column_has_its_own_unit():
    def f(x, a):
        t = x["t"].to_numpy()  # pandas itself drops the unit from `series * unit`
        return {"far": a * t * u.km, "near": 1000 * a * t * u.mm}

    y = QTable({"near": Y * u.m, "far": Y * u.km})
    sigma = QTable({"far": np.full(12, 200) * u.m, "near": np.full(12, 20) * u.cm})
    result = model(f, Table({"t": T * u.s}), y, sigma=sigma).fit()
    assert result.summary().loc["eta[a]", "sd"] == pytest.approx(SD / 2**0.5, rel=0.05)
    np.testing.assert_allclose(result.predict({"t": 1 * u.min})["mean"], 60 * SLOPE, rtol=1e-4)
    with pytest.raises(ValueError, match="emulator keeps no units"):
        rkcal.Emulator(QTable({"a": T * u.s, "y": Y}), parameters="a", outputs="y")


def test_f_gets_integers_and_booleans_only_where_it_needs_them(tmp_path):
    def f(x, a, n, power):
        offset = np.array([0, 5, 7])[x["run"]] + 2 * ~x["on"]
        return a / x["t"] ** -1 + offset + sum(range(n)) + 0 * np.int64(2) ** -power

    x = pd.DataFrame({"t": T.astype(int), "run": RUN, "on": T > 6})
    eta = {"a": (0, 9), "n": 3, "power": 1}
    result = model(f, x, Y + np.array([0, 5, 7])[RUN] + 2 * (T <= 6) + 3, eta).fit()
    assert_right(result)
    for one in (result, reloaded(result, tmp_path, f=f)):
        found = one.predict({"t": 2.5, "run": 2, "on": True})["mean"].item()
        assert found == pytest.approx(2.5 * SLOPE + 10, rel=1e-4)
        with pytest.raises(ValueError, match="'run' of x holds whole numbers"):
            one.predict({"t": 2.5, "run": 0.5, "on": True})
    emulator = rkcal.Emulator.from_simulator(f, x, eta, 8, random_seed=0)
    found = emulator.predict(x[:1], {"a": 4, "n": 3, "power": 1})["mean"].item()
    assert found == pytest.approx(4 + 2 + 3, rel=0.01)
    model(lambda x, a: a * x["t"], x, trend=lambda x: np.eye(3)[x["run"]])


def test_floats_that_change_the_answer_are_warned_of():
    def filling(x, a):
        values = np.zeros_like(x)
        values[:] = a * x
        return values

    assert_right(model(filling, T.astype(int)).fit())
    with pytest.warns(rkcal.CalibrationWarning, match="other values when column 'run'"):
        model(lambda x, a: a * x["t"] + (x["run"].astype(str) == "1"), {"t": T, "run": RUN})


REORDERING = {
    "concat": lambda x, a: pd.concat([a * part["t"] for _, part in x.groupby("run")]),
    "apply": lambda x, a: x.groupby("run")["t"].apply(lambda t: a * t),
    "keys": lambda x, a: a * x.assign(v=x["t"]).groupby(["run", "t"])["v"].sum(),
    "dict": lambda x, a: {"y0": a * x["t"][::-1]},
    "xarray": lambda x, a: xr.DataArray(a * x["t"].values, {"time": x["t"].values})[::-1],
    "look-up": lambda x, a: pd.Series(a * np.roll(T, 5)).loc[x["id"].to_numpy(int)],
}


@pytest.mark.parametrize("f", REORDERING.values(), ids=REORDERING)
def test_the_labels_on_fs_rows_count(f):
    assert_right(model(f, pd.DataFrame({"t": T, "run": RUN, "id": (T + 4) % 12})).fit())


def test_the_labels_of_xarray_count():
    def f(x, a):
        return xr.DataArray([-a * x, a * x], {"output": ["down", "up"]}, ("output", "row"))

    assert model(f, T, {"up": Y, "down": -Y}).fit().eta["a"] == pytest.approx(SLOPE, rel=1e-5)
    x, y = (xr.DataArray(values, {"shot": 10 * T}) for values in (T, Y))
    assert_right(model(line, pd.Series(T), y).fit())
    with pytest.raises(ValueError, match="indexes of x and y disagree"):
        model(line, x, y[::-1])


LABELS = [
    ("t", "s"),
    ("t", np.int64(1)),
    pd.Timestamp("2020-03-01", tz="Europe/Oslo"),
    pd.Period("2020-03"),
    pd.Interval(0, 1.5),
    datetime.date(2020, 3, 1),
    datetime.timedelta(hours=3),
    "v (m/s)",
]


@pytest.mark.filterwarnings("ignore:coordinate .* has a space in its name")
@pytest.mark.parametrize("label", LABELS, ids=str)
def test_labels_survive_storage(label, tmp_path):
    def f(x, a):
        return {"other": -a * x[label], label: a * x[label]}

    days = pd.date_range("2020-03-25", periods=12, tz="Europe/Oslo", name="day")
    x = pd.DataFrame({label: T}, days)
    loaded = reloaded(model(f, x, {label: Y, "other": -Y}).fit(), tmp_path, f=f)
    assert list(loaded._problem.y.index) == list(days)
    loaded.predict(x[:1]).to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    found = xr.load_dataset(tmp_path / "new.nc", engine="h5netcdf")["mean"]
    np.testing.assert_allclose(found, [[SLOPE, -SLOPE]], rtol=1e-4)


def test_f_gets_the_users_multiindex(tmp_path):
    def f(x, a):
        return a * x.xs("s", level="unit", axis=1)["t"]

    x = pd.DataFrame(T, columns=pd.MultiIndex.from_tuples([("t", "s")], names=["name", "unit"]))
    assert_right(reloaded(model(f, x).fit(), tmp_path, f=f))


def test_a_file_is_strict_json_and_stays_private(tmp_path):
    path = tmp_path / "result.nc"
    path.touch(0o600)
    model(sigma=None).fit().save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    json.loads(xr.load_dataset(path, engine="h5netcdf")["state"].values.tobytes(), parse_constant=pytest.fail)
    assert rkcal.load(path)._problem.priors.each[-1].high == np.inf


def test_a_decorator_may_change_fs_arguments():
    def general(x, a, b):
        return a * x + b

    assert_right(model(functools.wraps(general)(lambda x, a: general(x, a, 0))).fit())


def test_complex_data_are_to_be_split():
    with pytest.raises(ValueError, match="two outputs"):
        model(y=Y + 1j)


def test_a_pytensor_f_is_compiled_once_but_may_change(monkeypatch):
    import pytensor.tensor as pt

    gain = np.ones(1)
    result = model(lambda x, a: a * pt.as_tensor(x) * gain).fit()
    result.predict([2.5])
    with monkeypatch.context() as patch:
        patch.setattr(_compat, "interpreted", lambda *_: pytest.fail("compiled again"))
        assert result.predict([2.5])["mean"].item() == pytest.approx(2.5 * SLOPE, rel=1e-4)
    gain[:] = 2
    with pytest.warns(rkcal.CalibrationWarning, match="no longer gives"):
        result.predict([2.5])
