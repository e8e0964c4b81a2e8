"""Data as people really have it gives the clean result, or a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import problems
import pytest
import xarray as xr

import rkcal

X, Y = np.arange(1.0, 9), np.array([3.0, 4, 8, 9, 13, 17, 18, 24])


def frozen(values):
    values = np.repeat(values, 2)[::2]
    values.flags.writeable = False
    return values


FORMS = {
    "list": lambda v: v.tolist(),
    "tuple": tuple,
    "integers": lambda v: v.astype(int),
    "float32": lambda v: v.astype("float32"),
    "column": lambda v: v[:, None],
    "read-only and strided": frozen,
    "masked": np.ma.array,
    "nullable": lambda v: pd.Series(v, dtype="Int64"),
    "arrow": lambda v: pd.Series(v, dtype="float64[pyarrow]"),
    "objects": lambda v: pd.Series(v, dtype=object),
    "text": lambda v: pd.Series([f" {one} " for one in v]),
    "categories": lambda v: pd.Series(v, dtype="category"),
    "accents": lambda v: pd.DataFrame({"durée (s)": v}),
    "integer name": lambda v: pd.DataFrame({7: v}),
    "empty rows": lambda v: pd.Series([*v[:3], None, *v[3:], None]),
    "polars series": lambda v: pl.Series("a", v),
    "polars frame": lambda v: pl.DataFrame({"a": v}),
    "xarray": lambda v: xr.DataArray(v, dims="row", name="a"),
}


def slope(x, a):
    return a * np.asarray(x)


@pytest.fixture(scope="module")
def clean():
    return rkcal.Calibration(slope, X, Y, {"a": (0, 9)}).fit()


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_numbers(clean, form):
    result = rkcal.Calibration(slope, form(X), form(Y), {"a": (0, 9)}).fit()
    np.testing.assert_array_equal(result.summary(), clean.summary())
    if form is not FORMS["empty rows"]:
        np.testing.assert_array_equal(result.predict(form(X + 1))["mean"], clean.predict(X + 1)["mean"])


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_kriging_takes_every_form_too(form):
    x = form(X)
    x = x[:, None] if isinstance(x, np.ndarray) and x.ndim == 1 else x
    expected = rkcal.RationalKriging().fit(X[:, None], Y).predict([[2.5]])
    assert rkcal.RationalKriging().fit(x, form(Y)).predict([[2.5]]) == expected


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (pd.Series(X), pd.Series(Y, index=range(7, -1, -1)), "indexes of x and y disagree"),
        (
            pd.DataFrame({"when": pd.date_range("2020", periods=8)}),
            Y,
            "gets dates and durations as you gave them",
        ),
        (pd.DataFrame({"kind": list("1212121a")}), Y, "'kind' .* 'a' in row 7.*category"),
        (pd.DataFrame({"size": ["1,5"] * 8}), Y, "'size' .*to_numeric"),
        (np.ma.array(X, mask=X == 3), Y, "row 2"),
        (pd.Series([*X[:7], pd.NA], index=list("abcdefgh"), dtype="Float64"), Y, "row h"),
        (pl.Series([None, *X[1:]]), Y, "row 0"),
    ],
)
def test_what_cannot_be_read_is_named(x, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rkcal.Calibration(slope, x, y, {"a": (0, 9)})


def test_prediction_columns_go_by_name():
    result, x = problems.three_inputs().fit(), problems.surface_data()[0][:3]
    shuffled = x[["angle", "load", "speed"]].assign(remark="text")
    for given in (
        shuffled,
        pl.from_pandas(shuffled),
        shuffled.to_dict("list"),
        xr.Dataset.from_dataframe(shuffled),
    ):
        xr.testing.assert_identical(result.predict(given), result.predict(x.to_numpy()))
    held = result.predict({"load": [0.1, 0.2], "speed": 0.5, "angle": 0.3})
    xr.testing.assert_identical(held, result.predict([[0.1, 0.5, 0.3], [0.2, 0.5, 0.3]]))
    with pytest.raises(ValueError, match="no column 'load'"):
        result.predict(x.drop(columns="load"))


def test_f_gets_distinct_sorted_rows_in_the_users_form():
    seen = []

    def f(x, a):
        seen.append(x)
        return a * x["u"]

    rkcal.Calibration(f, pd.DataFrame({"u": [3, 1, 3, 2]}), [3.1, 1.2, 2.8, 2.1], {"a": (0, 9)}).fit()
    assert seen[-1].equals(pd.DataFrame({"u": [1.0, 2, 3]}))


def test_arrays_are_neither_changed_nor_watched(clean):
    def vandal(x, a):
        x *= a
        return x

    x, y, eta = X.copy(), Y.copy(), {"a": (0, 9)}
    model = rkcal.Calibration(vandal, x, y, eta)
    assert (x.tolist(), y.tolist()) == (X.tolist(), Y.tolist())
    x[:], y[:], eta["a"] = 0, 0, 1
    for same in (model, model.replace()):
        assert same.fit().summary().equals(clean.summary())


def test_changed_globals_are_never_served_from_a_cache():
    gain = [1.0]
    model = rkcal.Calibration(lambda x, a: gain[0] * a * x, X, Y, {"a": (0, 9)}, discrepancy=None)
    before = [model.fit(), problems.brief(model)]
    gain[0] = 2.0
    for old, new in zip(before, [model.fit(), problems.brief(model)], strict=True):
        assert new.eta["a"] == pytest.approx(old.eta["a"] / 2, rel=0.03)
        assert float(old.idata.log_likelihood["y"].mean()) > -3
        with pytest.warns(rkcal.CalibrationWarning, match="no longer gives"):
            old.predict([2.5])
