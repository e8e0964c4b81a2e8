"""Whole blocks of measurements, each given all the others and the parameters.

A *cell* is one output's rows at one site in one block. Where a block parts replicates, a site has several cells.
Where a latent noise meets a discrepancy, each trial draws the block's reality given its pseudo-observations, and
its density is an importance weight, whose mean is the block's density.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index
from rkcal.inference.posterior import Approximate, Posterior
from rkcal.model.covariance import BlockCovariance
from rkcal.model.layout import spans
from rkcal.model.noise.interface import NO_LEVEL, HeldOut
from rkcal.model.noise.normal import log_normal
from rkcal.model.problem import Output, Problem
from rkcal.results.pointwise import log_slopes


class Conditional(NamedTuple):
    """A normal distribution of some residuals. Both arrays may have leading axes."""

    mean: Array
    covariance: Array

    @classmethod
    def given_the_rest(cls, precision: Array, residual: Array, weighted: Array) -> "Conditional":
        """From their own part of P = C⁻¹, of the residual e, and of Pe. C covers them and all that is given."""
        covariance = np.linalg.inv(precision)
        return cls(residual - (covariance @ weighted[..., None])[..., 0], covariance)

    def log_density(self, residuals: Array, more_noise: Array) -> Array:
        """As (draw, trial), from arguments as (draw, trial, cell). `more_noise` is added to the variances."""
        offsets, size = residuals - self.mean[:, None], self.mean.shape[-1]
        if more_noise.any():
            factor = np.linalg.cholesky(self.covariance[:, None] + more_noise[..., None] * np.eye(size))
            white = np.linalg.solve(factor, offsets[..., None])[..., 0]
        else:
            factor = np.linalg.cholesky(self.covariance)[:, None]
            white = offsets @ np.linalg.inv(factor[:, 0]).transpose(0, 2, 1)
        half_log_determinant = np.log(np.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
        return -(np.sum(white**2, axis=-1) + size * np.log(2 * np.pi)) / 2 - half_log_determinant

    def errors(
        self, residuals: Array, more_noise: Array, variances: Array, rng: np.random.Generator
    ) -> Array:
        """Draws of the part of `residuals` that is independent noise with these `variances`, as (draw, cell)."""
        identity = np.eye(self.mean.shape[-1])
        gain = variances[..., None] * np.linalg.inv(self.covariance + more_noise[..., None] * identity)
        sizes, axes = np.linalg.eigh((identity - gain) * variances[:, None])
        white = rng.standard_normal(residuals.shape) * np.sqrt(np.maximum(sizes, 0))[:, None]
        return (residuals - self.mean[:, None]) @ gain.transpose(0, 2, 1) + white @ axes.transpose(0, 2, 1)


class Unexplained(NamedTuple):
    """What the other blocks say of each cell's residual, as (draw, cell), before the cell's own noise is added."""

    mean: Array
    variance: Array


class _Tied(NamedTuple):
    """Cells of one block whose errors are correlated."""

    block: int
    cells: Index
    conditional: Conditional
    noise: Array  # the variances that its covariance includes, as (draw, cell)


class HeldOutBlocks:
    """`block_of_row` numbers the blocks from 0, for each row of y that has a measurement."""

    def __init__(self, posterior: Posterior, block_of_row: Index) -> None:
        self.posterior = posterior
        self.problem = _in_cells(posterior.problem.following_sigma, block_of_row)
        outputs = self.problem.outputs
        self.spans = spans(len(output.stacked) for output in outputs)  # of each output's cells
        self.stacked = np.concatenate([output.stacked for output in outputs])
        self.means = np.concatenate([output.noise.site_means for output in outputs])
        self.block_of_cell = np.empty(len(self.stacked), np.intp)
        for output, span in zip(outputs, self.spans, strict=True):
            self.block_of_cell[span][output.measured.site_of_row] = block_of_row[output.measured.rows]
        self.count = int(self.block_of_cell.max()) + 1
        slopes = [one.measured.site_sums(log_slopes(self.problem, one, whole_sites=False)) for one in outputs]
        self._log_slopes = np.concatenate(slopes)
        # The cells whose reality has to be drawn.
        self.hidden = np.concatenate(
            [np.full(len(one.stacked), one.noise.latent and self._is_tied(one)) for one in outputs]
        )
        self._rng = np.random.default_rng(1)

    @property
    def numbers_per_trial(self) -> int:
        """In the largest arrays of `log_densities`."""
        squares = np.sum(np.bincount(self.block_of_cell) ** 2) if self.problem.matrix_size else 0
        return int(squares) + self.problem.y.values.size + self.problem.layout.size

    def log_densities(self, draws: Index, v: Array, values: Array, level: Array) -> tuple[Array, Unexplained]:
        """Of each block's y, as (draw, trial, block), given the other blocks at these rows of the posterior.

        A trial has its own v, which may differ from the draw's in what touches one block alone, and f's stacked
        `values` there. `level` is the same values, or `NO_LEVEL`. A density is zero where f fails.
        The first trial must be the draw itself.
        """
        problem = self.problem
        reality = (values + problem.trend_at(problem.basis, v))[..., self.stacked]
        found = np.zeros((*reality.shape[:2], self.count))
        unexplained = Unexplained(*np.zeros((2, len(draws), len(self.stacked))))
        with np.errstate(all="ignore"):
            noise = np.concatenate([_variances(one, v, one.level(level)) for one in problem.outputs], axis=-1)
            for block, cells, conditional, included in self._tied(draws):
                own, hidden = noise[..., cells], self.hidden[cells]
                more_noise = np.where(np.isfinite(own) & (own > 0), own - included[:, None], 0)
                residuals = self.means[cells] - reality[..., cells]
                found[..., block] += conditional.log_density(residuals, more_noise)
                unexplained.mean[:, cells] = conditional.mean
                unexplained.variance[:, cells] = np.diagonal(conditional.covariance, 0, 1, 2) - included
                if hidden.any():
                    errors = conditional.errors(residuals, more_noise[:, 0], own[:, 0] * hidden, self._rng)
                    reality[..., cells[hidden]] = (self.means[cells] - errors)[..., hidden]
            if self.hidden.any() and not isinstance(self.posterior, Approximate):
                reality[:, 0, self.hidden] = self._given(draws)[:, self.hidden]
            by_cell = [
                self._log_cells(output, v, reality[..., span], noise[..., span], output.level(level))
                for output, span in zip(problem.outputs, self.spans, strict=True)
            ]
            order = np.argsort(self.block_of_cell, kind="stable")
            starts = np.searchsorted(self.block_of_cell[order], np.arange(self.count))
            terms = np.concatenate(by_cell, axis=-1) + self._log_slopes
            found += np.add.reduceat(terms[..., order], starts, axis=-1)
        return np.where(np.isfinite(found), found, -np.inf), unexplained

    def predicted(self, output: Output, rows: slice, v: Array, values: Array, rest: Unexplained) -> HeldOut:
        """Some rows of one output, from a v and f's stacked values in each row. It has no `log_density`."""
        noise, measured = output.noise, output.measured
        site, draws = measured.site_of_row[rows], v[:, output.indices.noise]
        cells = self.spans[output.column].start + site
        f = values[:, output.stacked[site]]
        mean = (
            f + v[:, output.indices.beta] @ self.problem.basis[measured.sites[site]].T + rest.mean[:, cells]
        )
        sd = np.sqrt(np.maximum(rest.variance[:, cells], 0))
        noise_sd = noise.with_level(noise.sd_at_data(draws, measured.rows[rows]), draws, f)
        if noise.latent:
            return HeldOut(mean, sd, NO_LEVEL, noise_sd)
        return HeldOut(mean, np.hypot(sd, noise_sd), NO_LEVEL)

    def _is_tied(self, output: Output) -> bool:
        return bool(self.problem.processes) or self.problem.coupled or not output.noise.independent

    def _log_cells(self, output: Output, v: Array, reality: Array, variances: Array, level: Array) -> Array:
        """Each cell's log density, less the share that `Conditional` gives."""
        noise, (draws, level) = output.noise, _by_trial(output, v, level)
        normal = log_normal(noise.site_means - reality, variances)
        if noise.latent:
            exact = noise.log_sites(reality.reshape(len(draws), -1), draws, level).reshape(reality.shape)
            return exact - normal if self._is_tied(output) else exact
        within = noise.log_within_sites(draws, level).reshape(reality.shape)
        return within if self._is_tied(output) else within + normal

    def _given(self, draws: Index) -> Array:
        """What the other blocks are conditioned on, as (draw, cell)."""
        drawn = np.array([self.posterior.means(i)[self.stacked] for i in draws])
        return np.where(self.hidden, drawn, self.means)

    def _tied(self, draws: Index) -> Iterator[_Tied]:
        posterior, problem = self.posterior, self.problem
        if not problem.matrix_size:
            return
        v, values = posterior.flat[draws], np.array([posterior.values(i) for i in draws])
        residuals = self._given(draws) - (values + problem.trend_at(problem.basis, v))[:, self.stacked]
        residuals[~np.isfinite(residuals)] = 0  # f may fail at a level that a refit has not seen
        is_fit = isinstance(posterior, Approximate)
        places = [(posterior.centre, NO_LEVEL)] if is_fit else list(zip(v, values, strict=True))
        problem = problem if is_fit else problem.given_reality
        for outputs in problem.blocks:
            if not self._is_tied(outputs.outputs[0]):
                continue
            first = self.spans[outputs.outputs[0].column].start
            own = first + np.arange(len(outputs.stacked))
            members = {
                int(block): np.flatnonzero(self.block_of_cell[own] == block)
                for block in np.unique(self.block_of_cell[own])
            }
            parts: dict[int, list[Array]] = {block: [] for block in members}
            weighted, included = np.empty((2, len(draws), len(own)))
            for k, (at, level) in enumerate(places):
                covariance = BlockCovariance.at(problem, outputs, at, problem.f_covariance(at), False, level)
                precision, served = covariance.solver.solve(np.eye(len(own))), slice(None) if is_fit else k
                weighted[served] = residuals[served][..., own] @ precision
                included[served] = np.concatenate([one.variances for one in covariance.noises])
                for block, cells in members.items():
                    parts[block].append(precision[cells[:, None], cells])
            for block, cells in members.items():
                conditional = Conditional.given_the_rest(
                    np.array(parts[block]), residuals[:, own[cells]], weighted[:, cells]
                )
                yield _Tied(block, own[cells], conditional, included[:, cells])


