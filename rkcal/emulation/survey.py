"""A rough emulator of all the prior, which says where else a mode may lie."""

import numpy as np

from rkcal.core import Array, Mask
from rkcal.emulation.clouds import climbed, most_informative
from rkcal.emulation.evidence import Evidence
from rkcal.emulation.patch_fitting import PatchFitting
from rkcal.emulation.plausibility import Plausibility

_CLIMBERS = 128
_BETWEEN = np.linspace(0, 1, 14)[1:-1, None, None]
_PASS = 0.5  # in log density: a lower point between two summits parts them
_SDS = 3  # of the survey's own error: the usual limit of history matching (Pukelsheim 1994)
_CAUTION = 3  # failures leave the survey ignorant, which would otherwise draw it back to their edge
_ROUGH = 0.2  # of the least misfit
_LEAST_IMPLAUSIBLE = 64


class Survey:
    """`assessed` is its verdict on the prior's points, and `least` the misfit to beat."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.setting = setting = evidence.setting
        self.patch = PatchFitting(setting.region(setting.prior_points), evidence.etas, evidence.white).fit(
            None
        )[0]
        self.least = max(float(evidence.misfits.min()), setting.noise_floor)
        self.plausibility = Plausibility.for_search(self.patch, evidence.white, setting.hoped_for(self.least))
        self.assessed = self.plausibility(setting.prior_points)

    @property
    def is_rough(self) -> bool:
        """Whether its typical error could hide a far better fit."""
        return bool(np.median(self.assessed.error) > _ROUGH * self.least)

    @property
    def not_ruled_out(self) -> Mask:
        """Which of the prior's points may fit as well as the best run, for all that the survey knows."""
        return self.assessed.misfit - _SDS * self.assessed.error < self.least

    def rival(self, known: Array, rng: np.random.Generator) -> Array | None:
        """The best optimum that a pass parts from each of the `known` points, if there is one."""
        setting, variance = self.setting, float(np.median(self.assessed.variance))

        def height(u: Array) -> Array:
            etas, log_prior = setting.log_prior(u)
            found = log_prior + self.plausibility(etas, variance).log_likelihood
            return np.where(self.evidence.likely_to_fail(etas, _CAUTION), -np.inf, np.fmax(found, -np.inf))

        starts = setting.space.unconstrained(setting.prior_points)
        summits, heights = climbed(starts[np.argsort(-height(starts))[:_CLIMBERS]], height, rng)
        etas = setting.space.constrained(summits).values
        there = self.plausibility(etas)
        apart = there.misfit - _SDS * there.error < self.least
        for point in setting.space.unconstrained(known):
            path = summits + _BETWEEN * (point - summits)
            lowest = height(path.reshape(-1, len(point))).reshape(len(path), -1).min(axis=0)
            apart &= lowest < np.minimum(heights, height(point[None])) - _PASS
        return etas[np.where(apart, heights, -np.inf).argmax()] if apart.any() else None

    def probes(self, count: int) -> Array:
        """Where runs would best settle which parts of the prior are ruled out."""
        points, assessed = self.setting.prior_points, self.assessed
        implausibility = (assessed.misfit - self.least) / (assessed.error + 1e-300)
        implausibility[self.evidence.likely_to_fail(points, _CAUTION)] = np.inf
        wanted = max(min(_LEAST_IMPLAUSIBLE, np.sum(implausibility < np.inf)), count)
        points = points[np.argsort(implausibility)[:wanted]]
        return points[most_informative(self.patch.covariance(points), np.ones(len(points)), count)]
