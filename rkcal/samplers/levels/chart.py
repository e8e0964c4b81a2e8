"""The posterior in coordinates that are nearly independent, however strongly a spread ties the levels.

The coordinates are z, which is w standardised by the tangent's normal distribution given the hyperparameters, and
then the hyperparameters on the real line. The levels' σ are standardised in the same way. Where the levels are tied
together there is a second, *bent* chart, which has the same common coordinates (see `bends.py`).
"""

from typing import NamedTuple

import numpy as np

from rkcal._interrupts import check_interrupt
from rkcal.core import Array, Index, Mask, Tick
from rkcal.inference.least_squares import Criterion
from rkcal.inference.levels.descent import LevelFitting
from rkcal.inference.levels.equations import ArrowFactor
from rkcal.inference.marginal import Mode
from rkcal.inference.space import Space
from rkcal.model.batch import WhitenerBatch
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.model.reality import resolve
from rkcal.samplers.levels.bends import BoundedCommons, bent, curvatures, unbent
from rkcal.samplers.levels.noise_chart import NoiseChart
from rkcal.simulators.interface import Response

_MARGIN = 0.05  # of a hyperparameter's value, by which a mode is moved off a bound
_RIDGE = 1e-9  # relative; it keeps a precision positive definite whatever the hyperparameters are


class States(NamedTuple):
    """Each array has an entry for each chain."""

    v: Array
    w: Array
    coordinates: Array
    values: Array  # f on the sites
    log_likelihood: Array  # or the log of an unbiased estimate
    log_density: Array  # in the coordinates
    geomean: Array
    means: Array  # as in `Draws`

    def take(self, index: Index) -> "States":
        return States(*(array[index] for array in self))

    def replaced(self, other: "States", where: Mask) -> "States":
        return States(*(np.where(where, new.T, old.T).T for old, new in zip(self, other, strict=True)))


class Frame(NamedTuple):
    """What follows from each chain's hyperparameters."""

    whitener: WhitenerBatch | None  # None where the errors are independent
    factor: ArrowFactor
    shift: Array  # z = Lᵀu − shift
    bends: Array | None  # κ, as w; None in the plain chart, where u is Δw
    log_density: Array  # the hyperparameters' prior and the Jacobian of the coordinates; −inf where all fails
    geomean: Array


