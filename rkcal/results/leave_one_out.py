"""Leave-one-out prediction by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from rkcal import _compat
from rkcal.core import Array, Mask
from rkcal.inference.posterior import Posterior
from rkcal.model.noise.interface import HeldOut, Predictive, SitePredictions
from rkcal.results import pointwise

_RESAMPLED = 500  # components of the mixture whose quantiles are the interval
_RESAMPLED_AMONG_MANY = 100  # measurements, for which the components differ little
_LARGEST_K = 0.7  # beyond it, no practical number of draws is enough
_CONSTANT = 1e-9  # a log density that varies less between the draws needs no smoothing
# Nor does one that varies less than this, among thousands: a tail fitted to each would be slow, and high by chance.
_NEARLY_CONSTANT = 1.0


class LeaveOneOut(NamedTuple):
    """The first two have a value for each thing left out, and the next four for each observation."""

    elpd: Array
    pareto_k: Array
    mean: Array
    lower: Array
    upper: Array
    below: Array  # the predictive probability of a lower value than the one observed
    draws: int  # how many of the posterior's it rests on
    refits: int = 0  # how many of the things were left out by calibrating again. Their k is zero.

    @property
    def scored(self) -> Mask:
        """The observations that are predicted. Forecasts leave the earliest unscored."""
        return ~np.isnan(self.below) | ~np.isnan(self.mean)


class _Weights(NamedTuple):
    """For each thing left out."""

    of_draws: Array  # as (draw, thing)
    elpd: Array
    pareto_k: Array


def reliable_k(draws: int) -> float:
    """The largest Pareto k at which so many draws give a reliable estimate (Vehtari and others 2024)."""
    return min(1 - 1 / float(np.log10(draws)), _LARGEST_K) if draws > 1 else -np.inf


def leave_one_out(posterior: Posterior, efficiency: float, whole_sites: bool, level: float) -> LeaveOneOut:
    """`efficiency` is the draws' ESS over their number."""
    observations = pointwise.Observations(posterior.problem)
    chosen = pointwise.thinning(posterior)
    sites, v = pointwise.site_predictions(posterior, chosen), posterior.flat[chosen]
    efficiency = min(efficiency * chosen.step, 1) if chosen.step else efficiency
    weigh = partial(
        importance_weights, efficiency=efficiency, even=_NEARLY_CONSTANT if chosen.step else _CONSTANT
    )
    components = _RESAMPLED_AMONG_MANY if chosen.step else _RESAMPLED
    elpd, pareto_k, mean, lower, upper, below = np.zeros((6, len(observations)))
    if whole_sites:
        by_site = weigh(_site_log_densities(posterior, sites, chosen))
        elpd, pareto_k = by_site.elpd, by_site.pareto_k
    for output, rows, numbers, held_out in pointwise.held_out(posterior, sites, whole_sites, chosen):
        noise, draws = output.noise, v[:, output.indices.noise]
        transform = posterior.problem.transforms[output.column]
        if whole_sites:
            weights = by_site.of_draws[:, observations.sites[numbers]]
        else:
            weights, elpd[numbers], pareto_k[numbers] = weigh(held_out.log_density)
        mean[numbers] = transform.inverse(np.sum(weights * held_out.mean, axis=0))
        tails = np.array([1 - level, 1 + level]) / 2
        lower[numbers], upper[numbers] = noise.quantiles(
            resampled(held_out, draws, weights, components), tails, transform
        )
        below[numbers] = np.sum(weights * noise.below(held_out, draws, rows), axis=0)
    return LeaveOneOut(elpd, pareto_k, mean, lower, upper, below, len(v))


def _site_log_densities(posterior: Posterior, sites: SitePredictions, draws: slice) -> Array:
    """Of all outputs' measurements at each site, as (draw, site)."""
    stacking, observations = posterior.problem.stacking, pointwise.Observations(posterior.problem)
    stacked = stacking.of(observations.columns, observations.sites)
    found = np.zeros(sites.mean.shape)
    for _, _, numbers, held_out in pointwise.held_out(posterior, sites, whole_sites=True, draws=draws):
        found[:, stacked[numbers]] = held_out.log_density
    return stacking.split(found).sum(axis=1)


def importance_weights(log_density: Array, efficiency: float, even: float = _CONSTANT) -> _Weights:
    """A thing whose log density varies by no more than `even` between the draws keeps its raw weights."""
    found = _Weights(np.empty(log_density.shape), *np.empty((2, log_density.shape[1])))
    for part in pointwise.slices(log_density.shape[1], len(log_density)):
        found.of_draws[:, part], found.elpd[part], found.pareto_k[part] = _weighed(
            log_density[:, part], efficiency, even
        )
    return found


def _weighed(log_density: Array, efficiency: float, even: float) -> _Weights:
    log_weights = np.full(log_density.shape, -np.log(len(log_density)))
    pareto_k = np.zeros(log_density.shape[1])
    spread = np.ptp(log_density, axis=0)
    raw, varies = (spread > _CONSTANT) & (spread <= even), spread > even
    if raw.any():
        log_weights[:, raw] = -log_density[:, raw] - logsumexp(-log_density[:, raw], axis=0)
    if varies.any():
        by_thing = np.ascontiguousarray(log_density[:, varies].T)
        smoothed, pareto_k[varies] = _smoothed(by_thing, efficiency)
        log_weights[:, varies] = smoothed.T - logsumexp(smoothed, axis=1)
    return _Weights(np.exp(log_weights), logsumexp(log_weights + log_density, axis=0), pareto_k)


def _smoothed(log_density: Array, efficiency: float) -> tuple[Array, Array]:
    """Log weights in the shape of `log_density`, which is (thing, draw), and each thing's Pareto k.

    No Pareto tail can be fitted to very few draws, or to tied weights such as a stepwise f gives. Those things
    keep their raw weights, and their k is infinite.
    """
    try:
        log_weights, pareto_k = _compat.smoothed_weights(log_density, efficiency)
    except (ValueError, IndexError):  # ArviZ may refuse them all for the sake of one
        if len(log_density) == 1:
            return -log_density, np.array([np.inf])
        each = [_smoothed(one[None], efficiency) for one in log_density]
        return np.concatenate([weights for weights, _ in each]), np.concatenate([k for _, k in each])
    fitted = np.isfinite(pareto_k) & np.isfinite(logsumexp(log_weights, axis=1))
    return np.where(fitted[:, None], log_weights, -log_density), np.where(fitted, pareto_k, np.inf)


def resampled(held_out: HeldOut, draws: Array, weights: Array, most: int = _RESAMPLED) -> Predictive:
    """An equal mixture for each row, by a systematic resample of the weighted draws."""
    count = min(most, len(draws))
    marks = (np.arange(count) + 0.5) / count
    picks = np.transpose([np.searchsorted(column, marks) for column in weights.cumsum(axis=0).T])
    parts = (held_out.mean, held_out.sd, held_out.noise_sd)
    mean, sd, noise_sd = (
        np.take_along_axis(np.broadcast_to(one, weights.shape), picks, axis=0) for one in parts
    )
    return Predictive(mean, sd, noise_sd, draws[picks])
