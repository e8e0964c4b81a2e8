"""How close `emulate` comes to the real f's posterior: `python -m examples.placed_runs [runs a parameter ...]`.

Each simulator gets three data sets, with and without a discrepancy. It takes about half an hour.
"""

import sys
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np

import rkcal
from examples.benchmarks.simulators import CASES

LARGEST_SHIFT, SD_RATIOS = 0.3, (0.8, 1.3)


class Outcome(NamedTuple):
    shift: float  # the largest of η's means, in the real posterior's sds
    ratios: tuple[float, float]  # the least and greatest of η's sds, over the real ones
    warned: bool

    @property
    def right(self) -> bool:
        return self.shift < LARGEST_SHIFT and SD_RATIOS[0] < self.ratios[0] and self.ratios[1] < SD_RATIOS[1]


def eta_draws(model: rkcal.Calibration, draws: int | None = None) -> np.ndarray:
    result = model.sample(draws, random_seed=0, progressbar=False)
    return result.to_dataframe().iloc[:, : len(result.eta)].to_numpy()


def outcome(model: rkcal.Calibration, real: np.ndarray, runs_per_eta: int, seed: int) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        emulator = model.emulate(runs_per_eta * real.shape[1], random_seed=seed, progressbar=False)
        found = eta_draws(model.replace(f=emulator), 500)
    shifts = np.abs(found.mean(axis=0) - real.mean(axis=0)) / real.std(axis=0)
    ratios = found.std(axis=0) / real.std(axis=0)
    warned = any("larger n_runs" in str(one.message) for one in caught)
    return Outcome(float(shifts.max()), (float(ratios.min()), float(ratios.max())), warned)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    budgets = [int(one) for one in sys.argv[1:]] or [20, 10]
    print(
        "| simulator | runs a parameter | right | wrong, warned | wrong, silent | right, warned | worst shift | sds |"
    )
    for name, case in CASES.items():
        models = [
            (seed, case.model(seed, discrepancy)) for seed, discrepancy in product(range(3), (False, True))
        ]
        reals = [eta_draws(model) for _, model in models]
        for budget in budgets:
            found = [
                outcome(model, real, budget, seed) for (seed, model), real in zip(models, reals, strict=True)
            ]
            kinds = [(one.right, one.warned) for one in found]
            counts = [
                sum(one.right for one in found),
                *map(kinds.count, [(False, True), (False, False), (True, True)]),
            ]
            ratios = np.array([one.ratios for one in found])
            spread = f"{max(one.shift for one in found):.2f} | {ratios.min():.2f} to {ratios.max():.2f}"
            print(f"| {name} | {budget} | {' | '.join(map(str, counts))} | {spread} |", flush=True)
