"""The runs so far, beside the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.core import Array, Mask
from rkcal.core.sequence import sobol
from rkcal.emulation.patch_fitting import Region
from rkcal.inference.least_squares import ordinary_criterion
from rkcal.inference.space import Space
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem

_PRIOR_POINTS = 512
_GOOD_FIT = 0.5**0.5  # a misfit, as a share of the data's own variation: f explains half of their variance
_NEAR_NOISE = 2  # times the misfit that a given σ leaves, which is good too
_HOPE = 0.25  # of the least misfit so far: what a search takes the noise to give
_FEW_POINTS = 64  # that stand for the prior's scale


class Yardstick(NamedTuple):
    """Whitens residuals at one value of the hyperparameters, with all of the trend fitted."""

    problem: Problem
    whitener: Whitener

    def of_changes(self, changes: Array) -> Array:
        """From a stacked vector in each row."""
        problem, white = self.problem, self.whitener(changes.T)
        if len(problem.layout.searched_beta):
            slopes = self.whitener(problem.trend_slopes(problem.basis, problem.layout.searched_beta))
            white -= slopes @ np.linalg.lstsq(slopes, white)[0]
        return white.T

    def of_residuals(self, values: Array) -> Array:
        """From f's stacked values in each row."""
        return self.of_changes(self.problem.residual(self.problem.start, values))


class Setting:
    """What stays the same from batch to batch. Points of the free η are in rows."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem = problem
        self.space = Space(problem, problem.layout.free_eta)
        priors = self.space.priors
        self.dimensions = len(priors)
        self.prior_points = np.clip(priors.from_unit(sobol(_PRIOR_POINTS, len(priors), seed)), *priors.bounds)
        self.prior_sd = self.space.unconstrained(self.prior_points).std(axis=0)  # when unconstrained
        self.ordinary = Yardstick(problem, ordinary_criterion(problem).whitener)
        means = problem.stacking.split(problem.means)
        flat = problem.stacking.repeat(np.nanmean(means, axis=1).tolist())
        self.variation = float(np.linalg.norm(self.ordinary.of_changes((problem.means - flat)[None])))
        # In ordinary units a given σ is 1, and no fit is expected to do better than that.
        noise = np.concatenate([output.indices.noise for output in problem.outputs])
        given = not problem.layout.is_free[noise].any() and problem.start[noise].all()
        self.noise_floor = float(problem.observed.sum() ** 0.5) if given else 0.0

    def is_good(self, misfit: float) -> bool:
        return misfit < max(_GOOD_FIT * self.variation, _NEAR_NOISE * self.noise_floor)

    def hoped_for(self, misfit: float) -> float:
        return max(_HOPE * min(misfit, self.variation or np.inf), self.noise_floor)

    def scaled(self, etas: Array) -> Array:
        """Unconstrained, and in the prior's sds."""
        return self.space.unconstrained(etas) / self.prior_sd

    def region(self, cloud: Array) -> Region:
        return Region(cloud, self.prior_points[:_FEW_POINTS], self.space.priors.bounds.low >= 0)

    def log_prior(self, u: Array) -> tuple[Array, Array]:
        """The free η at unconstrained points, and the log prior of those points."""
        priors, (etas, log_stretch) = self.space.priors, self.space.constrained(u)
        total = log_stretch.sum(axis=1)
        for prior, column in zip(priors.each, etas.T, strict=True):
            total += 0 if prior.family == "uniform" else prior.log_pdf(column)
        if priors.coupling is not None:
            total -= np.sum((etas - priors.median) @ priors.coupling * (etas - priors.median), axis=1) / 2
        return etas, total


@dataclass(frozen=True, eq=False)
class Evidence:
    setting: Setting
    etas: Array  # the free η of the runs that worked
    values: Array  # their stacked values on the sites, on the model's scale
    failed: Array  # the free η of the others

    @cached_property
    def white(self) -> Array:
        """The residuals of ordinary least squares."""
        return self.setting.ordinary.of_residuals(self.values)

    @cached_property
    def misfits(self) -> Array:
        return np.linalg.norm(self.white, axis=1)

    def likely_to_fail(self, etas: Array, caution: float = 1.0) -> Mask:
        """Whether a run that failed is within `caution` times the distance of the nearest that worked."""
        if not len(self.failed):
            return np.zeros(len(etas), bool)
        sd = self.setting.prior_points.std(axis=0)
        to_failed, to_sound = (cdist(etas / sd, runs / sd).min(axis=1) for runs in (self.failed, self.etas))
        return to_failed < caution * to_sound
