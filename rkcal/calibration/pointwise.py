"""Each measurement's distribution given all the others and the parameters (Bürkner, Gabry and Vehtari 2021)."""

from collections.abc import Iterator

import numpy as np

from rkcal._feedback import tracked
from rkcal.calibration.posterior import Normal, Posterior
from rkcal.calibration.problem import Output, Problem
from rkcal.core import Array, Index


def observations(problem: Problem) -> tuple[Index, Index]:
    """The row and the column of each observed number, row after row."""
    rows, columns = np.nonzero(~np.isnan(problem.y.values))
    return rows, columns


def cavities(posterior: Posterior) -> tuple[Array, Array]:
    """For each draw, the mean and variance of each place's true value, given the other places' data."""
    problem, flat = posterior.problem, posterior.flat
    mean, variance = np.zeros((2, len(flat), len(problem.means)))
    alpha, precision = mean, variance  # filled first, and then turned into them in place
    if isinstance(posterior.found, Normal):
        trends = flat @ problem.trend_slopes(problem.basis, np.arange(flat.shape[1])).T
        residual = problem.means - posterior.value(slice(None)) - trends
        for errors in posterior.metric.errors:
            index, inverse = errors.block.index, errors.normal.precision()
            alpha[:, index] = errors.normal.solve(residual[:, index].T).T
            precision[:, index] = inverse if errors.normal.diagonal else inverse.diagonal()
    else:
        from rkcal.calibration.density import Likelihood

        likelihood, scratch = Likelihood(problem, integrate=False), np.zeros(flat.shape[1])
        for i, v in enumerate(tracked(flat, "Conditioning")):
            value = posterior.value(i)
            for block, term in zip(
                problem.blocks, likelihood(v, value, problem.extra(v), scratch) or (), strict=True
            ):
                alpha[i, block.index], precision[i, block.index] = (
                    term.alpha,
                    term.alpha**2 - 2 * term.noise_bar,
                )
    for output in problem.outputs:
        index = output.column * len(problem.sites.rows) + output.sites
        total = 1 / np.maximum(precision[:, index], 1e-300)
        mean[:, index] = output.means - alpha[:, index] * total
        variance[:, index] = np.maximum(total - flat[:, [output.sigma]] ** 2 / output.site_weight, 0)
    return mean, variance


def held_out(
    posterior: Posterior, cavity: tuple[Array, Array], leave_out: str
) -> Iterator[tuple[Index, Array, Array, Array]]:
    """In batches: observations, their predictive means and sds for each draw, and a log density.

    That is of all that is left out with each: the number itself, or the output's numbers at its site.
    """
    problem = posterior.problem
    number = np.cumsum(~np.isnan(problem.y.values)).reshape(problem.y.values.shape) - 1
    batches = [(one, slice(i, i + 500)) for one in problem.outputs for i in range(0, len(one.rows), 500)]
    for output, rows in tracked(batches, "Leaving out"):
        yield number[output.rows[rows], output.column], *_rows(posterior, output, cavity, rows, leave_out)


def _rows(
    posterior: Posterior, output: Output, cavity: tuple[Array, Array], rows: slice, leave_out: str
) -> tuple[Array, Array, Array]:
    problem, site = posterior.problem, output.of_row[rows]
    index = output.column * len(problem.sites.rows) + output.sites[site]
    mean, variance, noise = cavity[0][:, index], cavity[1][:, index], posterior.flat[:, [output.sigma]] ** 2
    y, weight, total = problem.y.values[output.rows, output.column], output.weight, output.site_weight[site]
    exact = not noise.any()  # exact replicates are copies, so their site is left out with them
    if leave_out == "row" and not exact:
        others = total - weight[rows]
        sums = total * (output.means[site] - mean) - weight[rows] * (y[rows] - mean)
        shrink = variance / (variance * others + noise)
        mean, variance = mean + np.where(others > 0, shrink * sums, 0), shrink * noise
    spread = variance + noise / weight[rows]
    log_density = _log_normal(y[rows] - mean, spread)
    if leave_out == "row" or exact:
        return mean, np.sqrt(spread), log_density
    # The site's rows jointly: their mean, and their scatter about it.
    count = np.bincount(output.of_row)[site]
    scatter = np.bincount(output.of_row, weight * (y - output.means[output.of_row]) ** 2)[site]
    jacobian = np.bincount(output.of_row, np.log(weight))[site] - np.log(total)
    joint = _log_normal(output.means[site] - mean, variance + noise / total)
    joint += (jacobian - (count - 1) * np.log(2 * np.pi * noise) - scatter / noise) / 2
    return mean, np.sqrt(spread), joint


def _log_normal(residual: Array, variance: Array) -> Array:
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2


def log_likelihood(posterior: Posterior) -> Array:
    """(chain, draw, observation)."""
    found = np.empty((len(posterior.flat), len(observations(posterior.problem)[0])))
    for numbers, _, _, log_density in held_out(posterior, cavities(posterior), "row"):
        found[:, numbers] = log_density
    return found.reshape(*posterior.v.shape[:2], -1)
