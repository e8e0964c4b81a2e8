"""Local least squares in η for many targets at once, with few calls of f.

f is *weighted* here: it is multiplied by the roots of a region's weights, so that a plain sum of squares is
the integral. A vector η holds only the free elements.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rkcal.core import Array, Mask, Tick
from rkcal.model.problem import Problem
from rkcal.results.region import Region
from rkcal.simulators.differences import Differences

_MOST_ITERATIONS = 60
_MOST_TRIES = 12  # ever shorter steps, before a descent gives up
_DAMPING_FACTOR = 8
_LEAST_DAMPING = 1e-4
_FLAT = 1e-10  # curvature, for slopes of unit length: below it, rounding would choose the step
_CONVEX = 0.05  # Newton's curvature is used where it keeps this share of Gauss–Newton's in every direction
_BATCH_VALUES = 4_000_000  # numbers in the slopes of one batch


class Curve(ABC):
    """A weighted f, for an η in each row."""

    @abstractmethod
    def values(self, eta: Array) -> Array:
        """As (row, value); NaN where f fails."""

    @abstractmethod
    def slopes(self, eta: Array, values: Array) -> Array:
        """As (row, value, η), given `values` there."""


class WeightedF(Curve):
    """f itself on a region, over the whole support of η's priors, whatever a constraint has cut off.

    `tick` is called at each call of f.
    """

    def __init__(self, problem: Problem, region: Region, tick: Tick = lambda: None) -> None:
        self.region = region
        self.tick = tick
        self.simulator = problem.simulator.fresh()
        self.response = self.simulator.at(region.rows, region.counted)
        self.free = problem.layout.free_eta
        self.priors = problem.parameters.priors.take(self.free)
        self.differences = Differences.untuned(self.priors)
        self._median = problem.parameters.priors.median
        self._counted = region.counted
        self.roots = np.sqrt(region.weights[self._counted])

    def weigh(self, stacked: Array) -> Array:
        """The weighted form of stacked vectors, along the last axis."""
        return stacked[..., self._counted] * self.roots

    def with_fixed(self, eta: Array) -> Array:
        """The whole vector that f takes."""
        whole = self._median.copy()
        whole[self.free] = eta
        return whole

    def at(self, eta: Array) -> Array | None:
        """At one η; None where f fails."""
        self.tick()
        values = self.response.values(self.with_fixed(eta))
        return None if values is None else self.weigh(values)

    def tune(self, eta: Array, values: Array) -> None:
        """Choose the steps of the finite differences at this η, where f has these values."""
        self.differences = self.differences.tuned(self.at, eta, values, np.ones(len(values), bool), 0.0)

    def values(self, eta: Array) -> Array:
        found = np.full((len(eta), len(self.roots)), np.nan)
        for row, one in enumerate(eta):
            values = self.at(one)
            if values is not None:
                found[row] = values
        return found

    def slopes(self, eta: Array, values: Array) -> Array:
        return np.array([self.differences.jacobian(self.at, *pair) for pair in zip(eta, values, strict=True)])


@dataclass(frozen=True, eq=False)
class Quadratic(Curve):
    """A weighted f to second order about `centre`."""

    centre: Array
    value: Array
    first: Array  # as (value, η)
    second: Array  # as (value, η, η)

    @classmethod
    def of(cls, f: WeightedF, centre: Array, value: Array, first: Array, spread: Array) -> Self:
        """The second derivative is taken across `spread` in each η, which is where it will be used."""

        def slopes(eta: Array) -> Array | None:
            values = f.at(eta)
            return None if values is None else f.differences.jacobian(f.at, eta, values).ravel()

        wide = Differences(f.priors, np.maximum(spread, f.differences.steps))
        second = wide.jacobian(slopes, centre, first.ravel()).reshape(*first.shape, -1)
        return cls(centre, value, first, (second + second.transpose(0, 2, 1)) / 2)

    def values(self, eta: Array) -> Array:
        offset = eta - self.centre
        products = (offset[:, :, None] * offset[:, None]).reshape(len(eta), -1)
        return self.value + offset @ self.first.T + products @ self.second.reshape(len(self.value), -1).T / 2

    def slopes(self, eta: Array, values: Array) -> Array:
        return self.first + np.tensordot(eta - self.centre, self.second, (1, 2))


class Descents(NamedTuple):
    """Where each descent ended."""

    eta: Array
    cost: Array  # the sum of squares; inf if f failed at the start
    blocked: Mask  # whether f failed in its last step


class Descent(NamedTuple):
    """Damped Newton steps inside a box."""

    curve: Curve
    low: Array
    high: Array
    tolerance: float  # a step that gains less of the sum of squares is the last
    second: Array | None = None  # f's second derivative nearby. A large misfit is slow to fit without it.

    def run(self, targets: Array, starts: Array) -> Descents:
        """The nearest optimum for the target and the start in each row."""
        size = max(_BATCH_VALUES // (targets.shape[1] * starts.shape[1]), 1)
        batches = [
            self._batch(targets[i : i + size], starts[i : i + size]) for i in range(0, len(starts), size)
        ]
        return Descents(*map(np.concatenate, zip(*batches, strict=True)))

    def _batch(self, targets: Array, starts: Array) -> Descents:
        eta = np.clip(starts, self.low, self.high)
        values = self.curve.values(eta)
        cost = squares(targets - values)
        damping = np.zeros(len(eta))
        blocked = np.zeros(len(eta), bool)
        active = np.flatnonzero(np.isfinite(cost))
        for _ in range(_MOST_ITERATIONS):
            if not len(active):
                break
            model = self._model(eta[active], values[active], targets[active])
            before = cost[active]
            blocked[active] = False
            trying = np.flatnonzero(model.expected_gain() > self.tolerance)
            for _ in range(_MOST_TRIES):
                if not len(trying):
                    break
                rows = active[trying]
                trial = np.clip(eta[rows] + model.step(damping[active])[trying], self.low, self.high)
                there = self.curve.values(trial)
                trial_cost = squares(targets[rows] - there)
                better = trial_cost < cost[rows]
                eta[rows[better]] = trial[better]
                values[rows[better]] = there[better]
                cost[rows[better]] = trial_cost[better]
                blocked[rows] |= np.isinf(trial_cost)
                raised = np.maximum(damping[rows] * _DAMPING_FACTOR, _LEAST_DAMPING)
                damping[rows] = np.where(better, damping[rows] / _DAMPING_FACTOR, raised)
                trying = trying[~better]
            active = active[before - cost[active] > self.tolerance]
        return Descents(eta, cost, blocked)

    def _model(self, eta: Array, values: Array, targets: Array) -> "_Newton":
        residual = targets - values
        J = self.curve.slopes(eta, values)
        downhill = np.einsum("nm,nmq->nq", residual, J)
        lengths = np.linalg.norm(J, axis=1)
        pinned = ((eta <= self.low) & (downhill <= 0)) | ((eta >= self.high) & (downhill >= 0))
        moving = ~pinned & (lengths > 0) & np.isfinite(lengths)
        # Columns of unit length make the damping blind to each parameter's units.
        unit = np.where(moving, 1 / np.where(moving, lengths, 1), 0)
        J = np.nan_to_num(J * unit[:, None])
        hessian = J.transpose(0, 2, 1) @ J
        if self.second is not None:
            bending = np.nan_to_num(np.tensordot(residual, self.second, 1) * unit[:, None] * unit[:, :, None])
            convex = np.linalg.eigvalsh((1 - _CONVEX) * hessian - bending)[:, 0] > -_FLAT
            hessian[convex] -= bending[convex]
        curvature, axes = np.linalg.eigh(hessian)
        along = np.einsum("nq,nqk->nk", np.nan_to_num(downhill * unit), axes)
        return _Newton(axes * unit[:, :, None], along, np.where(curvature > _FLAT, curvature, np.inf))


class _Newton(NamedTuple):
    """Each cost's quadratic model, along its principal directions."""

    directions: Array  # as (row, η, direction)
    downhill: Array
    curvature: Array  # inf along a flat direction, so that no step is taken there

    def expected_gain(self) -> Array:
        return np.sum(self.downhill**2 / self.curvature, axis=1)

    def step(self, damping: Array) -> Array:
        return np.einsum("nqk,nk->nq", self.directions, self.downhill / (self.curvature + damping[:, None]))


def squares(residuals: Array) -> Array:
    """The sum of squares along the last axis; inf where a value is missing."""
    total = np.sum(residuals**2, axis=-1)
    return np.where(np.isnan(total), np.inf, total)


def robust_sd(draws: Array) -> Array:
    """Half the width of the central 68% in each column, which a long tail does not inflate."""
    return np.ptp(np.quantile(draws, [0.16, 0.84], axis=0), axis=0) / 2
