"""Leave-one-out prediction by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from rkcal import _compat
from rkcal.calibration import pointwise
from rkcal.calibration.posterior import Posterior
from rkcal.core import Array
from rkcal.core.mixture import mixture_quantiles

_RESAMPLED = 500


class Validation(NamedTuple):
    """The first two have a value for each thing left out, and the others for each observed number."""

    elpd: Array
    pareto_k: Array
    mean: Array
    lower: Array
    upper: Array
    below: Array  # the predictive probability of a lower value than the one observed


def _weights(log_density: Array, efficiency: float) -> tuple[Array, Array, Array]:
    """From (draw, case): the weights of the draws for each case, its elpd, and its Pareto k."""
    log_weights, k = np.full(log_density.shape, -np.log(len(log_density))), np.zeros(log_density.shape[1])
    varies = np.ptp(log_density, axis=0) > 1e-9
    if varies.any():
        smoothed, k[varies] = _compat.smoothed_weights(
            np.ascontiguousarray(log_density[:, varies].T), efficiency
        )
        log_weights[:, varies] = smoothed.T - logsumexp(smoothed, axis=1)
    return np.exp(log_weights), logsumexp(log_weights + log_density, axis=0), k


def validate(posterior: Posterior, efficiency: float, leave_out: str, level: float) -> Validation:
    problem, cavity = posterior.problem, pointwise.cavities(posterior)
    rows, columns = pointwise.observations(problem)
    y, site = problem.y.values[rows, columns], problem.sites.of_row[rows]
    elpd, k, *found = np.zeros((6, len(y)))
    if leave_out == "site":
        total, shared = np.zeros(cavity[0].shape), columns * len(problem.sites.rows) + site
        for numbers, _, _, log_density in pointwise.held_out(posterior, cavity, leave_out):
            total[:, shared[numbers]] = log_density
        of_sites, elpd, k = _weights(
            total.reshape(len(total), len(problem.outputs), -1).sum(axis=1), efficiency
        )
    for numbers, mean, sd, log_density in pointwise.held_out(posterior, cavity, leave_out):
        if leave_out == "site":
            weights = of_sites[:, site[numbers]]
        else:
            weights, elpd[numbers], k[numbers] = _weights(log_density, efficiency)
        marks = (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED
        picks = np.transpose([np.searchsorted(column, marks) for column in weights.cumsum(axis=0).T])
        means, sds = (np.take_along_axis(one, picks, axis=0) for one in (mean, sd))
        ends = mixture_quantiles(means, sds, np.array([1 - level, 1 + level]) / 2)
        below = np.sum(weights * ndtr((y[numbers] - mean) / sd), axis=0)
        for target, values in zip(found, (np.sum(weights * mean, axis=0), *ends, below), strict=True):
            target[numbers] = values
    return Validation(elpd, k, *found)
