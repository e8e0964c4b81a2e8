"""Dense clusters of exact data: their redundant sites count as evidence for the nugget, and wreck θ̂ and ν̂."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from rkcal.core import Array
from rkcal.kriging.loo import leave_sites_out
from rkcal.kriging.posterior import Posterior

_NEIGHBOURS = 8


def thin(points: Array) -> tuple[Any, Any]:
    """Which sites lie in a cluster, and which to keep so that none is much denser than the rest."""
    n, p = points.shape
    if n < 2 * _NEIGHBOURS:
        return np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
    if n <= 500:
        radius = np.partition(cdist(points, points), _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
    else:
        radius = KDTree(points).query(points, [_NEIGHBOURS + 1], eps=1.0)[0][:, 0]
    sparse = np.sort(radius)[-5]
    clustered = radius < sparse * min(25 ** (-1 / p), 0.25)
    if clustered.sum() <= _NEIGHBOURS:
        return np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
    keep, members = ~clustered, np.flatnonzero(clustered)
    gap = KDTree(points[keep]).query(points[members])[0]
    while gap.max() > sparse / _NEIGHBOURS ** (1 / p) / 4:  # farthest first
        keep[chosen := members[gap.argmax()]] = True
        gap = np.minimum(gap, np.linalg.norm(points[members] - points[chosen], axis=1))
    return clustered, keep


def fit_declustered(
    fit: Callable[..., tuple[Posterior, Any]], X: Array, y: Array, names: Any, allowed: bool
) -> tuple[Posterior, Any, Any]:
    """The posterior, γ̂, and the rows in use: all, unless thinning clearly predicts the other sites better."""
    whole, gamma = fit(X, y, names)
    every = np.ones(len(y), dtype=bool)
    if not (allowed and whole.nu):
        return whole, gamma, every
    clustered, keep = (mask[whole.sites.of_row] for mask in thin(whole.points))
    if keep.all():
        return whole, gamma, every
    try:
        thinned, thinned_gamma = fit(X[keep], y[keep], names[keep])
    except ValueError:  # too few sites are left for the trend
        return whole, gamma, every

    def loss(model: Posterior, judged: Any) -> tuple[float, float]:
        """The log score and the RMSE of leaving out each site that is in no cluster."""
        site = np.unique(model.sites.of_row[judged])
        mean, sd = leave_sites_out(model)
        error, sd = (model.means - mean)[site], np.clip(sd[site], 1e-300, 1e100)
        return float(np.mean(np.minimum(np.abs(error) / sd, 6) ** 2 / 2 + np.log(sd))), float(
            np.mean(error**2) ** 0.5
        )

    (before, error), (after, _) = loss(whole, ~clustered), loss(thinned, ~clustered[keep])
    # A cluster that resolves real detail is not redundant.
    missed = np.mean((thinned.predict(X[~keep], spread=False)[0] - y[~keep]) ** 2) ** 0.5
    if after < before - 0.3 and missed < error:
        return thinned, thinned_gamma, keep
    return whole, gamma, every
