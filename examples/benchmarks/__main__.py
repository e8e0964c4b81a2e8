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
from itertools import cycle, product
from typing import Any

import numpy as np

from examples.benchmarks import emulation as placed
from examples.benchmarks.noises import NAMES

SEEDS = (1, 2, 3)
COLD = int(os.environ.get("BENCH_COLD_RUNS", "3"))  # each compiles everything anew
DATA_SETS = SEEDS[: int(os.environ.get("BENCH_DATA_SETS", "3"))]  # for each emulated simulator
SERIES_SCALE = float(os.environ.get("BENCH_SERIES_SCALE", "1"))  # multiplies the sites of a series
SERIES_CASES = list(product(["gaussian", "matern32"], ["long", "short"]))  # the kernel, and the true θ


def run(
    job: str, *arguments: Any, cache: str | None = None, threads: int = 1, module: str = "jobs"
) -> dict[str, float]:
    """A job's own figures, with its whole process's seconds as `wall`."""
    environment = os.environ | dict.fromkeys(
        ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], str(threads)
    )
    environment["BENCH_START"] = str(time.time())
    if cache:
        environment |= {
            "NUMBA_CACHE_DIR": f"{cache}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
        }
    start, command = (
        time.perf_counter(),
        [sys.executable, "-m", f"examples.benchmarks.{module}", job, json.dumps(arguments)],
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


def compare(title: str, ours: list[dict[str, float]], theirs: list[dict[str, float]], which: str) -> None:
    """A row of medians over seeds. `which` is the "first" or the "later" data set of each process."""
    ess = "ess" if which == "first" else "later ess"
    ratios = [a[which] / a[ess] / (b[which] / b[ess]) for a, b in zip(ours, cycle(theirs))]
    cells = (median(runs)[key] for runs in (ours, theirs) for key in (which, ess, "megabytes"))
    row(title, *cells, float(np.median(ratios)))


def cold_and_warm(
    job: str, size: str, cold_seeds: int
) -> tuple[list[dict[str, float]], list[dict[str, float]]]:
    """Runs with an empty cache each, and three with a warm one."""
    cold = []
    for seed in range(cold_seeds):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(run(job, size, seed, False, cache=cache))
            if seed == cold_seeds - 1:
                warm = [run(job, size, seed, True, cache=cache) for seed in SEEDS]
    return cold, warm


def mcmc() -> None:
    head("work", "rkcal: s", "ESS", "MB", "baseline: s", "ESS", "MB", "ratio")
    for size, points in [("small", 30), ("large", 100)]:
        (our_cold, ours), (their_cold, theirs) = (
            cold_and_warm(job, size, COLD) for job in ("sample", "baseline")
        )
        compare(f"{points} points, empty cache", our_cold, their_cold, "first")
        compare(f"{points} points, warm cache", ours, theirs, "first")
        compare(f"{points} points, a later data set", ours, theirs, "later")
        if size == "small":
            quick, whole = median([run("session", seed) for seed in SEEDS]), median(theirs)["first"]
            for title, key in [("`fit()`", "fit"), ("`predict` at 1,000 points", "predict")]:
                row(title, quick[key], "", "", whole, "", "", quick[key] / whole)


def mcmc_300() -> None:
    """The baseline takes minutes, so it runs once. Its time in the sampler alone stands for its warm runs."""
    head("work", "rkcal: s", "ESS", "MB", "baseline: s", "ESS", "MB", "ratio")
    cold, warm = cold_and_warm("sample", "huge", COLD)
    with tempfile.TemporaryDirectory() as cache:
        theirs = run("baseline", "huge", 0, False, cache=cache)
    bare = theirs | {"first": theirs["sampling"], "later": theirs["sampling"], "later ess": theirs["ess"]}
    compare("300 points, empty cache", cold, [theirs], "first")
    compare("300 points, warm cache", warm, [bare], "first")
    compare("300 points, a later data set", warm, [bare], "later")


def noises() -> None:
    head("noise", "rkcal: s", "ESS", "baseline: s", "ESS", "ratio")
    for name in NAMES:
        ours, theirs = (run(job, name, 1, module="noises") for job in ("by_rkcal", "by_hand"))
        ratio = ours["seconds"] / ours["ess"] / (theirs["seconds"] / theirs["ess"])
        row(name, ours["seconds"], ours["ess"], theirs["seconds"], theirs["ess"], ratio)


def likelihood() -> None:
    head("sites", "RK-KOH: ms", "KOH: ms", "ratio")
    for n in (100, 300, 1000):
        found = run("likelihood", n)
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
        (100, 1000, 3, 2),
        (100, 100_000, 3, 2),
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
        found = median([run("black_box", method, seed) for seed in (SEEDS if method == "rkcal" else [0])])
        row(
            method,
            *(found[key] for key in ("seconds", "calls", "ess")),
            f"{found['r_hat']:.3f}",
            1000 * found["ess"] / found["calls"],
        )


def groups() -> None:
    head("12 subjects", "rkcal: s", "ESS", "MB", "baseline: s", "ESS", "MB", "ratio")
    ours = [run("by_rkcal", seed, module="groups") for seed in SEEDS]
    for form, centred in [("centred", True), ("non-centred", False)]:
        theirs = [run("by_hand", seed, centred, module="groups") for seed in (0, *SEEDS)][
            1:
        ]  # with a warm cache
        compare(f"beside the {form} form", ours, theirs, "first")
        compare(f"beside the {form} form, a second run", ours, theirs, "later")
    quick, whole = run("fit", 12, True, module="groups")["seconds"], median(theirs)["first"]
    row("`fit()`", quick, "", "", whole, "", "", quick / whole)
    head("`fit()`", "50 levels: s", "500 levels: s", "MB", "ratio")
    for title, traced in [("f in NumPy", True), ("a black box", False)]:
        few, many = (run("fit", count, traced, module="groups") for count in (50, 500))
        row(title, few["seconds"], many["seconds"], many["megabytes"], many["seconds"] / few["seconds"])


def parallel() -> None:
    head("work", "1 worker: s", "calls of f", "8 workers: s", "calls of f", "times faster", "same draws")
    jobs = [
        ("`sample()`", "sample", 1),
        ("`sample()`, 4 groups, short chains", "sample", 4),
        ("`emulate()`", "emulate"),
    ]
    for title, job, *arguments in jobs:
        one, eight = (run(job, workers, *arguments, module="parallel") for workers in (1, 8))
        cells = (found[key] for found in (one, eight) for key in ("seconds", "calls"))
        same = "" if job == "emulate" else "yes" if one["checksum"] == eight["checksum"] else "no"
        row(title, *cells, one["seconds"] / eight["seconds"], same)


def emulation() -> None:
    """It also redraws its figure in the docs."""
    head(
        "simulator",
        "data set",
        *(f"{method}: runs" for method in placed.COLOURS),
        "emulate / PyVBMC",
        "error of `fit()`",
    )
    curves: dict[str, list[placed.Curves]] = {name: [] for name in placed.NAMES}
    ratios = []
    for name, data_set in product(placed.NAMES, DATA_SETS):
        found: dict[str, Any] = run("curves", name, data_set, module="emulation")
        curves[name].append(found["curves"])
        needed = {method: placed.Needed.of(curve) for method, curve in found["curves"].items()}
        ratios.append(needed["emulate"].ratio_to(needed["PyVBMC"]))
        row(name, data_set, *map(str, needed.values()), ratios[-1], found["error_of_fit"])
    print(
        f"\nTo stay under an error of {placed.TARGET}, the median ratio of runs is {np.median(ratios):.2g}."
    )
    placed.draw(curves)


def series_likelihood() -> None:
    n = round(100_000 * SERIES_SCALE)
    head("sites", "θ / range", "RK-KOH: ms", "KOH: ms", "celerite2: ms", "RK-KOH / celerite2")
    for share in (1 / 5, 1 / 50):
        found = run("likelihood", n, share, module="series")
        milliseconds = (1000 * found[name] for name in ("rational", "stationary", "celerite2"))
        row(n, share, *milliseconds, found["rational"] / found["celerite2"])


def series_accuracy() -> None:
    n, parts = round(3_000 * SERIES_SCALE), (2, 50, 2_000)
    head(f"error on {n:,} sites", *(f"θ = range / {part:,}" for part in parts))
    for kernel in ("gaussian", "exponential", "matern32", "matern52"):
        errors = (run("accuracy", n, kernel, 1 / part, module="series")["error"] for part in parts)
        row(kernel, *(f"{error:.0e}" for error in errors))


def series_fit() -> None:
    sizes = [round(n * SERIES_SCALE) for n in (10_000, 100_000)]
    head("`fit()`", "discrepancy", *(cell for n in sizes for cell in (f"{n:,} sites: s", "MB")), "ratio")
    for case in SERIES_CASES:
        few, many = (run("fit", n, *case, module="series") for n in sizes)
        cells = (one[key] for one in (few, many) for key in ("seconds", "megabytes"))
        row(*case, *cells, many["seconds"] / few["seconds"])


def series_sample() -> None:
    sizes = [round(n * SERIES_SCALE) for n in (2_000, 20_000)]
    columns = (cell for n in sizes for cell in (f"{n:,} sites: s", "ESS", "MB"))
    head("`sample()`", "discrepancy", *columns, "ratio")
    for case in SERIES_CASES:
        few, many = (run("sample", n, *case, module="series") for n in sizes)
        cells = (one[key] for one in (few, many) for key in ("seconds", "ess", "megabytes"))
        row(*case, *cells, many["seconds"] / few["seconds"])


def series() -> None:
    series_accuracy()
    series_likelihood()
    series_fit()
    series_sample()


if __name__ == "__main__":
    whole = (
        mcmc,
        mcmc_300,
        noises,
        likelihood,
        kriging,
        growth,
        black_box,
        groups,
        series,
        parallel,
        emulation,
    )
    of_series = (series_accuracy, series_likelihood, series_fit, series_sample)
    sections = {one.__name__: one for one in (*whole, *of_series)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {', '.join(unknown)}. Choose from {', '.join(sections)}.")
    print(f"Python {sys.version.split()[0]}, PyMC {version('pymc')}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or [one.__name__ for one in whole]:
        sections[name]()
