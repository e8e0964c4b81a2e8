"""Four tests of residuals. Each gives the size of an effect, and its p-value if the model is right.

Leave-one-out residuals are correlated under a discrepancy, so the tests that combine rows use the whitened ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betainc, chdtrc, stdtr

from rkcal.core import Array, Index
from rkcal.results.residuals import Regression, Residuals

# Outliers hide each other, so suspects are left out in turn: so many at most, and one for so many rows.
_MOST_SUSPECTS = 10
_ROWS_PER_SUSPECT = 6
_UNREMARKABLE = 0.5  # the p-value of a suspect at which the search stops
_STEEPEST = 8.0  # the largest power of the rank that a variance is allowed to follow
_RANK_OFFSET = 0.1  # added to ranks between 0 and 1, so that the lowest row alone cannot decide the test


class Misfit(NamedTuple):
    chi_squared: float
    freedom: float
    p_value: float


class Spread(NamedTuple):
    relative_sd: Array  # of each row, as fitted
    ratio: float  # of that sd at the highest level to that at the lowest
    p_value: float


class Autocorrelation(NamedTuple):
    correlation: float  # between neighbours
    p_value: float


class Outliers(NamedTuple):
    positions: Index  # in the residuals, the worst first
    sizes: Array  # in sds of the other rows
    rest: Residuals  # without them


def misfit(residuals: Residuals, span: slice) -> Misfit:
    """The χ² test. Where outputs share η, Satterthwaite's scaled χ² has the right mean and variance."""
    white, basis = residuals.white[span], residuals.basis[span]
    chi_squared = float(white @ white)
    freedom = residuals.freedom(span)
    half_variance = len(white) - 2 * np.sum(basis**2) + np.sum((basis.T @ basis) ** 2)
    scale = half_variance / freedom
    return Misfit(chi_squared, freedom, float(chdtrc(freedom / scale, chi_squared / scale)))


def outliers(residuals: Residuals, span: slice, rate: float) -> Outliers:
    """Rosner's (1983) procedure at this false-alarm rate, on externally studentised residuals.

    Each suspect is measured in the scatter of the remaining rows, so it cannot hide by inflating σ or τ. Its
    p-value is Student's, with Bonferroni's correction. All suspects up to the last significant one are outliers.
    """
    found = Outliers(np.empty(0, np.intp), np.empty(0), residuals)
    suspects: list[int] = []
    count = span.stop - span.start
    rest = residuals
    for _ in range(int(np.clip(residuals.freedom(span) / _ROWS_PER_SUSPECT, 1, _MOST_SUSPECTS))):
        sizes = np.nan_to_num(np.abs(rest.standardised[span]))
        if not sizes.any():
            break
        suspects.append(span.start + int(sizes.argmax()))
        rest = rest.without(suspects[-1])
        freedom = rest.freedom(span)
        if freedom < 1 / 2:
            break
        scatter = np.linalg.norm(rest.white[span]) / np.sqrt(freedom)
        p_value = 2 * count * stdtr(freedom, -sizes.max() / scatter)
        if p_value < rate:
            # There may be more outliers than steps.
            sizes_left = np.abs(rest.standardised[span]) / scatter
            others = np.flatnonzero(2 * count * stdtr(freedom, -sizes_left) < rate)
            positions = np.concatenate([suspects, span.start + others]).astype(np.intp)
            all_sizes = np.abs(residuals.standardised[suspects]) / scatter
            found = Outliers(positions, np.concatenate([all_sizes, sizes_left[others]]), rest)
        if p_value > _UNREMARKABLE:
            break
    return found


def spread(regression: Regression, level: Array) -> Spread:
    """The likelihood-ratio test of a variance that follows a power of each row's rank in `level` (Harvey 1976).

    A row counts for one less its leverage, as in restricted maximum likelihood. Ranks make the test the same for
    noise that follows any rising function of the level.
    """
    _, group, counts = np.unique(level, return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return Spread(np.ones(len(level)), 1.0, 1.0)
    ranks = (np.cumsum(counts) - counts / 2)[group] / len(level)
    scores = np.log(ranks + _RANK_OFFSET)
    scores -= np.average(scores, weights=1 - np.sum(regression.basis**2, axis=1))
    shares = regression.residuals**2 / np.sum(regression.residuals**2)
    best = minimize_scalar(
        lambda power: np.log(shares @ np.exp(-power * scores)),
        bounds=(-_STEEPEST, _STEEPEST),
        options={"xatol": 1e-4},
    )
    # Bartlett's correction for few rows is to count about two fewer.
    statistic = max(-(regression.freedom - 2) * best.fun, 0)
    relative_sd = np.exp(best.x * scores / 2)
    ratio = relative_sd[level.argmax()] / relative_sd[level.argmin()]
    return Spread(relative_sd, float(ratio), float(chdtrc(1, statistic)))


def autocorrelation(regression: Regression, order: Index) -> Autocorrelation:
    """Durbin and Watson's (1971) test of positive correlation between neighbours in this order.

    The statistic is d = uᵀAu/uᵀu, where A sums squared differences. Its exact mean and variance, given the
    basis, fix a beta distribution for d/4.
    """
    residuals, basis = regression.residuals[order], regression.basis[order]
    n, freedom = len(order), regression.freedom
    statistic = np.sum(np.diff(residuals) ** 2) / np.sum(residuals**2)
    steps = np.diff(basis, axis=0)
    bends = np.diff(steps, axis=0, prepend=0, append=0)  # −AB
    trace = 2 * (n - 1) - np.sum(steps**2)  # of A(I − BBᵀ)
    trace_of_square = 6 * n - 8 - 2 * np.sum(bends**2) + np.sum((steps.T @ steps) ** 2)
    mean = trace / freedom
    variance = 2 * (trace_of_square - trace * mean) / (freedom * (freedom + 2))
    concentration = mean * (4 - mean) / variance - 1
    p_value = betainc(concentration * mean / 4, concentration * (1 - mean / 4), statistic / 4)
    return Autocorrelation(float(1 - statistic / 2), float(p_value))
