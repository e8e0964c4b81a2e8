"""Each measurement's distribution given all the others and the parameters (Bürkner, Gabry and Vehtari 2021)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rkcal._feedback import tracked
from rkcal.core import Array, Index
from rkcal.inference.posterior import Approximate, Posterior
from rkcal.model.batch import WhitenerBatch, batches
from rkcal.model.noise.interface import NO_LEVEL, HeldOut, SitePredictions
from rkcal.model.problem import Output, Problem

MOST_UNTHINNED = 5_000  # measurements, or sites, up to which every draw is used

_BATCH_NUMBERS = 2_000_000
_HELD_NUMBERS = 10_000_000  # in an array that has every site for several draws
_LEAST_DRAWS, _MOST_DRAWS = 100, 1000  # that are left by thinning
_ALL = slice(None)


def thinning(posterior: Posterior) -> slice:
    """The rows of `flat` to work with. The more measurements there are, the less any one sways the posterior."""
    size = _size(posterior.problem)
    if size <= MOST_UNTHINNED:
        return _ALL
    count = int(np.clip(_HELD_NUMBERS // size, _LEAST_DRAWS, _MOST_DRAWS))
    return slice(None, None, -(-len(posterior.flat) // count))


def draws_in_turn(posterior: Posterior) -> list[slice]:
    """All the rows of `flat`, in as few parts as memory allows."""
    size, total = _size(posterior.problem), len(posterior.flat)
    step = total if size <= MOST_UNTHINNED else max(_HELD_NUMBERS // (2 * size), 1)
    return [slice(start, start + step) for start in range(0, total, step)]


def _size(problem: Problem) -> int:
    return max(problem.stacking.size, sum(len(output.measured.rows) for output in problem.outputs))


def slices(count: int, numbers_each: int) -> list[slice]:
    """Batches of so many things, whose arrays stay small."""
    step = max(_BATCH_NUMBERS // numbers_each, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


class Observations:
    """The measured numbers of y, counted row after row."""

    def __init__(self, problem: Problem) -> None:
        self.rows, self.columns = np.nonzero(~np.isnan(problem.y.values))
        self.values = problem.y.values[self.rows, self.columns]
        self.sites = problem.sites.of_row[self.rows]
        self.censored = np.zeros(len(self.rows), np.intp)
        for output in problem.outputs:
            self.censored[self.of(output)] = output.noise.censored

    def __len__(self) -> int:
        return len(self.rows)

    def of(self, output: Output) -> Index:
        """The numbers of one output's measurements, in their own order."""
        return np.flatnonzero(self.columns == output.column)


class Batch(NamedTuple):
    output: Output
    rows: slice  # of its measurements
    observations: Index
    held_out: HeldOut


def site_predictions(posterior: Posterior, draws: slice = _ALL) -> SitePredictions:
    """For each of these rows of `flat`, every site's mean measurement given the other sites', as stacked vectors."""
    chosen = range(len(posterior.flat))[draws]
    shape = (len(chosen), posterior.problem.stacking.size)
    alpha, precision = np.zeros(shape), np.ones(shape)  # C⁻¹e, and the diagonal of C⁻¹
    level = NO_LEVEL
    if isinstance(posterior, Approximate):
        _solve_once(posterior, draws, alpha, precision)
    else:
        level = np.empty(shape) if posterior.problem.uses_level else NO_LEVEL
        _solve_for_each_draw(posterior, chosen, alpha, precision, level)
    variance = 1 / np.maximum(precision, 1e-300, out=precision)
    alpha *= variance
    return SitePredictions(posterior.means(draws) - alpha, variance, level)


def _solve_once(posterior: Approximate, draws: slice, alpha: Array, precision: Array) -> None:
    residuals = posterior.problem.residual(posterior.flat[draws], posterior.values(draws))
    for covariance in posterior.whitener.blocks:
        stacked = covariance.block.stacked
        for part in slices(len(residuals), len(stacked)):
            alpha[part, stacked] = covariance.solver.solve(residuals[part, stacked].T).T
        precision[:, stacked] = covariance.solver.inverse_diagonal()


def _solve_for_each_draw(
    posterior: Posterior, chosen: range, alpha: Array, precision: Array, level: Array
) -> None:
    problem = posterior.conditional
    for part in tracked(list(batches(problem, len(chosen))), "Conditioning"):
        own = chosen[part]
        draws, values = slice(own.start, own.stop, own.step), np.array([posterior.values(i) for i in own])
        whitener = WhitenerBatch(
            problem, posterior.flat[draws], problem.f_covariance, integrate=False, values=values
        )
        alpha[part], precision[part] = whitener.leave_one_out(posterior.residual(draws, values))
        if level.size:
            level[part] = values


def held_out(
    posterior: Posterior, sites: SitePredictions, whole_sites: bool, draws: slice = _ALL
) -> Iterator[Batch]:
    """Every observation, predicted without itself or without its output's whole site. `sites` is for these `draws`."""
    observations = Observations(posterior.problem)
    for output in posterior.conditional.outputs:
        slopes = log_slopes(posterior.problem, output, whole_sites)
        numbers = observations.of(output)
        parameters = posterior.flat[draws, output.indices.noise]
        own = SitePredictions(
            sites.mean[:, output.stacked], sites.variance[:, output.stacked], output.level(sites.level)
        )
        for rows in tracked(slices(len(numbers), len(parameters)), "Leaving out"):
            found = output.noise.held_out(parameters, own, rows, whole_sites)
            yield Batch(
                output, rows, numbers[rows], found._replace(log_density=found.log_density + slopes[rows])
            )


def log_slopes(problem: Problem, output: Output, whole_sites: bool) -> Array:
    """What turns the density of each row, or of its site, on the transform's scale into that of y itself.

    A count, or a censored reading, has a probability and needs nothing. The root has no slope at zero, so a zero
    counts as half of the least other reading.
    """
    measured, transform = output.measured, problem.transforms[output.column]
    readings = measured.readings
    if transform.name == "sqrt":
        readings = np.where(readings > 0, readings, readings[readings > 0].min(initial=1e300) / 2)
    dense = (output.noise.censored == 0) & (not output.noise.discrete)
    by_row = np.log(transform.slope(np.where(dense, readings, 0.5))) * dense
    return measured.site_sums(by_row)[measured.site_of_row] if whole_sites else by_row


def log_likelihood(posterior: Posterior) -> Array:
    """As (chain, draw, observation)."""
    found = np.empty((len(posterior.flat), len(Observations(posterior.problem))))
    for draws in draws_in_turn(posterior):
        for batch in held_out(posterior, site_predictions(posterior, draws), False, draws):
            found[draws, batch.observations] = batch.held_out.log_density
    return found.reshape(*posterior.v.shape[:2], -1)
