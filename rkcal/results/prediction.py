"""Condition on the data, and carry the posterior to any rows of x."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rkcal._feedback import tracked, warn
from rkcal.core import Array, Index
from rkcal.inference.posterior import Approximate, Posterior, Reweighted
from rkcal.model.covariance import BlockCovariance, StructuredBlock, Whitener
from rkcal.model.layout import Stacking
from rkcal.model.noise.interface import NO_LEVEL
from rkcal.model.problem import Problem
from rkcal.model.structured import Extension, NoStructure, Structure
from rkcal.results.new_levels import NewLevels
from rkcal.results.passes import quickest
from rkcal.simulators.absent import NoSimulator
from rkcal.simulators.differences import Differences
from rkcal.solvers.dense import normal_draws

COMPONENTS = 640  # posterior draws in a predictive mixture

_FEWEST_COMPONENTS, _CONDITIONED_VALUES = 128, 2_000_000
_HOPELESS = 100  # if f fails on the new rows for so many draws in a row from the start, it is no chance


def components(problem: Problem, of: str) -> int:
    """On a long series, fewer draws are conditioned on the data. Those then pin reality down, whatever η is."""
    if of == "model" or not problem.processes or problem.structure is not Structure.ALWAYS:
        return COMPONENTS
    return int(np.clip(_CONDITIONED_VALUES // problem.stacking.size, _FEWEST_COMPONENTS, COMPONENTS))


class Mixture(NamedTuple):
    """An equal mixture of normals, with a component in each row."""

    means: Array
    variances: Array
    v: Array  # extended by any new levels


class _Shared(NamedTuple):
    """The covariance between a block's data and its outputs' values on the new rows."""

    stacked: Index  # where those values lie
    cross: Array  # (data, new); of size 0 if they share nothing
    own: Array  # the new values' variances, or their joint covariance


class _Columns(NamedTuple):
    """Stacked vectors, one in each column."""

    mean: Array  # on the new rows, before conditioning
    residual: Array  # on the sites


class Predictor:
    """One of "reality", "model" or "discrepancy" on distinct sorted rows, as stacked vectors."""

    def __init__(self, posterior: Posterior, rows: Array, of: str, levels: NewLevels | None = None) -> None:
        problem = posterior.problem
        self.posterior = posterior
        self.problem = problem
        self.rows = rows
        self.stacking = Stacking(len(problem.outputs), len(rows))
        self.with_discrepancy = of != "model"
        self.of = of
        self.levels = levels or NewLevels(problem, problem.x)
        # The rows whose η is drawn from a population. It is too wide for f's tangent.
        self.at_new_level = self.levels.need_new_eta(rows) & (of != "discrepancy")
        self.simulator, self.eta = (
            (NoSimulator(len(problem.outputs)), problem.layout.all_eta)
            if of == "discrepancy"
            else self.levels.simulator(rows)
        )
        self.response = self.simulator.at(rows, needed=False)
        self.f_is_known = of != "discrepancy" and np.array_equal(rows, problem.sites.rows)
        self.basis = np.zeros((len(rows), len(problem.trend.terms)))
        if self.with_discrepancy:
            self.basis = problem.trend.relabelled(self.levels.x).basis(rows)

    def mixture(self) -> Mixture:
        """The predictive distribution of each value."""
        posterior = self.posterior
        if isinstance(posterior, Approximate) and (
            isinstance(posterior, Reweighted) or self.at_new_level.any()
        ):
            chosen, v = self._representative()
            works, (mean, residual) = self._at_draws(chosen, v)
            variance = self.condition(posterior.whitener, mean, residual)
            mixture = Mixture(mean.T, np.tile(variance, (len(works), 1)), v[works])
        elif isinstance(posterior, Approximate):
            mean, residual = self._tangent(posterior)
            variance = self.condition(posterior.whitener, mean, residual)
            variance += np.sum((mean[:, 1:] @ posterior.normal.covariance_factor) ** 2, axis=1)
            mixture = Mixture(
                mean[None, :, 0], variance[None], self.levels.stratified(posterior.centre[None])
            )
        else:
            mixture = self._for_each(*self._representative(), self.condition)
        self._warn_of_gaps(mixture.means)
        return mixture

    def draws(self, chosen: Index, rng: np.random.Generator, extended: Array | None = None) -> Array:
        """A joint draw for each chosen row of the posterior's draws. New levels need those rows `extended`."""
        posterior = self.posterior
        v = posterior.flat[chosen] if extended is None else extended

        def add_draw(whitener: Whitener, mean: Array, residual: Array) -> Array:
            self._add_conditional_draw(whitener, mean, residual, rng)
            return np.zeros(len(mean))

        if isinstance(posterior, Approximate):
            mean, residual = (
                self._at_draws(chosen, v)[1]
                if isinstance(posterior, Reweighted)
                else self._on_tangent_where_known(posterior, chosen, v)
            )
            add_draw(posterior.whitener, mean, residual)
            draws = mean.T
        else:
            draws = self._for_each(chosen, v, add_draw).means
        draws = np.resize(
            draws, (len(chosen), self.stacking.size)
        )  # others stand in for those at which f fails
        self._warn_of_gaps(draws)
        return draws

    def f_at(self, v: Array) -> Array:
        """f's stacked values for each row of v; NaN where it fails."""
        return self.response.values_at_each(v[:, self.eta], self.stacking.size)

    def _representative(self) -> tuple[Index, Array]:
        """Draws at even quantiles of the first free parameter, which beat as many random ones; and their v."""
        order = np.argsort(self.posterior.flat[:, self.problem.layout.free[0]], kind="stable")
        count = min(components(self.problem, self.of), len(order))
        chosen = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
        return chosen, self.levels.stratified(self.posterior.flat[chosen])

    def _f(self, v: Array, on_sites: Array) -> Array | None:
        return on_sites if self.f_is_known else self.response.values(v[self.eta])

    def _failure(self) -> ValueError:
        return ValueError(f"f cannot be evaluated on these rows of x: {self.simulator.tally.first}.")

    def _at_draws(self, chosen: Index, extended: Array) -> tuple[Index, _Columns]:
        """The positions of the chosen draws at which f works on the new rows, and a column for each."""
        problem = self.problem
        if problem.parameters.groupings and not self.f_is_known:
            self.response = quickest(problem, self.simulator, self.rows, extended[:, self.eta]).response
        works, means, residuals = [], [], []
        for count, i in enumerate(tracked(chosen, "Predicting"), 1):
            v, on_sites = extended[count - 1], self.levels.f_on_sites(self.posterior, i)
            values = self._f(v, on_sites)
            if values is not None:
                works.append(count - 1)
                means.append(values + problem.trend_at(self.basis, v))
                residuals.append(self.posterior.residual(i, on_sites))
            elif not works and count >= min(len(chosen), _HOPELESS):
                raise self._failure()
        if len(works) < len(chosen):
            warn(
                f"f failed for {len(chosen) - len(works)} of {len(chosen)} draws, which the prediction leaves out. "
                f"The first: {self.simulator.tally.first}."
            )
        return np.array(works), _Columns(np.transpose(means), np.transpose(residuals))

    def _for_each(
        self, chosen: Index, v: Array, condition: Callable[[Whitener, Array, Array], Array]
    ) -> Mixture:
        """A component for each draw, with its own covariance. `condition` changes a mean, and gives a variance."""
        works, columns = self._at_draws(chosen, v)
        mixture = Mixture(columns.mean.T, np.zeros(columns.mean.T.shape), v[works])
        if self.with_discrepancy or self.simulator.uncertain:
            for k in tracked(range(len(works)), "Conditioning"):
                values = (
                    self.levels.f_on_sites(self.posterior, chosen[works[k]])
                    if self.problem.uses_level
                    else NO_LEVEL
                )
                whitener = Whitener.at(self.posterior.conditional, mixture.v[k], False, values)
                mixture.variances[k] = condition(whitener, mixture.means[k], columns.residual[:, k])
        return mixture

    def _on_tangent_where_known(self, posterior: Approximate, chosen: Index, v: Array) -> _Columns:
        """As `_on_tangent`, but with f itself at any new levels."""
        if not self.at_new_level.any():
            return self._on_tangent(posterior, chosen)
        works, columns = self._at_draws(chosen, v)
        known = ~self.at_new_level
        if known.any():
            at_known = Predictor(posterior, self.rows[known], self.of, self.levels)
            stacked = np.tile(known, self.stacking.outputs)
            columns.mean[stacked] = at_known._on_tangent(posterior, chosen[works]).mean
        return columns

    def _on_tangent(self, posterior: Approximate, chosen: Index) -> _Columns:
        """A column for each chosen draw, with f replaced by its tangent."""
        offsets = posterior.offsets(chosen)[:, self.problem.layout.linearised]
        coefficients = np.column_stack([np.ones(len(chosen)), offsets]).T
        return _Columns(*(matrix @ coefficients for matrix in self._tangent(posterior)))

    def _tangent(self, posterior: Approximate) -> _Columns:
        """The values at the mode in the first column, and their slopes in `Layout.linearised` in the others."""
        problem, layout, normal = self.problem, self.problem.layout, posterior.normal
        values = self._f(normal.v, normal.values)
        if values is None:
            raise self._failure()
        slopes = normal.slopes
        if not self.f_is_known:
            differences = Differences(problem.priors.take(layout.all_eta), normal.steps)
            slopes = self.response.jacobian(normal.v[layout.eta], values, differences)
        beta = np.concatenate([layout.searched_beta, layout.integrated])
        mean = values + problem.trend_at(self.basis, normal.v)
        residual = problem.residual(normal.v, normal.values)
        return _Columns(
            np.column_stack([mean, slopes, problem.trend_slopes(self.basis, beta)]),
            np.column_stack([residual, -normal.slopes, -problem.trend_slopes(problem.basis, beta)]),
        )

    def condition(self, whitener: Whitener, mean: Array, residual: Array) -> Array:
        """Add what the residual teaches to `mean`, in place, and return the variance that is left.

        Both may have columns.
        """
        variance = np.zeros(self.stacking.size)
        for covariance in whitener.blocks:
            extension = self._extension(covariance)
            if extension is not None:
                stacked = self.stacking.whole(covariance.block.outputs[0].column)
                mean[stacked] += extension.shift(covariance.solver.solve(residual[covariance.block.stacked]))
                variance[stacked] = extension.variances()
                continue
            shared = self._shared(covariance, joint=False)
            variance[shared.stacked] = shared.own
            if shared.cross.size:
                shift, explained = covariance.solver.condition(
                    shared.cross, residual[covariance.block.stacked]
                )
                mean[shared.stacked] += shift
                variance[shared.stacked] -= np.einsum("ij,ij->j", explained, explained)
        return np.maximum(variance, 0)

    def _add_conditional_draw(
        self, whitener: Whitener, mean: Array, residual: Array, rng: np.random.Generator
    ) -> None:
        """As `condition`, but add a joint draw of what is left to each column of `mean`."""
        for covariance in whitener.blocks:
            extension = self._extension(covariance)
            if extension is not None:  # Matheron's rule: draw from the prior, and condition on what is left
                on_data, on_rows = extension.prior_draws(mean.shape[1:], rng)
                solved = covariance.solver.solve(residual[covariance.block.stacked] - on_data)
                mean[self.stacking.whole(covariance.block.outputs[0].column)] += on_rows + extension.shift(
                    solved
                )
                continue
            shared = self._shared(covariance, joint=True)
            remaining = shared.own
            if shared.cross.size:
                shift, explained = covariance.solver.condition(
                    shared.cross, residual[covariance.block.stacked]
                )
                mean[shared.stacked] += shift
                remaining = shared.own - explained.T @ explained
            if shared.own.any():
                mean[shared.stacked] += normal_draws(remaining, shared.own.diagonal(), rng, mean.shape[1:])

    def _extension(self, covariance: BlockCovariance) -> Extension | None:
        """The quick way to the new rows, if the discrepancy is wanted and has a structure."""
        alone = (
            self.with_discrepancy and not self.problem.coupled
        )  # an emulator's error needs the general way
        if alone and covariance.discrepancies and isinstance(covariance, StructuredBlock):
            with suppress(NoStructure):
                return Extension(covariance.covariance, self.problem.sites.scaled(self.rows))
        return None

    def _shared(self, covariance: BlockCovariance, joint: bool) -> _Shared:
        problem, block, v = self.problem, covariance.block, covariance.v
        stacked = np.concatenate([self.stacking.whole(output.column) for output in block.outputs])
        crosses, owns = [], []
        if self.with_discrepancy and covariance.discrepancies:
            points = problem.sites.scaled(self.rows)
            parts = [
                covariance.discrepancies[output.column].towards(points, joint) for output in block.outputs
            ]
            for output, part in zip(block.outputs, parts, strict=True):
                for matrix in part:
                    matrix *= v[output.indices.tau] ** 2
            crosses.append(parts[0].cross if len(parts) == 1 else block_diag(*(part.cross for part in parts)))
            owns.append(
                block_diag(*(part.own for part in parts))
                if joint
                else np.hstack([part.own for part in parts])
            )
        if self.simulator.uncertain:
            simulator, eta, rows = self.simulator, v[problem.layout.eta], self.rows
            owns.append(
                simulator.cross_covariance(eta, rows, rows) if joint else simulator.variance(eta, rows)
            )
            if self.with_discrepancy:
                crosses.append(simulator.cross_covariance(eta, problem.sites.rows, rows)[block.stacked])
        cross = sum(crosses[1:], crosses[0]) if crosses else np.empty(0)
        return _Shared(stacked, cross, sum(owns[1:], owns[0]) if owns else np.zeros(len(stacked)))

    def _warn_of_gaps(self, means: Array) -> None:
        missing = ~np.isfinite(self.stacking.split(means)).all(axis=(0, 1))
        if missing.any():
            row, x = self.rows[missing][0], self.levels.x
            where = row.tolist() if x is None else x.describe(row)
            names = dict.fromkeys(one.name for one in self.problem.transforms if one.name)
            outside = "".join(f", or a value that has no {name}," for name in names)
            warn(f"f returned NaN or inf{outside} at x = {where}, so there is no prediction there.")
