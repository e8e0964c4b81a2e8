"""Choose a patch's coordinates and noises, so that it best predicts each relevant run from the others."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rkcal.core import Array, Mask
from rkcal.simulators.patch import FADING, Frame, Patch, box_cox, correlation, trend_basis
from rkcal.solvers import DenseSolver, GeneralisedLeastSquares

_LEAST_POWER = 0.02  # as good as a log, but finite at zero
_CLOUD_RADIUS = 2.0  # in sds, beyond the root of the dimension
_RELEVANCE_POWER = 4
_WILDNESS_POWER = 4
_STEP = 1e-6
_MOST_ITERATIONS = 12


class _Belief(NamedTuple):
    """A normal prior for one of the settings, and the range that is searched."""

    mean: float
    sd: float
    low: float
    high: float


# Of the logs of: the nugget; the noise at the region's edge; that of a run with the typical misfit; the inverse
# length scale across the region; and the inverse length scale of each parameter, in its prior's sds.
_NUGGET, _FADING, _WILDNESS = _Belief(-16, 8, -25, 0), _Belief(-14, 6, -28, 2), _Belief(-16, 6, -30, 0)
_ACROSS, _ALONG = _Belief(-2, 1.5, -7, 2), _Belief(-1.7, 1.2, -6, 4)
_POWER, _NO_POWER = _Belief(0.5, 0.5, _LEAST_POWER, 1), _Belief(1, 1, 1, 1)


class Region(NamedTuple):
    """Points of the free η, one in each row."""

    cloud: Array  # where the patch is to be accurate
    prior: Array  # from all over the prior
    positive: Mask  # the parameters that cannot be negative


class _Design(NamedTuple):
    """All that the settings decide."""

    frame: Frame
    points: Array
    nuggets: Array


class PatchFitting:
    """`white` has a row for each run, with its residuals in units of their importance."""

    def __init__(self, region: Region, etas: Array, white: Array) -> None:
        self.region = region
        self.etas = etas
        self.white = white if white.shape[1] <= len(white) else np.linalg.qr(white.T, mode="r").T
        self.units = np.where(region.positive, np.median(region.cloud, axis=0), region.prior.std(axis=0))
        n, q = etas.shape
        beliefs = [_NUGGET, _FADING, _WILDNESS, _ACROSS, *[_ALONG] * q]
        beliefs += [_POWER if positive else _NO_POWER for positive in region.positive]
        self.mean, self.sd, self.low, self.high = np.array(beliefs, float).T
        # The region takes in the cloud, and enough runs to tell a trend's errors.
        self.radius = 1.0
        distances = self._frame(self.mean).remoteness(etas)
        self.radius = max(q**0.5 + _CLOUD_RADIUS, np.sort(distances)[min(2 * q + 2, n - 1)])
        self.remoteness = distances / self.radius
        self.relevance = 1 / (1 + self.remoteness**_RELEVANCE_POWER) ** 2
        misfits = np.linalg.norm(white, axis=1) + 1e-150
        typical = np.exp(np.average(np.log(misfits), weights=self.relevance))
        self.wildness = np.minimum(misfits / typical, 1e20) ** _WILDNESS_POWER

    def fit(self, start: Array | None) -> tuple[Patch, Array]:
        """The patch, and its settings, which are a good `start` for the next."""
        starts = [self.mean] if start is None else [self.mean, start]
        best = min(starts, key=lambda settings: self._objective(settings / self.sd)[0])
        bounds = np.column_stack([self.low, self.high]) / self.sd[:, None]
        options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-5, "maxls": 8}
        found = minimize(
            self._objective, best / self.sd, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        settings = np.clip(found.x * self.sd, self.low, self.high)
        design, (nugget, fading) = self._design(settings), np.exp(settings[:2])
        return Patch(design.frame, self.etas, design.nuggets, self.relevance, nugget, fading), settings

    def _frame(self, settings: Array) -> Frame:
        q = len(self.units)
        across, along, powers = np.exp(settings[3]), np.exp(settings[4 : 4 + q]), settings[4 + q :]
        cloud, prior = (box_cox(points, self.units, powers) for points in self.region[:2])
        centre, prior_sd = cloud.mean(axis=0), prior.std(axis=0)
        standard = (cloud - centre) / prior_sd
        covariance = standard.T @ standard / len(cloud)
        covariance += np.diag(1e-10 * covariance.diagonal() + 1e-24)
        extent = np.linalg.inv(np.linalg.cholesky(covariance)).T / self.radius
        metric = np.linalg.qr(np.vstack([across * extent.T, np.diag(along)]), mode="r").T
        metric *= np.sign(metric.diagonal())
        # In the order that a file gives back, since kriging magnifies any other rounding.
        metric, extent = (np.ascontiguousarray(one / prior_sd[:, None]) for one in (metric, extent))
        return Frame(self.units, powers, centre, metric, extent)

    def _design(self, settings: Array) -> _Design:
        frame, (nugget, fading, wildness) = self._frame(settings), np.exp(settings[:3])
        nuggets = nugget + fading * frame.remoteness(self.etas) ** FADING + wildness * self.wildness
        return _Design(frame, frame.offsets(self.etas) @ frame.metric, nuggets)

    def _objective(self, scaled: Array) -> tuple[float, Array]:
        """−2 log of the settings' prior times the held-out runs' weighted density, and its gradient."""
        settings = np.clip(scaled * self.sd, self.low, self.high)
        design = self._design(settings)
        try:
            value, points_bar, nuggets_bar = self._held_out_score(design)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(scaled))
        offsets = (settings - self.mean) / self.sd
        gradient = 2 * offsets
        for j in np.flatnonzero(self.low < self.high):  # the design is cheap, so it takes differences
            moved = self._design(settings - _STEP * (np.arange(len(settings)) == j))
            change = np.sum(points_bar * (design.points - moved.points))
            gradient[j] += (change + nuggets_bar @ (design.nuggets - moved.nuggets)) / _STEP * self.sd[j]
        return value + float(offsets @ offsets), gradient

    def _held_out_score(self, design: _Design) -> tuple[float, Array, Array]:
        """With its gradients in the points and the nuggets.

        With P the precision once the trend is integrated out, run i has the error (PY)ᵢ/Pᵢᵢ and the variance s²/Pᵢᵢ.
        The scale s² is at its best. A change of the covariance K and the basis F changes P by −P dK P − P dF Gᵀ
        less that last term's transpose, where Gᵀ gives the trend's coefficients.
        """
        points, weights, identity = design.points, self.relevance, np.eye(len(self.etas))
        R = correlation(points, points)
        gls = GeneralisedLeastSquares(DenseSolver(R + np.diag(design.nuggets)), trend_basis(points, len(R)))
        half = gls.whiten(identity)
        P, solved = half.T @ half, half.T @ (half @ self.white)
        precision = P.diagonal() + 1e-300
        squares = np.sum(solved**2, axis=1) / precision
        scale = np.average(squares, weights=weights) + 1e-300
        value = weights.sum() * np.log(scale) - weights @ np.log(precision)
        precision_bar = -weights * (1 + squares / scale) / precision
        solved_bar = 2 * (weights / precision / scale)[:, None] * solved
        left, right = np.hstack([P * precision_bar, P @ solved_bar]), np.hstack([P, solved])
        K_bar = -left @ right.T
        d2_bar = -(K_bar + K_bar.T) * R**2
        points_bar = 2 * (d2_bar.sum(axis=1)[:, None] * points - d2_bar @ points)
        if gls.terms > 1:
            G = gls.coefficients(identity).T
            basis_bar = -left @ np.vstack([G, self.white.T @ G])
            basis_bar -= right @ np.vstack([precision_bar[:, None] * G, solved_bar.T @ G])
            points_bar += basis_bar[:, 1:]
        return float(value), points_bar, K_bar.diagonal()
