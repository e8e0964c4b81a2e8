"""Many sites in one input: a log likelihood beside celerite2's, and how `fit()` and `sample()` grow."""

import json
import sys
import warnings
from typing import Any

import numpy as np

from examples.benchmarks.jobs import Figures, peak_megabytes, timed, worst_ess

SPAN, TAU, SIGMA = 10.0, 0.3, 0.1
TRUTH = {"a": 3.0, "k": 0.4}
LENGTHS = {"long": SPAN / 10, "short": SPAN / 1000}  # the θ of the true discrepancy, whose kernel is Gaussian
WAVES = 400  # of random frequency, whose sum is nearly a draw of that discrepancy
WARM_UP_SITES = 600  # enough for a structured solver, so that a first run loads or compiles its loops
REPEATS = 10


def decay(x: Any, a: Any, k: Any) -> Any:
    return a * np.exp(-k * x)


def measurements(n: int, length: str) -> tuple[np.ndarray, np.ndarray]:
    """At uneven times. The discrepancy is the same for every n."""
    rng = np.random.default_rng(0)
    frequencies, phases = rng.normal(0, 2**0.5 / LENGTHS[length], WAVES), rng.uniform(0, 2 * np.pi, WAVES)
    x = np.sort(rng.uniform(0, SPAN, n))
    waves = sum(np.cos(frequency * x + phase) for frequency, phase in zip(frequencies, phases, strict=True))
    return x, decay(x, **TRUTH) + TAU * (2 / WAVES) ** 0.5 * waves + rng.normal(0, SIGMA, n)


def model_of(n: int, kernel: str, length: str) -> Any:
    import rkcal

    return rkcal.Calibration(decay, *measurements(n, length), {"a": (0, 10), "k": (0, 2)}, kernel=kernel)


def likelihood(n: int, share: float) -> Figures:
    """Seconds for one, the least of several, with the Matérn-3/2 kernel and θ as this share of the range."""
    import celerite2

    import rkcal
    from rkcal.model.covariance import Whitener

    (x, y), theta = measurements(n, "long"), share * SPAN
    residual = y - decay(x, **TRUTH)
    model = rkcal.Calibration(decay, x, y, TRUTH, kernel="matern32", theta=theta, tau=TAU, sigma=SIGMA)
    problems = {name: model.replace(discrepancy=name)._problem for name in ("rational", "stationary")}

    def by_rkcal(problem: Any) -> float:
        whitener = Whitener(problem, problem.start)
        return whitener.log_normaliser - whitener.squares(residual) / 2

    def by_celerite2() -> float:
        process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=TAU, rho=theta))
        process.compute(x, yerr=SIGMA)
        return process.log_likelihood(residual)

    works = {name: lambda own=problem: by_rkcal(own) for name, problem in problems.items()}
    works["celerite2"] = by_celerite2
    best = dict.fromkeys(works, np.inf)
    for name in list(works) * REPEATS:
        best[name] = min(best[name], timed(works[name])[1])
    return best


def accuracy(n: int, kernel: str, share: float) -> Figures:
    """RK-KOH's log likelihood through the solver that rkcal chooses, and through the dense one."""
    import rkcal
    from rkcal.model.covariance import BlockCovariance, DenseBlock
    from rkcal.model.noise.interface import NO_LEVEL
    from rkcal.simulators.interface import NO_COVARIANCE

    x, y = measurements(n, "long")
    model = rkcal.Calibration(decay, x, y, TRUTH, kernel=kernel, theta=share * SPAN, tau=TAU, sigma=SIGMA)
    problem, residual = model._problem, y - decay(x, **TRUTH)
    arguments = (problem, problem.blocks[0], problem.start, NO_COVARIANCE, True, NO_LEVEL)
    chosen, dense = (
        one.log_normaliser - np.sum(one.gls.whiten(residual) ** 2) / 2
        for one in (BlockCovariance.at(*arguments), DenseBlock(*arguments))
    )
    return {"error": abs(chosen - dense)}


def fit(n: int, kernel: str, length: str) -> Figures:
    """Without the imports and the compiling."""
    model_of(WARM_UP_SITES, kernel, length).fit(progressbar=False)
    model = model_of(n, kernel, length)
    return {"seconds": timed(lambda: model.fit(progressbar=False))[1]}


def sample(n: int, kernel: str, length: str) -> Figures:
    """At the defaults, without the imports and the compiling."""
    with warnings.catch_warnings(action="ignore"):  # so short a run does not converge
        model_of(WARM_UP_SITES, kernel, length).sample(20, 20, 2, random_seed=1, progressbar=False)
    model = model_of(n, kernel, length)
    result, seconds = timed(lambda: model.sample(random_seed=1, progressbar=False))
    return {"seconds": seconds, "ess": worst_ess(result)}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print("\n" + json.dumps(figures | {"megabytes": peak_megabytes()}))
