"""From validated rows to a fitted model: reduce to sites, refuse what cannot be fitted, and estimate."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rkcal._feedback import listing
from rkcal.core import Array, Mask, Tick
from rkcal.core.kernels import Kernel
from rkcal.core.sites import Sites, find_sites
from rkcal.kriging.correlation import LEAST_NUGGET, Form
from rkcal.kriging.fitted import FAR, FittedKriging
from rkcal.kriging.likelihood import KrigingProblem
from rkcal.kriging.line import LineKriging
from rkcal.kriging.replicates import pool_sites, relative_variances
from rkcal.kriging.search import default_theta, search
from rkcal.kriging.trend import KrigingTrend, orthonormal_basis, trend_basis

MOST_SITES = 15_000  # each n × n matrix then takes 1.8 GB
MOST_SITES_ON_A_LINE = 250_000  # where the form is `Form.LINE`; a fit then stays well under 2 GB
_ROUNDING = 1e-14  # of the largest |y|
_SAME_OUTPUT = 1e-6  # of y's range: what the rounding of a site's inputs can explain
# The search moves σ²/τ² within bounds, so the σ that it sees must not be too small a share of y's scale.
_LEAST_SEARCHED_SIGMA = 1e-6
_LEAST_REFERENCE_SIGMA = 1e-2


class KrigingOptions(NamedTuple):
    """The arguments of an estimator that can be checked without data."""

    kernel: Kernel
    c: str | None  # a key of SCALINGS
    sigma: float | Array | None  # an array has an sd for each row, and None is estimated
    nugget: float
    limit: bool
    structured: bool = False  # whether a structure may stand in for the dense matrix

    def form(self, sites: Sites) -> Form:
        """Limit kriging is always dense, since its leave-one-out predictions need all of R⁻¹."""
        if self.limit or not self.structured:
            return Form.DENSE
        return Form.of(self.kernel, sites.scaled(sites.rows), self.c, self.nugget)

    @property
    def exact(self) -> bool:
        """Whether no row has any noise."""
        return self.sigma is not None and not np.any(self.sigma)


class KrigingFit(NamedTuple):
    model: FittedKriging
    gamma: float | None  # γ̂, where c is ĉ


class _Reduced(NamedTuple):
    """The rows as the search sees them: y less its least-squares trend, at unit scale."""

    problem: KrigingProblem
    scale: float  # y's unit there; 0 if the trend fits exactly
    relative_variance: Array  # of each row's noise, in units of the problem's σ²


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
    sites = find_sites(X)
    form = options.form(sites)
    _check_size(len(sites.rows), len(X), form)
    if options.sigma is not None:
        _check_exact(sites, y, np.broadcast_to(options.sigma, len(y)) == 0, names, options.limit)
    if theta is not None:
        theta = np.clip(theta[sites.active] / sites.span, 1 / FAR, FAR)
    basis = orthonormal_basis(trend_basis(trend, sites, sites.rows))
    if isinstance(options.sigma, np.ndarray):
        reduced = _with_row_errors(sites, y, basis, options, options.sigma)
    else:
        reduced = _with_one_error(sites, y, basis, options, options.sigma)
    problem, scale, relative_variance = reduced
    if not scale and theta is None:  # ν̂ = 0, and the data say nothing about θ
        theta = np.full(len(sites.active), default_theta(len(sites.active)))
    try:
        best = search(replace(problem, form=form), theta, tick)
        model = (LineKriging if form is Form.LINE else FittedKriging)(
            options.kernel,
            trend,
            X=X,
            y=y,
            theta=best.theta,
            weights=best.weights,
            nu=scale * best.nu,
            noise=best.noise,
            nugget=options.nugget,
            limit=options.limit,
            relative_variance=relative_variance,
            form=form,
        )
    except np.linalg.LinAlgError:
        raise ValueError(
            f"With nugget={options.nugget:g} the sites are too strongly correlated to tell apart. "
            "Use a larger nugget, a smaller theta or a rougher kernel such as 'matern32'."
        ) from None
    return KrigingFit(model, best.gamma)


def _with_one_error(
    sites: Sites, y: Array, basis: Array, options: KrigingOptions, sigma: float | None
) -> _Reduced:
    """For rows that share one σ. `basis` is the trend's, orthonormal at the sites."""
    equal = np.ones(len(y))
    counts, means = pool_sites(sites.of_row, y, equal)
    residual = means - basis @ (basis.T @ means)
    pure_error = np.bincount(sites.of_row, (y - means[sites.of_row]) ** 2)
    scale = float(np.sqrt((counts @ residual**2 + pure_error.sum()) / len(y)))
    if sigma and sigma < _LEAST_SEARCHED_SIGMA * scale:
        return _with_row_errors(sites, y, basis, options, np.full(len(y), sigma))
    trend_is_exact = scale <= _ROUNDING * np.abs(y).max() and not sigma
    if trend_is_exact:
        scale = 1.0
        sigma = 0.0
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
    return _Reduced(problem, 0.0 if trend_is_exact else scale, equal)


