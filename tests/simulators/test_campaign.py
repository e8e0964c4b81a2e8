"""Runs made batch by batch are never lost or repeated, and never exceed their number."""

import json
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rkcal
from rkcal.simulators import probing
from rkcal.simulators.campaign import open_campaign

T = np.array([0.5, 1.0, 2.0])
ETA = {"a": (1, 6), "k": (0.2, 3)}
SAMPLES = Path(__file__).parents[1] / "samples"
HUNG_SECONDS = 300


def decay(t, a, k):
    return a * np.exp(-k * t)


class Logged:
    def __init__(self, f=decay):
        self.f, self.calls = f, []

    def __call__(self, t, a, k):
        self.calls.append((a, k))
        return self.f(t, a, k)


def model_of(f, x=T, y=None, eta=ETA, **options):
    model = rkcal.Calibration(f, x, decay(T, 3, 1) if y is None else y, eta, discrepancy=None, **options)
    getattr(f, "calls", []).clear()
    return model


def campaign_of(model, n_runs, *, executor=None, store=None, random_seed=1, needed=True, size=6, batch=4):
    """Each batch of a planner that never asks for the same points twice."""
    problem = model._problem
    function = problem.simulator.function
    priors = function.parameters.priors
    with open_campaign(
        function, problem.sites.rows, needed, n_runs, executor, store, random_seed, False
    ) as campaign:
        batches = [campaign.first_batch(size)]
        while campaign.remaining:
            unit = np.random.default_rng().random((batch, len(priors.free)))
            batches.append(campaign.next_batch(priors.from_unit(unit)))
    return batches


def etas_of(batches):
    return [run.eta for batch in batches for run in batch]


def assert_right(batches):
    runs = [run for batch in batches for run in batch]
    assert [run.index for run in runs] == list(range(len(runs)))
    for run in runs:
        if not run.error:
            np.testing.assert_allclose(run.values, decay(T, **run.eta)[:, None])


def test_stored_plans_win_and_any_number_of_runs_shares_them(tmp_path):
    f = Logged()
    model = model_of(f)
    first = campaign_of(model, 12, store=tmp_path)
    assert list(map(len, first)) == [6, 4, 2]
    longer = campaign_of(model, 17, store=tmp_path, random_seed=None, size=9, batch=2)
    assert list(map(len, longer)) == [6, 4, 4, 2, 1]
    assert etas_of(longer)[:12] == etas_of(first)
    for n in (4, 8):
        assert etas_of(campaign_of(model, n, store=tmp_path)) == etas_of(first)[:n]
    assert len(set(f.calls)) == len(f.calls) == 17
    reordered = campaign_of(model_of(decay, eta=dict(reversed(ETA.items()))), 18, store=tmp_path)
    assert all(list(eta) == ["k", "a"] for eta in etas_of(reordered))
    assert_right(reordered)


def test_it_shares_a_store_with_from_simulator(tmp_path):
    f = Logged(lambda t, a, k: {"unmeasured": t, "v": -decay(t, a, k), "u": decay(t, a, k)})
    model = model_of(f, y=pd.DataFrame({"u": T, "v": -T}))
    rkcal.Emulator.from_simulator(f, T, ETA, 9, store=tmp_path / "a", random_seed=1)
    assert len(campaign_of(model, 5, store=tmp_path / "a")[0]) == 5
    batches = campaign_of(model, 12, store=tmp_path / "a")
    assert (list(map(len, batches)), len(f.calls)) == ([9, 3], 12)
    for run in batches[0] + batches[1]:
        np.testing.assert_allclose(run.values, decay(T, **run.eta)[:, None] * [1, -1])

    f.calls.clear()
    before = campaign_of(model, 10, store=tmp_path / "b")
    assert etas_of(before)[:6] == etas_of(batches)[:6]
    assert "from 8 runs" in repr(rkcal.Emulator.from_simulator(f, T, ETA, 8, store=tmp_path / "b"))
    assert etas_of(campaign_of(model, 10, store=tmp_path / "b")) == etas_of(before)
    assert len(f.calls) == 12
    with pytest.raises(ValueError, match="outputs of y"):
        campaign_of(model_of(decay), 10, store=tmp_path / "b")


