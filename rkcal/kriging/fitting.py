"""From checked rows to a posterior: reduce to sites, refuse what cannot be fitted, and estimate."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rkcal._feedback import listing
from rkcal.core import Array
from rkcal.core.kernels import Kernel
from rkcal.core.sites import Sites, find_sites
from rkcal.kriging.likelihood import Problem
from rkcal.kriging.posterior import FAR, Posterior, Trend, trend_basis
from rkcal.kriging.search import search

MOST_SITES = 15_000


def fit_posterior(
    X: Array,
    y: Array,
    names: Sequence[Any],
    *,
    kernel: Kernel,
    trend: Trend,
    theta: Array | None,
    c: str | None,
    sigma: float | None,
    nugget: float,
    limit: bool,
    tick: Callable[[], Any],
) -> tuple[Posterior, float | None]:
    """The posterior and γ̂. `names` are the rows' names, and `theta` has a value for every column."""
    sites = find_sites(X)
    _check_size(len(sites.rows), len(X))
    counts = np.bincount(sites.of_row).astype(float)
    means = np.bincount(sites.of_row, y) / counts
    if sigma == 0:
        _check_exact(sites, y, y - means[sites.of_row], names, limit)
    basis = _orthonormal(trend_basis(trend, sites, sites.rows))
    residual = means - basis @ (basis.T @ means)
    scatter = np.bincount(sites.of_row, (y - means[sites.of_row]) ** 2)
    scale = float(np.sqrt((counts @ residual**2 + scatter.sum()) / len(y)))
    if theta is not None:
        theta = np.clip(theta[sites.active] / sites.span, 1 / FAR, FAR)
    explained = scale <= 1e-14 * np.abs(y).max() and not sigma
    if explained:  # the trend is the whole function, so ν̂ = 0 and the data say nothing about θ
        scale, sigma = 1.0, 0.0
        theta = np.full(len(sites.active), 0.5 * len(sites.active) ** 0.5) if theta is None else theta
    scale = max(scale, sigma or 0.0)
    problem = Problem(
        sites.scaled(sites.rows),
        residual / scale,
        counts,
        scatter / scale**2,
        basis,
        kernel,
        c,
        nugget,
        sigma and sigma / scale,
    )
    try:
        best = search(problem, theta, tick)
        posterior = Posterior(
            kernel,
            trend,
            X=X,
            y=y,
            theta=best.theta,
            weights=best.weights,
            nu=0.0 if explained else scale * best.nu,
            noise=best.noise,
            nugget=nugget,
            limit=limit,
        )
    except np.linalg.LinAlgError:
        raise ValueError(
            f"With nugget={nugget:g} the sites are too strongly correlated to tell apart. "
            "Use a larger nugget, a smaller theta or a rougher kernel such as 'matern32'."
        ) from None
    return posterior, best.gamma


def _check_size(sites: int, rows: int) -> None:
    if sites < 2:
        got = "1 sample" if rows == 1 else f"{rows} rows that are all the same"
        raise ValueError(f"X has {got}. Kriging needs at least 2 distinct rows.")
    if sites > MOST_SITES:
        raise ValueError(
            f"X has {sites:,} distinct rows, and the limit is {MOST_SITES:,}: memory grows with the square "
            "of that number. Fit a subset of the rows, or round X so that near rows become replicates."
        )


def _check_exact(sites: Sites, y: Array, deviation: Array, names: Sequence[Any], limit: bool) -> None:
    """Rows of one site may differ in y only as much as their inputs' rounding explains."""
    conflicts = np.abs(deviation) > 1e-6 * np.ptp(y) + 1e-14 * np.abs(y).max()
    if conflicts.any():
        rows = np.flatnonzero(sites.of_row == sites.of_row[conflicts.argmax()])
        raise ValueError(
            f"Rows {listing(names[i] for i in rows.tolist())} have the same X but different y ({listing(y[rows])}), "
            f"which exact data cannot. {'Use RationalKriging and pass' if limit else 'Pass'} sigma=None to "
            "estimate the noise, or give its standard deviation as sigma."
        )


def _orthonormal(basis: Array) -> Array:
    """A basis of the same span, which moves the objective only by a constant."""
    sites, terms = basis.shape
    if sites <= terms:
        raise ValueError(
            f"trend has {terms} terms, so X needs at least {terms + 1} distinct rows, not {sites}. "
            "Add rows, or use trend='constant'."
        )
    Q, triangle = np.linalg.qr(basis)
    dependent = np.abs(triangle.diagonal()) <= 1e-13 * np.linalg.norm(basis, axis=0)
    if dependent.any():
        raise ValueError(
            f"Term {dependent.argmax()} of trend is a combination of the terms before it on the rows of X. "
            "Drop that term or that column of X, or use trend='constant'."
        )
    return Q
