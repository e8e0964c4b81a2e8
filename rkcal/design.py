"""Space-filling designs. Each is an array of n points in the p-dimensional unit cube."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import qmc

from rkcal._feedback import check_count, check_seed
from rkcal.core import Array, sequence

__all__ = ["latin_hypercube", "maxpro", "sobol"]

Seed = int | np.random.Generator | None

_MOST_POINTS = 2000  # MaxPro works on n × n matrices
# Both stages of its search do less on a large design, to bound the time.
_MOST_SWEEPS = 30
_SWEEP_BUDGET = 3000  # sweeps times points
_LARGE_DESIGN = 300
_ITERATIONS = 200
_LARGE_DESIGN_ITERATIONS = 30
_LEAST_SQUARED_GAP = 1e-24  # keeps the criterion finite where two points share a value
_LEAST_GAIN = 1e-12  # a swap that gains less is rounding


def _generator(n: int, p: int, random_seed: Seed) -> np.random.Generator:
    """Check a design's arguments, and return its random generator."""
    check_count("n", n)
    check_count("p", p)
    return check_seed(random_seed)


def sobol(n: int, p: int, random_seed: Seed = None) -> Array:
    """A scrambled Sobol sequence. With the same seed, a longer design begins with the shorter one."""
    return sequence.sobol(n, p, _generator(n, p, random_seed))


def latin_hypercube(n: int, p: int, random_seed: Seed = None) -> Array:
    """A random design with one point in each of n equal slices of every input."""
    return qmc.LatinHypercube(p, rng=_generator(n, p, random_seed)).random(n)


def maxpro(n: int, p: int, random_seed: Seed = None) -> Array:
    r"""A maximum projection design (Joseph, Gul and Ba 2015), of at most 2,000 points.

    It minimises $\sum_{i<j} \prod_k (x_{ik} - x_{jk})^{-2}$, so it fills every subset of the inputs too.
    """
    rng = _generator(n, p, random_seed)
    if n > _MOST_POINTS:
        raise ValueError(
            f"maxpro is limited to {_MOST_POINTS:,} points, not {n:,}. Use sobol or latin_hypercube."
        )
    x = qmc.LatinHypercube(p, scramble=False, rng=rng).random(n)
    if n == 1:
        return x
    if p > 1:  # with one input, a swap only renames the points
        for _ in range(min(_MOST_SWEEPS, _SWEEP_BUDGET // n)):
            if not _exchange(x, rng):
                break
    # In units of 1/n, neighbouring values are about 1 apart, which suits the optimiser's first step.
    found = minimize(
        _log_criterion,
        x.ravel() * n,
        args=(n,),
        method="L-BFGS-B",
        jac=True,
        bounds=[(0, n)] * x.size,
        options={"maxiter": _ITERATIONS if n < _LARGE_DESIGN else _LARGE_DESIGN_ITERATIONS},
    )
    return found.x.reshape(n, p) / n


def _log_factors(column: Array) -> Array:
    """log (xᵢ − xⱼ)⁻² for each pair of points in one input, with 0 on the diagonal."""
    return -np.log(np.subtract.outer(column, column) ** 2 + np.eye(len(column)) + _LEAST_SQUARED_GAP)


def _log_terms(x: Array) -> Array:
    """The log of each pair's term in the criterion, with −∞ on the diagonal."""
    terms = np.zeros((len(x), len(x)))
    for column in x.T:
        terms += _log_factors(column)
    np.fill_diagonal(terms, -np.inf)
    return terms


def _exchange(x: Array, rng: np.random.Generator) -> bool:
    """Swap pairs of values within each column of `x` wherever that lowers the criterion. True if any did."""
    n = len(x)
    improved = False
    log_terms = _log_terms(x)
    for column in x.T:
        # Each pair's term is this column's factor, `own`, times that of the other columns, `rest`.
        log_own = _log_factors(column)
        own = np.exp(log_own) - np.eye(n)
        rest = np.exp(log_terms - log_own - log_terms.max())
        # change[i, j] is half of what swapping the values of points i and j adds to the criterion.
        moved = rest @ own
        change = moved + moved.T - moved.diagonal() - moved.diagonal()[:, None] + 2 * rest * own
        order = np.arange(n)
        for i in rng.permutation(n):
            # Earlier swaps have outdated `change`, so it only proposes a partner.
            j = change[i].argmin()
            gain = (rest[i] - rest[j]) * (own[order[i], order] - own[order[j], order])
            if gain.sum() - gain[i] - gain[j] > _LEAST_GAIN:
                order[[i, j]] = order[[j, i]]
                improved = True
        column[:] = column[order]
        log_terms += log_own[np.ix_(order, order)] - log_own
    return improved


def _log_criterion(flat: Array, n: int) -> tuple[float, Array]:
    """The log of the criterion and its gradient, for a flattened design of n points."""
    x = flat.reshape(n, -1)
    log_terms = _log_terms(x)
    value = logsumexp(log_terms)
    share = np.exp(log_terms - value)
    gradient = np.empty(x.shape)
    for k, column in enumerate(x.T):
        gaps = np.subtract.outer(column, column)
        gradient[:, k] = -4 * np.sum(share * gaps / (gaps**2 + _LEAST_SQUARED_GAP), axis=1)
    return float(value), gradient.ravel()
