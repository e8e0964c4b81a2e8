"""Thin dense clusters of exact data, whose redundant sites count as evidence for the nugget and bias θ̂ and ν̂."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from rkcal.core import Array, Mask
from rkcal.kriging.fitted import FittedKriging
from rkcal.kriging.fitting import KrigingFit
from rkcal.kriging.loo import leave_sites_out

_NEIGHBOURS = 8  # a site's density is judged by its radius: the distance to this many neighbours
_MOST_FOR_ALL_PAIRS = 500  # above this many sites, an approximate tree search is faster
_SPARSE_RANK = 5  # the fifth largest radius stands for the sparse part, so a few outliers do not
# A cluster is this many times as dense as the sparse part, and has at most this share of its radius.
_DENSITY_RATIO = 25
_RADIUS_RATIO = 0.25
_LARGEST_Z = 6  # so that no single site decides the log score
_SD_BOUNDS = (1e-300, 1e100)  # keep the log score finite
_CLEAR_GAIN = 0.3  # in the log score per site


def thin(points: Array) -> tuple[Mask, Mask]:
    """Which sites lie in a cluster, and which to keep so that none is much denser than the rest."""
    n, p = points.shape
    no_clusters = np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
    if n < 2 * _NEIGHBOURS:
        return no_clusters
    if n <= _MOST_FOR_ALL_PAIRS:
        radius = np.partition(cdist(points, points), _NEIGHBOURS, axis=1)[:, _NEIGHBOURS]
    else:
        radius = KDTree(points).query(points, [_NEIGHBOURS + 1], eps=1.0)[0][:, 0]
    sparse_radius = np.sort(radius)[-_SPARSE_RANK]
    clustered = radius < sparse_radius * min(_DENSITY_RATIO ** (-1 / p), _RADIUS_RATIO)
    if clustered.sum() <= _NEIGHBOURS:
        return no_clusters

    # Take back clustered sites, farthest first, until every other one is near a site that is kept.
    keep = ~clustered
    members = np.flatnonzero(clustered)
    sparse_spacing = sparse_radius / _NEIGHBOURS ** (1 / p)
    gap = KDTree(points[keep]).query(points[members])[0]
    # Sites are sorted by their first input, but for rounding. Only a slab about the new one can come nearer.
    leading = points[members, 0]
    highest_so_far = np.maximum.accumulate(leading)
    lowest_to_come = np.minimum.accumulate(leading[::-1])[::-1]
    while gap[farthest := gap.argmax()] > sparse_spacing / 4:
        keep[members[farthest]] = True
        centre, reach = points[members[farthest]], 2 * gap[farthest]
        slab = slice(
            highest_so_far.searchsorted(centre[0] - reach),
            lowest_to_come.searchsorted(centre[0] + reach, "right"),
        )
        gap[slab] = np.minimum(gap[slab], np.linalg.norm(points[members[slab]] - centre, axis=1))
    return clustered, keep


def fit_declustered(
    fit: Callable[[Array, Array, pd.Index], KrigingFit], X: Array, y: Array, names: pd.Index, allowed: bool
) -> tuple[KrigingFit, Mask]:
    """A fit and the rows that it uses: all, unless thinning is `allowed` and clearly predicts better."""
    whole = fit(X, y, names)
    unthinned = whole, np.ones(len(y), dtype=bool)
    if not allowed or whole.model.nu == 0:
        return unthinned
    clustered_sites, kept_sites = thin(whole.model.points)
    if kept_sites.all():
        return unthinned
    outside = ~clustered_sites[whole.model.sites.of_row]
    keep = kept_sites[whole.model.sites.of_row]
    try:
        thinned = fit(X[keep], y[keep], names[keep])
    except ValueError:  # too few sites are left for the trend
        return unthinned

    whole_score, whole_rmse = _leave_one_out_scores(whole.model, outside)
    thinned_score, _ = _leave_one_out_scores(thinned.model, outside[keep])
    # A cluster that resolves real detail is not redundant: the thinned model then misses the dropped rows.
    predicted, _ = thinned.model.predict(X[~keep], spread=False)
    dropped_rmse = np.mean((predicted - y[~keep]) ** 2) ** 0.5
    if thinned_score < whole_score - _CLEAR_GAIN and dropped_rmse < whole_rmse:
        return thinned, keep
    return unthinned


def _leave_one_out_scores(model: FittedKriging, rows: Mask) -> tuple[float, float]:
    """The mean negative log score and the RMSE, from leaving out in turn each site of `rows`."""
    sites = np.unique(model.sites.of_row[rows])
    mean, sd = leave_sites_out(model)
    error = (model.means - mean)[sites]
    sd = np.clip(sd[sites], *_SD_BOUNDS)
    z = np.minimum(np.abs(error) / sd, _LARGEST_Z)
    return float(np.mean(z**2 / 2 + np.log(sd))), float(np.mean(error**2) ** 0.5)
