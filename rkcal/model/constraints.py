"""Constraints on the discrepancy. Each conditions the process on linear functionals A of its values.

The covariance becomes K − hᵀH⁻¹h, with h = AK and H = AKAᵀ + ridge · I.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from rkcal.core import Array
from rkcal.solvers import DenseSolver

_SCALED_PENALTY = 100  # λ = 100√n, as Gu and Wang (2018) advise


class AtNewPoints(NamedTuple):
    """A process's covariance at new points."""

    cross: Array  # with the points that it is built on, as (old, new)
    own: Array  # the new points' variances, or their joint covariance


class Constrained:
    """A covariance `K` on the sites. This base class leaves it as it is."""

    def __init__(self, K: Array) -> None:
        self.K = K

    def pullback(self, K_bar: Array) -> Array:
        """The gradient with respect to the unconstrained covariance, given that with respect to `K`."""
        return K_bar

    def extend(self, unconstrained: AtNewPoints) -> AtNewPoints:
        """The constrained covariance between the sites and new points."""
        return unconstrained


@dataclass(frozen=True, eq=False)
class Constraint:
    """This base class is no constraint."""

    # For the orthogonal constraint: at each quadrature node, its weight times each function of g.
    directions: Array = field(default_factory=lambda: np.empty((0, 0)))

    name: ClassVar[str | None] = None

    def apply(self, K: Array, n_sites: int) -> Constrained:
        """Constrain a covariance on the sites followed by any quadrature nodes."""
        return Constrained(K)


class LinearConstraint(Constraint, ABC):
    @abstractmethod
    def functionals(self, matrix: Array, n_sites: int) -> Array:
        """A times a matrix with a row for each point. It takes PyTensor variables too."""

    @abstractmethod
    def transposed(self, matrix: Array, n_sites: int) -> Array:
        """Aᵀ times a matrix with a row for each functional."""

    @abstractmethod
    def ridge(self, n_sites: int) -> Array:
        """The matrix that is added to AKAᵀ."""

    def apply(self, K: Array, n_sites: int) -> Constrained:
        return _Conditioned(self, K, n_sites)


class Scaled(LinearConstraint):
    """Gu and Wang (2018): as if δ had been observed to be zero at each site, with the variance n/λ."""

    name = "scaled"

    def functionals(self, matrix: Array, n_sites: int) -> Array:
        return matrix

    def transposed(self, matrix: Array, n_sites: int) -> Array:
        return matrix

    def ridge(self, n_sites: int) -> Array:
        return n_sites**0.5 / _SCALED_PENALTY * np.eye(n_sites)


class Orthogonal(LinearConstraint):
    """Plumlee (2017): the integral of δ times each function of g is zero."""

    name = "orthogonal"

    def functionals(self, matrix: Array, n_sites: int) -> Array:
        return self.directions.T @ matrix[n_sites:]

    def transposed(self, matrix: Array, n_sites: int) -> Array:
        return np.vstack([np.zeros((n_sites, matrix.shape[1])), self.directions @ matrix])

    def ridge(self, n_sites: int) -> Array:
        return np.zeros((self.directions.shape[1],) * 2)


CONSTRAINTS: dict[str | None, type[Constraint]] = {one.name: one for one in (Constraint, Scaled, Orthogonal)}


class _Conditioned(Constrained):
    def __init__(self, constraint: LinearConstraint, K: Array, n_sites: int) -> None:
        self.constraint = constraint
        self.n_sites = n_sites
        h = constraint.functionals(K, n_sites)
        self.H = DenseSolver(constraint.functionals(h.T, n_sites) + constraint.ridge(n_sites))
        self.explained = self.H.whiten(h[:, :n_sites])
        super().__init__(K[:n_sites, :n_sites] - self.explained.T @ self.explained)

    def pullback(self, K_bar: Array) -> Array:
        # The constrained process is Tᵀ times the unconstrained one, and T is optimal, so it counts as fixed.
        T = -self.constraint.transposed(self.H.back_substitute(self.explained), self.n_sites)
        T[np.diag_indices(self.n_sites)] += 1
        return T @ K_bar @ T.T

    def extend(self, unconstrained: AtNewPoints) -> AtNewPoints:
        cross, own = unconstrained
        explained = self.H.whiten(self.constraint.functionals(cross, self.n_sites))
        own = own - (explained.T @ explained if own.ndim == 2 else np.sum(explained**2, axis=0))
        return AtNewPoints(cross[: self.n_sites] - self.explained.T @ explained, own)
