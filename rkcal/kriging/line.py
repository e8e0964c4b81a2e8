"""Predictions in one input, at a cost that is linear in the sites plus the new points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.core.kernels import LOG_HUGE
from rkcal.kriging.far import FarRatios
from rkcal.kriging.fitted import FittedKriging
from rkcal.solvers.choice import cheapest_correlation
from rkcal.solvers.state_space import StateSpace

_LEAST_BLOCK_ROWS = 50_000  # new points at a time; each block pays for a pass over the sites
_BLOCK_ENTRIES = 2**22  # of the columns of a joint covariance that are worked on at a time
_FAINT = 1e-4  # of the largest s(x): below it, a ratio to s(x) needs more digits than a structure has


class _Ratios(NamedTuple):
    """With an entry or a row for each new point."""

    amplitude: Array  # 1/s(x), held at exp(`LOG_HUGE`)
    sums: Array  # r(x)ᵀw/s(x), with a column for each vector w


class _Merged:
    """New points, which join a model's sites in one state-space model."""

    def __init__(self, model: FittedKriging, new: Array, direction: int = 1) -> None:
        """With a `direction` of −1, the state-space model runs from the last point to the first."""
        self.model = model
        self.new_times = new[:, 0] / model.theta
        self.site_times = model.points[:, 0] / model.theta
        times = direction * np.concatenate([self.site_times, self.new_times])
        order = np.argsort(times, kind="stable")
        self.sites, self.new = np.split(np.argsort(order), [len(self.site_times)])
        R = cheapest_correlation(model.kernel, times[order, None], banded=False)
        assert isinstance(R, StateSpace)
        self.R = R

    @cached_property
    def s(self) -> Array:
        c0, c = self.model.scaling
        return c0 + self._products(c)

    def ratios(self, vectors: Array) -> _Ratios:
        """For `vectors` at the sites, one in each column."""
        far = self.s < _FAINT * self.model.s.max()
        amplitude = 1 / np.where(far, 1.0, self.s)
        sums = self._products(vectors) * amplitude[:, None]
        if far.any():
            exact = FarRatios(self.model.kernel, self.site_times, self.model.scaling[1], vectors)
            log_s, sums[far] = exact(self.new_times[far])
            amplitude[far] = np.exp(np.minimum(-log_s, LOG_HUGE))
        return _Ratios(amplitude, sums)

    def unexplained(self) -> Array:
        """1 − r(x)ᵀC⁻¹r(x): the variance of Z(x) given the data, were the trend known."""
        R = self.R
        # Among many exact sites this is as small as the structure's error, so the 1 must share that error.
        added = np.einsum("ij,ij->i", R.u, R.v) - R.diagonal
        added[self.sites] += self.model.nugget + self.model.noise_variances
        observed = np.ones(len(R), bool)
        observed[self.new] = False
        return R.plus_diagonal(added).variances_given(observed)[self.new]

    def _products(self, vectors: Array) -> Array:
        """r(x)ᵀw."""
        padded = np.zeros((len(self.R), *vectors.shape[1:]))
        padded[self.sites] = vectors
        return (self.R @ padded)[self.new]


class LineKriging(FittedKriging):
    """A model of `Form.LINE`. The formulas are those of `FittedKriging`, but V is never built."""

    def predict(self, rows: Array, spread: bool = True) -> tuple[Array, Array]:
        mean = np.empty(len(rows))
        sd = np.zeros(len(rows))
        step = max(len(self.points), _LEAST_BLOCK_ROWS)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            new = self._scaled(rows[block])
            mean[block], amplitude, E = self._moments(rows[block], _Merged(self, new))
            if spread and self.nu:
                variance = amplitude**2 * self._unexplained(new) + np.einsum("ij,ij->j", E, E)
                sd[block] = self._sd(variance, amplitude)
        return mean, sd

    def joint(self, rows: Array) -> tuple[Array, Array]:
        merged = _Merged(self, self._scaled(rows))
        mean, amplitude, E = self._moments(rows, merged)
        covariance = self._prior_covariance(rows, amplitude)
        step = max(_BLOCK_ENTRIES // len(merged.R), 1)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            solved = self.solver.solve(self._correlations(rows[block]).ratio)
            covariance[:, block] += E.T @ E[:, block] - merged.ratios(solved).sums
        covariance += covariance.T
        covariance *= self.nu**2 / 2
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        return mean, covariance

    def _unexplained(self, new: Array) -> Array:
        """As `_Merged.unexplained`, with each point reached from the side that has more sites within θ.

        Otherwise, at the start of a run of sites, a tiny variance would be the difference of two large ones.
        """
        low, own, high = np.searchsorted(self.points[:, 0], new.T + self.theta * [[-1], [0], [1]])
        directions = np.where(own - low >= high - own, 1, -1)
        variance = np.empty(len(new))
        for direction in np.unique(directions):
            chosen = directions == direction
            variance[chosen] = _Merged(self, new[chosen], direction).unexplained()
        return variance

    def _moments(self, rows: Array, merged: _Merged) -> tuple[Array, Array, Array]:
        """The mean, 1/s(x) and E."""
        basis = self.basis(rows)
        amplitude, sums = merged.ratios(np.column_stack([self.alpha, self.least_squares.trend_directions()]))
        return basis @ self.beta + sums[:, 0], amplitude, self._trend_error(basis, sums[:, 1:].T)
