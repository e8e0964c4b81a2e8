"""Seven ways to calibrate, on eight problems: `make study`.

The target is the η that brings f closest to reality over the inputs' range. Half of the data sets are evenly
spread and half are random, with the corners of the range among the sites.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

import rkcal
from examples.parallel import counting_warnings, markdown, spread

MODELS: dict[str, dict[str, Any]] = {"least squares": {"discrepancy": None}} | {
    f"{name} {constraint or ''}".strip(): {"discrepancy": discrepancy, "constraint": constraint}
    for constraint in (None, "scaled", "orthogonal")
    for name, discrepancy in [("KOH", "stationary"), ("RK-KOH", "rational")]
}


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
}
# fmt: on


@cache
def target(name: str) -> Any:
    problem = PROBLEMS[name]
    x = problem.stretch(rkcal.design.sobol(4096, len(problem.box), 0)).T
    found = optimize.differential_evolution(
        lambda e: np.mean((problem.f(x, e) - problem.reality(x)) ** 2), problem.priors, rng=0
    )
    return found.x


def trial(case: tuple[str, int]) -> list[dict[str, Any]]:
    (name, seed), found = case, []
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    p = len(problem.box)
    unit = rng.random((problem.n, p))
    if seed % 2:
        unit[:2] = [[0], [1]]
    else:
        unit = np.stack(np.meshgrid(*[np.linspace(0, 1, round(problem.n ** (1 / p)))] * p), axis=-1).reshape(
            -1, p
        )
    x, new = problem.stretch(unit), rkcal.design.sobol(64, p, 1)
    new[32:, 0] = 1 + new[32:, 0] / 4  # up to a quarter of the range past its end
    y, new = problem.reality(x.T) + rng.normal(0, problem.sigma, len(x)), problem.stretch(new)
    for label, options in MODELS.items():
        model = rkcal.Calibration(lambda x, eta: problem.f(x.T, eta), x, y, problem.priors, **options)
        settings = {"random_seed": seed, "progressbar": False, "target_accept": 0.95}
        result, warned = counting_warnings(lambda m=model, s=settings: m.sample(600, 200, 1, **s))
        lower, middle, upper = np.quantile(result.idata.posterior["eta"], [0.025, 0.5, 0.975], axis=(0, 1))
        misses = result.predict(new)["mean"].values - problem.reality(new.T)
        found.append(
            {
                "problem": name,
                "model": label,
                "error": np.mean(np.abs(middle - target(name))),
                "width": np.mean(upper - lower),
                "coverage": np.mean((lower <= target(name)) & (target(name) <= upper)),
                "RMSE inside": np.sqrt(np.mean(misses[:32] ** 2)),
                "RMSE outside": np.sqrt(np.mean(misses[32:] ** 2)),
                "warned": warned,
            }
        )
    return found


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    trials = spread(trial, [(name, seed) for name in PROBLEMS for seed in range(count)], "Calibrating")
    every = pd.DataFrame([row for rows in trials for row in rows])
    for column in every.columns[2:]:
        how = "mean" if column in ("coverage", "warned") else "median"
        table = every.pivot_table(column, "problem", "model", how, sort=False)
        print(f"\n{column} ({how})\n\n{markdown(table.map(lambda value: float(f'{value:.2g}')))}")
