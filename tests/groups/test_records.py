"""Levels in files, printouts, tables and ArviZ's groups."""

import datetime
import enum
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import rkcal

SAMPLES = Path(__file__).parents[1] / "samples"
TEXT = ["<b>a/b", "c[1]", "д$x$"]
LABELS = {
    "text": TEXT,
    "whole": [3, 7, 20],
    "real": [0.5, 1.0, 2.25],
    "boolean": [False, True],
    "zoned": pd.to_datetime(["2024-01-01", "2024-07-01", "2024-11-01"]).tz_localize("Europe/Oslo"),
    "dates": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
    "ordered": pd.Categorical(["low", "high"], ["low", "unused", "high"], ordered=True),
}


def line(x, a, b):
    return a + b * x["t"]


def model_of(labels, f=line, column="rig/s", rows=5, **changes):
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(len(labels)), rows)
    x = pd.DataFrame(
        {"t": np.tile(np.linspace(0, 1, rows), len(labels)), column: pd.Series(labels).array[level]}
    )
    y = 2 + np.sin(1 + 2 * level) / 2 + x["t"] + rng.normal(0, 0.05, len(x))
    eta = {"a": rkcal.pooled(column, pm.LogNormal.dist(0.5, 1)), "b": pm.Normal.dist(0, 3)}
    return rkcal.Calibration(f, x, y, **{"eta": eta, "discrepancy": None} | changes)


def fitted(*arguments, **changes):
    with problems.unchecked():
        return model_of(*arguments, **changes).fit(progressbar=False)


@cache
def sampled():
    return problems.brief(model_of(TEXT, sigma=rkcal.pooled("rig/s", pm.HalfNormal.dist(0.2))), 20)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_come_back_from_a_file(kind, tmp_path):
    seen = []

    def f(x, a, b):
        seen.append(x["rig/s"])
        return line(x, a, b)

    result = fitted(LABELS[kind], f, sigma=rkcal.per("rig/s", None))
    result.save(tmp_path / "result.nc")
    seen.clear()
    loaded = rkcal.load(tmp_path / "result.nc", f=f)
    pd.testing.assert_series_equal(
        pd.concat(seen).drop_duplicates().reset_index(drop=True), pd.Series(LABELS[kind], name="rig/s")
    )
    assert repr(loaded) == repr(result)
    assert loaded.summary().equals(result.summary())
    for group in ("posterior", "constant_data"):
        xr.testing.assert_equal(*(xr.Dataset(dict(one.idata[group].data_vars)) for one in (loaded, result)))


def test_a_label_that_a_file_cannot_hold_is_warned_of(tmp_path):
    result = fitted(list(enum.Enum("Rig", "OLD NEW")))
    with pytest.warns(rkcal.CalibrationWarning, match="stored only as text"):
        result.save(tmp_path / "result.nc")


def test_tables_have_each_number_once_and_arviz_has_the_levels():
    result = sampled()
    rows = ["eta[a]", *(f"eta[a[{one}]]" for one in TEXT), "eta[b]", *(f"sigma[{one}]" for one in TEXT)]
    assert list(result.summary().index) == [*rows, "sigma", "spread[a]", "spread[sigma]"]
    draws = result.to_dataframe()
    assert draws.shape[1] == len(result.summary())
    for label in TEXT:
        own = result.idata.posterior["a"].sel(rig_per_s=label)
        np.testing.assert_array_equal(own.values.ravel(), draws[f"a[{label}]"])
    assert list(result.idata.constant_data["rig_per_s"].values) == list(np.repeat(TEXT, 5))


@pytest.mark.parametrize("column", ["chain", "a", "row", "sigma"])
def test_a_column_may_have_a_name_that_is_taken(column):
    result = fitted([1, 2], column=column)
    assert result.idata.posterior["a"].shape[2:] == (2,)
    assert list(result.idata.constant_data["row"].values) == list(range(10))


def test_the_prior_groups_use_the_population():
    idata = sampled().to_arviz("log_prior", "prior_predictive")

    def parts(group):
        return group["a"], group["eta"].sel(parameter=["a"]).values, group["spread"].sel(pooled=["a"]).values

    levels, centre, spread = parts(idata.posterior)
    found = idata.log_prior["eta"].sel(parameter=[f"a[{one}]" for one in TEXT])
    np.testing.assert_allclose(found, stats.lognorm(spread, scale=centre).logpdf(levels))
    levels, centre, spread = parts(idata.prior)
    assert stats.kstest((np.log(levels.values / centre) / spread).ravel(), "norm").pvalue > 1e-3


def test_printouts_do_not_grow_with_the_levels_and_keep_labels_as_text():
    eta = {"a": rkcal.per("rig/s", (0, 9)), "b": rkcal.pooled("rig/s", pm.Normal.dist(0, 3))}
    models = [model_of(range(count), eta=eta, sigma=rkcal.per("rig/s", None)) for count in (8, 16)]
    assert "per rig/s, 16 levels" in repr(models[1])
    with problems.unchecked():
        results = [model.fit(progressbar=False) for model in models]
    for few, many in (models, results):
        assert len({repr(one).partition("Warning")[0].strip().count("\n") for one in (few, many)}) == 1
    assert "spread[b]" in repr(results[0])
    html = sampled()._repr_html_()
    assert "&lt;b&gt;a/b" in html
    assert "<b>" not in html


@pytest.mark.parametrize("inputs", [None, ["t"]])
def test_closest_is_least_squares_on_the_sites(inputs):
    options = {
        "discrepancy": "rational",
        "discrepancy_inputs": inputs,
        "theta": 0.5,
        "tau": 0.3,
        "sigma": 0.05,
    }
    result = fitted(TEXT, eta={"a": (-9, 9), "b": (-9, 9)}, **options)
    design = np.column_stack([np.ones(15), np.tile(np.linspace(0, 1, 5), 3)])
    expected = np.linalg.lstsq(design, result.predict()["mean"].values)[0]
    found = result.closest()
    assert (abs(found["mean"] - expected) < 0.1 * found["sd"]).all()


def test_the_sample_file_with_levels_still_opens():
    expected = json.loads((SAMPLES / "results.json").read_text())["levels-3-pymc6"]
    result = rkcal.load(SAMPLES / "levels-3-pymc6.nc", f=line)
    assert result.summary()["mean"].to_dict() == pytest.approx(expected["summary"], rel=1e-9)
    np.testing.assert_allclose(result.predict(of="observation").to_dataarray(), expected["observation"], 1e-5)
