"""`sample(executor=)` keeps the workers busy, and they change nothing but the time."""

import gc
import multiprocessing
import os
import pickle
import signal
import threading
import weakref
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import rkcal
from rkcal.inference.budget import check_budget
from rkcal.simulators.calls import Crew
from rkcal.simulators.stopwatch import Deadline, Stopwatch

pytestmark = [
    pytest.mark.filterwarnings("ignore::rkcal.CalibrationWarning"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
needs_fork = pytest.mark.skipif(os.name != "posix", reason="needs fork")
T = np.linspace(0.1, 3, 9)
Y = 3 * np.exp(-T) * np.random.default_rng(0).lognormal(0, 0.03, 9)
ETA = {"a": (1, 6), "k": (0.2, 3)}
SHORT = {"draws": 50, "tune": 50, "random_seed": 1, "progressbar": False}


def decay(t, a, k):
    return float(a) * np.exp(-k * t)


def fragile(t, a, k):
    return 1 / 0 if k > 1.01 else decay(t, a, k) * (np.nan if a > 5 else 1)


def model_of(f=decay, **options):
    return rkcal.Calibration(f, T, Y, ETA, **{"discrepancy": None} | options)


def grouped(f=decay):
    x = pd.DataFrame({"t": T, "g": list("pqr") * 3})
    eta = ETA | {"a": rkcal.per("g", (1, 6))}
    return rkcal.Calibration(lambda x, a, k: f(x["t"].to_numpy(), a, k), x, Y, eta, discrepancy=None)


def assert_same(result, expected):
    pd.testing.assert_frame_equal(result.to_dataframe(), expected.to_dataframe(), check_exact=True)
    assert result._posterior.notes == expected._posterior.notes


MODELS = {
    "failures": lambda: model_of(fragile),
    "transform": lambda: model_of(transform="log", discrepancy="rational"),
    "series": lambda: model_of(
        lambda t, a, k: a * np.cumprod(np.exp(-float(k) * np.diff(t, prepend=0))), series=True
    ),
    "traced": lambda: model_of(lambda t, a, k: a * np.exp(-k * t)),
    "groups": lambda: grouped(fragile),
}


@pytest.mark.parametrize(
    "name",
    [
        "transform",
        "series",
        "traced",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("failures", "groups")),
    ],
)
def test_the_draws_are_the_same_with_any_workers(name):
    model = MODELS[name]()
    expected = model.sample(**SHORT)
    for workers in (1, 8):
        with ThreadPoolExecutor(workers) as pool:
            assert_same(model.sample(executor=pool, **SHORT), expected)


class Simulated(Executor):
    """Eight workers on a clock of their own, on which a call of f takes 1 and all else no time."""

    _max_workers = 8

    def __init__(self):
        self.now, self.calls, self.free = 0, 0, [0] * 8

    def submit(self, task, etas):
        worker = int(np.argmin(self.free))
        self.free[worker] = end = max(self.free[worker], self.now) + len(etas)
        self.calls += len(etas)
        future, outcomes = Future(), task(etas)

        def result(timeout=None):
            self.now = max(self.now, end)
            return outcomes

        future.result = result
        return future


@pytest.mark.slow
def test_eight_workers_are_kept_busy_and_waste_little():
    calls, pool = [], Simulated()
    model = model_of(lambda t, a, k: calls.append(k) or decay(t, a, k), discrepancy="rational")
    model.sample(random_seed=1, progressbar=False)
    alone = len(calls)
    model.sample(random_seed=1, progressbar=False, executor=pool)
    assert pool.calls < 1.01 * alone
    assert alone / pool.now > 6


@needs_fork
def test_processes_take_a_lambda_and_the_result_holds_none_of_them():
    model = model_of(lambda t, a, k: decay(t, a, k))
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        result = model.sample(executor=pool, **SHORT)
    reference = weakref.ref(pool)
    del pool
    gc.collect()
    assert reference() is None
    assert_same(result, model.sample(**SHORT))
    assert np.isfinite(result.predict([0.7])["mean"]).all()
    with ThreadPoolExecutor(2) as pool:
        result = model_of().sample(executor=pool, **SHORT)
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.slow
def test_dask():
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    model = model_of(lambda t, a, k: float(a) * np.exp(-k * t))
    with (
        LocalCluster(n_workers=1, threads_per_worker=4, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert_same(model.sample(executor=client, **SHORT), model.sample(**SHORT))


@needs_fork
def test_what_cannot_work_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="executor must be"):
        model_of().sample(executor=4)
    for f in (
        lambda t, a, k: lock and decay(t, a, k),
        lambda t, a, k: os._exit(1) if k > 2.5 else decay(t, a, k),
    ):
        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
            with pytest.raises(ValueError, match="executor cannot be combined with engine='pymc'"):
                model_of(f).sample(executor=pool, engine="pymc")
            with pytest.raises(RuntimeError, match="executor could not call f"):
                model_of(f).sample(executor=pool, **SHORT)


@needs_fork
@pytest.mark.parametrize("reaches_workers", [False, True])
def test_ctrl_c_returns_the_draws_so_far(monkeypatch, reaches_workers):
    def interrupt(forecast, done, total):
        for worker in pool._processes if reaches_workers else ():
            os.kill(worker, signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("rkcal.inference.budget.Forecast.update", interrupt)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.warns(rkcal.CalibrationWarning, match="interrupted"),
    ):
        result = model_of(fragile).sample(executor=pool, **SHORT)
    assert 0 < len(result.to_dataframe()) < 200


def test_a_slow_fs_deadline_is_a_number_of_calls():
    def calls_made(seconds, waited):
        stopwatch = Stopwatch()
        for _ in range(20):
            stopwatch.add(seconds, waited)
        deadline = Deadline(stopwatch, 10)
        while not deadline.passed:
            stopwatch.add(seconds, waited)
        return stopwatch.calls - 20

    assert calls_made(0.020, 0.020) == calls_made(0.021, 0.003) == 10 * 64 + 1


@pytest.mark.filterwarnings("error")
def test_the_forecast_allows_for_the_workers(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    problem = model_of(lambda t, a, k: clock.append(clock.pop() + 0.3) or decay(t, a, k))._problem
    with pytest.warns(rkcal.CalibrationWarning, match="about 43 minutes"):
        check_budget(problem, "sample", 8000)
    spread = replace(problem, simulator=problem.simulator.with_crew(Crew(Simulated())))
    check_budget(spread, "sample", 8000)
