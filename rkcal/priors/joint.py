"""The prior of a vector: one prior for each element, and the correlations of any multivariate normal."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from rkcal.core import Array, Index
from rkcal.priors.prior import Prior

_MARGIN_PER_SPREAD = 1e-12  # keeps off the edge of a support, yet excludes no mass that matters
_MARGIN_PER_MEDIAN = 4e-16  # about two units in the last place, so that rounding cannot undo the margin
_DIFFERENCE_STEP = 1e-3  # for curvature, as a share of the spread or of the distance to a bound


class Bounds(NamedTuple):
    """The lowest and highest value of each element."""

    low: Array
    high: Array


class JointState(TypedDict):
    """The stored form of a `Joint`."""

    each: list[list[object]]
    correlation: list[list[float]]


@dataclass(frozen=True, eq=False)
class Joint:
    """The marginal prior of each element, and their correlation matrix.

    Only elements with normal priors may be correlated.
    """

    each: tuple[Prior, ...]
    correlation: Array

    @classmethod
    def of(cls, parts: Iterable["Prior | Joint"]) -> "Joint":
        """The joint prior of independent parts, laid end to end."""
        joints = [part if isinstance(part, Joint) else cls((part,), np.eye(1)) for part in parts]
        each = tuple(prior for joint in joints for prior in joint.each)
        blocks = [joint.correlation for joint in joints]
        return cls(each, block_diag(np.empty((0, 0)), *blocks))  # the empty block allows for no parts

    def __len__(self) -> int:
        return len(self.each)

    def take(self, index: Index) -> "Joint":
        """The marginal prior of the elements at these indices."""
        return Joint(tuple(self.each[i] for i in index), self.correlation[np.ix_(index, index)])

    @cached_property
    def free(self) -> Index:
        """The indices of the elements that are not fixed."""
        return np.flatnonzero([not prior.fixed for prior in self.each])

    @cached_property
    def median(self) -> Array:
        """Each element's `Prior.median`."""
        return np.array([prior.median for prior in self.each])

    @cached_property
    def sd(self) -> Array:
        """Each element's `Prior.sd`."""
        return np.array([prior.sd for prior in self.each])

    @cached_property
    def bounds(self) -> Bounds:
        """Each element's range, narrowed slightly where the density may be zero or infinite at its ends."""
        low = np.array([prior.low + _margin(prior, 0) for prior in self.each])
        high = np.array([prior.high - _margin(prior, 1) for prior in self.each])
        return Bounds(low, high)

    @cached_property
    def correlated(self) -> bool:
        """Whether any two elements are correlated."""
        return not np.array_equal(self.correlation, np.eye(len(self)))

    @cached_property
    def coupling(self) -> Array | None:
        """What the correlations add to the precision of the independent normals; None unless `correlated`."""
        return self._extra_precision if self.correlated else None

    @cached_property
    def _extra_precision(self) -> Array:
        """D⁻¹(R⁻¹ − I)D⁻¹, for the correlation matrix R and the diagonal D of standard deviations."""
        scale = np.where(self.sd > 0, self.sd, 1)
        return (np.linalg.inv(self.correlation) - np.eye(len(self))) / np.outer(scale, scale)

    def from_unit(self, u: Array) -> Array:
        """Map rows of the unit cube, with a column for each free element, to whole vectors.

        Uniform rows give draws from the prior.
        """
        if self.correlated:
            factor = np.linalg.cholesky(self.correlation[np.ix_(self.free, self.free)])
            u = ndtr(ndtri(u) @ factor.T)
        values = np.tile(self.median, (len(u), 1))
        for i, levels in zip(self.free, u.T, strict=True):
            values[:, i] = self.each[i].quantile(levels)
        return values

    def log_density(self, v: Array) -> tuple[float, Array]:
        """The log density at one vector inside the support, up to a constant, and its gradient."""
        terms = [prior.log_density(element) for prior, element in zip(self.each, v.tolist(), strict=True)]
        value = sum(term for term, _ in terms)
        gradient = np.array([slope for _, slope in terms])
        if self.correlated:
            offset = v - self.median
            weighted = self._extra_precision @ offset
            value -= float(weighted @ offset) / 2
            gradient -= weighted
        return value, gradient

    def curvature_root(self, v: Array) -> Array:
        """A square B such that BᵀB is the Hessian of −log p at v, with negative curvature set to zero."""
        diagonal = np.array([_curvature(prior, v[i]) for i, prior in enumerate(self.each)])
        factor = np.diag(np.sqrt(diagonal))
        if self.correlated:
            coupled = np.flatnonzero(self._extra_precision.any(axis=0))
            block = np.ix_(coupled, coupled)
            hessian = np.diag(diagonal) + self._extra_precision
            factor[block] = np.linalg.cholesky(hessian[block]).T
        return factor

    def state(self) -> JointState:
        """The stored form, ready for JSON."""
        return {"each": [prior.state() for prior in self.each], "correlation": self.correlation.tolist()}

    @classmethod
    def restore(cls, state: JointState) -> "Joint":
        """The joint prior that `state` stored."""
        each = tuple(map(Prior.restore, state["each"]))
        return cls(each, np.reshape(state["correlation"], (len(each), len(each))))


def _margin(prior: Prior, end: int) -> float:
    """How far inside its lower (0) or upper (1) end a value must stay for the log density to be finite."""
    if prior.family in ("uniform", "fixed"):
        return 0.0
    # A long tail on the far side inflates the spread, and says nothing of the mass near this end.
    margin = _MARGIN_PER_SPREAD * min(prior.spread, abs(prior.median - prior.distribution.support()[end]))
    return max(margin, _MARGIN_PER_MEDIAN * abs(prior.median)) if margin > 0 else 0.0


def _curvature(prior: Prior, v: float) -> float:
    """The second derivative of −log p at v, by central differences; zero if negative or at a bound."""
    scale = min(v - prior.low, prior.high - v, prior.spread)
    if prior.family == "uniform" or not scale > 0:
        return 0.0
    if prior.distribution.kinked:
        return prior.sd**-2
    step = _DIFFERENCE_STEP * scale
    _, slope_above = prior.log_density(v + step)
    _, slope_below = prior.log_density(v - step)
    return max((slope_below - slope_above) / (2 * step), 0.0)
