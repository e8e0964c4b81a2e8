"""The discrepancy's covariance at unit amplitude. KOH and RK-KOH differ only in the scaling s(x)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.core.chat import c_hat
from rkcal.core.kernels import LOG_HUGE, Kernel, log_theta_gradient, squared_distances
from rkcal.model.constraints import AtNewPoints, Constrained, Constraint
from rkcal.solvers.dense import normal_draws


@dataclass(frozen=True, eq=False)
class Process:
    """A discrepancy on fixed sites, for any θ. Inputs and θ are in units of each input's range."""

    kernel: Kernel
    points: Array  # its own sites, then any quadrature nodes
    n_sites: int
    site_of_value: Index  # for each value that it gives. Rows that only f can tell apart share a site.
    rational: bool
    nugget: float
    constraint: Constraint
    categorical: Mask  # the inputs that add [c ≠ c′]/θ² to d²
    floor: float = 0.0  # off the sites, s(x) is held above this share of its least value on them

    @cached_property
    def shares_sites(self) -> bool:
        return not np.array_equal(self.site_of_value, np.arange(self.n_sites))

    def squared_distances(self, a: Array, b: Array, theta: Array) -> Array:
        """d² between each row of `a` and each row of `b`."""
        if not self.categorical.any():
            return squared_distances(a, b, theta)
        numeric = ~self.categorical
        d2 = np.zeros((len(a), len(b)))
        if numeric.any():
            d2 = squared_distances(a[:, numeric], b[:, numeric], theta[numeric])
        for j in np.flatnonzero(self.categorical):
            d2 += (a[:, j, None] != b[:, j]) / theta[j] ** 2
        return d2

    def for_values(self, keep: Index) -> Self:
        """The same process for some of its values, on only the sites that those need."""
        sites, site_of_value = np.unique(self.site_of_value[keep], return_inverse=True)
        points = np.concatenate([self.points[sites], self.points[self.n_sites :]])
        return replace(self, points=points, n_sites=len(sites), site_of_value=site_of_value)


class Scaling(NamedTuple):
    """s(x) = r(x)ᵀĉ, over its geometric mean on the sites. Without `weights`, s(x) = 1."""

    weights: Array  # ĉ
    geomean: float
    sd: Array  # 1/s(x) on the process's points

    @classmethod
    def stationary(cls, process: Process) -> Self:
        return cls(np.empty(0), 1.0, np.ones(len(process.points)))

    @classmethod
    def rational(cls, weights: Array, s: Array) -> Self:
        """`s` is r(x)ᵀĉ on the sites, and then on any nodes."""
        on_sites = s[: len(weights)]
        geomean = float(np.exp(np.log(on_sites).mean()))
        # Without this floor, nodes in a gap of the design would take all of the quadrature's weight.
        return cls(weights, geomean, geomean / np.maximum(s, on_sites.min()))

    def towards(self, process: Process, d2: Array) -> tuple[Array, Array]:
        """From squared distances as (point, new): the covariance with the new points, and their sds."""
        n = len(self.weights)
        if not n:
            return process.kernel.value(d2), np.ones(d2.shape[1])
        # r(x) underflows far from the data, but r(x)/s(x) does not, so work with r over its largest element.
        log_r = process.kernel.log(d2)
        log_peak = log_r[:n].max(axis=0)
        log_r -= log_peak
        cross = np.exp(np.minimum(log_r, LOG_HUGE, out=log_r), out=log_r)
        s_over_peak = self.weights @ cross[:n]
        sd = self.geomean / s_over_peak * np.exp(np.minimum(-log_peak, LOG_HUGE))
        cross *= self.geomean / s_over_peak
        if process.floor:
            largest_sd = self.sd.max() / process.floor
            cross *= np.minimum(largest_sd * np.exp(log_peak) * s_over_peak / self.geomean, 1)
            sd = np.minimum(sd, largest_sd)
        cross *= self.sd[:, None]
        return cross, sd


