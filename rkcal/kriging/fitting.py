"""From validated rows to a fitted model: reduce to sites, refuse what cannot be fitted, and estimate."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal.core import Array, Tick
from rkcal.core.kernels import Kernel
from rkcal.core.sites import Sites, find_sites
from rkcal.kriging.fitted import FAR, FittedKriging
from rkcal.kriging.likelihood import KrigingProblem
from rkcal.kriging.search import default_theta, search
from rkcal.kriging.trend import KrigingTrend, orthonormal_basis, trend_basis

MOST_SITES = 15_000  # each n × n matrix then takes 1.8 GB
_ROUNDING = 1e-14  # of the largest |y|
_SAME_OUTPUT = 1e-6  # of y's range: what the rounding of a site's inputs can explain


class KrigingOptions(NamedTuple):
    """The arguments of an estimator that can be checked without data."""

    kernel: Kernel
    c: str | None  # a key of SCALINGS
    sigma: float | None  # None is estimated
    nugget: float
    limit: bool


class KrigingFit(NamedTuple):
    model: FittedKriging
    gamma: float | None  # γ̂, where c is ĉ


def fit_kriging(
    X: Array,
    y: Array,
    names: pd.Index,
    *,
    options: KrigingOptions,
    trend: KrigingTrend,
    theta: Array | None,
    tick: Tick,
) -> KrigingFit:
    """Estimate whatever is not given, or raise `ValueError` with advice.

    `names` are the rows' names, for messages. `theta` has a value for every column, in the user's units.
    """
    sigma = options.sigma
    sites = find_sites(X)
    _check_size(len(sites.rows), len(X))
    counts = np.bincount(sites.of_row).astype(float)
    means = np.bincount(sites.of_row, y) / counts
    deviations = y - means[sites.of_row]
    if sigma == 0:
        _check_exact(sites, y, deviations, names, options.limit)
    if theta is not None:
        theta = np.clip(theta[sites.active] / sites.span, 1 / FAR, FAR)

    # The search sees y without its least-squares trend and at unit scale, so y's units cannot affect it.
    basis = orthonormal_basis(trend_basis(trend, sites, sites.rows))
    residual = means - basis @ (basis.T @ means)
    pure_error = np.bincount(sites.of_row, deviations**2)
    scale = float(np.sqrt((counts @ residual**2 + pure_error.sum()) / len(y)))
    trend_is_exact = scale <= _ROUNDING * np.abs(y).max() and not sigma
    if trend_is_exact:  # ν̂ = 0, and the data say nothing about θ
        scale = 1.0
        sigma = 0.0
        if theta is None:
            theta = np.full(len(sites.active), default_theta(len(sites.active)))
    if sigma:
        scale = max(scale, sigma)
        sigma /= scale
    problem = KrigingProblem(
        points=sites.scaled(sites.rows),
        y=residual / scale,
        counts=counts,
        pure_error=pure_error / scale**2,
        basis=basis,
        kernel=options.kernel,
        c=options.c,
        nugget=options.nugget,
        sigma=sigma,
    )
    try:
        best = search(problem, theta, tick)
        model = FittedKriging(
            options.kernel,
            trend,
            X=X,
            y=y,
            theta=best.theta,
            weights=best.weights,
            nu=0.0 if trend_is_exact else scale * best.nu,
            noise=best.noise,
            nugget=options.nugget,
            limit=options.limit,
        )
    except np.linalg.LinAlgError:
        raise ValueError(
            f"With nugget={options.nugget:g} the sites are too strongly correlated to tell apart. "
            "Use a larger nugget, a smaller theta or a rougher kernel such as 'matern32'."
        ) from None
    return KrigingFit(model, best.gamma)


def _check_size(sites: int, rows: int) -> None:
    if sites < 2:
        got = "1 sample" if rows == 1 else f"{rows} rows that are all the same"
        raise ValueError(f"X has {got}. Kriging needs at least 2 distinct rows.")
    if sites > MOST_SITES:
        raise ValueError(
            f"X has {sites:,} distinct rows, and the limit is {MOST_SITES:,}: memory grows with the square "
            "of that number. Fit a subset of the rows, or round X so that near rows become replicates."
        )


def _check_exact(sites: Sites, y: Array, deviations: Array, names: pd.Index, limit: bool) -> None:
    """Refuse data that is said to be exact, but whose replicates differ in y."""
    conflicts = np.abs(deviations) > _SAME_OUTPUT * np.ptp(y) + _ROUNDING * np.abs(y).max()
    if conflicts.any():
        rows = np.flatnonzero(sites.of_row == sites.of_row[conflicts.argmax()])
        raise ValueError(
            f"Rows {listing(names[i] for i in rows.tolist())} have the same X but different y ({listing(y[rows])}), "
            f"which exact data cannot. {'Use RationalKriging and pass' if limit else 'Pass'} sigma=None to "
            "estimate the noise, or give its standard deviation as sigma."
        )
