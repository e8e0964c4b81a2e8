"""Nine ways to calibrate, on nine problems: `make study`.

The target is the η that brings f closest to reality over the inputs' range. Half of the data sets are evenly
spread and half are random, with the corners of the range among the sites.

`python -m examples.study --closest fit` (or `sample`) measures only how often RK-KOH's `closest()` covers it.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

import rkcal
from examples.parallel import markdown, spread

MODELS: dict[str, dict[str, Any]] = {"least squares": {"discrepancy": None}} | {
    f"{name} {constraint or ''}".strip(): {"discrepancy": discrepancy, "constraint": constraint}
    for constraint in (None, "scaled", "orthogonal")
    for name, discrepancy in [("KOH", "stationary"), ("RK-KOH", "rational")]
}

PROJECTED = ["KOH", "RK-KOH"]  # the models whose closest() is scored too
# The words by which a warning about the chains is told from one about the model.
CONVERGENCE = ("R-hat", "ESS", "divergences")
SHARES = ["coverage", "not converged", "other warnings"]


class Problem(NamedTuple):
    f: Callable[[Any, Any], Any]  # of the inputs' columns and a vector
    priors: list[tuple[float, float]]
    reality: Callable[[Any], Any]
    box: list[tuple[float, float]]
    n: int
    sigma: float

    def stretch(self, unit: Any) -> Any:
        low, high = np.transpose(self.box)
        return low + (high - low) * unit


def _wave(x: Any) -> Any:
    return np.exp(x[0] / 10) * np.sin(x[0])


# fmt: off
PROBLEMS = {
    "line": Problem(lambda x, e: e[0] * x[0], [(0, 8)],
                    lambda x: 4 * x[0] + x[0] * np.sin(5 * x[0]), [(0, 0.8)], 17, 0.02),
    "machine": Problem(lambda x, e: e[0] * x[0], [(0, 1.5)],
                       lambda x: 0.65 * x[0] / (1 + x[0] / 20), [(0.2, 4)], 11, 0.01),
    "kinetics": Problem(lambda x, e: 5 * np.exp(-e[0] * x[0]), [(0, 5)],
                        lambda x: 3.5 * np.exp(-1.7 * x[0]) + 1.5, [(0.11, 3.01)], 30, 0.3),
    "wave": Problem(lambda x, e: _wave(x) - np.sqrt(e[0] ** 2 - e[0] + 1)
                    * (np.sin(e[0] * x[0]) + np.cos(e[0] * x[0])),
                    [(-1, 1)], _wave, [(0, 2 * np.pi)], 51, 0.1**0.5),
    "right model": Problem(lambda x, e: 5 * np.exp(-e[0] * x[0]), [(0, 5)],
                           lambda x: 5 * np.exp(-1.2 * x[0]), [(0, 3)], 20, 0.1),
    "drag": Problem(lambda x, e: e[0] * x[0] ** 2 / 2, [(3, 14)],
                    lambda x: 20**2 / 9.81 * np.log(np.cosh(9.81 * x[0] / 20)), [(0.2, 3)], 15, 0.1),
    "enzyme": Problem(lambda x, e: e[0] * x[0] / (e[1] + x[0]), [(0.5, 4), (0.05, 3)],
                      lambda x: 2 * x[0] / (0.8 + x[0] + x[0] ** 2 / 25), [(0.1, 5)], 20, 0.02),
    "two inputs": Problem(lambda x, e: e[0] * x[0] + e[1] * np.sqrt(x[1]), [(0, 5), (0, 5)],
                          lambda x: 2 * x[0] + np.sqrt(x[1]) + 0.6 * x[0] * np.sin(3 * x[1]),
                          [(0, 1), (0.2, 1)], 25, 0.03),
    "oscillation": Problem(lambda x, e: np.sin(e[0] * x[0]), [(1, 3)],
                           lambda x: 1.5 * x[0] * np.sin(2 * x[0] + 1), [(0, 4)], 25, 0.1),
}
# fmt: on


@cache
def target(name: str) -> Any:
    problem = PROBLEMS[name]
    x = problem.stretch(rkcal.design.sobol(4096, len(problem.box), 0)).T
    found = optimize.differential_evolution(
        lambda e: np.mean((problem.f(x, e) - problem.reality(x)) ** 2), problem.priors, rng=0, tol=1e-10
    )
    return found.x


def data(name: str, seed: int) -> tuple[Any, Any]:
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    p = len(problem.box)
    unit = rng.random((problem.n, p))
    if seed % 2:
        unit[:2] = [[0], [1]]
    else:
        axis = np.linspace(0, 1, round(problem.n ** (1 / p)))
        unit = np.stack(np.meshgrid(*[axis] * p), axis=-1).reshape(-1, p)
    x = problem.stretch(unit)
    return x, problem.reality(x.T) + rng.normal(0, problem.sigma, len(x))


def calibration(name: str, seed: int, label: str) -> rkcal.Calibration:
    problem = PROBLEMS[name]
    x, y = data(name, seed)
    return rkcal.Calibration(lambda x, eta: problem.f(x.T, eta), x, y, problem.priors, **MODELS[label])


def with_warnings(run: Callable[[], Any]) -> tuple[Any, list[str]]:
    """What `run` returns, and the text of each of rkcal's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        returned = run()
    return returned, [str(one.message) for one in caught if one.category is rkcal.CalibrationWarning]


