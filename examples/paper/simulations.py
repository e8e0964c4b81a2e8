"""The paper's repeated fits, and a check of the optimiser behind them."""

from typing import Any

import numpy as np
from scipy import optimize

import rkcal
from examples.paper.functions import FUNCTIONS
from rkcal.core.kernels import KERNELS
from rkcal.kriging.likelihood import Likelihood, Problem

METHODS = {"OK": rkcal.OrdinaryKriging, "RK": rkcal.RationalKriging}
BOTH = ["gaussian", "rational_quadratic"]


def centred(x: Any) -> Any:
    return np.column_stack([np.ones(len(x)), x[:, 0] - 0.5])


def scores(name: str, x: Any, kernel: str, method: str) -> dict[str, Any]:
    function = FUNCTIONS[name]
    y, test = function.f(x), function.test_points()
    model = METHODS[method](kernel, centred if name == "sin 2x" else "constant").fit(x, y)
    (mean, sd), truth = model.predict(test, return_std=True), function.f(test)
    return {
        "function": name,
        "kernel": kernel,
        "method": method,
        "RMSE": rkcal.metrics.rmse(truth, mean),
        "IS": rkcal.metrics.interval_score(truth, mean - 1.96 * sd, mean + 1.96 * sd),
        "LOO": rkcal.metrics.rmse(y, model.loo()[0]),
        "mu": model.beta_[0],
        "slope": model.beta_[-1],
        "outside": not y.min() <= model.beta_[0] <= y.max(),
        "theta": model.theta_,
    }


def repetition(case: tuple[str, int]) -> list[dict[str, Any]]:
    name, seed = case
    x, kernels = FUNCTIONS[name].design(seed), BOTH + ["exponential", "matern32"] * (name == "beam")
    return [scores(name, x, kernel, method) | {"seed": seed} for kernel in kernels for method in METHODS]


def maxpro(seed: int) -> list[dict[str, Any]]:
    x = rkcal.design.maxpro(80, 8, seed)
    return [scores("borehole", x, kernel, method) for kernel in BOTH for method in METHODS]


def shortfall(fit: dict[str, Any]) -> float:
    """How far the objective at θ̂ lies above the best of 50 random starts of L-BFGS-B."""
    function, rng = FUNCTIONS[fit["function"]], np.random.default_rng(fit["seed"])
    x, n = function.design(fit["seed"]), function.n
    basis = centred(x) if fit["function"] == "sin 2x" else np.ones((n, 1))
    c, span = "hat" if fit["method"] == "RK" else None, np.ptp(x, axis=0)
    problem = Problem(
        x / span, function.f(x), np.ones(n), np.zeros(n), basis, KERNELS[fit["kernel"]], c, 1e-6, 0.0
    )

    def objective(logs: Any) -> tuple[float, Any]:
        found = Likelihood(problem, logs)
        return found.value, found.derivatives()[0]

    starts, bounds = (
        rng.uniform(np.log(0.02), np.log(30), (50, function.p)),
        [np.log([0.01, 1000])] * function.p,
    )
    best = min(
        optimize.minimize(objective, s, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).fun
        for s in starts
    )
    return objective(np.log(fit["theta"] / span))[0] - best
