"""Rational kriging's ratios in one input, far from the data, where their every term is below a structure's error."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csr_array

from rkcal.core import Array, Index
from rkcal.core.kernels import Kernel

_NEGLIGIBLE = 50.0  # a site whose log correlation is this far below the nearest site's adds nothing
_REACHES = np.geomspace(
    1e-8, 2 * _NEGLIGIBLE, 48
)  # in θ; over the last, even exp(−d) falls by more than that
_FEW_TERMS = 2**18  # which are summed at once
_NODES = chebyshev.chebpts2(24)
_TAIL = 3  # Chebyshev coefficients, whose size estimates the error of interpolation
_TOLERANCE = 1e-9  # relative, on that error
_ROUNDING = 1e-14  # of a sum, as a share of its largest weight


class FarRatios:
    """log s(x) and r(x)ᵀw/s(x), where s(x) = r(x)ᵀc and each w is a column of `vectors`.

    They are summed over the sites within reach. Between two sites they are smooth, so many points there are
    interpolated from a few. The `sites` are sorted, and all times are in units of θ.
    """

    def __init__(self, kernel: Kernel, sites: Array, c: Array, vectors: Array) -> None:
        self.kernel = kernel
        self.sites = sites
        self.weights = np.ascontiguousarray(np.column_stack([c, vectors]))
        self.rounding = _ROUNDING * np.abs(self.weights).max(axis=0) / c.min()

    def __call__(self, times: Array) -> tuple[Array, Array]:
        distinct, of_time = np.unique(times, return_inverse=True)
        found = self._by_halves(distinct)[of_time]
        return found[:, 0], found[:, 1:]

    def _by_halves(self, times: Array) -> Array:
        """A row for each of the sorted times, with log s(x) and then the ratios."""
        _, first, end = self._windows(times)
        if len(times) == 1 or np.sum(end - first) <= _FEW_TERMS:
            return self._summed(times)
        sites_between = np.ptp(np.searchsorted(self.sites, times[[0, -1]]))
        if len(times) > 2 * len(_NODES) and not sites_between:
            found = self._interpolated(times)
            if found is not None:
                return found
        return np.vstack([self._by_halves(half) for half in np.array_split(times, 2)])

    def _interpolated(self, times: Array) -> Array | None:
        """None unless one polynomial is accurate over all the times."""
        low, half_width = times[0], (times[-1] - times[0]) / 2
        values = self._by_halves(low + half_width * (_NODES + 1))
        coefficients = chebyshev.chebfit(_NODES, values, len(_NODES) - 1)
        allowed = _TOLERANCE * np.abs(values).min(axis=0) + self.rounding
        if (np.abs(coefficients[-_TAIL:]) > allowed).any():
            return None
        return chebyshev.chebvander((times - low) / half_width - 1, len(_NODES) - 1) @ coefficients

    def _summed(self, times: Array) -> Array:
        shift, first, end = self._windows(times)
        lengths = end - first
        starts = np.append(0, np.cumsum(lengths))
        site = np.arange(starts[-1]) + np.repeat(first - starts[:-1], lengths)
        log_r = self.kernel.log((np.repeat(times, lengths) - self.sites[site]) ** 2)
        r = np.exp(log_r - np.repeat(shift, lengths))
        sums = csr_array((r, site, starts), shape=(len(times), len(self.sites))) @ self.weights
        return np.column_stack([shift + np.log(sums[:, 0]), sums[:, 1:] / sums[:, :1]])

    def _windows(self, times: Array) -> tuple[Array, Index, Index]:
        """Each time's log correlation with its nearest site, and the range of the sites within its reach."""
        sites = self.sites
        after = np.clip(np.searchsorted(sites, times), 1, len(sites) - 1)
        nearest = after - (times - sites[after - 1] < sites[after] - times)
        distance = np.abs(times - sites[nearest])
        shift = self.kernel.log(distance**2)
        reach = distance + _REACHES[-1]
        for beyond in _REACHES[::-1]:
            negligible = self.kernel.log((distance + beyond) ** 2) < shift - _NEGLIGIBLE
            if not negligible.any():
                break
            reach[negligible] = distance[negligible] + beyond
        # Rounding must not leave out the nearest site.
        first = np.minimum(np.searchsorted(sites, times - reach), nearest)
        return shift, first, np.maximum(np.searchsorted(sites, times + reach), nearest + 1)
