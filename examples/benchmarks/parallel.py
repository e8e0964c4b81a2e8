"""An f that only sleeps, so that any machine can stand for one with a core for each worker."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

import rkcal
from examples.benchmarks.jobs import Figures, timed

TIMES = np.linspace(0.1, 3, 15)
ETA = {"size": (1, 6), "rate": (0.2, 3), "level": (0, 2)}
SAMPLED_SECONDS = 0.02  # of a call
EMULATED_SECONDS, RUNS, BATCH = 3.0, 64, 8


class Sleeper:
    """`float` makes it a black box."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.calls: list[None] = []  # appending is safe in threads

    def __call__(self, x: Any, size: float, rate: float, level: float) -> Any:
        self.calls.append(None)
        time.sleep(self.seconds)
        return float(size) * np.exp(-rate * x["time"].to_numpy()) + level


def model_of(f: Sleeper, subjects: int = 1) -> rkcal.Calibration:
    x = pd.DataFrame({"time": np.tile(TIMES, subjects)})
    y = f(x, 3, 1, 0.5) + np.random.default_rng(0).normal(0, 0.03, len(x))
    if subjects == 1:
        return rkcal.Calibration(f, x, y + 0.05 * np.sin(4 * TIMES), ETA)
    x["subject"] = np.repeat(np.arange(subjects), len(TIMES))
    return rkcal.Calibration(f, x, y, ETA | {"size": rkcal.per("subject", ETA["size"])}, discrepancy=None)


def sample(workers: int, subjects: int) -> Figures:
    """A first run, in which f does not sleep, pays for the imports. The groups' dearer draws are fewer."""
    f = Sleeper()
    model = model_of(f, subjects)
    options: dict[str, Any] = {"random_seed": 1, "progressbar": False}
    options |= {"draws": 60, "tune": 60} if subjects > 1 else {}
    model.sample(**options)
    f.seconds, f.calls = SAMPLED_SECONDS, []
    with ThreadPoolExecutor(workers) as pool:
        result, seconds = timed(lambda: model.sample(executor=pool, **options))
    return {"seconds": seconds, "calls": len(f.calls), "checksum": float(result.to_dataframe()["rate"].sum())}


def emulate(workers: int) -> Figures:
    """In batches of the same size, so that placing them costs the same."""
    f = Sleeper()
    model = model_of(f)
    options: dict[str, Any] = {"batch": BATCH, "random_seed": 1, "progressbar": False}
    model.emulate(3 * BATCH, **options)
    f.seconds, f.calls = EMULATED_SECONDS, []
    with ThreadPoolExecutor(workers) as pool:
        seconds = timed(lambda: model.emulate(RUNS, executor=pool, **options))[1]
    return {"seconds": seconds, "calls": len(f.calls)}


if __name__ == "__main__":
    print("\n" + json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
