"""The posterior of the searched parameters at the fitted hyperparameters, as a target for importance sampling."""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtri

from rkcal.core import Array, Index, Mask, Tick
from rkcal.core.sequence import sobol
from rkcal.core.student import StudentMixture
from rkcal.inference.modes import Modes
from rkcal.inference.posterior import KEPT_VALUES
from rkcal.inference.space import Space
from rkcal.model.covariance import Whitener

_CHUNK_VALUES = 1_000_000  # of f's, that are whitened at a time

_STIFF = 4  # a parameter is stiff if, given the wide ones, its sd is this many times less than its scale
_NEWTON_STEPS = 8
_CREST_MARGIN = (
    3  # in log density: another crest matters if it is no lower, and is another if a pass is deeper
)
_NEAR_CREST = 0.3  # in conditional sds
_DIFFERENCE = 0.1  # the step of a difference, in conditional sds at the mode
_CREST_WIDTH = 1.2  # the draw across a ridge is this much wider than the ridge, to bound its weight


class Evaluated(NamedTuple):
    """One point in each row."""

    searched: Array
    log_density: Array  # up to a constant; −inf where f fails
    values: Array  # f on the sites; no columns where that is too large to keep


class Target:
    """Over all the searched parameters, near the best mode. Past `deadline`, f's calls raise `TimeoutError`."""

    extra_dimensions = 0  # uniform numbers that each point needs beside its own coordinates

    def __init__(self, modes: Modes, whitener: Whitener, tick: Tick) -> None:
        self.problem = modes.problem
        self.modes = modes
        self.whitener = whitener
        self.tick = tick
        self.deadline = np.inf
        self.searched = self.problem.layout.searched
        self.whole_space = self.space = Space(self.problem, self.searched)
        self.kept = self.problem.stacking.size if self.problem.stacking.size <= KEPT_VALUES else 0

    def first_proposal(self) -> StudentMixture:
        return self.whole_space.around(self.modes.best)

    def __call__(self, points: Array, extra: Array) -> Evaluated:
        """At these values of `space`'s parameters."""
        count = len(points) * self.problem.stacking.size // _CHUNK_VALUES + 1
        chunks = [
            self._chunk(points[rows], extra[rows]) for rows in np.array_split(np.arange(len(points)), count)
        ]
        return Evaluated(*map(np.concatenate, zip(*chunks, strict=True)))

    def _chunk(self, points: Array, extra: Array) -> Evaluated:
        low, high = self.whole_space.priors.bounds
        wanted = np.flatnonzero(
            np.all((low <= points) & (points <= high), axis=1) & self._in_best_mode(points)
        )
        v = self.vectors(points[wanted])
        values = self.f(v)
        log_density = np.full(len(points), -np.inf)
        log_density[wanted] = self._log_likelihood(v, values) + self.whole_space.log_prior(points[wanted])
        kept = np.zeros((len(points), self.kept))
        kept[wanted] = values[:, : self.kept]
        return Evaluated(points, np.where(np.isfinite(log_density), log_density, -np.inf), kept)

    def vectors(self, searched: Array) -> Array:
        v = np.tile(self.modes.best.v, (len(searched), 1))
        v[:, self.searched] = searched
        return v

    def f(self, v: Array) -> Array:
        """f's stacked values for each row of v; NaN where it fails."""
        self.tick()
        values = np.full((len(v), self.problem.stacking.size), np.nan)
        self.problem.response.expect(v[:, self.problem.layout.eta])
        for row, one in enumerate(v):
            found = self.problem.f(one)
            if found is not None:
                values[row] = found
            self._keep_to_deadline()
        return values

    def _keep_to_deadline(self) -> None:
        if time.perf_counter() > self.deadline:
            raise TimeoutError

    def _in_best_mode(self, searched: Array) -> Mask:
        """`fit()` shows one mode, and warns of the others."""
        offsets = [(searched - mode.v[self.searched]) / mode.sd for mode, _ in self.modes.heavy()]
        return np.argmin(np.sum(np.square(offsets), axis=-1), axis=0) == 0

    def _log_likelihood(self, v: Array, values: Array) -> Array:
        residuals = self.problem.residual(v, values)
        if not self.problem.varies_with_eta:
            return -np.sum(self.whitener(residuals.T) ** 2, axis=0) / 2
        found = np.full(len(v), -np.inf)
        for row, residual in enumerate(residuals):
            with suppress(np.linalg.LinAlgError):
                whitener = Whitener.at(self.problem, v[row], values=values[row])
                found[row] = whitener.log_normaliser - whitener.squares(residual) / 2
            self._keep_to_deadline()
        return found


