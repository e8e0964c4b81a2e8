"""Forecast each block of rows from a fit to all the rows before it.

Every measurement is scored by its own distribution from that origin, so none learns from an earlier one of its block.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from rkcal._feedback import tracked
from rkcal.core import Array, Index, Mask
from rkcal.core.threads import blas_threads
from rkcal.inference.posterior import Approximate, Posterior, Reweighted
from rkcal.model.noise.interface import NO_LEVEL, HeldOut, Predictive
from rkcal.model.noise.latent import LatentNoise
from rkcal.model.noise.normal import log_normal
from rkcal.model.problem import Output, Problem
from rkcal.results.leave_one_out import LeaveOneOut
from rkcal.results.level_trials import Family, own_families
from rkcal.results.new_levels import strata
from rkcal.results.origins import blocks_of_rows
from rkcal.results.passes import quickest
from rkcal.results.pointwise import Observations, log_slopes, slices
from rkcal.results.prediction import COMPONENTS, Predictor
from rkcal.results.refits import can_refit, fitted


def forecasts(posteriors: Mapping[Hashable, Posterior], level: float) -> list[LeaveOneOut]:
    """Of the same blocks by each model. Raises `ValueError`, before any refit, if one cannot make them.

    `elpd` has a sum for each block. The arrays by observation are NaN where it is not forecast.
    """
    block_of_row = blocks_of_rows({name: one.problem for name, one in posteriors.items()})
    for name, posterior in posteriors.items():
        reason = _obstacle(posterior, block_of_row)
        if reason:
            raise ValueError(f"leave_out='future' cannot be used for {name!r}: {reason}")
    return [_forecasts(name, one.problem, block_of_row, level) for name, one in posteriors.items()]


def _obstacle(posterior: Posterior, block_of_row: Index) -> str:
    problem = posterior.problem
    if not can_refit(posterior):
        return "its draws were imported, and a refit would lack whatever you added to to_pymc()."
    if not all(noise.leaves_out_rows for noise in problem.noises):
        return (
            "it has a known covariance and replicates, whose means mix the times. Add a column to x that tells the "
            "replicates apart, and leave it out of discrepancy_inputs."
        )
    for output in problem.outputs:
        if block_of_row[output.measured.rows].min() >= 0:
            return f"{problem.y.title(output.column)} has no measurement in the earlier half of the times."
    for family in _unseen_families(problem, block_of_row < 0):
        if family.population is None and not family.prior.proper:
            return (
                f"{family.name} has an improper prior under rkcal.per, which predicts nothing of a level that starts "
                "late. Give it a proper one, or use rkcal.pooled."
            )
    return ""


def _forecasts(name: Hashable, problem: Problem, block_of_row: Index, level: float) -> LeaveOneOut:
    observations, count = Observations(problem), int(block_of_row.max()) + 1
    of_observation = block_of_row[observations.rows]
    stacked = problem.stacking.of(observations.columns, observations.sites)
    log_density, mean, lower, upper, below = scores = np.full((5, len(observations)), np.nan)
    for block in tracked(range(count), "Forecasting"):
        seen = block_of_row < block
        try:
            refit = fitted(problem, seen)
        except ValueError as error:
            rows = len(np.unique(observations.rows[of_observation < block]))
            raise ValueError(
                f"leave_out='future' cannot fit {name!r} to the first {rows:,} rows alone: {error}"
            ) from None
        wanted = np.unique(stacked[of_observation == block])
        with blas_threads(problem.matrix_size):
            mixture = _Forecast(problem, refit, seen, wanted).mixture()
        for output in problem.outputs:
            own = observations.of(output)
            rows_of_block = np.flatnonzero(of_observation[own] == block)
            for part in slices(len(rows_of_block), len(mixture.v)):
                numbers = own[rows_of_block[part]]
                at = mixture.at(np.searchsorted(wanted, stacked[numbers]))
                scores[:, numbers] = _scores(problem, output, rows_of_block[part], at, level)
    scored = of_observation >= 0
    elpd = np.bincount(of_observation[scored], log_density[scored]).astype(float)
    return LeaveOneOut(elpd, np.zeros(count), mean, lower, upper, below, COMPONENTS, refits=count)


class _Mixture(NamedTuple):
    """Equal normal components, one in each row, of some stacked values less their noise."""

    v: Array
    mean: Array
    f: Array
    variance: (
        Array  # the same in all. It is negative where the past tells more of the noise than is left of it.
    )

    def at(self, positions: Index) -> "_Mixture":
        return _Mixture(self.v, self.mean[:, positions], self.f[:, positions], self.variance[positions])


def _scores(problem: Problem, output: Output, rows: Index, mixture: _Mixture, level: float) -> Array:
    """Of these measured rows: the log density of y itself, the mean, the interval's ends, and `below`."""
    noise, transform = output.noise, problem.transforms[output.column]
    works = np.isfinite(mixture.mean).all(axis=1)  # f may fail far out in a population
    if not works.any():
        raise ValueError("f fails on the later rows, at the eta that the earlier ones give.")
    mean, draws = mixture.mean[works], mixture.v[works][:, output.indices.noise]
    noise_sd = noise.with_level(noise.sd_at_data(draws, output.measured.rows[rows]), draws, mixture.f[works])
    if isinstance(noise, LatentNoise):
        sd = np.broadcast_to(np.sqrt(mixture.variance), mean.shape)
        log_density = noise.log_predictive(draws, mean, sd, rows)
    else:
        sd = np.sqrt(np.maximum(mixture.variance + noise_sd**2, np.finfo(float).tiny))
        log_density, noise_sd = log_normal(output.measured.values[rows] - mean, sd**2), np.zeros(mean.shape)
    tails = np.array([1 - level, 1 + level]) / 2
    return np.vstack(
        [
            logsumexp(log_density, axis=0) - np.log(len(mean)) + log_slopes(problem, output, False)[rows],
            transform.inverse(mean.mean(axis=0)),
            noise.quantiles(Predictive(mean, sd, noise_sd, draws[:, None]), tails, transform),
            noise.below(HeldOut(mean, sd, NO_LEVEL), draws, rows).mean(axis=0),
        ]
    )


