"""Space-filling designs. Each is an array of n points in the p-dimensional unit cube."""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import qmc

from rkcal._feedback import check_count, check_seed
from rkcal.core import Array, sequence

__all__ = ["latin_hypercube", "maxpro", "sobol"]
_MOST = 2000


def _generator(n: int, p: int, random_seed: Any) -> np.random.Generator:
    check_count("n", n)
    check_count("p", p)
    return check_seed(random_seed)


def sobol(n: int, p: int, random_seed: Any = None) -> Array:
    """A scrambled Sobol sequence. With the same seed, a longer design begins with the shorter one."""
    return sequence.sobol(n, p, _generator(n, p, random_seed))


def latin_hypercube(n: int, p: int, random_seed: Any = None) -> Array:
    """A random design with one point in each of n equal slices of every input."""
    return qmc.LatinHypercube(p, rng=_generator(n, p, random_seed)).random(n)


def maxpro(n: int, p: int, random_seed: Any = None) -> Array:
    r"""A maximum projection design (Joseph, Gul and Ba 2015), of at most 2,000 points.

    It minimises $\sum_{i<j} \prod_k (x_{ik} - x_{jk})^{-2}$, so it fills every subset of the inputs too.
    """
    rng = _generator(n, p, random_seed)
    if n > _MOST:
        raise ValueError(f"maxpro is limited to {_MOST:,} points, not {n:,}. Use sobol or latin_hypercube.")
    x = qmc.LatinHypercube(p, scramble=False, rng=rng).random(n)
    if n == 1:
        return x
    for _ in range(min(30, 3000 // n) * (p > 1)):
        if not _exchange(x, rng):
            break
    options = {"maxiter": 200 if n < 300 else 30}
    found = minimize(
        _criterion, x.ravel() * n, (n,), "L-BFGS-B", True, bounds=[(0, n)] * x.size, options=options
    )
    return found.x.reshape(n, p) / n


def _logs(column: Array) -> Array:
    return -np.log(np.subtract.outer(column, column) ** 2 + np.eye(len(column)) + 1e-24)


def _exchange(x: Array, rng: np.random.Generator) -> bool:
    """Swap pairs of values within each column, wherever that lowers the criterion."""
    n, improved = len(x), False
    total = sum(map(_logs, x.T)) - np.diag(np.full(n, np.inf))
    for column in x.T:
        own = _logs(column)
        rest, near = np.exp(total - own - total.max()), np.exp(own) - np.eye(n)
        # change[i, j] is half of what swapping the values of points i and j adds to the criterion.
        moved = rest @ near
        change = moved + moved.T - moved.diagonal() - moved.diagonal()[:, None] + 2 * rest * near
        order = np.arange(n)
        for i in rng.permutation(n):
            j = change[i].argmin()
            a, b = near[order[i], order], near[order[j], order]
            gain = (rest[i] - rest[j]) * (a - b)
            if gain.sum() - gain[i] - gain[j] > 1e-12:
                order[[i, j]], improved = order[[j, i]], True
        column[:] = column[order]
        total += own[np.ix_(order, order)] - own
    return improved


def _criterion(flat: Array, n: int) -> tuple[float, Array]:
    x = flat.reshape(n, -1)
    logs = sum(map(_logs, x.T)) - np.diag(np.full(n, np.inf))
    value = logsumexp(logs)
    share, gradient = np.exp(logs - value), np.empty(x.shape)
    for k, column in enumerate(x.T):
        gaps = np.subtract.outer(column, column)
        gradient[:, k] = -4 * np.sum(share * gaps / (gaps**2 + 1e-24), axis=1)
    return float(value), gradient.ravel()