class RidgeTarget(Target):
    """For a thin, curved ridge, which no mixture of few parts can follow.

    Its space has only the wide parameters, which run along the ridge. For each point of it, Gauss–Newton steps
    find the crest in the stiff ones, and those are drawn about the crest. The density that comes back is an
    unbiased estimate of the wide parameters' marginal one.
    """

    def __init__(self, target: Target, stiff: Index) -> None:
        super().__init__(target.modes, target.whitener, target.tick)
        self.deadline = target.deadline
        self.stiff = stiff
        self.wide = np.setdiff1d(np.arange(len(self.searched)), stiff)
        self.space = Space(self.problem, self.searched[self.wide])
        self.extra_dimensions = len(stiff)
        precision = np.linalg.inv(self.modes.best.covariance_factor)
        self.conditional_sd = 1 / np.linalg.norm(precision[:, stiff], axis=0)
        self.regression = -np.linalg.lstsq(precision[:, stiff], precision[:, self.wide])[0]

    def first_proposal(self) -> StudentMixture:
        return super().first_proposal().marginal(self.wide)

    def _chunk(self, points: Array, extra: Array) -> Evaluated:
        return self._about_crests(self.on_straight_ridge(points), extra)

    def plain_log_density(self, searched: Array) -> Array:
        """Of all the searched parameters."""
        return super()._chunk(searched, searched[:, :0]).log_density

    def on_straight_ridge(self, points: Array) -> Array:
        """The searched parameters at these wide ones, on the crest of the mode's normal approximation."""
        mode = self.modes.best.v[self.searched]
        searched = np.tile(mode, (len(points), 1))
        searched[:, self.wide] = points
        searched[:, self.stiff] += (points - mode[self.wide]) @ self.regression.T
        return searched

    def has_other_crests(self, draws: Array) -> bool:
        """Whether other starts lead from some of the posterior's `draws` to another crest, as on a ring."""
        middle = np.full((len(draws), len(self.stiff)), 0.5)
        known = self._about_crests(draws.copy(), middle)
        starts = draws.copy()
        starts[:, self.stiff] = self.whole_space.priors.take(self.stiff).from_unit(sobol(*middle.shape))
        other = self._about_crests(starts, middle)
        between = self.plain_log_density((known.searched + other.searched) / 2)
        ends = self.plain_log_density(known.searched), self.plain_log_density(other.searched)
        return bool(
            np.any((ends[1] > ends[0] - _CREST_MARGIN) & (between < np.minimum(*ends) - _CREST_MARGIN))
        )

    def climb(self, searched: Array) -> Array:
        """Move the stiff parameters of each row to a crest, in place.

        Returns their precision there, in units of their conditional sds at the mode.
        """
        low, high = (bound[self.stiff] for bound in self.whole_space.priors.bounds)
        searched[:, self.stiff] = np.clip(searched[:, self.stiff], low, high)
        precision = np.tile(np.eye(len(self.stiff)), (len(searched), 1, 1))
        moving = np.arange(len(searched))
        for _ in range(_NEWTON_STEPS):
            precision[moving], downhill = self._normal_equations(searched[moving])
            step = np.linalg.solve(precision[moving], downhill[..., None])[..., 0]
            before = searched[np.ix_(moving, self.stiff)]
            after = np.clip(before + step * self.conditional_sd, low, high)
            searched[np.ix_(moving, self.stiff)] = after
            moving = moving[
                np.sum((after - before) / self.conditional_sd * downhill, axis=1) > _NEAR_CREST**2
            ]
            if not len(moving):
                break
        return precision

    def _about_crests(self, searched: Array, extra: Array) -> Evaluated:
        """`climb`, and draw about the crest."""
        factor = np.linalg.cholesky(self.climb(searched))
        standard = ndtri(np.clip(extra, 1e-12, 1 - 1e-12))
        offsets = np.linalg.solve(factor.mT, standard[..., None])[..., 0]
        searched[:, self.stiff] += _CREST_WIDTH * self.conditional_sd * offsets
        log_proposal = np.log(np.einsum("kii->ki", factor)).sum(axis=1) - np.sum(standard**2, axis=1) / 2
        found = super()._chunk(searched, extra)
        return found._replace(log_density=found.log_density - log_proposal)

    def _normal_equations(self, searched: Array) -> tuple[Array, Array]:
        """JᵀJ and Jᵀe of the stiff parameters at each point. Where f fails, they ask for no step."""
        priors = self.whole_space.priors
        white = self._white(searched)
        slopes = []
        for position, sd in zip(self.stiff, self.conditional_sd, strict=True):
            step = (
                np.where(searched[:, position] + _DIFFERENCE * sd < priors.bounds.high[position], 1, -1)
                * _DIFFERENCE
            )
            moved = searched.copy()
            moved[:, position] += step * sd
            slopes.append((white - self._white(moved)) / step[:, None])
        J = np.stack(slopes, axis=1)
        works = np.isfinite(np.sum(J**2, axis=(1, 2)) + np.sum(white**2, axis=1))
        J[~works], white[~works] = 0, 0
        squares = J @ J.mT
        floor = (self.conditional_sd / priors.sd[self.stiff]) ** 2 + 1e-12 * np.einsum("kii->ki", squares)
        return squares + floor[:, None] * np.eye(len(self.stiff)), (J @ white[..., None])[..., 0]

    def _white(self, searched: Array) -> Array:
        v = self.vectors(searched)
        return self.whitener(self.problem.residual(v, self.f(v)).T).T


def stiff_parameters(modes: Modes) -> Index:
    """The positions, among the searched parameters, of those that are narrow once the others are given.

    Narrow is beside the prior if the data leave some direction nearly free, and else beside their own sd.
    """
    mode = modes.best
    for scale in (modes.problem.priors.sd[modes.problem.layout.searched], mode.sd):
        triangle, order = qr(np.linalg.inv(mode.covariance_factor) * scale, mode="r", pivoting=True)
        stiff = order[np.abs(triangle.diagonal()) > _STIFF]
        if len(stiff) < len(order):
            break
    return np.sort(stiff)
