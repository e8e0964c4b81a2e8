"""A crash or Ctrl-C loses no finished run, and condemns no healthy one."""

import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import rkcal

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs fork and process groups"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
T = np.array([0.5, 1.0, 2.0])
HUNG_SECONDS = 120  # a child that hangs fails its test, and does not outlive it


def build(f, n=8, **options):
    """The design has one run in each of n equal parts of k's range."""
    return rkcal.Emulator.from_simulator(f, T, {"k": (0, 1)}, n, **{"random_seed": 5} | options)


def stored(folder, kind):
    return [json.loads(path.read_text()) for path in folder.glob(f"{kind}-*.json")]


def forking(**options):
    return ProcessPoolExecutor(2, multiprocessing.get_context("fork"), **options)


def test_a_process_pool_finishes_after_crashes(tmp_path):
    def f(t, k):
        time.sleep(0.02)
        return os._exit(3) if k < 0.25 else float(os.environ["AMPLITUDE"]) * np.exp(-k * t)

    with forking(initializer=os.environ.__setitem__, initargs=("AMPLITUDE", "7")) as pool:
        for folder in (tmp_path / "sound pool", tmp_path / "broken pool"):
            with pytest.warns(rkcal.CalibrationWarning, match="2 of 8 runs.*crashed"):
                build(f, executor=pool, store=folder)
            assert all(run["eta"]["k"] < 0.25 for run in stored(folder, "failed"))
            for run in stored(folder, "run"):
                np.testing.assert_allclose(np.ravel(run["values"]), 7 * np.exp(-run["eta"]["k"] * T))
    assert not multiprocessing.active_children()


def test_workers_that_cannot_start_condemn_no_run(tmp_path):
    with forking(initializer=os._exit, initargs=(1,)) as pool, pytest.raises(RuntimeError, match="executor"):
        build(lambda t, k: k * t, executor=pool, store=tmp_path)
    assert not stored(tmp_path, "failed")


def test_quick_failures_do_not_condemn_slow_successes():
    def f(t, k):
        time.sleep(0.3 if k > 0.75 else 0)
        return k * t if k > 0.75 else 1 / 0

    with ThreadPoolExecutor(32) as pool, pytest.warns(rkcal.CalibrationWarning, match="24 of 32") as caught:
        build(f, 32, executor=pool)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_only_the_guilty_run_fails_on_a_dask_worker_with_threads(tmp_path):
    import dask
    from distributed import Client, LocalCluster

    def f(t, k):
        time.sleep(0.1 if k < 1 / 8 else 0.4)
        return os._exit(1) if k < 1 / 8 else np.exp(-k * t)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=4, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.warns(rkcal.CalibrationWarning, match="1 of 8 runs.*crashed"),
    ):
        build(f, executor=client, store=tmp_path)
    assert stored(tmp_path, "failed")[0]["eta"]["k"] < 1 / 8


def in_a_child(work):
    """The exit code of `work`, in a forked process that leads a process group of its own."""

    def lead():
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            work()
        except KeyboardInterrupt:
            sys.exit(130)

    child = multiprocessing.get_context("fork").Process(target=lead)
    child.start()
    child.join(HUNG_SECONDS)
    if child.is_alive():
        os.killpg(child.pid, signal.SIGKILL)
        child.join()
    return child.exitcode


@pytest.mark.parametrize("pool", [lambda: ThreadPoolExecutor(2), forking])
def test_ctrl_c_that_reaches_the_programs_fails_no_run(tmp_path, pool):
    # Only the program that makes the folder sends a Ctrl-C, and it goes to the child's whole process group.
    program = "sleep 0.3; mkdir sent 2>/dev/null && kill -INT 0; sleep 0.5"

    def f(t, k):
        under_way = len(stored(tmp_path, "run")) >= 2
        if under_way and subprocess.run(program, shell=True, cwd=tmp_path).returncode:
            return np.nan * t
        time.sleep(0.05)
        return k * t

    def work():
        with pool() as executor:
            build(f, executor=executor, store=tmp_path)

    assert in_a_child(work) == 130
    assert not stored(tmp_path, "failed")
    finished = len(stored(tmp_path, "run"))
    calls = []
    build(lambda t, k: calls.append(k) or k * t, store=tmp_path)
    assert 2 <= finished == 8 - len(calls) < 8


def test_a_program_that_is_stopped_from_outside_is_run_again():
    calls = []

    def f(t, k):
        calls.append(k)
        if len(calls) == 3:
            subprocess.run("kill -TERM $$", shell=True, check=True)
        return k * t

    assert "from 8 runs" in repr(build(f))


def test_a_run_that_kills_the_caller_is_pinned_down(tmp_path):
    def f(t, k):
        time.sleep(0.02)
        return os._exit(9) if k < 1 / 8 else k * t

    def work():
        with ThreadPoolExecutor(3) as pool:
            build(f, executor=pool, store=tmp_path)

    assert [in_a_child(work) for _ in range(3)] == [9, 9, 9]
    with pytest.warns(rkcal.CalibrationWarning, match="1 of 8 runs.*Python itself died"):
        build(lambda t, k: k * t, store=tmp_path)
    assert stored(tmp_path, "failed")[0]["eta"]["k"] < 1 / 8
    assert not stored(tmp_path, "started")


def test_ctrl_c_without_a_store_says_where_the_runs_are(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    calls = []

    def f(t, k):
        calls.append(k)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return k * t

    with (
        pytest.warns(rkcal.CalibrationWarning, match="5 finished"),
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        build(f, random_seed=None)
    folder, seed = re.search(r"store='(.*)' and random_seed=(\d+)", caught.value.__notes__[0]).groups()
    build(f, store=folder, random_seed=int(seed))
    assert (len(calls), len(set(calls))) == (9, 8)
