"""The prior of a vector: one prior for each element, and the correlations of any multivariate normal."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from rkcal.core import Array, Index
from rkcal.priors.prior import Prior


@dataclass(frozen=True, eq=False)
class Joint:
    each: tuple[Prior, ...]
    correlation: Array

    @classmethod
    def of(cls, parts: Iterable["Prior | Joint"]) -> "Joint":
        """Independent parts, end to end."""
        joints = [part if isinstance(part, Joint) else cls((part,), np.eye(1)) for part in parts]
        each = tuple(prior for joint in joints for prior in joint.each)
        return cls(each, block_diag(np.empty((0, 0)), *(joint.correlation for joint in joints)))

    def __len__(self) -> int:
        return len(self.each)

    def take(self, index: Index) -> "Joint":
        return Joint(tuple(self.each[i] for i in index), self.correlation[np.ix_(index, index)])

    @cached_property
    def free(self) -> Index:
        return np.flatnonzero([not prior.fixed for prior in self.each])

    @cached_property
    def median(self) -> Array:
        return np.array([prior.median for prior in self.each])

    @cached_property
    def sd(self) -> Array:
        return np.array([prior.sd for prior in self.each])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The support, drawn in by a hair where the density may be zero or infinite at its edge."""
        low, high = np.array([[p.low, p.high] for p in self.each]).reshape(-1, 2).T
        hair = np.array([0 if p.family in ("uniform", "fixed") else 1e-12 * p.spread for p in self.each])
        hair = np.where(hair > 0, np.maximum(hair, 4e-16 * np.abs(self.median)), 0)
        return low + hair, high - hair

    @cached_property
    def coupling(self) -> Array | None:
        """What the correlations add to the precision of the independent normals."""
        identity = np.eye(len(self))
        if np.array_equal(self.correlation, identity):
            return None
        scale = np.where(self.sd > 0, self.sd, 1)
        return (np.linalg.inv(self.correlation) - identity) / np.outer(scale, scale)

    def from_unit(self, u: Array) -> Array:
        """Map rows of the unit cube, with a column for each free element, to whole vectors."""
        free = self.free
        if self.coupling is not None:
            u = ndtr(ndtri(u) @ np.linalg.cholesky(self.correlation[np.ix_(free, free)]).T)
        values = np.tile(self.median, (len(u), 1))
        for i, column in zip(free, u.T, strict=True):
            values[:, i] = self.each[i].quantile(column)
        return values

    def log_density(self, v: Array) -> tuple[float, Array]:
        """Up to a constant, with its gradient."""
        pairs = [prior.log_density(value) for prior, value in zip(self.each, v.tolist(), strict=True)]
        value, gradient = sum(pair[0] for pair in pairs), np.array([pair[1] for pair in pairs])
        if self.coupling is not None:
            pull = self.coupling @ (v - self.median)
            value, gradient = value - float(pull @ (v - self.median)) / 2, gradient - pull
        return value, gradient

    def curvature_root(self, v: Array) -> Array:
        """B, with BᵀB the Hessian of −log p at v, less any part where the density is convex."""
        diagonal = np.zeros(len(v))
        for i, prior in enumerate(self.each):
            room = min(v[i] - prior.low, prior.high - v[i], prior.spread)
            if prior.family != "uniform" and room > 0:
                up, down = (prior.log_density(v[i] + sign * 1e-3 * room)[1] for sign in (1, -1))
                diagonal[i] = max((down - up) / (2e-3 * room), 0)
                if prior.family in ("laplace", "triangular"):  # a kink is no measure of width
                    diagonal[i] = prior.sd**-2
        if self.coupling is None:
            return np.diag(np.sqrt(diagonal))
        coupled = np.ix_(*[np.flatnonzero(self.coupling.any(axis=0))] * 2)
        root = np.diag(np.sqrt(diagonal))
        root[coupled] = np.linalg.cholesky((np.diag(diagonal) + self.coupling)[coupled]).T
        return root

    def state(self) -> dict[str, Any]:
        return {"each": [prior.state() for prior in self.each], "correlation": self.correlation.tolist()}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Joint":
        each = tuple(map(Prior.restore, state["each"]))
        return cls(each, np.reshape(state["correlation"], (len(each), len(each))))