def _with_row_errors(sites: Sites, y: Array, basis: Array, options: KrigingOptions, sigma: Array) -> _Reduced:
    """For a known σ in each row, not all zero.

    The spread of replicates then says nothing about θ or ν, so each site counts as one row: its weighted mean.
    """
    typical = float(np.median(sigma[sigma > 0]))
    _, means = pool_sites(sites.of_row, y, relative_variances(sigma, typical))
    residual = means - basis @ (basis.T @ means)
    scale = max(float(np.sqrt(np.mean(residual**2))), typical)
    reference = max(typical, _LEAST_REFERENCE_SIGMA * scale)
    relative_variance = relative_variances(sigma, reference)
    counts, _ = pool_sites(sites.of_row, y, relative_variance)
    problem = KrigingProblem(
        points=sites.scaled(sites.rows),
        y=residual / scale,
        counts=np.ones(len(means)),
        pure_error=np.zeros(len(means)),
        basis=basis,
        kernel=options.kernel,
        c=options.c,
        nugget=options.nugget,
        sigma=reference / scale,
        relative_variance=1 / counts,
    )
    return _Reduced(problem, scale, relative_variance)


def _check_size(sites: int, rows: int, form: Form) -> None:
    if sites < 2:
        got = "1 sample" if rows == 1 else f"{rows} rows that are all the same"
        raise ValueError(f"X has {got}. Kriging needs at least 2 distinct rows.")
    advice = "Fit a subset of the rows, or round X so that near rows become replicates."
    if form is Form.LINE and sites > MOST_SITES_ON_A_LINE:
        raise ValueError(
            f"X has {sites:,} distinct rows, and the limit in one input is {MOST_SITES_ON_A_LINE:,}. {advice}"
        )
    if form is not Form.LINE and sites > MOST_SITES:
        raise ValueError(
            f"X has {sites:,} distinct rows, and the limit is {MOST_SITES:,}: memory grows with the square "
            f"of that number. {advice} Outside an emulator, OrdinaryKriging and RationalKriging with c='hat' take "
            f"{MOST_SITES_ON_A_LINE:,} in one input, with a Gaussian, exponential or Matérn kernel and a nugget "
            f"of at least {LEAST_NUGGET:g}."
        )


def _check_exact(sites: Sites, y: Array, exact: Mask, names: pd.Index, limit: bool) -> None:
    """Refuse rows that are said to be `exact`, but share a site and differ in y."""
    site = sites.of_row[exact]
    deviations = y[exact] - np.bincount(site, y[exact])[site] / np.bincount(site)[site]
    conflicts = np.abs(deviations) > _SAME_OUTPUT * np.ptp(y) + _ROUNDING * np.abs(y).max()
    if conflicts.any():
        rows = np.flatnonzero(exact & (sites.of_row == site[conflicts.argmax()]))
        raise ValueError(
            f"Rows {listing(names[i] for i in rows.tolist())} have the same X but different y ({listing(y[rows])}), "
            f"which exact data cannot. {'Use RationalKriging and pass' if limit else 'Pass'} sigma=None to "
            "estimate the noise, or give its standard deviation as sigma."
        )
