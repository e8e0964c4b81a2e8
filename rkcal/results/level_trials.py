"""The parameters that belong to a left-out level alone, and trial values with which to integrate them out.

Trials come from a mixture of the population (under `per`, the prior) and a Student-t that follows the level's
posterior given the common parameters. The posterior draw's own value counts as one of them, which makes the
reciprocal of the estimated density an unbiased importance weight (Andrieu and Roberts 2009).
"""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln, ndtri

from rkcal.core import Array, Index
from rkcal.inference.posterior import Posterior
from rkcal.model.groups import Population
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.noise.normal import log_normal
from rkcal.model.problem import Problem
from rkcal.priors.groups import Scale
from rkcal.priors.prior import Prior

_FREEDOM = 5  # of the t
_FROM_POPULATION = 0.15  # share of the trials
_JITTER = 1e-9  # of each variance


class Family(NamedTuple):
    """One parameter's values at the levels whose rows are all left out together."""

    name: str
    indices: Index  # in v
    blocks: Index  # that each is left out with
    prior: Prior
    population: Population | None

    @property
    def scale(self) -> Scale:
        return Scale.of(self.prior)

    def quantiles(self, v: Array, probabilities: Array) -> Array:
        """On its scale, for a level without data. The levels lie along the last axis."""
        if self.population is None:
            return self.scale.forward(self.prior.quantile(probabilities))
        centre, spread = self._normal(v, self.population)
        return centre + spread * ndtri(probabilities)

    def log_density(self, v: Array, u: Array) -> Array:
        """Of that distribution."""
        if self.population is None:
            return self.prior.log_pdf(self.scale.inverse(u)) + self.scale.log_slope(u)
        centre, spread = self._normal(v, self.population)
        return log_normal(u - centre, spread**2)

    def _normal(self, v: Array, population: Population) -> tuple[Array, Array]:
        return self.scale.forward(v[..., [population.centre]]), v[..., [population.spread]]


def _by_level(problem: Problem) -> list[tuple[str, int, Index]]:
    """Each parameter with levels: its name, its column of x, and its indices in v."""
    names = problem.parameters.single.names
    found = [(f"eta[{names[one.element]}]", one.column, one.levels) for one in problem.parameters.groupings]
    for output in problem.outputs:
        if isinstance(output.noise, NoiseByLevel):
            found.append(
                ("sigma", int(output.noise.column[0]), output.indices.noise[: len(output.noise.codes)])
            )
    return found


def own_families(problem: Problem, block_of_row: Index) -> list[Family]:
    """Those of the left-out column, and of any column that is nested in it."""
    measured = ~np.isnan(problem.y.values).all(axis=1)
    populations = {one.levels[0]: one for one in problem.populations}
    found = []
    for name, column, indices in _by_level(problem):
        assert problem.x is not None
        level = problem.x.categories[column].levels(problem.x.values[measured, column])
        levels, blocks = np.unique([level, block_of_row[measured]], axis=1)
        alone = (np.bincount(levels)[levels] == 1) & problem.layout.is_free[indices[levels]]
        if alone.any():
            prior, population = problem.priors.each[indices[0]], populations.get(indices[0])
            found.append(Family(name, indices[levels[alone]], blocks[alone], prior, population))
    return found


class _Student(NamedTuple):
    """Of one block's own values, about their regression on the common parameters."""

    block: int
    members: Index  # among all own values
    factor: Array

    def offsets(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((*shape, len(self.members))) @ self.factor.T
        return normal / np.sqrt(rng.chisquare(_FREEDOM, (*shape, 1)) / _FREEDOM)

    def log_density(self, offsets: Array) -> Array:
        size = len(self.members)
        squares = np.sum((offsets @ np.linalg.inv(self.factor).T) ** 2, axis=-1)
        constant = (
            gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM * np.pi)
        )
        constant -= np.log(self.factor.diagonal()).sum()
        return constant - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)


