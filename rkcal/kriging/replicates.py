"""Combine the rows at each site, weighting each by the inverse of its noise's variance."""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index

# Relative variances are held within these. An exact row then outweighs any noisy one, yet its weight is finite.
_RELATIVE_VARIANCE_BOUNDS = (1e-100, 1e100)


class Pooled(NamedTuple):
    """Groups of rows, each as one measurement."""

    counts: Array  # the sum of the rows' weights: their number, where all have the same noise
    means: Array


def relative_variances(sigma: Array, reference: float) -> Array:
    """Each row's variance in units of `reference`²."""
    return np.clip(sigma / reference, *np.sqrt(_RELATIVE_VARIANCE_BOUNDS)) ** 2


def pool_sites(site: Index, y: Array, relative_variance: Array) -> Pooled:
    """The rows of each site."""
    weight = 1 / relative_variance
    counts = np.bincount(site, weight).astype(float)
    return Pooled(counts, np.bincount(site, weight * y) / counts)


def pool_others(site: Index, y: Array, relative_variance: Array) -> Pooled:
    """For each row, the other rows of its site. Every row must have some."""
    weight = 1 / relative_variance
    order = np.lexsort((relative_variance, site))
    heaviest = np.zeros(len(site), dtype=bool)
    heaviest[order[np.flatnonzero(np.diff(site[order], prepend=-1))]] = True

    def sum_of_others(terms: Array) -> Array:
        # Taking a site's heaviest row from its total could cancel every digit of the rest.
        without_heaviest = np.bincount(site, np.where(heaviest, 0.0, terms))[site]
        return np.where(heaviest, without_heaviest, np.bincount(site, terms)[site] - terms)

    counts = sum_of_others(weight)
    return Pooled(counts, sum_of_others(weight * y) / counts)
