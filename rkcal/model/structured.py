"""One output's covariance through a structure, so that no n × n matrix is built."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.sites import Sites
from rkcal.model.discrepancy import Discrepancy, Process, Scaling
from rkcal.model.noise.interface import Noise, NoiseCovariance
from rkcal.solvers import Solver
from rkcal.solvers.banded import Banded
from rkcal.solvers.choice import cheapest_correlation, is_always_structured, may_be_structured
from rkcal.solvers.reordered import in_order
from rkcal.solvers.state_space import Autoregression, StateSpace
from rkcal.solvers.structured import TOLERANCE, Structured
from rkcal.solvers.weights import structured_c_hat

_JITTER = 100 * TOLERANCE  # of the variance: it lets points without noise be drawn jointly
_LEAST_FLOOR = 1e-3  # with a lower one, s(x) far from the data needs more digits than a structure has


class Structure(IntEnum):
    """At which θ a covariance has one."""

    NEVER = 0
    SOMETIMES = 1
    ALWAYS = 2

    @classmethod
    def of(cls, process: Process | None, noise: Noise, sites: Sites) -> "Structure":
        if process is None:
            return cls.ALWAYS if noise.is_markov(sites.active[:0]) else cls.NEVER
        if process.constraint.name or process.categorical.any() or not noise.is_markov(sites.active):
            return cls.NEVER
        if is_always_structured(process.kernel, len(sites.active)):
            return cls.ALWAYS
        return cls.SOMETIMES if may_be_structured(process.kernel, len(sites.active)) else cls.NEVER


class NoStructure(np.linalg.LinAlgError):
    """Only a dense matrix will do at this θ."""


def _correlation(process: Process, points: Array, theta: Array, banded: bool) -> Structured:
    found = cheapest_correlation(process.kernel, points / theta, banded)
    if found is None:
        raise NoStructure
    return found


class StructuredDiscrepancy(Discrepancy):
    """`R` is the sites' correlation, without the nugget. Raises `NoStructure`."""

    def __init__(self, process: Process, theta: Array) -> None:
        self.process = process
        self.theta = theta
        self.R = _correlation(process, process.points, theta, banded=True)
        self.scaling = Scaling.stationary(process)
        if process.rational:
            c = structured_c_hat(self.R, process.nugget).c
            self.scaling = Scaling.rational(c, self.R @ c + process.nugget * c)

    def draw(self, rng: np.random.Generator) -> Array:
        solver = self.R.plus_diagonal(np.full(len(self.R), self.process.nugget + _JITTER)).solver()
        on_sites = self.scaling.sd * solver.colour(rng.standard_normal(len(self.R)))
        return on_sites[self.process.site_of_value]


