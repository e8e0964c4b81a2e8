"""Some elements of v in unconstrained coordinates u, for many points at once."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from rkcal.core import Array, Index
from rkcal.core.student import StudentMixture
from rkcal.inference.marginal import Mode
from rkcal.model.problem import Problem
from rkcal.priors import formulas

_PRIOR_BULK = (0.15, 0.85)  # about one sd to each side
_LINK_PRECISION = 0.5  # 1/sd: a bounded parameter's own link keeps it within a few units of zero
_LARGEST_LOG = 300.0


class Constrained(NamedTuple):
    values: Array  # with a point in each row
    log_stretch: Array  # log |dv/du| of each element


class Space:
    """Each prior's link maps the real line onto its support."""

    def __init__(self, problem: Problem, indices: Index) -> None:
        self.problem = problem
        self.indices = indices
        self.priors = problem.priors.take(indices)

    def constrained(self, u: Array) -> Constrained:
        values, log_stretch = np.empty((2, *u.shape))
        for j, prior in enumerate(self.priors.each):
            kind, origin, scale = prior.link
            linked, log_slope = _link(kind, u[:, j])
            values[:, j] = origin + scale * linked
            log_stretch[:, j] = np.log(abs(scale)) + log_slope
        return Constrained(np.clip(values, *self.priors.bounds), log_stretch)

    def unconstrained(self, values: Array) -> Array:
        """Of one point."""
        return np.array(
            [prior.unconstrain(value) for prior, value in zip(self.priors.each, values, strict=True)]
        )

    def log_prior(self, values: Array) -> Array:
        """Of each row, up to a constant."""
        if all(prior.family == "uniform" for prior in self.priors.each):
            return np.zeros(len(values))
        return np.array([self.priors.log_density(row)[0] for row in values])

    def as_wide_as_the_priors(self) -> StudentMixture:
        ends = [np.clip(prior.quantile(_PRIOR_BULK), prior.low, prior.high) for prior in self.priors.each]
        low, high = (self.unconstrained(side) for side in np.transpose(ends))
        # Where a prior has been cut, its quantiles may lie on the new bounds, which no link reaches.
        linked = np.array([prior.link.kind == formulas.LOGIT for prior in self.priors.each])
        cut = linked & ((np.abs(low) > 20) | (np.abs(high) > 20))
        centre = np.where(cut, 0, (low + high) / 2)
        return StudentMixture.single(
            centre, np.diag(np.where(cut, 1 / _LINK_PRECISION, np.abs(high - low) / 2))
        )

    def around(self, mode: Mode) -> StudentMixture:
        """A mode's normal approximation in u. The space must be that of `Layout.searched`."""
        # A mode may lie on a bound, which no link reaches, so the centre moves in by about one sd.
        low, high = self.priors.bounds
        spread = [prior.spread for prior in self.priors.each]
        margin = np.min([mode.sd / np.maximum(np.abs(mode.pull), 1), (high - low) / 3, spread], axis=0)
        centre = self.unconstrained(np.clip(mode.v[self.indices], low + margin, high - margin))
        stretch = np.exp(self.constrained(centre[None]).log_stretch[0])
        stretch *= [np.sign(prior.link.scale) for prior in self.priors.each]
        bounded = [prior.link.kind != formulas.IDENTITY for prior in self.priors.each]
        stacked = np.vstack(
            [np.linalg.inv(mode.covariance_factor) * stretch, _LINK_PRECISION * np.diag(bounded)]
        )
        return StudentMixture.single(centre, np.linalg.inv(np.linalg.qr(stacked, mode="r")))


def _link(kind: int, u: Array) -> tuple[Array, Array]:
    """As `formulas.link`, for arrays: g(u) and log g′(u)."""
    if kind == formulas.IDENTITY:
        return u, np.zeros(len(u))
    if kind == formulas.LOG:
        return np.exp(np.minimum(u, _LARGEST_LOG)), u
    if kind == formulas.LOGIT:
        return expit(u), log_expit(u) + log_expit(-u)
    return np.logaddexp(0, u), log_expit(u)
