"""Kriging of a simulator's runs that is built to be accurate in one region of η.

All outputs share one correlation function, so f's mean is the same weighted sum of the runs for every output, and its
error has the covariance v(η)Σ (Conti and O'Hagan 2010). Runs far from the region count as noisy, so they fade out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from rkcal.core import Array
from rkcal.solvers import DenseSolver, GeneralisedLeastSquares

FADING = 6  # the power of a point's distance from the region, in the variance of its noise
_SPARE_RUNS = 2  # beyond a linear trend's terms; with fewer, the trend is a constant
_FAINT = 1e-3  # a run of less relevance is left out of Σ


class Frame(NamedTuple):
    """Coordinates for the free η: a Box–Cox power of each, less the region's centre, times a matrix."""

    units: Array
    powers: Array  # 1 for a parameter that may be negative
    centre: Array
    metric: Array  # to points whose distances the correlation takes
    extent: Array  # to points at which the region's edge has the length 1

    def offsets(self, etas: Array) -> Array:
        return box_cox(etas, self.units, self.powers) - self.centre

    def remoteness(self, etas: Array) -> Array:
        """The distance from the region's centre, over that of its edge."""
        return np.linalg.norm(self.offsets(etas) @ self.extent, axis=1)


def box_cox(etas: Array, units: Array, powers: Array) -> Array:
    ratios = etas / units
    return (np.where(powers == 1, ratios, np.maximum(ratios, 0)) ** powers - 1) / powers


def correlation(a: Array, b: Array) -> Array:
    """The rational quadratic: as smooth as the Gaussian, but better conditioned."""
    return 1 / (1 + cdist(a, b, "sqeuclidean"))


def trend_basis(points: Array, n_runs: int) -> Array:
    linear = n_runs > points.shape[1] + _SPARE_RUNS
    return np.column_stack([np.ones(len(points)), points[:, : None if linear else 0]])


@dataclass(frozen=True, eq=False)
class Patch:
    """Every `values` argument has a row for each run, and every `etas` a row of free η for each new point."""

    frame: Frame
    etas: Array  # of the runs
    nuggets: Array  # each run's noise
    relevance: Array  # of each run to the region, from 0 to 1
    nugget: float  # the noise at the region's centre, which stands for f's own roughness
    fading: float  # the further noise at its edge

    @cached_property
    def points(self) -> Array:
        return self.frame.offsets(self.etas) @ self.frame.metric

    @cached_property
    def _gls(self) -> GeneralisedLeastSquares[DenseSolver]:
        solver = DenseSolver(correlation(self.points, self.points) + np.diag(self.nuggets))
        return GeneralisedLeastSquares(solver, trend_basis(self.points, len(self.etas)))

    def coefficients(self, values: Array) -> Array:
        """Those that `features` multiply to give the mean."""
        return np.vstack([self._gls.solve(values), self._gls.coefficients(values)])

    def features(self, etas: Array) -> Array:
        points = self.frame.offsets(etas) @ self.frame.metric
        return np.hstack([correlation(points, self.points), trend_basis(points, len(self.etas))])

    def feature_slopes(self, eta: Array) -> Array:
        """As (free η, feature)."""
        frame = self.frame
        stretch = np.where(frame.powers == 1, 1, np.maximum(eta / frame.units, 1e-100)) ** (frame.powers - 1)
        moves = (stretch / frame.units)[:, None] * frame.metric
        point = frame.offsets(eta[None]) @ frame.metric
        of_correlations = -2 * moves @ (point - self.points).T * correlation(point, self.points) ** 2
        of_trend = trend_basis(moves, len(self.etas))
        of_trend[:, 0] = 0
        return np.hstack([of_correlations, of_trend])

    def _explained(self, features: Array) -> tuple[Array, Array]:
        """Factors of the covariance that the runs take away, and of that which the unknown trend adds."""
        gls, n = self._gls, len(self.etas)
        white = gls.solver.whiten(features[:, :n].T)
        terms = solve_triangular(gls.trend_factor, features[:, n:].T, trans="T", check_finite=False)
        return white, terms - gls.Q.T @ white

    def _noise(self, etas: Array) -> Array:
        return self.nugget + self.fading * self.frame.remoteness(etas) ** FADING

    def variances(self, etas: Array, features: Array | None = None) -> Array:
        """v(η)."""
        taken, added = self._explained(self.features(etas) if features is None else features)
        return np.maximum(1 - np.sum(taken**2, axis=0), 0) + np.sum(added**2, axis=0) + self._noise(etas)

    def covariance(self, etas: Array) -> Array:
        """Between the errors at these points, with v(η) on the diagonal."""
        taken, added = self._explained(self.features(etas))
        points = self.frame.offsets(etas) @ self.frame.metric
        return correlation(points, points) - taken.T @ taken + added.T @ added + np.diag(self._noise(etas))

    @cached_property
    def held_out_variances(self) -> Array:
        """v of each run, given the others."""
        return 1 / np.sum(self._gls.whiten(np.eye(len(self.etas))) ** 2, axis=0)

    def held_out_errors(self, values: Array) -> Array:
        """Each run less its prediction from the others."""
        return self._gls.solve(values) * self.held_out_variances[:, None]

    def error_factor(self, values: Array) -> Array:
        """B, with Σ = BᵀB: the covariance of the relevant runs' standardised errors when they are held out."""
        weights = self.relevance / self.relevance.sum() / self.held_out_variances
        return (self.held_out_errors(values) * np.sqrt(weights)[:, None])[self.relevance > _FAINT]

    @cached_property
    def typical_variance(self) -> float:
        """The geometric mean of v among the relevant runs, when they are held out."""
        return float(np.exp(np.average(np.log(self.held_out_variances), weights=self.relevance)))
