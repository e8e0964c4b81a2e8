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

ROWS_AT_A_TIME = 500  # each with a number for every draw
_BATCH_NUMBERS = 2_000_000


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


def site_predictions(posterior: Posterior) -> SitePredictions:
    """For each draw, every site's mean measurement given the other sites', as stacked vectors."""
    shape = (len(posterior.flat), posterior.problem.stacking.size)
    alpha, precision = np.zeros(shape), np.ones(shape)  # C⁻¹e, and the diagonal of C⁻¹
    level = NO_LEVEL
    if isinstance(posterior, Approximate):
        _solve_once(posterior, alpha, precision)
    else:
        _solve_for_each_draw(posterior, alpha, precision)
        if posterior.problem.uses_level:
            level = np.array([posterior.values(i) for i in range(shape[0])])
    variance = 1 / np.maximum(precision, 1e-300)
    return SitePredictions(posterior.means(slice(None)) - alpha * variance, variance, level)


def _solve_once(posterior: Approximate, alpha: Array, precision: Array) -> None:
    problem = posterior.problem
    beta = problem.layout.beta.ravel()
    trends = posterior.flat[:, beta] @ problem.trend_slopes(problem.basis, beta).T
    residuals = problem.means - posterior.values(slice(None)) - trends
    for covariance in posterior.whitener.blocks:
        stacked = covariance.block.stacked
        alpha[:, stacked] = covariance.solver.solve(residuals[:, stacked].T).T
        precision[:, stacked] = covariance.solver.inverse_diagonal()


def _solve_for_each_draw(posterior: Posterior, alpha: Array, precision: Array) -> None:
    problem, v = posterior.conditional, posterior.flat
    for part in tracked(list(batches(problem, len(v))), "Conditioning"):
        values = np.array([posterior.values(i) for i in range(len(v))[part]])
        whitener = WhitenerBatch(problem, v[part], problem.f_covariance, integrate=False, values=values)
        alpha[part], precision[part] = whitener.leave_one_out(posterior.residual(part, values))


def held_out(posterior: Posterior, sites: SitePredictions, whole_sites: bool) -> Iterator[Batch]:
    """Every observation, predicted without itself or without its output's whole site."""
    observations = Observations(posterior.problem)
    for output in posterior.conditional.outputs:
        slopes = log_slopes(posterior.problem, output, whole_sites)
        numbers = observations.of(output)
        draws = posterior.flat[:, output.indices.noise]
        own = SitePredictions(
            sites.mean[:, output.stacked], sites.variance[:, output.stacked], output.level(sites.level)
        )
        for start in tracked(range(0, len(numbers), ROWS_AT_A_TIME), "Leaving out"):
            rows = slice(start, start + ROWS_AT_A_TIME)
            found = output.noise.held_out(draws, own, rows, whole_sites)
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
    for batch in held_out(posterior, site_predictions(posterior), whole_sites=False):
        found[:, batch.observations] = batch.held_out.log_density
    return found.reshape(*posterior.v.shape[:2], -1)