def _by_trial(output: Output, v: Array, level: Array) -> tuple[Array, Array]:
    """The noise's parameters and `level`, with a row for each trial of each draw."""
    draws = v[..., output.indices.noise].reshape(-1, len(output.indices.noise))
    return draws, level.reshape(len(draws), -1)


def _variances(output: Output, v: Array, level: Array) -> Array:
    """Of each cell's noise, as (draw, trial, cell); zero unless it is independent."""
    shape = (*v.shape[:2], len(output.stacked))
    if not output.noise.independent:
        return np.zeros(shape)
    return output.noise.working_forms(*_by_trial(output, v, level)).covariance.reshape(shape)


def _cells(output: Output, block_of_row: Index) -> tuple[Index, Index]:
    """Each cell's position among the output's sites, and each measured row's cell."""
    pairs = np.column_stack([output.measured.site_of_row, block_of_row[output.measured.rows]])
    cells, of_row = np.unique(pairs, axis=0, return_inverse=True)
    return cells[:, 0], of_row


def parts_replicates(output: Output, block_of_row: Index) -> bool:
    return len(_cells(output, block_of_row)[0]) > len(output.measured.sites)


def _in_cells(problem: Problem, block_of_row: Index) -> Problem:
    """The problem whose noises take each cell for a site. Its own `means` are then of no use."""
    noises, processes = list(problem.noises), dict(problem.processes)
    for output in problem.outputs:
        if parts_replicates(output, block_of_row):
            (kept, of_row), measured = _cells(output, block_of_row), output.measured
            cells = replace(
                measured, inputs=measured.inputs[kept], sites=measured.sites[kept], site_of_row=of_row
            )
            noises[output.column] = replace(output.noise, measured=cells)
            if processes:
                processes[output.column] = processes[output.column].for_values(kept)
    return replace(problem, noises=tuple(noises), processes=processes)