def scores(name: str, table: pd.DataFrame, messages: list[str]) -> dict[str, float]:
    """How well the rows for η in a summary find the target, and which kinds of warning came with them."""
    eta = table[table.index.str.startswith("eta[")]
    of_chains = [any(word in message for word in CONVERGENCE) for message in messages]
    return {
        "error": np.mean(np.abs(eta["mean"] - target(name))),
        "width": np.mean(eta["upper"] - eta["lower"]),
        "coverage": np.mean((eta["lower"] <= target(name)) & (target(name) <= eta["upper"])),
        "not converged": any(of_chains),
        "other warnings": not all(of_chains),
    }


def trial(case: tuple[str, int]) -> list[dict[str, Any]]:
    """Every model on one data set."""
    name, seed = case
    problem = PROBLEMS[name]
    new = rkcal.design.sobol(64, len(problem.box), 1)
    new[32:, 0] = 1 + new[32:, 0] / 4  # up to a quarter of the range past its end
    new = problem.stretch(new)
    found = []
    for label in MODELS:
        model = calibration(name, seed, label)
        result, messages = with_warnings(partial(model.sample, random_seed=seed, progressbar=False))
        misses = result.predict(new)["mean"].values - problem.reality(new.T)
        errors = {
            "RMSE inside": np.sqrt(np.mean(misses[:32] ** 2)),
            "RMSE outside": np.sqrt(np.mean(misses[32:] ** 2)),
        }
        found.append({"problem": name, "model": label} | scores(name, result.summary(), messages) | errors)
        if label in PROJECTED:
            table, more = with_warnings(result.closest)
            found.append(
                {"problem": name, "model": f"{label} closest"} | scores(name, table, messages + more)
            )
    return found


def closest_trial(path: str, case: tuple[str, int]) -> list[dict[str, Any]]:
    """RK-KOH's `closest()` alone on one data set, after "fit" or "sample"."""
    name, seed = case
    model = calibration(name, seed, "RK-KOH")
    run = model.fit if path == "fit" else partial(model.sample, random_seed=seed)
    table, messages = with_warnings(lambda: run(progressbar=False).closest())
    return [{"problem": name, "model": "RK-KOH closest"} | scores(name, table, messages)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "count", nargs="?", type=int, help="data sets of each problem: 20, or 40 with --closest"
    )
    parser.add_argument(
        "--closest", choices=["fit", "sample"], help="score only closest(), after this method"
    )
    given = parser.parse_args()
    work = partial(closest_trial, given.closest) if given.closest else trial
    default = 40 if given.closest else 20
    count = default if given.count is None else given.count
    trials = spread(work, [(name, seed) for name in PROBLEMS for seed in range(count)], "Calibrating")
    every = pd.DataFrame([row for rows in trials for row in rows])
    for column in every.columns[2:]:
        how = "mean" if column in SHARES else "median"
        table = every.pivot_table(column, "problem", "model", how, sort=False)
        if column in SHARES:
            table.loc["all"] = table.mean()
        print(f"\n{column} ({how})\n\n{markdown(table.map(lambda value: float(f'{value:.2g}')))}")


if __name__ == "__main__":
    main()
