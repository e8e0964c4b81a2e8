import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import problems
import pytest
import xarray as xr

import rkcal

T, ETA = [0.5, 1.0, 2.0], {"a": (1, 6), "k": (0.2, 3)}


def build(f=problems.decay, n=12, **options):
    return rkcal.Emulator.from_simulator(f, T, **{"eta": ETA, "n_runs": n, "random_seed": 1} | options)


def assert_usual(emulator, n=12):
    xr.testing.assert_allclose(emulator.predict(T, [3, 1]), build(n=n).predict(T, [3, 1]), rtol=1e-9)


def logged(calls):
    def f(t, a, k):
        calls.append(k)
        return problems.decay(t, a, k)

    return f


def test_a_store_runs_only_what_is_missing(tmp_path):
    calls = []
    for n, total in [(8, 8), (8, 8), (12, 12), (5, 12)]:
        assert_usual(build(logged(calls), n, store=tmp_path, random_seed=1 if n == 8 else None), n)
        assert len(set(calls)) == len(calls) == total


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eta": ETA | {"k": (0.2, 4)}}, "other priors"),
        ({"x": [1, 2]}, "other inputs"),
        ({"random_seed": 2}, "random_seed=1"),
    ],
)
def test_a_store_for_something_else_is_refused(tmp_path, change, message):
    build(store=tmp_path)
    with pytest.raises(ValueError, match=message):
        rkcal.Emulator.from_simulator(problems.decay, **{"x": T, "eta": ETA, "store": tmp_path} | change)


def test_failed_runs_are_recorded_and_left_out(tmp_path):
    def fragile(t, a, k):
        return problems.decay(t, a, k) if k < 2.3 else 1 / 0

    with pytest.warns(rkcal.CalibrationWarning, match="4 of 16 runs of f failed.*ZeroDivisionError"):
        assert "from 12 runs" in repr(build(fragile, 16, store=tmp_path))
    assert [
        "ZeroDivision" in json.loads(path.read_text())["error"] for path in tmp_path.glob("failed-*")
    ] == [True] * 4


def test_the_sample_store_still_opens(tmp_path):
    calls, folder = [], shutil.copytree(Path(__file__).parents[1] / "samples" / "runs-1", tmp_path / "runs")
    with pytest.warns(rkcal.CalibrationWarning, match="1 of 6 runs"):
        emulator = build(logged(calls), 6, store=folder)
    run = json.loads(next(folder.glob("run-*")).read_text())
    np.testing.assert_allclose(emulator.predict(T, run["eta"])["mean"], np.ravel(run["values"]), atol=1e-3)
    assert not calls


def test_standard_executors_take_a_lambda():
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))):
        with pool:
            assert_usual(build(lambda t, a, k: a * np.exp(-k * t), executor=pool))


def test_a_dask_worker_that_dies_loses_nothing(tmp_path):
    from distributed import Client, LocalCluster

    def mortal(t, a, k):
        if k > 2 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return a * np.exp(-k * t)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        assert_usual(build(mortal, executor=client, store=tmp_path / "runs"))
    assert (tmp_path / "died").exists()
    assert len(list((tmp_path / "runs").glob("run-*"))) == 12


def test_a_killed_caller_repeats_no_finished_run(tmp_path):
    script = f"""
import os, numpy as np, rkcal
calls = []
def f(t, a, k):
    calls.append(k)
    if len(calls) == 8:
        os.kill(os.getpid(), {int(signal.SIGKILL)})
    return a * np.exp(-k * t)
rkcal.Emulator.from_simulator(f, {T}, {ETA}, 12, store={str(tmp_path)!r}, random_seed=1)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    calls = []
    assert_usual(build(logged(calls), store=tmp_path))
    assert len(calls) == 5
