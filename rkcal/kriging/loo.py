"""Leave-one-out predictions in closed form, with θ, ν, σ and s(x) held fixed."""

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.kernels import squared_distances
from rkcal.kriging.posterior import Posterior


def leave_one_out(posterior: Posterior) -> tuple[Array, Array]:
    """Each training row's mean and sd given the other rows, its own replicates among them."""
    mean, variance = (_limit_sites if posterior.limit else _sites)(posterior)
    site, y, noise = posterior.sites.of_row, posterior.y, posterior.noise
    mean, variance, others = mean[site], variance[site], posterior.counts[site] - 1
    twin = others > 0
    # The site's prediction from the other sites is the prior that its remaining replicates update.
    replicates = posterior.means[site][twin] + (posterior.means[site] - y)[twin] / others[twin]
    error = noise / others[twin]
    gain = 1 - error / (variance[twin] + error) if noise else 1.0
    mean[twin] += gain * (replicates - mean[twin])
    variance[twin] = gain * error
    return mean, posterior.nu * np.sqrt(variance + noise) if posterior.nu else np.zeros(len(y))


def leave_sites_out(posterior: Posterior) -> tuple[Array, Array]:
    """Each site's mean and sd given the other sites, without the noise."""
    mean, variance = (_limit_sites if posterior.limit else _sites)(posterior)
    return mean, posterior.nu * np.sqrt(variance)


def _sites(posterior: Posterior) -> tuple[Array, Array]:
    """Each site's mean, and its variance in units of ν² without the noise (Dubrule 1983)."""
    precision, s = posterior.gaussian.precision().diagonal(), posterior.s
    # A site that alone fixes a term of the trend cannot be predicted from the others.
    known = precision * np.einsum("ij,ij->i", *[posterior.gaussian.root] * 2) > 1e-12
    inverse = 1 / np.where(known, precision, np.inf)
    variance = np.maximum(inverse / s**2 - posterior.noise / posterior.counts, 0)
    return posterior.means - posterior.alpha * inverse / s, np.where(known, variance, np.inf)


def _limit_sites(posterior: Posterior) -> tuple[Array, Array]:
    weights = posterior.gaussian.precision(projected=False)
    inverse = 1 / weights.diagonal()
    log_r = posterior.kernel.log(squared_distances(posterior.points, posterior.points, posterior.theta))
    np.fill_diagonal(log_r, -np.inf)
    # Row i becomes R₋ᵢ⁻¹rᵢ, over exp(shift) at a site so isolated that rᵢ could underflow.
    peak = log_r.max(axis=1)
    isolated = peak < -40
    shift = np.where(isolated, peak, 0.0)
    rescaled = np.exp(log_r[isolated] - peak[isolated, None]) @ weights
    weights *= -inverse[:, None]
    weights[isolated] = rescaled
    np.fill_diagonal(weights, 0)
    total = weights.sum(axis=1)
    log_r -= shift[:, None]
    q = np.einsum("ij,ij->i", weights, np.exp(log_r, out=log_r))
    variance = inverse + np.maximum(q, 0) * (1 / total - np.exp(shift)) ** 2
    return weights @ posterior.means / total, variance


def leave_groups_out(posterior: Posterior, groups: Index) -> tuple[Array, Array]:
    """Each training row's mean and sd, with the noise, given only the rows of the other groups."""
    precision, site = posterior.gaussian.precision(), posterior.sites.of_row
    mean, variance = np.empty((2, len(precision)))
    for group in np.unique(groups):
        own = np.unique(site[groups == group])
        inverse, s = np.linalg.pinv(precision[np.ix_(own, own)], hermitian=True), posterior.s[own]
        mean[own] = posterior.means[own] - inverse @ posterior.alpha[own] / s
        variance[own] = inverse.diagonal() / s**2 + posterior.noise * (1 - 1 / posterior.counts[own])
    return mean[site], posterior.nu * np.sqrt(np.maximum(variance[site], 0))
