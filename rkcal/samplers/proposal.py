"""The global proposal q: a mixture of Student-t distributions, each of which lies in one chart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.student import FREEDOM, StudentMixture, choices, crank_nicolson, log_sum_exp
from rkcal.samplers.target import Points

_LEAST_SHARE = 1e-3  # of the weight; a chart with less is left as it is
_DARTING_SHARE = 0.1  # of the local steps: they keep their place within a part, but change the part


class Proposed(NamedTuple):
    chart: Index
    coordinates: Array


@dataclass(frozen=True, eq=False)
class Proposal:
    mixture: StudentMixture
    chart: Index  # of each part

    @classmethod
    def of(cls, by_chart: Sequence[StudentMixture], shares: Sequence[float]) -> "Proposal":
        chart = np.repeat(np.arange(len(by_chart)), [len(one.shares) for one in by_chart])
        return cls(StudentMixture.joined(by_chart, shares), chart)

    def mixed_with(self, other: "Proposal", share: float) -> "Proposal":
        mixture = StudentMixture.joined([self.mixture, other.mixture], [1 - share, share])
        return Proposal(mixture, np.concatenate([self.chart, other.chart]))

    def widened(self, factor: float) -> "Proposal":
        return replace(self, mixture=replace(self.mixture, factors=factor * self.mixture.factors))

    def _log_parts(self, points: Points) -> Array:
        """As (part, point)."""
        squared = self.mixture.squared_distances(points.coordinates.swapaxes(0, 1)[self.chart])
        return np.fmax(self.mixture.log_parts(squared) + points.log_jacobian.T[self.chart], -np.inf)

    def log_density(self, points: Points) -> Array:
        return log_sum_exp(self._log_parts(points))

    def _any_parts(self, count: int, rng: np.random.Generator) -> Index:
        return np.searchsorted(self.mixture.shares.cumsum()[:-1], rng.random(count))

    def _placed(self, part: Index, standard: Array) -> Proposed:
        offsets = (self.mixture.factors[part] @ standard[..., None])[..., 0]
        return Proposed(self.chart[part], self.mixture.centres[part] + offsets)

    def draws(self, count: int, rng: np.random.Generator) -> Proposed:
        normal = rng.standard_normal((count, self.mixture.dimensions))
        precision = rng.chisquare(FREEDOM, (count, 1)) / FREEDOM
        return self._placed(self._any_parts(count, rng), normal / np.sqrt(precision))

    def steps(self, points: Points, sizes: Array, rng: np.random.Generator) -> Proposed:
        """A Crank–Nicolson step from each point, within one of its parts. The step is reversible for q.

        A small size makes it a random walk, and a size of 1 a fresh draw from that part.
        """
        mixture, count = self.mixture, len(sizes)
        part = choices(self._log_parts(points), rng)
        offsets = points.coordinates[np.arange(count), self.chart[part]] - mixture.centres[part]
        standard = (mixture.inverses[part] @ offsets[..., None])[..., 0]
        standard = crank_nicolson(standard, sizes, rng)
        darting = rng.random(count) < _DARTING_SHARE
        return self._placed(np.where(darting, self._any_parts(count, rng), part), standard)

    def refitted(self, points: Points, weights: Array) -> "Proposal":
        """Each chart's parts are fitted to the share of the weighted points that they explain."""
        log_parts = self._log_parts(points)
        memberships = np.exp(log_parts - log_sum_exp(log_parts)) * weights / weights.sum()
        by_chart, shares = [], []
        for chart in range(points.coordinates.shape[1]):
            mixture = self.mixture.of_parts(self.chart == chart)
            own = memberships[self.chart == chart].sum(axis=0)
            if own.sum() > _LEAST_SHARE:
                mixture = mixture.refitted(points.coordinates[:, chart], own / own.sum())
            by_chart.append(mixture)
            shares.append(max(own.sum(), _LEAST_SHARE))
        return Proposal.of(by_chart, shares)