class _StationaryMatrix:
    """`K` is the covariance on all the process's points, before any constraint."""

    def __init__(self, process: Process, R: Array) -> None:
        self.scaling = Scaling.stationary(process)
        self.K = R

    def pullback(self, K_bar: Array) -> Array:
        """The gradient with respect to R, given that with respect to `K`."""
        return K_bar


class _RationalMatrix(_StationaryMatrix):
    def __init__(self, process: Process, R: Array) -> None:
        n = process.n_sites
        self.R = R
        self.weights = c_hat(np.ascontiguousarray(R[:n, :n]))
        self.s = R[:, :n] @ self.weights.c
        self.scaling = Scaling.rational(self.weights.c, self.s)
        self.K = R * self.scaling.sd
        self.K *= self.scaling.sd[:, None]

    def pullback(self, K_bar: Array) -> Array:
        n, R, s, sd = len(self.weights.c), self.R, self.s, self.scaling.sd
        R_bar = K_bar * sd * sd[:, None]
        log_s_bar = -2 * np.einsum("ij,ij->i", R_bar, R)
        floored = s < s[:n].min()
        log_s_bar[s[:n].argmin()] += log_s_bar[floored].sum()
        log_s_bar[floored] = 0
        log_s_bar[:n] -= log_s_bar.sum() / n  # through the geometric mean
        s_bar = log_s_bar / np.where(floored, 1, s)
        left, right = self.weights.pullback(s_bar @ R[:, :n])
        R_bar[:, :n] += s_bar[:, None] * self.weights.c
        R_bar[:n, :n] += left @ right.T
        return R_bar


class Discrepancy(ABC):
    """A process at one θ. The rational form is divided by its geometric mean on the sites: ν = τ · `geomean`."""

    process: Process
    theta: Array
    scaling: Scaling
    _constrained = Constrained(np.empty((0, 0)))

    @property
    def geomean(self) -> float:
        return self.scaling.geomean

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """Its values, from the prior."""

    def towards(self, new: Array, joint: bool = False) -> AtNewPoints:
        """The covariance of the sites with new points, and the points' own variances (or `joint` matrix)."""
        process, theta = self.process, self.theta
        cross, sd = self.scaling.towards(process, process.squared_distances(process.points, new, theta))
        own = sd**2
        if joint:
            own = process.kernel.value(process.squared_distances(new, new, theta)) * sd * sd[:, None]
        cross, own = self._constrained.extend(AtNewPoints(cross, own))
        return AtNewPoints(cross[process.site_of_value] if process.shares_sites else cross, own)


class ProcessCovariance(Discrepancy):
    """As a dense matrix `K` on the sites, with that matrix's gradient."""

    def __init__(self, process: Process, theta: Array) -> None:
        self.process = process
        self.theta = theta
        self.R = process.kernel.value(process.squared_distances(process.points, process.points, theta))
        self.R[np.diag_indices(len(self.R))] += process.nugget
        self._matrix = (_RationalMatrix if process.rational else _StationaryMatrix)(process, self.R)
        self.scaling = self._matrix.scaling
        self._constrained = process.constraint.apply(self._matrix.K, process.n_sites)
        self.K = self._constrained.K
        if process.shares_sites:
            self.K = self.K[np.ix_(process.site_of_value, process.site_of_value)]

    def draw(self, rng: np.random.Generator) -> Array:
        return normal_draws(self.K, self.K.diagonal(), rng)

    def pullback(self, K_bar: Array) -> Array:
        """The gradient with respect to log θ, given the symmetric one with respect to `K`."""
        points = self.process.points
        if self.process.shares_sites:
            membership = np.eye(self.process.n_sites)[self.process.site_of_value]
            K_bar = membership.T @ K_bar @ membership
        R_bar = self._matrix.pullback(self._constrained.pullback(K_bar))
        d2_bar = R_bar * self.process.kernel.slope(
            self.process.squared_distances(points, points, self.theta), self.R
        )
        gradient = log_theta_gradient(points, self.theta, d2_bar)
        for j in np.flatnonzero(self.process.categorical):
            gradient[j] = -2 * d2_bar[points[:, j, None] != points[:, j]].sum() / self.theta[j] ** 2
        return gradient
