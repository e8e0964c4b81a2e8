"""rkcal beside its peers, each in a fresh process with one BLAS thread: `make bench`.

Name some sections to run only those: `python -m examples.benchmarks mcmc kriging`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from typing import Any

import numpy as np


def run(job: str, *arguments: Any, cache: str | None = None, threads: int = 1) -> dict[str, float]:
    """A job's own figures, with its whole process's seconds as `wall`."""
    environment = os.environ | dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], str(threads)
    )
    if cache:
        environment |= {
            "NUMBA_CACHE_DIR": f"{cache}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
        }
    start, command = (
        time.perf_counter(),
        [sys.executable, "-m", "examples.benchmarks.jobs", job, json.dumps(arguments)],
    )
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    for line in done.stderr.splitlines():
        if "CalibrationWarning" in line:
            print(f"{job}{arguments}: {line}", file=sys.stderr)
    return json.loads(done.stdout.splitlines()[-1]) | {"wall": time.perf_counter() - start}


def median(runs: list[dict[str, float]]) -> dict[str, float]:
    return {key: float(np.median([one[key] for one in runs])) for key in runs[0]}


def row(*cells: Any) -> None:
    print(
        "| "
        + " | ".join(
            f"{c:,.3g}" if isinstance(c, float) and c < 1000 else f"{c:,.0f}" if not isinstance(c, str) else c
            for c in cells
        )
        + " |",
        flush=True,
    )


def head(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def mcmc() -> None:
    head("work", "rkcal: s", "ESS", "MB", "baseline: s", "ESS", "MB", "ratio")

    def compare(title: str, ours: dict[str, float], theirs: dict[str, float]) -> None:
        ratio = ours["wall"] / ours["ess"] / (theirs["wall"] / theirs["ess"])
        row(title, *(one[key] for one in (ours, theirs) for key in ("wall", "ess", "megabytes")), ratio)

    for size in ("small", "large"):
        with tempfile.TemporaryDirectory() as cache:
            ours, theirs = (
                [run(job, size, seed, cache=cache) for seed in range(4)] for job in ("sample", "baseline")
            )
            compare(f"`sample()`, {size}, empty cache", ours[0], theirs[0])
            compare(f"`sample()`, {size}, warm cache", median(ours[1:]), warm := median(theirs[1:]))
            if size == "small":
                later = median([run("session", seed, cache=cache) for seed in range(3)])
                compare("a second data set", later | {"wall": later["second"]}, warm)
                for title, key in [("`fit()`", "fit"), ("`predict` at 1,000 points", "predict")]:
                    row(title, later[key], "", "", warm["wall"], "", "", later[key] / warm["wall"])


def gradient() -> None:
    head("sites", "RK-KOH: ms", "KOH: ms", "ratio")
    for n in (100, 300, 1000):
        found = run("gradient", n)
        row(n, 1000 * found["rational"], 1000 * found["stationary"], found["rational"] / found["stationary"])


def kriging() -> None:
    names = ["rkcal", "scikit-learn", "pylibkriging"]
    head("points", *(f"{name}: s, RMSE, MB" for name in names), "time / fastest peer's")
    for n, designs in [(80, 50), (400, 9), (1000, 3)]:
        ours, *peers = found = [run("kriging", name, n, designs) for name in names]
        cells = [f"{one['seconds']:.3g}, {one['rmse']:.3f}, {one['megabytes']:.0f}" for one in found]
        row(n, *cells, ours["seconds"] / min(peer["seconds"] for peer in peers))


def growth() -> None:
    head("sites", "rows", "inputs", "parameters", "`fit()`: s", "`sample()`: s", "MB")
    sizes = [
        (30, 30, 2, 2),
        (100, 100, 2, 2),
        (100, 1000, 2, 2),
        (100, 100_000, 2, 2),
        (100, 100, 8, 2),
        (100, 100, 2, 8),
    ]
    for size in [*sizes, (300, 300, 2, 2), (1000, 1000, 2, 2), (10_000, 10_000, 2, 2)]:
        found = run("growth", *size, ["fit", "sample"][: 1 + (size[0] < 1000)])
        row(*size, found["fit"], found.get("sample", ""), found["megabytes"])
    head("kriging sites", "fit: s", "points predicted", "s", "further MB", "peak MB", "RMSE")
    for sites, points in [(1000, 1_000_000), (10_000, 1000)]:
        found = run("large_kriging", sites, points)
        row(sites, found["fit"], points, *(found[key] for key in ("predict", "extra", "megabytes", "rmse")))


def black_box() -> None:
    head("sampler", "s", "calls of f", "ESS of the worst η", "R-hat", "ESS per 1,000 calls")
    for method in ("rkcal", "DEMetropolisZ", "NUTS"):
        found = run("black_box", method)
        row(
            method,
            *(found[key] for key in ("seconds", "calls", "ess")),
            f"{found['r_hat']:.3f}",
            1000 * found["ess"] / found["calls"],
        )


if __name__ == "__main__":
    sections = {one.__name__: one for one in (mcmc, gradient, kriging, growth, black_box)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {', '.join(unknown)}. Choose from {', '.join(sections)}.")
    print(f"Python {sys.version.split()[0]}, PyMC {version('pymc')}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or sections:
        sections[name]()
