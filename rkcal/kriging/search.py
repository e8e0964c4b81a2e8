"""Minimise the objective."""

import numpy as np
from scipy.optimize import minimize

from rkcal.core import Array
from rkcal.kriging.likelihood import Likelihood, Problem


def search(problem: Problem, theta: Array | None) -> Likelihood:
    """The best θ, unless it is given, and noise."""
    p = problem.points.shape[1]
    bounds = [(np.log(1e-2), np.log(1e3))] * p if theta is None else [(t, t) for t in np.log(theta)]
    bounds += [(-30.0, 15.0)] * (problem.sigma != 0)
    low, high = np.array(bounds).T
    start = np.clip(np.append(np.full(p, np.log(0.5 * p**0.5)), -4.0)[: len(low)], low, high)

    def objective(at: Array) -> tuple[float, Array]:
        found = Likelihood(problem, at)
        return found.value, found.gradient()

    if (low < high).any():
        start = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return Likelihood(problem, start)