def _unseen_families(problem: Problem, seen: Mask) -> list[Family]:
    """The parameters of the levels that have no seen row."""
    families = own_families(problem, (~seen).astype(np.intp))
    found = [one._replace(indices=one.indices[one.blocks == 1]) for one in families]
    return [one for one in found if len(one.indices)]


class _Forecast:
    """Of the `wanted` stacked values of the whole `problem`, by a `refit` to its `seen` rows."""

    def __init__(self, problem: Problem, refit: Approximate, seen: Mask, wanted: Index) -> None:
        self.problem, self.refit, self.wanted = problem, refit, wanted
        self.families = _unseen_families(problem, seen)
        columns, sites = np.divmod(wanted, len(problem.sites.rows))
        rows, row_of_value = np.unique(problem.sites.rows[sites], axis=0, return_inverse=True)
        self._predictor = Predictor(refit, rows, "reality" if problem.simulator.uncertain else "discrepancy")
        self._positions = self._predictor.stacking.of(columns, row_of_value)

    def mixture(self) -> _Mixture:
        """One normal from f's tangent where `predict` would use that, and else a component for each of many draws."""
        if self.families or isinstance(self.refit, Reweighted):
            return self._at_draws()
        problem, normal, layout = self.refit.problem, self.refit.normal, self.problem.layout
        beta = np.concatenate([layout.searched_beta, layout.integrated])
        slopes = np.hstack([normal.slopes, problem.trend_slopes(problem.basis, beta)])
        model = normal.values + problem.trend_at(problem.basis, normal.v)
        shift, variance = self._learnt(np.column_stack([problem.means - model, -slopes]))
        variance += np.sum(((slopes[self.wanted] + shift[:, 1:]) @ normal.covariance_factor) ** 2, axis=1)
        mean = model[self.wanted] + shift[:, 0]
        return _Mixture(normal.v[None], mean[None], normal.values[None, self.wanted], variance)

    def _at_draws(self) -> _Mixture:
        refit, problem = self.refit, self.refit.problem
        order = np.argsort(refit.flat[:, problem.layout.free[0]], kind="stable")
        chosen = order[((np.arange(COMPONENTS) + 0.5) * len(order) / COMPONENTS).astype(int)]
        v = refit.flat[chosen]
        for family, probabilities in zip(self.families, strata(len(v), len(self.families)).T, strict=True):
            v[:, family.indices] = family.scale.inverse(family.quantiles(v, probabilities[:, None]))
        eta, size = v[:, problem.layout.eta], problem.stacking.size
        response = (
            quickest(problem, problem.simulator.fresh(), problem.sites.rows, eta).response
            if self.families
            else None
        )
        mean, f = np.empty((2, len(v), len(self.wanted)))
        for part in slices(len(v), size):
            values = refit.values(chosen[part])
            shift, variance = self._learnt(problem.residual(v[part], values).T)
            if response is not None:  # a population is too wide for f's tangent
                values = response.values_at_each(eta[part], size)
            f[part] = values[:, self.wanted]
            mean[part] = f[part] + problem.trend_at(problem.basis, v[part])[:, self.wanted] + shift.T
        return _Mixture(v, mean, f, variance)

    def _learnt(self, residuals: Array) -> tuple[Array, Array]:
        """The shift that each column of stacked residuals gives the wanted values, and the variance that is left."""
        shift, variance = self._through_reality(residuals)
        if all(noise.independent for noise in self.problem.noises):
            return shift, variance
        # The wanted errors are `weights` times those at a few seen values, plus what no seen value tells of.
        anchors, seen = self._anchors(), np.flatnonzero(self.refit.problem.observed)
        weights = np.linalg.solve(self._noise(anchors, anchors), self._noise(anchors, self.wanted))
        cross, solved = np.zeros((2, len(residuals), len(anchors)))
        cross[seen] = self._noise(seen, anchors)
        for one in self.refit.whitener.blocks:
            solved[one.block.stacked] = one.solver.solve(cross[one.block.stacked])
        shift += weights.T @ (solved[seen].T @ residuals[seen])
        variance -= np.sum(
            weights * (2 * self._through_reality(cross)[0].T + cross.T @ solved @ weights), axis=0
        )
        return shift, variance

    def _through_reality(self, residuals: Array) -> tuple[Array, Array]:
        shift = np.zeros((self._predictor.stacking.size, residuals.shape[1]))
        variance = self._predictor.condition(self.refit.whitener, shift, residuals)
        return shift[self._positions], variance[self._positions]

    def _anchors(self) -> Index:
        """Seen stacked values, given whose errors the other seen ones say nothing of those to come."""
        found = []
        for output in self.problem.outputs:
            seen = self.refit.problem.observed[output.stacked]
            if not output.noise.independent:
                found.append(output.stacked[output.noise.edges(seen)])
        return np.concatenate(found)

    def _noise(self, a: Index, b: Index) -> Array:
        """The covariance of the correlated noises between two sets of stacked values."""
        between = self.problem.between_outputs
        found = between[np.ix_(a, b)] if between.size else np.zeros((len(a), len(b)))
        for output in self.problem.outputs:
            if not output.noise.independent:
                in_a, in_b = np.isin(a, output.stacked), np.isin(b, output.stacked)
                sites = (np.searchsorted(output.stacked, one) for one in (a[in_a], b[in_b]))
                found[np.ix_(in_a, in_b)] = output.noise.between(
                    self.refit.centre[output.indices.noise], *sites
                )
        return found
