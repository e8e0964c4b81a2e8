"""The posterior at many points at once, with f itself or with its surrogates."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rkcal._interrupts import check_interrupt
from rkcal.core import Array, Index, Mask
from rkcal.inference.bend import Bend
from rkcal.inference.marginal import Mode
from rkcal.inference.posterior import KEPT_VALUES
from rkcal.inference.space import Space
from rkcal.model.batch import WhitenerBatch, batches
from rkcal.model.problem import Problem
from rkcal.model.reality import resolve, trials
from rkcal.samplers.charts import Charts, Placed
from rkcal.samplers.surrogate import Surrogates
from rkcal.simulators.interface import Response

_MARGIN = 0.05  # of a hyperparameter's value


class Points(NamedTuple):
    """Each array has an entry for each point."""

    v: Array
    coordinates: Array  # in each chart: z, and then the unconstrained hyperparameters
    log_jacobian: Array  # of each chart
    log_density: Array  # with the hyperparameters unconstrained; −inf where f or a factorisation fails
    log_rough: Array  # the same with a surrogate for f; NaN where there is none
    geomean: Array
    values: Array  # f on the sites; no columns where that is too large to keep
    means: Array  # as in `Draws`

    def take(self, index: Index | Mask | slice) -> "Points":
        return Points(*(array[index] for array in self))

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return parts[0] if len(parts) == 1 else Points(*map(np.concatenate, zip(*parts, strict=True)))


class Target:
    """The model, with f in the form `response`, and a chart for each of these modes."""

    def __init__(
        self, problem: Problem, response: Response, modes: Sequence[Mode], bends: Sequence[Bend], cores: int
    ) -> None:
        self.problem = problem
        self.response = response
        self.cores = cores
        self.searched = Space(problem, problem.layout.searched)
        self.hyper = Space(problem, problem.layout.hyper)
        self.charts = Charts(self.searched, modes, bends)
        self.surrogates = Surrogates(problem)
        self.hyper_centres = [self._inside(mode.v[problem.layout.hyper]) for mode in modes]
        self._covariance_at_best = problem.f_covariance(modes[0].v)
        self._kept = problem.stacking.size if problem.stacking.size <= KEPT_VALUES else 0

    def _inside(self, hyper: Array) -> Array:
        """A mode's hyperparameters, unconstrained. They may lie on a bound, which no link reaches."""
        low, high = self.hyper.priors.bounds
        margin = np.minimum(_MARGIN * hyper, (high - low) / 3)
        return self.hyper.unconstrained(np.clip(hyper, low + margin, high - margin))

    def at(self, chart: Index, coordinates: Array, rng: np.random.Generator, rough: bool = False) -> Points:
        """The points with these coordinates in these charts. If `rough`, f is not called."""
        parts = self._parts(len(chart))
        return Points.joined([self._batch(chart[part], coordinates[part], rng, rough) for part in parts])

    def expect(self, chart: Index, coordinates: Array) -> None:
        """Have any workers start on the calls of f that `at` will need for these points."""
        for part in self._parts(len(chart)) if self.response.workers else ():
            v, log_prior, whitener, _ = self._placed(chart[part], coordinates[part])
            self.response.expect(
                v[np.isfinite(log_prior + whitener.log_normaliser)][:, self.problem.layout.eta]
            )

    def _parts(self, count: int) -> Iterable[slice]:
        vectors = len(self.charts) * (len(self.searched.indices) + 1) + 4 * trials(self.problem)
        return batches(self.problem, count, vectors, least=self.cores)

    def again(self, points: Points, rng: np.random.Generator, rough: bool = False) -> Points:
        """`at`, for points that have already been placed."""
        return self.at(np.zeros(len(points.v), np.intp), points.coordinates[:, 0], rng, rough)

    def _placed(self, chart: Index, coordinates: Array) -> tuple[Array, Array, WhitenerBatch, Placed]:
        """Each point's v, log prior, whitener and place in every chart."""
        problem, layout = self.problem, self.problem.layout
        z, hyper = np.hsplit(coordinates, [len(layout.searched)])
        v = np.tile(problem.start, (len(chart), 1))
        v[:, layout.hyper], log_prior = self.hyper.log_density(hyper)
        whitener = WhitenerBatch(problem, v, lambda _: self._covariance_at_best, cores=self.cores)
        placed = self.charts.place(whitener, chart, z)
        v[:, layout.searched] = placed.values
        return v, log_prior + placed.log_prior, whitener, placed

    def _batch(self, chart: Index, coordinates: Array, rng: np.random.Generator, rough: bool) -> Points:
        problem, layout = self.problem, self.problem.layout
        v, log_prior, whitener, placed = self._placed(chart, coordinates)
        hyper = coordinates[:, len(layout.searched) :]
        possible = np.isfinite(log_prior + whitener.log_normaliser)
        nearest = self.charts.each.mode[
            np.argmin(np.sum(placed.z**2, axis=2) - 2 * placed.log_jacobian, axis=1)
        ]
        log_rough, log_density = np.tile(np.where(possible, np.nan, -np.inf), (2, 1))
        if self.surrogates:
            guessed = self.surrogates.values(nearest, v[:, layout.free_eta])
            covered = ~np.isnan(guessed[:, 0])
            log_rough[covered] = (log_prior + self._log_likelihood(whitener, v, guessed))[covered]
        values = np.full((len(v), problem.stacking.size), np.nan)
        means = np.zeros((len(v), problem.stacking.size * problem.latent))
        if not rough:
            values[possible] = self.response.values_at_each(v[possible][:, layout.eta], values.shape[1])
            log_likelihood, means = self._exact(whitener, v, values, rng)
            log_density = np.fmax(log_prior + log_likelihood, -np.inf)
            self.surrogates.remember(nearest, v[:, layout.free_eta], values, log_density)
        check_interrupt()
        every_hyper = np.repeat(hyper[:, None], len(self.charts), axis=1)
        return Points(
            v=v,
            coordinates=np.concatenate([placed.z, every_hyper], axis=2),
            log_jacobian=placed.log_jacobian,
            log_density=log_density,
            log_rough=log_rough,
            geomean=whitener.geomeans,
            values=values[:, : self._kept],
            means=means,
        )

    def _exact(
        self, whitener: WhitenerBatch, v: Array, values: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The log likelihood, or an unbiased estimate's log, and `Points.means`. Any flat β is drawn into v."""
        problem = self.problem
        residual = problem.residual(v, values)
        if problem.latent:
            log_likelihood, means, whitener = resolve(problem, v, values, rng, self.cores)
            residual += means - problem.means
        else:
            if problem.varies_with_eta:
                whitener = WhitenerBatch(problem, v, problem.f_covariance, cores=self.cores, values=values)
            log_likelihood, means = self._log_likelihood(whitener, v, values), values[:, :0]
        if len(problem.layout.integrated):
            v[:, problem.layout.integrated] = whitener.trend_draws(residual, rng)
        return log_likelihood, means

    def _log_likelihood(self, whitener: WhitenerBatch, v: Array, values: Array) -> Array:
        white = whitener(self.problem.residual(v, values)[:, None])[:, 0]
        return np.fmax(whitener.log_normaliser - np.einsum("ij,ij->i", white, white) / 2, -np.inf)
