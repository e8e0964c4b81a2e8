"""Sampling goes on, rightly, when Numba, its cache or the BLAS is not as expected."""

import errno
import os
import subprocess
import sys
import threading
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from rkcal.compiled.caching import cached_entry
from rkcal.core import threads


@pytest.fixture
def times(tmp_path, monkeypatch):
    """Compile x ↦ factor · x anew. Gives its value at 2, and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def compile_and_call(factor):
        def scaled(x):
            return factor * x

        entry = cached_entry()(scaled)
        return entry(2.0), bool(entry.stats.cache_hits)

    return compile_and_call


def zeroed_middle(content):
    middle = len(content) // 2
    return content[:middle] + bytes(200) + content[middle + 200 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda content: b"", zeroed_middle])
def test_a_damaged_cache_is_mended(times, tmp_path, suffix, damage):
    assert times(3) == (6, False)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [times(3), times(3)] == [(6, False), (6, True)]


def test_a_full_disk_neither_stops_it_nor_serves_old_code(times, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    times(3)
    next(tmp_path.rglob("*.nbi")).unlink()  # as after an upgrade, which leaves the old code's file
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [times(5), times(5)] == [(10, False), (10, False)]


@pytest.mark.slow
def test_without_the_jit():
    program = """
import numpy as np, problems, rkcal

# The root of zero and the overflow are harmless in compiled code, and errors in Python's math.
f = lambda x, eta: eta * x + np.sqrt(eta * (x - x)) + 1 / (1 + np.exp(1000 * eta + x))
model = rkcal.Calibration(f, problems.X, problems.Y, (0, 8), discrepancy=None)
problems.assert_posterior(model.sample(500, 200, 2, **problems.QUIET), 3.958, 0.165)
problems.brief(problems.plumlee(), 20)
"""
    tests = Path(__file__).parents[1]
    changes = {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join([str(tests), str(tests.parent)])}
    subprocess.run([sys.executable, "-c", program], env=os.environ | changes, check=True)


class FakeMkl:
    """MKL's two limits: a global one, and each thread's own, which wins unless it is zero."""

    def __init__(self):
        self.everywhere = 8
        self.own = {}

    def MKL_Set_Num_Threads(self, limit):
        self.everywhere = limit

    def MKL_Set_Num_Threads_Local(self, limit):
        before = self.own.get(threading.get_ident(), 0)
        self.own[threading.get_ident()] = limit
        return before

    def MKL_Get_Max_Threads(self):
        return self.own.get(threading.get_ident()) or self.everywhere


def test_mkls_limit_holds_in_every_thread(monkeypatch):
    mkl = FakeMkl()
    mkl.MKL_Set_Num_Threads_Local(3)
    libraries = [SimpleNamespace(internal_api="mkl", dynlib=mkl)]
    controller = SimpleNamespace(lib_controllers=libraries, limit=lambda **_: nullcontext())
    monkeypatch.setattr(threads, "_controller", lambda: controller)
    with threads.blas_threads(0):
        assert mkl.everywhere == 1
    assert (mkl.everywhere, mkl.MKL_Get_Max_Threads()) == (8, 3)