@dataclass(frozen=True, eq=False)
class StructuredCovariance:
    """C = τ²K + the noise's covariance."""

    discrepancy: StructuredDiscrepancy | None
    tau: float
    noise: NoiseCovariance

    @classmethod
    def of(cls, process: Process | None, theta: Array, tau: float, noise: NoiseCovariance) -> Self:
        """Raises `NoStructure`."""
        if process is None or not tau:
            return cls(None, 0.0, noise)
        return cls(StructuredDiscrepancy(process, theta), tau, noise)

    @cached_property
    def order(self) -> Index:
        """That of the values in `matrix`: by time, or at least by site."""
        if isinstance(self.noise, Autoregression):
            return self.noise.order
        if self.discrepancy is None:
            return np.arange(len(self.noise))
        return np.argsort(self.discrepancy.process.site_of_value, kind="stable")

    @cached_property
    def matrix(self) -> Structured:
        discrepancy, every = self.discrepancy, np.arange(len(self.order))
        if discrepancy is None:
            if not isinstance(self.noise, Autoregression):
                return Banded(self.noise[:, None])
            return StateSpace.autoregressive(np.full(len(every), self.noise.sigma), np.exp(-self.noise.steps))
        process, R = discrepancy.process, discrepancy.R
        sites = process.site_of_value[self.order]
        # Correlated noise, and a nugget that several values share, are added as further states.
        if process.shares_sites or (self.noise.ndim == 2 and not isinstance(R, StateSpace)):
            R = _correlation(process, process.points[sites], discrepancy.theta, banded=False)
        return self.with_noise(R.scaled(self.tau * discrepancy.scaling.sd[sites]), every)

    def with_noise(self, smooth: Structured, places: Index) -> Structured:
        """Add the nugget and the noise at the `places` that the values, in their `order`, have in a larger matrix."""
        assert self.discrepancy is not None
        process, noise = self.discrepancy.process, self.noise
        sites = process.site_of_value[self.order]

        def spread(values: Array | float, elsewhere: float) -> Array:
            spread_out = np.full(len(smooth), elsewhere)
            spread_out[places] = values
            return spread_out

        def plus_chain(matrix: Structured, sd: Array | float, decays: Array) -> Structured:
            assert isinstance(matrix, StateSpace)
            return StateSpace.autoregressive(spread(sd, 0.0), spread(decays, 1.0)) + matrix

        nugget_sd = process.nugget**0.5 * self.tau * self.discrepancy.scaling.sd[sites]
        total, variances = smooth, np.zeros(len(places))
        if process.shares_sites:
            total = plus_chain(total, nugget_sd, (np.diff(sites, prepend=-1) == 0).astype(float))
        else:
            variances += nugget_sd**2
        if isinstance(noise, Autoregression):
            total = plus_chain(total, noise.sigma, np.exp(-noise.steps))
        else:
            variances += noise[self.order]
        return total.plus_diagonal(spread(variances, 0.0))

    def solver(self) -> Solver:
        return in_order(self.matrix.solver(), self.order)

    def quadratic(self, left: Array, right: Array) -> float:
        """tr(leftᵀ C right)."""
        return float(np.sum(left[self.order] * (self.matrix @ right[self.order])))


def is_extensible(process: Process) -> bool:
    return not process.rational or process.floor >= _LEAST_FLOOR


class Extension:
    """The discrepancy at new points, which join the data in one state-space model. Raises `NoStructure`."""

    def __init__(self, covariance: StructuredCovariance, new: Array) -> None:
        discrepancy = covariance.discrepancy
        assert discrepancy is not None
        process, scaling = discrepancy.process, discrepancy.scaling
        if not is_extensible(process):
            raise NoStructure
        sites = process.site_of_value[covariance.order]
        points = np.concatenate([process.points[sites], new])
        merged = np.argsort(points[:, 0], kind="stable")
        R = _correlation(process, points[merged], discrepancy.theta, banded=False)
        in_their_order, self.new = np.split(np.argsort(merged), [len(sites)])
        self.data = in_their_order[np.argsort(covariance.order)]
        sd = np.ones(len(points))
        if process.rational:
            weights = np.zeros(len(points))
            weights[in_their_order] = scaling.weights[sites] / np.bincount(sites)[sites]
            sd = scaling.geomean / np.maximum(R @ weights, process.floor * scaling.geomean / scaling.sd.max())
            sd[in_their_order] = scaling.sd[sites]
        self.sd = covariance.tau * sd
        self.smooth = R.scaled(self.sd)
        self.whole = covariance.with_noise(self.smooth, in_their_order)

    def shift(self, solved: Array) -> Array:
        """Of the new values' mean, from C⁻¹ times the residuals, which may have columns."""
        weights = np.zeros((len(self.sd), *solved.shape[1:]))
        weights[self.data] = solved
        return (self.smooth @ weights)[self.new]

    def variances(self) -> Array:
        """Of the new values, given the data."""
        assert isinstance(self.whole, StateSpace)
        observed = np.ones(len(self.sd), bool)
        observed[self.new] = False
        return self.whole.variances_given(observed)[self.new]

    def prior_draws(self, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Array]:
        """Of the data's residuals and of the new values, jointly, along the first axis."""
        solver = self.whole.plus_diagonal(_JITTER * self.sd**2).solver()
        drawn = solver.colour(rng.standard_normal((len(self.sd), *shape)))
        return drawn[self.data], drawn[self.new]
