"""The paper's repeated fits, and a check of the optimiser behind them."""

from typing import Any

import numpy as np
from scipy import optimize

import rkcal
from examples.paper.functions import FUNCTIONS
from rkcal.core import Array
from rkcal.core.kernels import KERNELS
from rkcal.kriging.likelihood import KrigingProblem
from rkcal.kriging.objectives import objective_at

METHODS = {"OK": rkcal.OrdinaryKriging, "RK": rkcal.RationalKriging}
MAIN_KERNELS = ["gaussian", "rational_quadratic"]


def centred(x: Array) -> Array:
    """The basis of the paper's linear trend, 1 and x − 1/2."""
    return np.column_stack([np.ones(len(x)), x[:, 0] - 0.5])


def scores(name: str, x: Array, kernel: str, method: str) -> dict[str, object]:
    """Fit one test function on the design `x`, and return one row of the table of results."""
    function = FUNCTIONS[name]
    y = function.f(x)
    test = function.test_points()
    model = METHODS[method](kernel, centred if name == "sin 2x" else "constant").fit(x, y)
    mean, sd = model.predict(test, return_std=True)
    truth = function.f(test)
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


def repetition(case: tuple[str, int]) -> list[dict[str, object]]:
    """Every method's scores on one random design, given the function's name and a seed."""
    name, seed = case
    x = FUNCTIONS[name].design(seed)
    kernels = [*MAIN_KERNELS, "exponential", "matern32"] if name == "beam" else MAIN_KERNELS
    return [scores(name, x, kernel, method) | {"seed": seed} for kernel in kernels for method in METHODS]


def maxpro(seed: int) -> list[dict[str, object]]:
    """Every method's scores for the borehole on one MaxPro design."""
    x = rkcal.design.maxpro(80, 8, seed)
    return [scores("borehole", x, kernel, method) for kernel in MAIN_KERNELS for method in METHODS]


def shortfall(fit: dict[str, Any]) -> float:
    """How far the objective at θ̂ lies above the best of 50 random starts of L-BFGS-B."""
    function = FUNCTIONS[fit["function"]]
    x = function.design(fit["seed"])
    span = np.ptp(x, axis=0)
    problem = KrigingProblem(
        points=x / span,
        y=function.f(x),
        counts=np.ones(function.n),
        pure_error=np.zeros(function.n),
        basis=centred(x) if fit["function"] == "sin 2x" else np.ones((function.n, 1)),
        kernel=KERNELS[fit["kernel"]],
        c="hat" if fit["method"] == "RK" else None,
        nugget=1e-6,
        sigma=0.0,
    )

    def objective(log_theta: Array) -> tuple[float, Array]:
        found = objective_at(problem, log_theta)
        return found.value, found.derivatives()[0]

    starts = np.random.default_rng(fit["seed"]).uniform(np.log(0.02), np.log(30), (50, function.p))
    bounds = [np.log([0.01, 1000])] * function.p
    best = min(
        optimize.minimize(objective, s, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).fun
        for s in starts
    )
    return objective(np.log(fit["theta"] / span))[0] - best
