"""Hold `fit()`'s normal approximation to the real posterior of η at the fitted hyperparameters.

A few calls of f show whether the two agree. If they may not, adaptive importance sampling draws from the real
posterior (Cornuet and others 2012), for as long as that is cheap.
"""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from rkcal.core import Array, Index, Mask, Tick
from rkcal.core.sequence import sobol
from rkcal.core.student import StudentMixture, effective_size, normalised, tempered
from rkcal.inference.laplace import SHAPE
from rkcal.inference.modes import Modes
from rkcal.inference.posterior import KEPT_VALUES
from rkcal.inference.space import Space
from rkcal.model.covariance import Whitener

_PROBES, _PROBES_PER_DIMENSION = 16, 8
_PROBE_WIDTH = 1.4  # in sds, so that the probes reach the ends of a 95% interval
# The sd of the log of the two densities' ratio bounds, roughly, the error of any mean in its own sds.
_AGREEMENT, _TOLERABLE = 0.1, 0.35

_FIRST_BATCH, _LARGEST_BATCH, _MOST_POINTS = 256, 4096, 60_000
_PRIOR_SHARE = 0.1  # of the proposal, so that no weight can be huge
_POINTS_TO_FIT = 15  # effective ones for each dimension, below which the weights are tempered
_GOOD_SIZE, _USABLE_SIZE = 400, 100  # effective points, for each of up to two dimensions; and in all

# The approximation stands unless a mean, an sd or an end of a 95% interval is off by this many sds.
_MEAN_ERROR, _SD_ERROR, _END_ERROR = 0.2, 0.12, 0.4


class Corrected(NamedTuple):
    """Draws of the real posterior, as (chain, draw, …)."""

    v: Array
    values: Array  # f on the sites; of size 0 where that is too large to keep


class Verdict(NamedTuple):
    corrections: list[Corrected]  # one if the normal approximation must give way, else none
    trustworthy: bool


class _Evaluated(NamedTuple):
    log_density: Array
    values: Array


