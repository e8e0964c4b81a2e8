"""The levels' σ, standardised by a normal approximation to each one's distribution given its population."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from rkcal.core import Array, Index
from rkcal.inference.levels.coordinates import factor_of
from rkcal.model.groups import Population
from rkcal.model.noise.by_level import NoiseByLevel
from rkcal.model.problem import Problem
from rkcal.priors.groups import Scale
from rkcal.priors.prior import Prior

_LEAST_INFORMATION = 0.5  # on a σ's scale, so that one without data, or on a bound, has a finite width
_FARTHEST = 4  # on a logit scale, from its middle


class _Output(NamedTuple):
    """One output's σ, of which each has a normal likelihood on `scale`."""

    indices: Index  # in v
    prior: Prior
    populations: list[Population]  # one, if they are pooled
    scale: Scale
    information: Array
    best: Array

    def conditional(self, v: Array) -> tuple[Array, Array]:
        """The mean and sd of each."""
        for population in self.populations:
            weight = v[:, [population.spread]] ** -2.0
            precision = self.information + weight
            centre = self.scale.forward(v[:, [population.centre]])
            return (self.information * self.best + weight * centre) / precision, precision**-0.5
        return self.best, self.information**-0.5


class NoiseChart:
    """About the mode v. It has no coordinates unless σ is free and has levels."""

    def __init__(self, problem: Problem, v: Array) -> None:
        self.problem = problem
        self._outputs = []
        members = [csr_array((0, problem.stacking.size))]
        for output in problem.outputs:
            noise = output.noise
            if not isinstance(noise, NoiseByLevel) or not problem.layout.is_free[output.indices.noise[0]]:
                continue
            indices = output.indices.noise[: len(noise.codes)]
            prior = problem.priors.each[indices[0]]
            scale = Scale.of(prior)
            best = scale.forward(v[indices])
            if scale.name == "logit":
                best = np.clip(best, -_FARTHEST, _FARTHEST)
            information = 2 * noise.counts * (np.exp(scale.log_slope(best)) / scale.inverse(best)) ** 2
            information = np.maximum(information, _LEAST_INFORMATION)
            populations = [one for one in problem.populations if one.levels[0] == indices[0]]
            for one in populations:  # undo the shrinkage
                best = best + (best - scale.forward(v[[one.centre]])) / (v[one.spread] ** 2 * information)
            self._outputs.append(_Output(indices, prior, populations, scale, information, best))
            of_output = np.isin(np.arange(problem.stacking.size), output.stacked)
            members.append(factor_of(problem, int(noise.column[0]), indices).members.multiply(of_output))
        self.indices = np.concatenate([np.empty(0, np.intp), *(one.indices for one in self._outputs)])
        self.members = vstack(members).tocsr()  # (σ, stacked value)
        self.members.eliminate_zeros()

    def _each(self, v: Array, z: Array) -> list[tuple[_Output, Array, Array]]:
        """Each output, with its σ on their scale, and their conditional sds."""
        found = []
        for output, own in zip(self._outputs, np.hsplit(z, len(self._outputs) or 1), strict=False):
            mean, sd = output.conditional(v)
            found.append((output, mean + sd * own, sd))
        return found

    def values(self, v: Array, z: Array) -> Array:
        """Below its floor, a σ counts as that floor."""
        each = [np.maximum(output.scale.inverse(u), output.prior.low) for output, u, _ in self._each(v, z)]
        return np.hstack([z[:, :0], *each])

    def log_densities(self, v: Array, z: Array) -> Array:
        """The log prior of each element of z."""
        found = [z[:, :0]]
        for output, u, sd in self._each(v, z):
            values = output.scale.inverse(u)
            if output.populations:
                with_levels = v.copy()
                with_levels[:, output.indices] = values
                log_prior = output.populations[0].log_density(with_levels)
            else:
                log_prior = output.prior.log_pdf(values) + output.scale.log_slope(u)
            found.append(np.where(values < output.prior.low, -np.inf, log_prior + np.log(sd)))
        return np.hstack(found)
