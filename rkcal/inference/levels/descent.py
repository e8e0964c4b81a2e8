"""Nonlinear least squares with the levels' structure. A Jacobian takes the same few passes for any number of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Mask, Tick
from rkcal.inference.least_squares import Criterion, LeastSquaresProblem, Optimum, Point
from rkcal.inference.levels.coordinates import Coordinates, Factor
from rkcal.inference.levels.equations import ArrowFactor
from rkcal.inference.levels.tangent import Equations, Rows, Tangent, arrow_for
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem

_MOST_ITERATIONS, _MOST_LEVEL_ITERATIONS = 100, 25
_SMOOTH_GAIN, _NOISY_GAIN, _LEVEL_GAIN = 1e-6, 1e-3, 0.01  # in χ²: a descent stops when it expects less
_FIRST_DAMPING, _DAMPING_UP, _DAMPING_DOWN = 1e-4, 8, 6
_TRIES = 10
_HELD = 1e14  # times its own curvature, which holds an element where it is


class LevelOptima(NamedTuple):
    """Each level's own, as far as one column goes."""

    point: Point
    costs: Array


class LevelFitting(LeastSquaresProblem):
    """Its criterion always has the priors, since only they tie the levels to their centres."""

    def __init__(self, problem: Problem, tick: Tick, unbounded: bool = False) -> None:
        super().__init__(problem, tick)
        self.coordinates = Coordinates(problem, unbounded)
        self.arrow = arrow_for(self.coordinates)
        self.response = problem.simulator.at(problem.sites.rows, needed=False)
        dependence = self.response.dependence
        self.dependence = (
            np.tile(problem.layout.all_eta, (problem.stacking.size, 1)) if dependence is None else dependence
        )

    def f(self, v: Array) -> Array:
        """For each row of v. Only the levels at which f fails are NaN."""
        self.tick()
        return self.response.values_at_each(v[:, self.problem.layout.eta], self.problem.stacking.size)

    def slopes(self, point: Point, central: bool = True, in_gaps: bool = False) -> Rows:
        """Of f and the trend, in w. They are zero where nothing was measured, unless `in_gaps`."""
        self.tick()
        problem, coordinates = self.problem, self.coordinates
        differences = replace(self.differences, central=central)
        of_f = differences.by_level(
            self.response.values_at_each, point.v[problem.layout.eta], point.values, self.dependence
        )
        beta = np.broadcast_to(problem.layout.searched_beta, self.trend_slopes.shape)
        indices = np.hstack([self.dependence, beta])
        stretch = np.zeros(problem.layout.size)
        stretch[self.indices] = coordinates.stretch(coordinates.of(point.v))
        slopes = np.nan_to_num(np.hstack([of_f, self.trend_slopes]) * stretch[indices], posinf=0, neginf=0)
        columns = coordinates.position[indices]
        free = columns[0] >= 0
        return Rows(columns[:, free], (slopes * (problem.observed | in_gaps)[:, None])[:, free])

    def tangent(self, point: Point, central: bool = True) -> Tangent:
        return Tangent(self.coordinates, self.arrow, point, self.slopes(point, central))

    def weights(self, whitener: Whitener) -> Array:
        """One over each stacked value's variance, the discrepancy's included; zero where nothing was measured."""
        weights = np.zeros(self.problem.stacking.size)
        for block in whitener.blocks:
            for output, noise in zip(block.block.outputs, block.noises, strict=True):
                variances = noise.variances
                weights[output.stacked] = 1 / (variances + block.v[output.indices.tau] ** 2)
        return weights

    def equations(self, tangent: Tangent, whitener: Whitener, v: Array) -> Equations:
        if self.problem.matrix_size:
            return tangent.with_whitened(whitener(tangent.vectors.T).T[None], v[None])
        return tangent.with_weights(self.weights(whitener)[None], v[None])

    def cost(self, point: Point, criterion: Criterion) -> float:
        log_prior = self.coordinates.log_priors(self.coordinates.of(point.v), point.v).sum()
        return criterion.whitener.squares(self.problem.residual(*point)) - 2 * float(log_prior)

    def at_bounds(self, w: Array, downhill: Array) -> Mask:
        return ((w <= self.coordinates.low) & (downhill <= 0)) | (
            (w >= self.coordinates.high) & (downhill >= 0)
        )

    def factor(
        self, tangent: Tangent, equations: Equations, damping: Array | float, held: Mask
    ) -> ArrowFactor:
        entries = equations.entries.copy()
        entries[:, tangent.diagonal] *= np.where(held, _HELD, 1 + damping)
        return ArrowFactor(self.arrow, entries)

    def descend(
        self,
        start: Point,
        criterion: Criterion,
        precise: bool = True,
        across: Array | None = None,
        held: Mask | bool = False,
    ) -> Optimum:
        """By Levenberg–Marquardt, in all of w that is not `held`."""
        coordinates, here, damping = self.coordinates, Optimum(*start, self.cost(start, criterion)), 0.0
        least_gain = _SMOOTH_GAIN if self.differences.smooth and precise else _NOISY_GAIN
        for _ in range(_MOST_ITERATIONS):
            tangent = self.tangent(here.point, central=precise)
            equations = self.equations(tangent, criterion.whitener, here.v)
            pinned = self.at_bounds(tangent.w, equations.downhill[0]) | held
            before = here.cost
            for attempt in range(_TRIES):
                factor = self.factor(tangent, equations, damping, pinned)
                scaled_step = factor.whiten(equations.downhill)
                if not attempt and np.sum(scaled_step**2) < least_gain:
                    return here
                step = np.where(pinned, 0, factor.back_substitute(scaled_step)[0])
                point = self.at(coordinates.put(tangent.w + step, here.v))
                cost = np.inf if point is None else self.cost(point, criterion)
                if point is not None and cost < here.cost:
                    here, damping = Optimum(*point, cost), damping / _DAMPING_DOWN
                    break
                damping = max(_DAMPING_UP * damping, _FIRST_DAMPING)
            if before - here.cost < least_gain:
                break
        return here

    def level_costs(self, factor: Factor, weights: Array, v: Array, values: Array) -> Array:
        """Each level's share of the cost, were the errors independent; infinite where f fails. v may have rows."""
        squares = factor.members @ (weights * self.problem.residual(v, values) ** 2).T
        log_priors = self.coordinates.log_priors(self.coordinates.of(v), v)[..., factor.positions].sum(
            axis=-1
        )
        return np.fmin(squares.T - 2 * log_priors, np.inf)

    def descend_each(self, factor: Factor, weights: Array, start: Point) -> LevelOptima:
        """Move each level's values alone, with a damping of its own, all in the same passes."""
        coordinates, positions, here = self.coordinates, factor.positions, start
        costs = self.level_costs(factor, weights, *start)
        damping, moving = np.full(len(costs), _FIRST_DAMPING), np.isfinite(costs)
        for _ in range(_MOST_LEVEL_ITERATIONS):
            w = coordinates.of(here.v)
            precision, downhill = self._level_equations(factor, weights, here)
            pinned = ((w <= coordinates.low)[positions] & (downhill <= 0)) | (
                (w >= coordinates.high)[positions] & (downhill >= 0)
            )
            np.einsum("lii->li", precision)[...] *= np.where(pinned, _HELD, 1 + damping[:, None])
            step = np.linalg.solve(precision, downhill[..., None])[..., 0]
            moving &= np.sum(step * downhill, axis=1) > _LEVEL_GAIN
            if not moving.any():
                break
            w[positions[moving]] += step[moving]
            v = coordinates.put(w, here.v)
            trial = Point(v, self.f(v[None])[0])
            trial_costs = self.level_costs(factor, weights, *trial)
            better = trial_costs < costs
            here, costs = self.merged(factor, here, trial, better), np.minimum(costs, trial_costs)
            damping = np.where(
                better, damping / _DAMPING_DOWN, np.maximum(damping * _DAMPING_UP, _LEVEL_GAIN)
            )
        return LevelOptima(here, costs)

    def _level_equations(self, factor: Factor, weights: Array, point: Point) -> tuple[Array, Array]:
        coordinates, (levels, k) = self.coordinates, factor.positions.shape
        w, rows = coordinates.of(point.v), self.slopes(point, central=False)
        own = rows.columns[:, :, None] == factor.positions[factor.level_of_value][:, None]
        J = np.einsum("ij,ijk->ik", rows.slopes, own)
        weighted = J * weights[:, None]
        precision = (factor.members @ (weighted[:, :, None] * J[:, None]).reshape(-1, k * k)).reshape(
            levels, k, k
        )
        downhill = factor.members @ (weighted * np.nan_to_num(self.problem.residual(*point))[:, None])
        slopes, curvatures = coordinates.own_derivatives(w)
        curvatures[coordinates.pooled] = point.v[coordinates.spreads] ** -2.0
        slopes[coordinates.pooled] = -coordinates.offsets(w) * curvatures[coordinates.pooled]
        return precision + curvatures[factor.positions][..., None] * np.eye(k), downhill + slopes[
            factor.positions
        ]

    def merged(self, factor: Factor, base: Point, other: Point, from_other: Mask) -> Point:
        """`base`, but with these levels as they are in `other`."""
        v, indices = base.v.copy(), self.indices[factor.positions[from_other]]
        v[indices] = other.v[indices]
        return Point(v, np.where(from_other[factor.level_of_value], other.values, base.values))