class _Target:
    """The log posterior of the searched parameters, near the best mode."""

    def __init__(self, modes: Modes, whitener: Whitener, tick: Tick) -> None:
        self.problem = modes.problem
        self.modes = modes
        self.whitener = whitener
        self.tick = tick
        self.space = Space(self.problem, self.problem.layout.searched)
        self.kept = self.problem.stacking.size if self.problem.stacking.size <= KEPT_VALUES else 0

    def vectors(self, searched: Array) -> Array:
        v = np.tile(self.modes.best.v, (len(searched), 1))
        v[:, self.space.indices] = searched
        return v

    def __call__(self, searched: Array, deadline: float = np.inf) -> _Evaluated:
        """At each row, up to a constant; −inf where f fails. Raises `TimeoutError` at the deadline."""
        log_density = np.full(len(searched), -np.inf)
        kept = np.zeros((len(searched), self.kept))
        chunk = max(KEPT_VALUES * 200 // self.problem.stacking.size, 1)
        wanted = np.flatnonzero(self._in_best_mode(searched))
        for rows in np.array_split(wanted, len(wanted) // chunk + 1):
            v = self.vectors(searched[rows])
            works, values = self.f(v, deadline)
            if len(works):
                log_density[rows[works]] = self._log_likelihood(v[works], values, deadline)
                kept[rows[works]] = values[:, : self.kept]
        return _Evaluated(
            np.nan_to_num(log_density + self.space.log_prior(searched), nan=-np.inf, neginf=-np.inf), kept
        )

    def _in_best_mode(self, searched: Array) -> Mask:
        """`fit()` shows one mode, and warns of the others."""
        offsets = [
            (searched - mode.v[self.space.indices]) @ np.linalg.inv(mode.covariance_factor).T
            for mode, _ in self.modes.heavy()
        ]
        return np.argmin(np.sum(np.square(offsets), axis=-1), axis=0) == 0

    def f(self, v: Array, deadline: float) -> tuple[Index, Array]:
        """The rows of v at which f works, and its values there."""
        self.tick()
        works, values = [], []
        for row, one in enumerate(v):
            found = self.problem.f(one)
            if found is not None:
                works.append(row)
                values.append(found)
            if time.perf_counter() > deadline:
                raise TimeoutError
        return np.array(works, int), np.array(values)

    def _log_likelihood(self, v: Array, values: Array, deadline: float) -> Array:
        residuals = self.problem.residual(v, values)
        if not self.problem.simulator.uncertain:
            return -np.sum(self.whitener(residuals.T) ** 2, axis=0) / 2
        found = np.full(len(v), -np.inf)
        for row, residual in enumerate(residuals):  # an emulator's own error changes with η
            with suppress(np.linalg.LinAlgError):
                whitener = Whitener.at(self.problem, v[row])
                found[row] = whitener.log_normaliser - whitener.squares(residual) / 2
            if time.perf_counter() > deadline:
                raise TimeoutError
        return found


def check_approximation(
    modes: Modes, drawn: Array, whitener: Whitener, seconds: float, tick: Tick
) -> Verdict:
    """`drawn` are the approximation's own draws, and `whitener` is at the mode. A correction may take `seconds`."""
    layout = modes.problem.layout
    if not len(layout.searched):
        return Verdict([], trustworthy=True)
    target = _Target(modes, whitener, tick)
    disagreement = _disagreement(target)
    if disagreement < _AGREEMENT and not modes.best.tail_mass:
        return Verdict([], trustworthy=True)
    sample = _importance_sample(target, time.perf_counter() + seconds)
    if sample.size < _USABLE_SIZE:
        return Verdict([], trustworthy=disagreement < _TOLERABLE)
    corrected = _resampled(target, sample)
    differs = _differ(drawn[..., layout.searched], corrected.v[..., layout.searched])
    return Verdict([corrected] if differs else [], trustworthy=True)


def _disagreement(target: _Target) -> float:
    """The sd, under the approximation, of the log of the real density over its own."""
    mode, priors = target.modes.best, target.space.priors
    dimensions = len(priors)
    half = _PROBE_WIDTH * ndtri(sobol((_PROBES + _PROBES_PER_DIMENSION * dimensions) // 2, dimensions))
    standard = np.vstack([half, -half])
    searched = mode.v[target.space.indices] + standard @ mode.covariance_factor.T
    inside = np.all((priors.bounds.low <= searched) & (searched <= priors.bounds.high), axis=1)
    if inside.sum() < max(len(inside) / 4, dimensions + 2):  # the bounds shape it more than the data do
        return np.inf
    squares = np.sum(standard[inside] ** 2, axis=1)
    log_ratios = target(searched[inside]).log_density + squares / 2
    if not np.isfinite(log_ratios).all():
        return np.inf
    weights = normalised(-squares / 2 * (1 - _PROBE_WIDTH**-2))
    return float(weights @ (log_ratios - weights @ log_ratios) ** 2) ** 0.5


class _Weighted(NamedTuple):
    searched: Array
    values: Array
    weights: Array

    @property
    def size(self) -> float:
        return effective_size(self.weights) if len(self.weights) else 0.0


def _importance_sample(target: _Target, deadline: float) -> _Weighted:
    """Each batch comes from a mixture fitted to all before it, and every point is weighed against all of them."""
    space = target.space
    dimensions = len(space.indices)
    fitted, wide = space.around(target.modes.best), space.as_wide_as_the_priors()
    proposals: list[StudentMixture] = []
    counts: list[int] = []
    u, log_target = np.empty((0, dimensions)), np.empty(0)
    log_proposed = np.empty(0)  # the density of all the batches together, times their number of points
    found = _Weighted(u, np.empty((0, target.kept)), np.empty(0))
    while found.size < _GOOD_SIZE * min(dimensions, 2) and len(u) < _MOST_POINTS:
        proposal = StudentMixture.joined([fitted, wide], [1 - _PRIOR_SHARE, _PRIOR_SHARE])
        count = min(_FIRST_BATCH * 2 ** ((len(counts) + 1) // 2), _LARGEST_BATCH)
        new = proposal.from_unit(sobol(count, dimensions + 2, len(counts)))
        searched, log_stretch = space.constrained(new)
        try:
            log_density, values = target(searched, deadline)
        except TimeoutError:
            break
        proposals.append(proposal)
        counts.append(count)
        of_new = StudentMixture.joined(proposals, counts).log_density(new) + np.log(sum(counts))
        log_proposed = np.append(np.logaddexp(log_proposed, proposal.log_density(u) + np.log(count)), of_new)
        u = np.vstack([u, new])
        log_target = np.append(log_target, log_density + log_stretch.sum(axis=1))
        if not np.isfinite(log_target).any():
            break
        log_weights = log_target - log_proposed
        found = _Weighted(
            np.vstack([found.searched, searched]), np.vstack([found.values, values]), normalised(log_weights)
        )
        fitted = fitted.refitted(u, tempered(log_weights, _POINTS_TO_FIT * dimensions))
    return found


def _resampled(target: _Target, sample: _Weighted) -> Corrected:
    """Systematically, along the first parameter, and then shuffled. Any flat β is drawn given each η."""
    problem, rng, total = target.problem, np.random.default_rng(0), int(np.prod(SHAPE))
    order = np.argsort(sample.searched[:, 0])
    marks = np.searchsorted(sample.weights[order].cumsum(), (np.arange(total) + 0.5) / total)
    chosen = rng.permutation(order[marks])
    v, values = target.vectors(sample.searched[chosen]), sample.values[chosen]
    if len(problem.layout.integrated):
        if values.size:
            residuals = problem.residual(v, values)
        else:
            _, first, of_draw = np.unique(chosen, return_index=True, return_inverse=True)
            residuals = problem.residual(v, target.f(v[first], np.inf)[1][of_draw])
        for covariance in target.whitener.blocks:
            gls, block = covariance.gls, covariance.block
            noise = np.linalg.solve(gls.trend_factor, rng.standard_normal((gls.terms, total)))
            v[:, block.beta] = (gls.coefficients(residuals[:, block.stacked].T) + noise).T
    return Corrected(v.reshape(*SHAPE, -1), values.reshape(*SHAPE, target.kept))


def _differ(approximate: Array, real: Array) -> bool:
    """Whether two sets of draws, as (chain, draw, parameter), would make different tables."""
    draws = (0, 1)
    sd = real.std(axis=draws)
    ends = np.quantile(approximate, [0.025, 0.975], axis=draws) - np.quantile(
        real, [0.025, 0.975], axis=draws
    )
    return bool(
        np.any(np.abs(approximate.mean(axis=draws) - real.mean(axis=draws)) > _MEAN_ERROR * sd)
        or np.any(np.abs(approximate.std(axis=draws) - sd) > _SD_ERROR * sd)
        or np.any(np.abs(ends) > _END_ERROR * sd)
    )
