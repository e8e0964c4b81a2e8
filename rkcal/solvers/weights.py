"""ĉ through a structure's own factorisations. `core/chat.py` defines it, and finds it for a dense matrix."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from rkcal.core import Array
from rkcal.solvers.structured import Structured

_MOST_STEPS = 100
_LONGEST_STEP = 3.0  # in the log odds of ε
_LAST_STEP = 1e-5  # one this short is taken along the tangent, which leaves an error of its square


class Weights(NamedTuple):
    c: Array
    gamma: float


def structured_c_hat(R: Structured, nugget: float) -> Weights:
    """`R` is the correlation matrix of distinct sites, without the nugget."""
    ones = np.ones(len(R))
    row_sums = R @ ones
    top = R.largest_eigenvalue(row_sums) + nugget
    floor = top / len(R)
    if floor >= 1:
        return Weights(ones, 1.0)
    if floor * row_sums.max() <= 1:  # else weights that all reach the floor would give some s(x) above 1
        try:
            c = R.inverse(nugget, 1.0)(ones)
            if c.min() >= floor:
                return Weights(c, 0.0)
        except np.linalg.LinAlgError:  # R may have no nugget
            pass
    # This start is the answer if 1 is the top eigenvector.
    return _raised_to_floor(R, nugget, floor, min((1 / floor - 1) / max(top - 1, 1e-300), 0.5))


def _raised_to_floor(R: Structured, nugget: float, floor: float, epsilon: float) -> Weights:
    """Newton's method in t, the log odds of ε, inside a bracket. It suits an ε near 0 and one near 1 alike."""
    t, low, high = float(logit(epsilon)), -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        epsilon, gamma = float(expit(t)), float(expit(-t))
        solve = R.inverse(gamma + epsilon * nugget, epsilon)
        c = solve(np.ones(len(R)))
        fall = gamma * solve(1 - c)  # −dc/dt
        if c.min() >= floor:
            low = t
        else:
            high = t
        # The step at which the first of the falling weights meets the floor.
        step = float(np.divide(c - floor, fall, out=np.full(len(c), np.inf), where=fall > 0).min())
        if abs(step) < _LAST_STEP:
            return Weights(c - step * fall, float(expit(-t - step)))
        if high - low < _LAST_STEP**2:
            break
        newton = t + float(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        t = newton if low < newton < high else max((low + high) / 2, high - _LONGEST_STEP)
    return Weights(c, gamma)