class LevelChart:
    """About one mode. `response` must give NaN only in the levels at which f fails."""

    def __init__(self, problem: Problem, response: Response, mode: Mode, cores: int, tick: Tick) -> None:
        self.problem = problem
        self.response = response
        self.cores = cores
        self.separable = not problem.matrix_size
        self.moves_each_level = self.separable or not (problem.latent or problem.varies_with_eta)
        fitting = LevelFitting(problem, tick, unbounded=True)
        fitting.differences = mode.differences
        self.space = fitting.coordinates
        self.noise = NoiseChart(problem, mode.v)
        self.hyper = Space(problem, np.setdiff1d(problem.layout.hyper, self.noise.indices))
        criterion = Criterion(Whitener.at(problem, mode.v), with_priors=True)
        start = fitting.at(self._inside(mode)) or mode.point
        self.tangent = fitting.tangent(fitting.descend(start, criterion, precise=False).point)
        self.cuts = np.cumsum([self.space.size, len(self.hyper.indices)])
        self.centre = np.zeros(self.cuts[-1] + len(self.noise.indices))
        self.centre[self.cuts[0] : self.cuts[1]] = self.hyper.unconstrained(start.v[self.hyper.indices])
        self._bounded = BoundedCommons(self.tangent)
        self._curvatures = None if self.separable else self._measure_curvatures(start.v)

    def _measure_curvatures(self, v: Array) -> Array:
        problem, tangent = self.problem, self.tangent
        precisions = self.frame(v[None], self.centre[None]).factor.entries[0, tangent.diagonal]
        weights = np.repeat(
            [output.measured.scale**-2.0 for output in problem.outputs], problem.stacking.rows
        )
        return curvatures(tangent, precisions**-0.5, lambda w: self.f(self.space.put(w, v)), weights)

    def _inside(self, mode: Mode) -> Array:
        """No scale reaches a bound, so a mode on one moves in by about its sd."""
        layout, (low, high) = self.problem.layout, self.problem.priors.bounds
        margin = np.zeros(layout.size)
        margin[layout.searched] = mode.sd / np.maximum(np.abs(mode.pull), 1)
        margin[layout.hyper] = _MARGIN * mode.v[layout.hyper]
        margin = np.minimum(margin, (high - low) / 3)
        on_bound = (mode.v < low + _MARGIN * margin) | (mode.v > high - _MARGIN * margin)
        return np.where(on_bound, np.clip(mode.v, low + margin, high - margin), mode.v)

    def frame(self, v: Array, coordinates: Array, bend: bool = False) -> Frame:
        """v must have the hyperparameters that the coordinates give."""
        problem, tangent = self.problem, self.tangent
        log_density = self.hyper.log_density(coordinates[:, self.cuts[0] : self.cuts[1]])[1]
        log_density += self.noise.log_densities(v, coordinates[:, self.cuts[1] :]).sum(axis=1)
        whitener, geomean = None, np.ones((len(v), len(problem.outputs)))
        if self.separable:
            weights = np.zeros((len(v), problem.stacking.size))
            for output in problem.following_sigma.outputs:
                weights[:, output.stacked] = (
                    1 / output.noise.working_forms(v[:, output.indices.noise]).covariance
                )
            entries, downhill = tangent.with_weights(weights, v)
        else:
            whitener = WhitenerBatch(problem.following_sigma, v, problem.f_covariance, cores=self.cores)
            entries, downhill = tangent.with_whitened(whitener(tangent.vectors), v)
            geomean = whitener.geomeans
            log_density[np.isinf(whitener.log_normaliser)] = -np.inf
        failed = ~np.isfinite(log_density + entries.sum(axis=1) + downhill.sum(axis=1))
        entries[:, tangent.diagonal] *= 1 + _RIDGE
        entries[failed], downhill[failed], log_density[failed] = 0, 0, -np.inf
        entries[np.ix_(failed, tangent.diagonal)] = 1
        factor = ArrowFactor(tangent.arrow, entries)
        bends = None
        if bend and self._curvatures is not None:
            # A prior is normal on the plain scale, so a level is bent only as far as its own data decide it.
            of_priors = tangent.prior_precisions(v) / entries[:, tangent.diagonal]
            bends = self._curvatures * np.fmax(1 - of_priors, 0)
        log_density -= factor.log_determinant / 2
        return Frame(whitener, factor, factor.whiten(downhill), bends, log_density, geomean)

    def at(self, coordinates: Array, rng: np.random.Generator, bend: bool = False) -> States:
        v = np.tile(self.problem.start, (len(coordinates), 1))
        v[:, self.hyper.indices] = self.hyper.constrained(coordinates[:, self.cuts[0] : self.cuts[1]]).values
        v[:, self.noise.indices] = self.noise.values(v, coordinates[:, self.cuts[1] :])
        return self.within(self.frame(v, coordinates, bend), v, coordinates, rng)

    def within(self, frame: Frame, v: Array, coordinates: Array, rng: np.random.Generator) -> States:
        """At coordinates whose hyperparameters are those of v and of the frame."""
        standard = coordinates[:, : self.cuts[0]] + frame.shift
        offsets = frame.factor.back_substitute(standard)
        if frame.bends is not None:
            is_level = self._bounded.is_level
            straight = frame.factor.standardise(self._bounded.straightened(offsets))
            u = frame.factor.back_substitute(np.where(is_level, standard, straight))
            offsets = np.where(is_level, unbent(u, frame.bends), offsets)
            beyond = ~np.isfinite(offsets).all(axis=1)
            offsets[beyond] = 0
            frame = frame._replace(log_density=np.where(beyond, -np.inf, frame.log_density))
        w = self.tangent.w + offsets
        v = self.space.put(w, v)
        values = self.f(v)
        log_likelihood, means = self._likelihood(frame, v, values, rng)
        return self.completed(
            frame, States(v, w, coordinates, values, log_likelihood, log_likelihood, frame.geomean, means)
        )

    def completed(self, frame: Frame, states: States) -> States:
        """With the log density that the likelihood gives."""
        log_prior = frame.log_density + self.space.log_priors(states.w, states.v).sum(axis=1)
        if frame.bends is not None:
            log_prior -= np.sum(frame.bends * (states.w - self.tangent.w), axis=1)
        return states._replace(log_density=np.fmax(states.log_likelihood + log_prior, -np.inf))

    def z(self, frame: Frame, w: Array) -> Array:
        """The common parameters come last in L, so their z does not depend on the levels."""
        offsets = w - self.tangent.w
        standard = frame.factor.standardise(offsets)
        if frame.bends is not None:
            u = self._bounded.straightened(bent(offsets, frame.bends))
            standard = np.where(self._bounded.is_level, frame.factor.standardise(u), standard)
        return standard - frame.shift

    def restated(self, frame: Frame, states: States) -> States:
        """The same points in the frame's chart, whichever they were in."""
        coordinates = np.hstack([self.z(frame, states.w), states.coordinates[:, self.cuts[0] :]])
        return self.completed(frame, states._replace(coordinates=coordinates))

    def f(self, v: Array) -> Array:
        problem = self.problem
        values = self.response.values_at_each(v[:, problem.layout.eta], problem.stacking.size)
        check_interrupt()
        for row in np.flatnonzero(~np.isfinite(values[:, problem.observed]).all(axis=1))[:1]:
            problem.simulator.tally.fail(problem.parameters.describe(v[row, problem.layout.eta]))
        return values

    def log_sites(self, v: Array, values: Array) -> Array:
        """The log likelihood of each stacked value, where the errors are independent."""
        reality, found = self.reality(v, values), np.zeros(values.shape)
        for output in self.problem.outputs:
            own = output.stacked
            found[:, own] = output.noise.log_sites(
                reality[:, own], v[:, output.indices.noise], output.level(values)
            )
        return np.fmax(found, -np.inf)

    def reality(self, v: Array, values: Array) -> Array:
        """Without a discrepancy."""
        return values + self.problem.trend_at(self.problem.basis, v) if self.problem.trend.terms else values

    def means(self, v: Array, values: Array) -> Array:
        """`States.means`, without a discrepancy."""
        problem = self.problem
        if not problem.latent:
            return values[:, :0]
        is_latent = (
            np.repeat([noise.latent for noise in problem.noises], problem.stacking.rows) & problem.observed
        )
        return np.where(is_latent, self.reality(v, values), problem.means)

    def _likelihood(
        self, frame: Frame, v: Array, values: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        problem, whitener = self.problem, frame.whitener
        if whitener is None:
            return self.log_sites(v, values).sum(axis=1), self.means(v, values)
        if problem.latent:
            return resolve(problem, v, values, rng, self.cores)[:2]
        if problem.varies_with_eta:
            whitener = WhitenerBatch(problem, v, problem.f_covariance, cores=self.cores, values=values)
        white = whitener(problem.residual(v, values)[:, None])[:, 0]
        return whitener.log_normaliser - np.einsum("ij,ij->i", white, white) / 2, values[:, :0]
