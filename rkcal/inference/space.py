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
_NEAREST_TO_ZERO, _NEAREST_TO_ONE = (
    1e-200,
    1e-15,
)  # for a link's value, so that a bound maps to a finite number


class Constrained(NamedTuple):
    values: Array  # with a point in each row
    log_stretch: Array  # log |dv/du| of each element


class Space:
    """Each prior's link maps the real line onto its support."""

    def __init__(self, problem: Problem, indices: Index) -> None:
        self.problem = problem
        self.indices = indices
        self.priors = problem.priors.take(indices)
        links = np.reshape([prior.link for prior in self.priors.each], (-1, 3))
        kinds, self._origins, self._scales = links.T
        self._by_kind = {int(kind): np.flatnonzero(kinds == kind) for kind in np.unique(kinds)}

    def constrained(self, u: Array) -> Constrained:
        linked, log_slope = np.empty((2, *u.shape))
        for kind, columns in self._by_kind.items():
            linked[:, columns], log_slope[:, columns] = _link(kind, u[:, columns])
        values = np.clip(self._origins + self._scales * linked, *self.priors.bounds)
        return Constrained(values, np.log(np.abs(self._scales)) + log_slope)

    def stretch(self, u: Array) -> Array:
        """dv/du of one point."""
        return np.exp(self.constrained(u[None]).log_stretch[0]) * np.sign(self._scales)

    def log_density(self, u: Array) -> tuple[Array, Array]:
        """The values at each row of u, and the log prior of that row up to a constant."""
        values, log_stretch = self.constrained(u)
        return values, self.log_prior(values) + log_stretch.sum(axis=1)

    def unconstrained(self, values: Array) -> Array:
        """Of one point, or of one in each row. A value on or past a bound gets a finite u."""
        u = (values - self._origins) / self._scales
        for kind, columns in self._by_kind.items():
            u[..., columns] = _inverse_link(kind, u[..., columns])
        return u

    def log_prior(self, values: Array) -> Array:
        """Of each row, up to a constant."""
        total = np.zeros(len(values))
        for prior, column in zip(self.priors.each, values.T, strict=True):
            if prior.family != "uniform":
                total += [prior.log_density(value)[0] for value in column.tolist()]
        if self.priors.coupling is not None:
            offsets = values - self.priors.median
            total -= np.sum(offsets @ self.priors.coupling * offsets, axis=1) / 2
        return total

    def as_wide_as_the_priors(self) -> StudentMixture:
        ends = [np.clip(prior.quantile(_PRIOR_BULK), prior.low, prior.high) for prior in self.priors.each]
        low, high = (self.unconstrained(side) for side in np.reshape(ends, (-1, 2)).T)
        # Where a prior has been cut, its quantiles may lie on the new bounds, which no link reaches.
        linked = np.array([prior.link.kind == formulas.LOGIT for prior in self.priors.each], bool)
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
        stretch = self.stretch(centre)
        bounded = [prior.link.kind != formulas.IDENTITY for prior in self.priors.each]
        stacked = np.vstack(
            [np.linalg.inv(mode.covariance_factor) * stretch, _LINK_PRECISION * np.diag(bounded)]
        )
        return StudentMixture.single(centre, np.linalg.inv(np.linalg.qr(stacked, mode="r")))


def _link(kind: int, u: Array) -> tuple[Array, Array]:
    """As `formulas.link`, for arrays: g(u) and log g′(u)."""
    if kind == formulas.IDENTITY:
        return u, np.zeros(u.shape)
    if kind == formulas.LOG:
        return np.exp(np.minimum(u, _LARGEST_LOG)), u
    if kind == formulas.LOGIT:
        return expit(u), log_expit(u) + log_expit(-u)
    return np.logaddexp(0, u), log_expit(u)


def _inverse_link(kind: int, g: Array) -> Array:
    if kind == formulas.IDENTITY:
        return g
    g = np.maximum(g, _NEAREST_TO_ZERO)
    if kind == formulas.LOG:
        return np.log(g)
    if kind == formulas.LOGIT:
        return np.log(g / np.maximum(1 - g, _NEAREST_TO_ONE))
    return g + np.log(-np.expm1(-g))  # log(exp(g) − 1), without overflow
