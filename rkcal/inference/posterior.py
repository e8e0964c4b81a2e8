"""What either path of inference finds, as plain arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkcal.core import Array, Index
from rkcal.inference.laplace import NormalApproximation
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.model.variables import Variable, variables
from rkcal.simulators.probing import trial_values

KEPT_VALUES = 5_000  # f's values are kept for every draw up to this many
IMPORTED = "imported draws"  # the engine's name for draws of a model that the user may have added to
MODE = "mode"  # the statistic that numbers the mode of each draw, where there are several
_LEAST_NAMED = 0.01  # share of the draws in a mode
_REFERENCE_POINTS = 3

Statistics = dict[str, NDArray[np.generic]]  # of the sampler, under ArviZ's names, as (chain, draw)


class ReferenceEvaluations(NamedTuple):
    """Some η, one in each row, and f's stacked values there: enough to notice an f that has changed."""

    eta: Array
    values: Array

    @classmethod
    def of(cls, problem: Problem, v: Array, values: Array) -> "ReferenceEvaluations":
        """At this v, where f has these values, and at a few other points of the prior."""
        etas, found = [v[problem.layout.eta]], [values]
        response = problem.fresh().response
        for eta in trial_values(problem.parameters, _REFERENCE_POINTS)[1:]:
            there = response.values(eta)
            if there is not None:
                etas.append(eta)
                found.append(there)
        return cls(np.array(etas), np.array(found))


@dataclass(frozen=True, eq=False)
class Draws:
    """Every array begins with the axes (chain, draw)."""

    v: Array
    geomean: Array  # ν/τ for each output
    values: Array  # f on the sites; of size 0 where that is too large to keep
    statistics: Statistics
    extras: dict[str, Variable] = field(default_factory=dict)  # what the user added to `to_pymc()`
    # Stacked: reality itself for the outputs with a latent noise, and the sites' means for others; else of size 0.
    means: Array = field(default_factory=lambda: np.empty(0))


class ModeDraws(NamedTuple):
    share: float
    v: Array  # one in each row


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    problem: Problem
    reference: ReferenceEvaluations
    notes: list[str]  # the warnings that it came with

    @property
    @abstractmethod
    def v(self) -> Array:
        """Its draws, as (chain, draw, element)."""

    @property
    @abstractmethod
    def geomean(self) -> Array:
        """ν/τ for each output, with the leading axes of `v` or none."""

    @property
    @abstractmethod
    def centre(self) -> Array:
        """The point estimate of v."""

    @abstractmethod
    def values(self, draw: int) -> Array:
        """f on the sites at one row of `flat`."""

    @property
    def conditional(self) -> Problem:
        """The problem whose covariance goes with `means`."""
        return self.problem

    def means(self, draw: int | slice) -> Array:
        """What predictions condition on, at the sites, for these rows of `flat`."""
        return self.problem.means

    def residual(self, draw: int | slice, values: Array) -> Array:
        """`means` less f's `values` and the trend."""
        return self.problem.residual(self.flat[draw], values) + (self.means(draw) - self.problem.means)

    @property
    def flat(self) -> Array:
        """The draws of all chains, one in each row."""
        return self.v.reshape(-1, self.v.shape[-1])

    @property
    def modes(self) -> list[ModeDraws]:
        """The draws of each mode that has a share worth naming, from the heaviest down."""
        return [ModeDraws(1.0, self.flat)]

    def variables(self) -> dict[str, Variable]:
        """The draws by name."""
        return variables(self.problem, self.v, self.geomean)

    def _called_again(self, draw: int) -> Array:
        values = self.problem.f(self.flat[draw])
        if values is None:
            raise ValueError(f"f now fails where it did not before: {self.problem.simulator.tally.first}.")
        return values


@dataclass(frozen=True, eq=False)
class Sampled(Posterior):
    """From MCMC."""

    draws: Draws
    engine: str

    @property
    def v(self) -> Array:
        return self.draws.v

    @property
    def geomean(self) -> Array:
        return self.draws.geomean

    @property
    def centre(self) -> Array:
        return self.flat.mean(axis=0)

    @property
    def conditional(self) -> Problem:
        return self.problem.given_reality

    def means(self, draw: int | slice) -> Array:
        return (
            self.draws.means.reshape(len(self.flat), -1)[draw] if self.problem.latent else self.problem.means
        )

    @property
    def modes(self) -> list[ModeDraws]:
        if MODE not in self.draws.statistics:
            return super().modes
        number = self.draws.statistics[MODE].ravel().astype(int)
        shares = np.bincount(number) / len(number)
        named = [i for i in np.argsort(-shares, kind="stable") if shares[i] >= _LEAST_NAMED]
        found = [ModeDraws(float(shares[i]), self.flat[number == i]) for i in named]
        return found if len(found) > 1 else super().modes

    def variables(self) -> dict[str, Variable]:
        return super().variables() | self.draws.extras

    def values(self, draw: int) -> Array:
        if self.draws.values.size:
            return self.draws.values.reshape(len(self.flat), -1)[draw]
        return self._called_again(draw)


@dataclass(frozen=True, eq=False)
class Approximate(Posterior):
    """From empirical Bayes. f is replaced by its tangent at the mode."""

    normal: NormalApproximation
    drawn: Array  # from `normal`. They are stored, since another NumPy might not repeat them.

    @property
    def v(self) -> Array:
        return self.drawn

    @property
    def geomean(self) -> Array:
        return self.normal.geomean

    @property
    def centre(self) -> Array:
        return self.normal.v

    def values(self, draw: int | slice | Index) -> Array:
        return (
            self.normal.values + self.offsets(draw)[..., self.problem.layout.free_eta] @ self.normal.slopes.T
        )

    def offsets(self, draw: int | slice | Index) -> Array:
        """These rows of `flat` less the mode, as the tangent sees them: it is linear on each population's scale."""
        v, centre = self.flat[draw], self.centre
        offsets = v - centre
        for population in self.problem.populations:
            own, scale = population.levels, population.scale
            at_mode = scale.forward(centre[own])
            offsets[..., own] = (scale.forward(v[..., own]) - at_mode) * np.exp(scale.log_slope(at_mode))
        return offsets

    @cached_property
    def whitener(self) -> Whitener:
        """The one factorisation that every prediction uses."""
        return Whitener.at(self.problem, self.centre, integrate=False)


@dataclass(frozen=True, eq=False)
class Reweighted(Approximate):
    """From empirical Bayes, where the normal approximation was too poor: `drawn` is from importance sampling."""

    drawn_values: Array  # f on the sites at each draw; of size 0 where that is too large to keep

    def values(self, draw: int | slice | Index) -> Array:
        if self.drawn_values.size:
            return self.drawn_values.reshape(len(self.flat), -1)[draw]
        rows = np.arange(len(self.flat))[draw]
        return np.reshape([self._called_again(int(row)) for row in np.ravel(rows)], (*np.shape(rows), -1))
