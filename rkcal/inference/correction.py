"""Hold `fit()`'s normal approximation to the real posterior of η at the fitted hyperparameters.

A few calls of f show whether the two agree. If they may not, adaptive importance sampling draws from the real
posterior (Cornuet and others 2012), for as long as that is cheap.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from rkcal.core import Array, Index, Tick
from rkcal.core.sequence import sobol
from rkcal.core.student import StudentMixture, effective_size, normalised, tempered
from rkcal.inference.laplace import SHAPE
from rkcal.inference.modes import Modes
from rkcal.inference.targets import RidgeTarget, Target, stiff_parameters
from rkcal.model.covariance import Whitener

_PROBES, _PROBES_PER_DIMENSION = 16, 8
_PROBE_WIDTH = 1.4  # in sds, so that the probes reach the ends of a 95% interval
# The sd of the log of the two densities' ratio bounds, roughly, the error of any mean in its own sds.
_AGREEMENT, _TOLERABLE = 0.1, 0.35
_CURVED = 1.0  # above it, a ridge is followed rather than covered

_FIRST_BATCH, _LARGEST_BATCH, _MOST_POINTS = 256, 4096, 30_000
_PRIOR_SHARE = 0.1  # of the proposal, so that no weight can be huge
_POINTS_TO_FIT = 15  # effective ones for each dimension, below which the weights are tempered
_GOOD_SIZE, _USABLE_SIZE = 400, 100  # effective points, for each of up to two dimensions; and in all
_USABLE_EFFICIENCY = 0.03  # the effective share of the points; with less, whole parts may have been missed
_CREST_PROBES = 32

# The approximation stands unless a mean, an sd or an end of a 95% interval is off by this many sds.
_MEAN_ERROR, _SD_ERROR, _END_ERROR = 0.2, 0.12, 0.4


class Corrected(NamedTuple):
    """Draws of the real posterior, as (chain, draw, …)."""

    v: Array
    values: Array  # f on the sites; of size 0 where that is too large to keep


class Verdict(NamedTuple):
    corrections: list[Corrected]  # one if the normal approximation must give way, else none
    trustworthy: bool


def check_approximation(
    modes: Modes, drawn: Array, whitener: Whitener, seconds: float, tick: Tick
) -> Verdict:
    """`drawn` are the approximation's own draws, and `whitener` is at the mode. A correction may take `seconds`."""
    layout = modes.problem.layout
    if not len(layout.searched):
        return Verdict([], trustworthy=True)
    target = Target(modes, whitener, tick)
    disagreement = _disagreement(target)
    if disagreement < _AGREEMENT and not modes.best.tail_mass:
        return Verdict([], trustworthy=True)
    target.deadline = time.perf_counter() + seconds
    stiff = stiff_parameters(modes)
    if not len(stiff) or disagreement < _CURVED:
        sample = _importance_sample(target)
    else:
        ridge = RidgeTarget(target, stiff)
        sample = _importance_sample(ridge)
        ridge.deadline = np.inf
        if sample.size >= _USABLE_SIZE and ridge.has_other_crests(
            sample.searched[sample.resampled(_CREST_PROBES)]
        ):
            return Verdict([], trustworthy=False)
    if sample.size < _USABLE_SIZE or sample.efficiency < _USABLE_EFFICIENCY:
        return Verdict([], trustworthy=disagreement < _TOLERABLE)
    target.deadline = np.inf
    corrected = _resampled(target, sample)
    differs = _differ(drawn[..., layout.searched], corrected.v[..., layout.searched])
    return Verdict([corrected] if differs else [], trustworthy=True)


def _disagreement(target: Target) -> float:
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
    log_ratios = target(searched[inside], np.empty((inside.sum(), 0))).log_density + squares / 2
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

    @property
    def efficiency(self) -> float:
        return self.size / max(len(self.weights), 1)

    def resampled(self, count: int) -> Index:
        """Points of equal weight, chosen systematically along the first parameter."""
        order = np.argsort(self.searched[:, 0])
        return order[np.searchsorted(self.weights[order].cumsum(), (np.arange(count) + 0.5) / count)]


def _importance_sample(target: Target) -> _Weighted:
    """Each batch comes from a mixture fitted to all before it, and every point is weighed against all of them."""
    space = target.space
    dimensions = len(space.indices)
    fitted, wide = target.first_proposal(), space.as_wide_as_the_priors()
    proposals: list[StudentMixture] = []
    counts: list[int] = []
    u, log_target = np.empty((0, dimensions)), np.empty(0)
    log_proposed = np.empty(0)  # the density of all the batches together, times their number of points
    found = _Weighted(np.empty((0, len(target.searched))), np.empty((0, target.kept)), np.empty(0))
    while found.size < _GOOD_SIZE * min(len(target.searched), 2) and len(u) < _MOST_POINTS:
        proposal = StudentMixture.joined([fitted, wide], [1 - _PRIOR_SHARE, _PRIOR_SHARE])
        count = min(_FIRST_BATCH * 2 ** ((len(counts) + 1) // 2), _LARGEST_BATCH)
        unit, extra = np.hsplit(
            sobol(count, dimensions + 2 + target.extra_dimensions, len(counts)), [dimensions + 2]
        )
        new = proposal.from_unit(unit)
        points, log_stretch = space.constrained(new)
        try:
            searched, log_density, values = target(points, extra)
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


def _resampled(target: Target, sample: _Weighted) -> Corrected:
    """Draws of equal weight. Any flat β is drawn given each η."""
    problem, rng, total = target.problem, np.random.default_rng(0), int(np.prod(SHAPE))
    chosen = rng.permutation(sample.resampled(total))
    v, values = target.vectors(sample.searched[chosen]), sample.values[chosen]
    if len(problem.layout.integrated):
        if values.size:
            residuals = problem.residual(v, values)
        else:
            _, first, of_draw = np.unique(chosen, return_index=True, return_inverse=True)
            residuals = problem.residual(v, target.f(v[first])[of_draw])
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