@pytest.mark.parametrize(("sample", "sizes"), [("runs-1", [6]), ("batches-1", [6, 4, 2])])
def test_the_sample_stores_still_open(tmp_path, sample, sizes):
    f = Logged()
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "runs")
    with pytest.warns(rkcal.CalibrationWarning, match="runs of f failed"):
        batches = campaign_of(model_of(f), sum(sizes), store=folder, size=4, batch=3)
    assert (list(map(len, batches)), f.calls) == (sizes, [])
    assert_right(batches)


def test_a_store_that_has_lost_a_plan_is_refused(tmp_path):
    campaign_of(model_of(decay), 16, store=tmp_path)
    (tmp_path / "batches" / "plan-00010.json").unlink()
    with pytest.raises(ValueError, match="lost its plan-00010"):
        campaign_of(model_of(decay), 16, store=tmp_path)


def test_a_series_of_dates_and_labels_with_a_warm_up(tmp_path):
    def warming(x, a, k):
        assert (list(x["site"]), x["day"].dtype.kind) == (["b", "a", "b"], "M")
        return decay(T, a, k) * [np.inf, 1, 1]

    f = Logged(warming)
    x = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=3), "site": ["b", "a", "b"]})
    y = np.array([np.nan, 1, 0.5])
    model = model_of(f, x, y, series=True)
    for _ in range(2):
        for batch in campaign_of(model, 8, store=tmp_path, needed=np.isfinite(y)[:, None]):
            for run in batch:
                np.testing.assert_allclose(run.values[:, 0], decay(T, **run.eta) * [np.nan, 1, 1])
    assert len(f.calls) == 8
    for path in tmp_path.rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    later = model_of(f, x.assign(day=x["day"] + pd.Timedelta(days=7)), y, series=True)
    with pytest.raises(ValueError, match="other inputs"):
        campaign_of(later, 8, store=tmp_path)


@pytest.mark.slow
def test_levels_and_pytensor_reach_other_processes():
    import pytensor.tensor as pt

    x = pd.DataFrame({"t": T, "g": ["p", "q", "q"]})
    grouped = model_of(lambda x, a, k: decay(x["t"], a, k), x, eta=ETA | {"a": rkcal.per("g", (1, 6))})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_right(campaign_of(model_of(lambda t, a, k: a * pt.exp(-k * t)), 8, executor=pool))
        for run in campaign_of(grouped, 8, executor=pool)[1]:
            p, q, k = run.eta.values()
            np.testing.assert_allclose(run.values[:, 0], decay(T, np.array([p, q, q]), k))


def test_the_first_batch_grows_until_enough_have_worked(tmp_path):
    f = Logged(lambda t, a, k: decay(t, a, k) * (1 if 1.2 < k < 2 else np.nan))
    model = model_of(f)
    for _ in range(2):
        with pytest.warns(rkcal.CalibrationWarning, match="of 24 runs") as caught:
            first, *_ = campaign_of(model, 24, store=tmp_path)
        assert (len(caught), len(f.calls)) == (1, 24)
        assert (sum(not run.error for run in first), first[-1].error) == (4, None)


def test_an_f_that_always_fails_is_given_up_and_may_be_mended(tmp_path):
    f = Logged()
    model = model_of(f)
    f.f = lambda t, a, k: 1 / 0
    with pytest.raises(ValueError, match=r"(?s)16 of 16 runs.*too few"):
        campaign_of(model, 100, store=tmp_path)
    f.f = decay
    assert list(map(len, campaign_of(model, 10, store=tmp_path))) == [6, 4]


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_pool_that_broke_in_one_batch_serves_the_next():
    model = model_of(lambda t, a, k: os._exit(3) if k < 0.9 else decay(t, a, k))
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.warns(rkcal.CalibrationWarning, match="crashed"),
    ):
        batches = campaign_of(model, 14, executor=pool)
    assert all(bool(run.error) == (run.eta["k"] < 0.9) for batch in batches for run in batch)
    assert_right(batches)
    assert not multiprocessing.active_children()


