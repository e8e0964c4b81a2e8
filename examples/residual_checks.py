"""How often `fit()` warns of a right model, and of three faults: `python -m examples.residual_checks`.

Every data set has 40 rows. Where the model has a discrepancy, so do the data, at three times the noise's size.
"""

import sys
import warnings
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import rkcal
from examples.parallel import markdown, spread
from rkcal.core import Array

ROWS = 40
SIGMA = 1.0
MOST_FALSE_ALARMS = 0.03
LEAST_POWER = 0.85


def decay(x: Array, a: float, b: float) -> Array:
    return a * np.exp(-b * x)


def line(x: Array, a: float, b: float) -> Array:
    return a * x + b


def saturation(x: Array, a: float, b: float) -> Array:
    return a * (x + 0.005) / (b + x)


class Experiment(NamedTuple):
    """Each signal spans two decades, from about 1 to about 100."""

    f: Callable[[Array, float, float], Array]
    truth: tuple[float, float]
    design: Callable[[np.random.Generator], Array]


EXPERIMENTS = {
    "decay, even": Experiment(decay, (100, 4.6), lambda rng: np.linspace(0, 1, ROWS)),
    "line, random": Experiment(line, (99, 1), lambda rng: np.r_[0, np.sort(rng.random(ROWS - 2)), 1]),
    "saturation, pairs": Experiment(
        saturation, (200, 1), lambda rng: np.repeat(np.linspace(0, 1, ROWS // 2) ** 2, 2)
    ),
}
PRIORS = {"a": (10, 500), "b": (0.1, 10)}
LINE_PRIORS = {"a": (10, 500), "b": (-50, 50)}
MODELS = {"RK-KOH": "rational", "KOH": "stationary", "no discrepancy": None}
SIGMAS = ["given", "estimated"]
FAULTS = ["right", "outlier of 9σ", "10% noise", "AR(1)"]


class Case(NamedTuple):
    experiment: str
    model: str
    sigma: str  # "given" or "estimated"
    fault: str
    seed: int


def calibration(case: Case) -> rkcal.Calibration:
    rng = np.random.default_rng(case.seed)
    f, truth, design = EXPERIMENTS[case.experiment]
    x = design(rng)
    signal = f(x, *truth)
    sigma = SIGMA
    noise = sigma * rng.standard_normal(ROWS)
    if case.fault == "outlier of 9σ":
        noise[rng.integers(ROWS)] = rng.choice([-9, 9]) * sigma
    elif case.fault == "10% noise":
        noise *= 0.1 * signal / sigma
        sigma = float(0.1 * np.sqrt(np.mean(signal**2)))  # right on average, so only the spread gives it away
    elif case.fault == "AR(1)":
        for i in range(1, ROWS):
            noise[i] = 0.85 * noise[i - 1] + np.sqrt(1 - 0.85**2) * noise[i]
    if MODELS[case.model]:
        correlation = np.exp(-((np.subtract.outer(x, x) / 0.4) ** 2)) + 1e-10 * np.eye(ROWS)
        signal = signal + 3 * SIGMA * np.linalg.cholesky(correlation) @ rng.standard_normal(ROWS)
    return rkcal.Calibration(
        f,
        x,
        signal + noise,
        LINE_PRIORS if f is line else PRIORS,
        discrepancy=MODELS[case.model],
        sigma=sigma if case.sigma == "given" else None,
    )


def warnings_of(case: Case) -> list[str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calibration(case).fit(progressbar=False)
    return [str(one.message) for one in caught if one.category is rkcal.CalibrationWarning]


def all_cases(count: int) -> list[Case]:
    """`count` data sets for each model and fault. The experiments take turns, as do the treatments of σ."""
    experiments = list(EXPERIMENTS)
    return [
        Case(experiments[seed % len(experiments)], model, SIGMAS[seed % len(SIGMAS)], fault, seed)
        for model, fault, seed in product(MODELS, FAULTS, range(count))
        if fault != "AR(1)" or MODELS[model] is None  # a discrepancy takes up correlated noise, and rightly
    ]


if __name__ == "__main__":
    cases = all_cases(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    warned = [bool(found) for found in spread(warnings_of, cases, "Fitting")]
    trials = pd.DataFrame(cases).assign(warned=warned)
    groupings = [trials["model"], "σ " + trials["sigma"], trials["experiment"]]
    grouped = pd.concat([trials.assign(data=groups) for groups in groupings])
    shares = grouped.pivot_table("warned", "data", "fault", sort=False)[FAULTS]
    passed = (shares["right"] <= MOST_FALSE_ALARMS) & (shares[FAULTS[1:]].min(axis=1) >= LEAST_POWER)
    print(markdown(shares.assign(passed=passed)).replace("nan", ""))
    sys.exit(0 if passed.all() else "The check failed.")
