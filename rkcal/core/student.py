"""Mixtures of multivariate Student-t distributions, as proposals that are fitted to weighted points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammainccinv, gammaln, ndtri

from rkcal.core import Array, Index, Mask

FREEDOM = (
    6  # tails heavy enough to bound the importance weights of most posteriors, at little cost in the bulk
)

_LOWEST = np.finfo(float).min
_LEAST_WEIGHT = 0.02  # of the mean: lighter points are not worth fitting
_EM_ROUNDS = 4
_POINTS_PER_PART = 12  # effective ones, for each dimension, that a further part needs
_MOST_PARTS = 12


def log_sum_exp(values: Array) -> Array:
    """Along the first axis. SciPy's is several times slower on small arrays."""
    peak = np.maximum(values.max(axis=0), _LOWEST)
    with np.errstate(divide="ignore"):
        return peak + np.log(np.exp(values - peak).sum(axis=0))


def choices(log_weights: Array, rng: np.random.Generator) -> Index:
    """For each column, a row with a probability in proportion to its weight."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=0)


def crank_nicolson(standard: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """A step from each row that is reversible for the standard t. A small size makes it a random walk."""
    precision = rng.chisquare(FREEDOM + standard.shape[1], len(sizes)) / (
        FREEDOM + np.sum(standard**2, axis=1)
    )
    noise = (sizes / np.sqrt(precision))[:, None] * rng.standard_normal(standard.shape)
    return standard * np.sqrt(1 - sizes**2)[:, None] + noise


def normalised(log_weights: Array) -> Array:
    return np.exp(log_weights - log_sum_exp(log_weights))


def effective_size(weights: Array) -> float:
    """Kish's, of weights that add up to one."""
    return float(1 / (weights @ weights))


