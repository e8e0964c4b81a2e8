"""Leave-one-out predictions in closed form, with θ, ν, σ and s(x) held fixed (Dubrule 1983).

They follow from P = C⁻¹ − UUᵀ, the data's precision once the trend is integrated out.
"""

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.kernels import squared_distances
from rkcal.kriging.fitted import FittedKriging
from rkcal.kriging.replicates import pool_others
from rkcal.solvers import DenseSolver

_LEAST_PRECISION = 1e-12  # relative to the prior's: anything less is rounding
_ISOLATED = -40  # a site whose log correlations all lie below this is rescaled, lest they underflow


def leave_one_out(model: FittedKriging) -> tuple[Array, Array]:
    """Each training row's mean and sd, with the noise, given the other rows, its replicates among them."""
    site = model.sites.of_row
    site_mean, site_variance = _site_moments(model)
    mean, variance = site_mean[site], site_variance[site]

    # The site's prediction from the other sites is the prior that its remaining replicates update.
    replicated = np.bincount(site)[site] > 1
    others, mean_of_others = pool_others(
        site[replicated], model.y[replicated], model.relative_variance[replicated]
    )
    variance_of_others = model.noise / others
    gain = 1 - variance_of_others / (variance[replicated] + variance_of_others) if model.noise else 1.0
    mean[replicated] += gain * (mean_of_others - mean[replicated])
    variance[replicated] = gain * variance_of_others
    variance += model.noise * model.relative_variance
    sd = model.nu * np.sqrt(variance) if model.nu else np.zeros(len(site))
    return mean, sd


def leave_sites_out(model: FittedKriging) -> tuple[Array, Array]:
    """Each site's mean and sd given the other sites, without the noise."""
    mean, variance = _site_moments(model)
    return mean, model.nu * np.sqrt(variance)


def leave_groups_out(model: FittedKriging, groups: Index) -> tuple[Array, Array]:
    """Each training row's mean and sd, with the noise, given only the rows of the other groups.

    `groups` has a label for each row. This is only for a dense model, and not for limit kriging.
    """
    site = model.sites.of_row
    directions = model.least_squares.trend_directions()
    precision = _inverse(model)
    precision -= directions @ directions.T
    mean = np.empty(len(precision))
    variance = np.empty(len(precision))
    for group in np.unique(groups):
        own = np.unique(site[groups == group])
        covariance = np.linalg.pinv(precision[np.ix_(own, own)], hermitian=True)
        s = model.s[own]
        mean[own] = model.means[own] - covariance @ model.alpha[own] / s
        variance[own] = covariance.diagonal() / s**2
    # That is the variance of a site's mean, and one row is noisier than its site's mean.
    further_noise = model.noise * (model.relative_variance - 1 / model.counts[site])
    return mean[site], model.nu * np.sqrt(np.maximum(variance[site] + further_noise, 0))


def _inverse(model: FittedKriging) -> Array:
    """All of C⁻¹, which only a dense model has."""
    assert isinstance(model.solver, DenseSolver)
    return model.solver.inverse()


def _site_moments(model: FittedKriging) -> tuple[Array, Array]:
    """Each site's mean given the other sites, and its variance in units of ν², without the noise."""
    if model.limit:
        return _limit_site_moments(model)
    directions = model.least_squares.trend_directions()
    precision = model.solver.inverse_diagonal() - np.sum(directions**2, axis=1)
    prior_variance = 1 + model.nugget + model.noise_variances
    # A site that alone fixes a term of the trend cannot be predicted from the others.
    predictable = precision * prior_variance > _LEAST_PRECISION
    scaled_variance = 1 / np.where(predictable, precision, np.inf)
    mean = model.means - model.alpha * scaled_variance / model.s
    variance = np.maximum(scaled_variance / model.s**2 - model.noise / model.counts, 0)
    return mean, np.where(predictable, variance, np.inf)


def _limit_site_moments(model: FittedKriging) -> tuple[Array, Array]:
    """As `_site_moments`, for limit kriging, whose denominator changes when a site is left out."""
    weights = _inverse(model)
    simple_variance = 1 / weights.diagonal()  # of kriging with a known mean
    log_r = model.kernel.log(squared_distances(model.points, model.points, model.theta))
    np.fill_diagonal(log_r, -np.inf)

    # Row i of the weights becomes R₋ᵢ⁻¹rᵢ / exp(shiftᵢ), in place.
    largest = log_r.max(axis=1)
    isolated = largest < _ISOLATED
    shift = np.where(isolated, largest, 0.0)
    isolated_weights = np.exp(log_r[isolated] - largest[isolated, None]) @ weights
    weights *= -simple_variance[:, None]
    weights[isolated] = isolated_weights
    np.fill_diagonal(weights, 0)

    total = weights.sum(axis=1)
    log_r -= shift[:, None]
    explained = np.einsum("ij,ij->i", weights, np.exp(log_r, out=log_r))
    variance = simple_variance + np.maximum(explained, 0) * (1 / total - np.exp(shift)) ** 2
    return weights @ model.means / total, variance
