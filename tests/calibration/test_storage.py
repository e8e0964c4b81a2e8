import json
import shutil
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytest
import xarray as xr

import rkcal

SAMPLES = Path(__file__).parents[1] / "samples"


def bend(t):
    return np.column_stack([np.ones(len(t)), np.sqrt(t)])


def rough(d):
    return np.exp(-(d**1.5))


def named(x, **values):
    return values["a/b <b>$"] * x["durée/s"]


MODELS = {
    "plain": (problems.decaying, {"f": problems.decay}),
    "orthogonal": (
        lambda: problems.three_inputs(constraint="orthogonal", trend="constant"),
        {"f": problems.surface},
    ),
    "outputs": (
        lambda: problems.two_outputs(constraint="scaled", sigma={"left": np.full(10, 0.04)}),
        {"f": problems.pair},
    ),
    "callables": (
        lambda: problems.decaying(trend=bend, kernel=rough),
        {"f": problems.decay, "trend": bend, "kernel": rough},
    ),
    "kriging": (lambda: rkcal.Calibration(None, problems.X, problems.Y, sigma=0, kernel="matern32"), {}),
    "priors": (
        lambda: problems.decaying(eta={"a": pm.LogNormal.dist(1, 1), "k": pm.Rice.dist(nu=1, sigma=1)}),
        {"f": problems.decay},
    ),
    "names": (
        lambda: rkcal.Calibration(
            named, {"durée/s": problems.X}, pd.Series(problems.Y, name="a/b"), {"a/b <b>$": (0, 8)}
        ),
        {"f": named},
    ),
    "no inputs": (
        lambda: rkcal.Calibration(lambda x, a: a, None, [1, 2, 4], (0, 9), discrepancy=None),
        {"f": lambda x, a: a},
    ),
    "emulator": (problems.emulated, {}),
}


SAMPLED = ["plain", "outputs", "kriging"]


@pytest.mark.parametrize(
    ("name", "path"),
    [(name, "fit") for name in MODELS]
    + [(name, "sample") if name in SAMPLED else problems.slow(name, "sample") for name in MODELS],
)
def test_a_loaded_result_is_the_same(tmp_path, name, path):
    build, callables = MODELS[name]
    with problems.unchecked():
        result = build().fit() if path == "fit" else problems.brief(build(), 20)
    result.save(tmp_path / "result.nc")
    loaded, bare = rkcal.load(tmp_path / "result.nc", **callables), rkcal.load(str(tmp_path / "result.nc"))
    new = None if name in ("no inputs", "emulator") else result._problem.sites.rows[:3] + 0.01
    xr.testing.assert_allclose(loaded.predict(new), result.predict(new), rtol=1e-10)
    xr.testing.assert_allclose(*(one.draw(new, size=3, random_seed=0) for one in (loaded, result)), rtol=1e-6)
    for other in (loaded, bare):
        assert other.summary().equals(result.summary())
        assert repr(other) == repr(result)
        xr.testing.assert_equal(other.idata.log_likelihood["y"], result.idata.log_likelihood["y"])
    opened = az.from_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(*(xr.Dataset(dict(one.posterior.data_vars)) for one in (opened, result.idata)))
    assert set(az.summary(opened, kind="stats").index) >= set(result.summary().index)
    if callables:
        with pytest.raises(ValueError, match="loaded without f"):
            bare.predict()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "result.nc"
    MODELS["callables"][0]().fit().save(path)
    return path


@pytest.fixture
def saved(tmp_path, original):
    return Path(shutil.copy(original, tmp_path))


@pytest.mark.parametrize(
    "other",
    [
        {"f": lambda t, a, k: 1.001 * problems.decay(t, a, k)},
        {"trend": lambda t: bend(t) ** 2},
        {"kernel": lambda d: np.exp(-d)},
    ],
)
def test_another_function_is_refused(saved, other):
    with pytest.raises(ValueError, match=f"{next(iter(other))} is not the"):
        rkcal.load(saved, **MODELS["callables"][1] | other)


def test_an_interrupted_save_leaves_the_old_file(saved, monkeypatch):
    def half(self, path, **_):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", half)
    with pytest.raises(KeyboardInterrupt):
        problems.plumlee().fit().save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_truncated_foreign_and_newer_files(saved):
    other = saved.with_name("other.nc")
    for content in (saved.read_bytes()[:20_000], b"x,y\n1,2\n", b""):
        other.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged, or is not"):
            rkcal.load(other)
    xr.Dataset({"a": 1}).to_netcdf(other, engine="h5netcdf")
    with pytest.raises(ValueError, match=r"not written by Result\.save"):
        rkcal.load(other)
    shutil.copy(saved, other)
    with h5netcdf.File(other, "r+") as file:
        file.attrs["rkcal_format"] = 99
    with pytest.raises(ValueError, match="newer format version 99"):
        rkcal.load(other)


@pytest.mark.parametrize("name", sorted(path.stem for path in SAMPLES.glob("result-*.nc")))
def test_files_of_every_format_and_stack_still_open(name):
    expected = json.loads((SAMPLES / "results.json").read_text())[name]
    f = {"emulator": None, "noises": problems.pair}.get(name.rpartition("-")[2], problems.line)
    result = rkcal.load(SAMPLES / f"{name}.nc", f=f)
    if "noises" in name:
        assert result.predict(of="observation")["sd"].values.ravel() == pytest.approx(
            expected["observation"], 1e-5
        )
    np.testing.assert_allclose(result.summary()["mean"], expected["summary"], rtol=1e-9)
    np.testing.assert_allclose(
        result.predict([0.4]).to_dataarray().values.ravel(), expected["predict"], rtol=1e-5
    )
    assert float(result.idata.log_likelihood["y"].mean()) == pytest.approx(expected["log_likelihood"])