def tempered(log_weights: Array, least_size: float) -> Array:
    """Normalised weights, raised to the largest power up to 1 that leaves this effective size."""
    finite = np.isfinite(log_weights)
    weights = np.zeros(len(log_weights))
    for power in 0.7 ** np.arange(60):
        weights[finite] = normalised(power * log_weights[finite])
        if effective_size(weights) >= min(least_size, finite.sum() / 2):
            break
    return weights


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """Each array has an entry for each part."""

    shares: Array
    centres: Array
    factors: Array  # lower triangular; each scale matrix is one times its transpose

    @classmethod
    def single(cls, centre: Array, factor: Array) -> Self:
        """From any square factor of the scale matrix."""
        lower = np.linalg.qr(factor.T, mode="r").T
        return cls(np.ones(1), centre[None], (lower * np.sign(lower.diagonal()))[None])

    @classmethod
    def joined(cls, mixtures: Sequence[Self], shares: Sequence[float]) -> Self:
        total = np.concatenate([share * one.shares for one, share in zip(mixtures, shares, strict=True)])
        centres = np.concatenate([one.centres for one in mixtures])
        return cls(total / total.sum(), centres, np.concatenate([one.factors for one in mixtures]))

    def of_parts(self, keep: Mask) -> Self:
        return type(self)(self.shares[keep] / self.shares[keep].sum(), self.centres[keep], self.factors[keep])

    def marginal(self, keep: Index) -> Self:
        """Of these coordinates."""
        kept = self.factors[:, keep]
        return type(self)(self.shares, self.centres[:, keep], np.linalg.cholesky(kept @ kept.mT))

    @property
    def dimensions(self) -> int:
        return self.centres.shape[1]

    @cached_property
    def inverses(self) -> Array:
        return np.linalg.inv(self.factors)

    def squared_distances(self, points: Array) -> Array:
        """Mahalanobis', as (part, point). Each part may have points of its own, along a first axis."""
        white = (points - self.centres[:, None]) @ self.inverses.mT
        return np.einsum("kij,kij->ki", white, white)

    def log_parts(self, squared_distances: Array) -> Array:
        """Each part's log density times its share, as (part, point)."""
        return self._heights[:, None] - (FREEDOM + self.dimensions) / 2 * np.log1p(
            squared_distances / FREEDOM
        )

    @cached_property
    def _heights(self) -> Array:
        d = self.dimensions
        constant = gammaln((FREEDOM + d) / 2) - gammaln(FREEDOM / 2) - d / 2 * np.log(FREEDOM * np.pi)
        return np.log(self.shares) - np.log(np.einsum("kii->ki", self.factors)).sum(axis=1) + constant

    def log_density(self, points: Array) -> Array:
        return log_sum_exp(self.log_parts(self.squared_distances(points)))

    def from_unit(self, unit: Array) -> Array:
        """Draws, from rows of `dimensions` + 2 uniform numbers: for the direction, the radius and the part."""
        unit = np.clip(unit, 1e-12, 1 - 1e-12)
        part = np.minimum(np.searchsorted(self.shares.cumsum(), unit[:, -1]), len(self.shares) - 1)
        standard = ndtri(unit[:, :-2]) / np.sqrt(gammainccinv(FREEDOM / 2, unit[:, [-2]]) / (FREEDOM / 2))
        return self.centres[part] + np.einsum("ijk,ik->ij", self.factors[part], standard)

    def stepped(self, points: Array, sizes: Array, rng: np.random.Generator) -> Array:
        """A step from each point that is reversible for the mixture: within one part, or at size 1 a fresh draw."""
        fresh = sizes == 1
        part = choices(
            np.where(fresh, np.log(self.shares)[:, None], self.log_parts(self.squared_distances(points))), rng
        )
        standard = (self.inverses[part] @ (points - self.centres[part])[..., None])[..., 0]
        drawn = rng.standard_normal(points.shape) / np.sqrt(
            rng.chisquare(FREEDOM, (len(points), 1)) / FREEDOM
        )
        standard = np.where(fresh[:, None], drawn, crank_nicolson(standard, sizes, rng))
        return self.centres[part] + (self.factors[part] @ standard[..., None])[..., 0]

    def refitted(self, points: Array, weights: Array) -> Self:
        """By weighted EM, with as many more parts as the points can support, up to twice as many."""
        kept = weights > _LEAST_WEIGHT / len(weights)
        points, weights = points[kept], weights[kept] / weights[kept].sum()
        supported = effective_size(weights) / (_POINTS_PER_PART * self.dimensions)
        wanted = min(int(supported), 2 * len(self.shares), _MOST_PARTS)
        mixture = self._improved(points, weights)
        for _ in range(wanted - len(mixture.shares)):
            mixture = mixture._split(points, weights)
        for _ in range(_EM_ROUNDS - 1):
            mixture = mixture._improved(points, weights)
        return mixture

    def _memberships(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Each point's weight in each part, and its squared distance from that part."""
        squared = self.squared_distances(points)
        log_parts = self.log_parts(squared)
        return weights * np.exp(log_parts - log_sum_exp(log_parts)), squared

    def _improved(self, points: Array, weights: Array) -> Self:
        """One step of EM. Each part's old shape counts as a few points, so that it cannot collapse."""
        d = self.dimensions
        memberships, squared = self._memberships(points, weights)
        shares = memberships.sum(axis=1)
        alive = shares > 1e-4
        memberships, squared, shares, before = (
            memberships[alive],
            squared[alive],
            shares[alive],
            self.factors[alive],
        )
        robust = memberships * (FREEDOM + d) / (FREEDOM + squared)
        centres = robust @ points / robust.sum(axis=1, keepdims=True)
        # In each part's own whitened coordinates, so that a thin ridge keeps its digits.
        white = (points - centres[:, None]) @ self.inverses[alive].mT
        scatter = (white.mT * robust[:, None]) @ white / shares[:, None, None]
        counts = shares**2 / np.sum(memberships**2, axis=1)
        trust = (counts / (counts + d))[:, None, None]
        factors = before @ np.linalg.cholesky(trust * scatter + (1 - trust) * np.eye(d))
        return type(self)(shares / shares.sum(), centres, factors)

    def _split(self, points: Array, weights: Array) -> Self:
        """Halve the heaviest part, along the axis on which its points are most bent or skewed."""
        k = int(self.shares.argmax())
        own = self._memberships(points, weights)[0][k]
        white = np.clip((points - self.centres[k]) @ self.inverses[k].T, -4, 4)
        third_moments = np.einsum("i,ij,ik,il->jkl", own, white, white, white, optimize=True)
        axis = np.linalg.svd(third_moments.reshape(self.dimensions, -1))[0][:, 0]
        shift = 0.7 * self.factors[k] @ axis
        narrowed = self.factors[k] @ np.linalg.cholesky(np.eye(self.dimensions) - 0.49 * np.outer(axis, axis))
        others = np.arange(len(self.shares)) != k
        return type(self)(
            np.append(self.shares[others], [self.shares[k] / 2] * 2),
            np.vstack([self.centres[others], self.centres[k] + shift, self.centres[k] - shift]),
            np.concatenate([self.factors[others], [narrowed, narrowed]]),
        )