def test_ctrl_c_without_a_store_rescues_runs_and_plans(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    f = Logged(lambda t, a, k: signal.raise_signal(signal.SIGINT) if len(f.calls) == 13 else decay(t, a, k))
    model = model_of(f)
    with (
        pytest.warns(rkcal.CalibrationWarning, match="12 finished"),
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        campaign_of(model, 16, random_seed=None)
    folder, seed = re.search(r"store='(.*)' and random_seed=(\d+)", caught.value.__notes__[0]).groups()
    assert_right(campaign_of(model, 16, store=folder, random_seed=int(seed)))
    assert (len(f.calls), len(set(f.calls))) == (17, 16)


def test_it_knows_how_many_workers_there_are():
    function = model_of(decay)._problem.simulator.function
    with ThreadPoolExecutor(3) as pool:
        for executor, workers in [(None, 1), (pool, 3)]:
            with open_campaign(function, T[:, None], True, 5, executor, None, 7, False) as campaign:
                assert (campaign.workers, campaign.seed) == (workers, 7)


def test_a_slow_f_is_called_once_to_build_a_model(monkeypatch):
    monkeypatch.setattr(probing, "_TOO_SLOW_TO_PROBE", 0.0)
    f = Logged(lambda x, a, k: decay(x["t"], a, k))
    x = pd.DataFrame({"t": [3, 1, 1, 2], "on": [True, False, True, False]})
    for options in ({}, {"transform": "log"}, {"constraint": "scaled"}, {"constraint": "orthogonal"}):
        f.calls.clear()
        rkcal.Calibration(f, x[["t"]] if "constraint" in options else x, [1, 2, 2.1, 1.5], ETA, **options)
        assert len(f.calls) == 1, options


def on_dask(folder):
    """A job of 18 runs on two workers, which log every call that they finish.

    The first time, the 8th call kills its worker. The 11th kills the whole job, once the finished runs are stored.
    """
    from distributed import Client, LocalCluster

    folder = Path(folder)
    caller = os.getpid()
    resumed = (folder / "runs").exists()

    def f(t, a, k):
        if os.getpid() == caller:
            return a * np.exp(-k * t)
        turn = 0
        while True:
            turn += 1
            try:
                (folder / f"turn-{turn}").touch(exist_ok=False)
                break
            except FileExistsError:
                continue
        time.sleep(0.3)
        while turn > 11 and not resumed:  # so that no run finishes just as the job is killed
            time.sleep(1)
        # The other worker's run, like all earlier ones, gets to the store first.
        finished_before = {8: 7, 11: 9}.get(turn, 0)
        while len(list(folder.rglob("run-*"))) < finished_before:
            time.sleep(0.01)
        if turn == 8:
            os.kill(os.getpid(), signal.SIGKILL)
        if turn == 11:
            os.killpg(caller, signal.SIGKILL)
        (folder / f"done-{turn}").write_text(json.dumps([a, k]))
        return a * np.exp(-k * t)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "local_directory": str(folder / "dask"),
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        model = model_of(f, sigma=0.05)
        model.emulate(18, batch=6, executor=client, store=folder / "runs", random_seed=1, progressbar=False)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_killing_a_dask_worker_and_then_the_whole_job_loses_and_repeats_nothing(tmp_path):
    def job():
        script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import test_campaign; "
        command = [sys.executable, "-c", script + f"test_campaign.on_dask({str(tmp_path)!r})"]
        with subprocess.Popen(command, start_new_session=True) as child:
            try:
                return child.wait(HUNG_SECONDS)
            finally:
                if child.poll() is None:
                    os.killpg(child.pid, signal.SIGKILL)

    def stored():
        return sorted(list(json.loads(path.read_text())["eta"].values()) for path in tmp_path.rglob("run-*"))

    def finished():
        return sorted(json.loads(path.read_text()) for path in tmp_path.glob("done-*"))

    assert job() == -signal.SIGKILL
    assert stored() == finished()
    assert len(stored()) == 9
    assert job() == 0
    assert stored() == finished()
    assert len(stored()) == len(set(map(tuple, stored()))) == 18
    assert not list(tmp_path.rglob("failed-*"))