class LevelTrials:
    """`sizes` has the number of measurements in each block."""

    def __init__(self, posterior: Posterior, families: list[Family], sizes: Index) -> None:
        problem, v = posterior.problem, posterior.flat
        self.families, self.count = families, len(sizes)
        self._v = v
        self._splits = np.cumsum([len(one.indices) for one in families])[:-1]
        self._own = self._own_values(v)
        common = np.setdiff1d(problem.layout.free, np.concatenate([one for *_, one in _by_level(problem)]))
        varying = [i for i in common if np.ptp(v[:, i])] if len(v) >= 2 * (len(common) + 1) else []
        self._common = {i: Scale.of(problem.priors.each[i]) for i in varying}
        self._origin = v.mean(axis=0, keepdims=True)
        design = self._design(v)
        sizes_of_columns = np.linalg.norm(design, axis=0)
        self._slopes = np.linalg.lstsq(design / sizes_of_columns, self._own, rcond=None)[0]
        self._slopes /= sizes_of_columns[:, None]
        self._centres = design @ self._slopes
        blocks = np.concatenate([one.blocks for one in families])
        self._students = []
        for block in np.unique(blocks).tolist():
            members = np.flatnonzero(blocks == block)
            offsets = self._own[:, members] - self._centres[:, members]
            covariance = offsets.T @ offsets / len(v)
            # `fit()` may hold a σ at its mode. Its log is then about as certain as its measurements make it.
            held = np.ptp(self._own[:, members], axis=0) == 0
            covariance += np.diag(np.where(held, 1 / sizes[block], _JITTER * covariance.diagonal()))
            self._students.append(_Student(block, members, np.linalg.cholesky(covariance)))

    def _own_values(self, v: Array) -> Array:
        return np.hstack([one.scale.forward(v[:, one.indices]) for one in self.families])

    def _design(self, v: Array) -> Array:
        offsets = (
            scale.forward(v[:, i]) - scale.forward(self._origin[:, i]) for i, scale in self._common.items()
        )
        return np.column_stack([np.ones(len(v)), *offsets])

    def about(self, v: Array) -> Self:
        """The same proposals, for the draws of a refit."""
        moved = copy.copy(self)
        moved._v, moved._own, moved._centres = v, self._own_values(v), self._design(v) @ self._slopes
        return moved

    def from_population(self, v: Array, probabilities: Array) -> Array:
        """Each v with new own values, at these probabilities as (draw, own value)."""
        return self._placed(v, self._quantiles(v, probabilities))

    def trials(self, draws: Index, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """v as (draw, trial, element), and the log of population over proposal as (draw, trial, block)."""
        shape = (len(draws), count)
        v, centres = np.repeat(self._v[draws, None], count, axis=1), self._centres[draws, None]
        u = self._quantiles(v, rng.random((*shape, self._own.shape[1])))
        for student in self._students:
            own = student.members
            near = centres[..., own] + student.offsets(shape, rng)
            u[..., own] = np.where(rng.random((*shape, 1)) < _FROM_POPULATION, u[..., own], near)
        u[:, 0] = self._own[draws]
        parts = zip(self.families, np.split(u, self._splits, axis=-1), strict=True)
        log_each = np.concatenate([family.log_density(v, part) for family, part in parts], axis=-1)
        log_ratios = np.zeros((*shape, self.count))
        for student in self._students:
            log_population = log_each[..., student.members].sum(axis=-1)
            log_student = student.log_density(u[..., student.members] - centres[..., student.members])
            log_ratios[..., student.block] = log_population - np.logaddexp(
                np.log(_FROM_POPULATION) + log_population, np.log1p(-_FROM_POPULATION) + log_student
            )
        return self._placed(v, u), log_ratios

    def _quantiles(self, v: Array, probabilities: Array) -> Array:
        parts = zip(self.families, np.split(probabilities, self._splits, axis=-1), strict=True)
        return np.concatenate([family.quantiles(v, part) for family, part in parts], axis=-1)

    def _placed(self, v: Array, u: Array) -> Array:
        v = v.copy()
        for family, part in zip(self.families, np.split(u, self._splits, axis=-1), strict=True):
            v[..., family.indices] = family.scale.inverse(part)
        return v
