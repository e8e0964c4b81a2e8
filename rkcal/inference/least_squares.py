"""Bounded nonlinear least squares in η and any searched β, under any whitener."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from rkcal.core import Array, Mask, Tick
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem
from rkcal.simulators.differences import Differences
from rkcal.simulators.stopwatch import Deadline

# A pull to the prior's centre, in χ² per prior variance. It settles flat directions, and moves nothing else.
_TIE_BREAK = 1e-7
_NEGLIGIBLE_EFFECT = 1e-6  # of the data's norm: an η that moves f by less has no effect

_OTHER_MAGNITUDE = 100  # an η this many times larger or smaller needs other steps for its differences

_AHEAD = 2  # calls for each worker, that are started before it is certain that they will be wanted

_MOST_ITERATIONS = 200
# A descent stops when it expects to gain less than this share of the sum of squares.
_PRECISE, _ROUGH = 1e-13, 1e-7
_ROUGH_DAMPING = 1e-3  # a rough descent starts far from the optimum, where a full step is rash
_DAMPING_UP, _DAMPING_DOWN = 8, 6
_TRIES_SMOOTH, _TRIES_NOISY = 12, 6  # ever shorter steps; on a noisy f the shortest only chase the noise


class Point(NamedTuple):
    v: Array
    values: Array  # f on the sites there


class Optimum(NamedTuple):
    v: Array
    values: Array
    cost: float  # the sum of squares, plus any penalty

    @property
    def point(self) -> Point:
        return Point(self.v, self.values)


class Penalty(NamedTuple):
    """The priors' share of the cost."""

    value: float  # −2 log prior
    half_gradient: Array
    curvature_factor: Array  # B, with BᵀB half the Hessian


class Criterion(NamedTuple):
    """What to minimise: the whitened sum of squares, and −2 log prior if `with_priors`."""

    whitener: Whitener
    with_priors: bool


class LeastSquaresProblem:
    """The residual of the sites' means as a function of the searched elements of v.

    `tick` is called at each call of f.
    """

    def __init__(self, problem: Problem, tick: Tick = lambda: None) -> None:
        layout = problem.layout
        self.problem = problem
        self.tick = tick
        self.indices = layout.searched
        self.priors = problem.priors.take(layout.searched)
        self.low, self.high = self.priors.bounds
        self.trend_slopes = problem.trend_slopes(problem.basis, layout.searched_beta)
        self.differences = Differences.untuned(problem.priors.take(layout.all_eta))
        self._tuned_at = problem.start[layout.eta]
        self._last_slopes: _Slopes | None = None

    def at(self, v: Array) -> Point | None:
        """Call f. None where it fails."""
        self.tick()
        values = self.problem.f(v)
        return None if values is None else Point(v, values)

    def at_each(self, vectors: Array) -> Iterator[Point | None]:
        """`at` for each row in turn. Any workers keep a little ahead, so little is wasted if the loop is left."""
        response = self.problem.response
        block = _AHEAD * response.workers
        for number, v in enumerate(vectors):
            if block and not number % block:
                response.expect(vectors[number : number + 2 * block, self.problem.layout.eta])
            yield self.at(v)

    def expect_with_jacobian(self, v: Array, central: bool = True) -> None:
        """Have any workers start on `at` this v, and on the `jacobian` there."""
        response, eta = self.problem.response, v[self.problem.layout.eta]
        if response.workers and response.dependence is None:
            response.expect(
                np.vstack(
                    [eta, replace(self.differences, central=central and self.differences.central).points(eta)]
                )
            )

    def deadline(self, seconds: float) -> Deadline:
        return Deadline(self.problem.simulator.tally.stopwatch, seconds)

    def jacobian(self, point: Point, central: bool = True) -> Array:
        """The derivative of f plus the trend, with a column for each searched element."""
        self.tick()
        eta = point.v[self.problem.layout.eta]
        last = self._last_slopes  # a descent ends where the next one starts
        if not (
            last
            and last.differences is self.differences
            and last.central == central
            and np.array_equal(last.eta, eta)
        ):
            differences = self.differences if central else replace(self.differences, central=False)
            slopes = self.problem.response.jacobian(eta, point.values, differences)
            last = self._last_slopes = _Slopes(eta.copy(), self.differences, central, slopes)
        return np.hstack([last.slopes, self.trend_slopes])

    def tune_differences(self, point: Point) -> None:
        problem = self.problem
        negligible = _NEGLIGIBLE_EFFECT * float(np.linalg.norm(problem.means[problem.observed]))
        eta = point.v[problem.layout.eta]
        self._tuned_at = eta
        self.differences = self.differences.tuned(
            problem.response.values, eta, point.values, problem.observed, negligible, problem.response.expect
        )

    def adopt(self, differences: Differences, point: Point) -> None:
        """Use differences that were tuned at this point."""
        self.differences, self._tuned_at = differences, point.v[self.problem.layout.eta]

    def follow_magnitudes(self, point: Point) -> None:
        """Tune the differences again if this η has another order of magnitude than they suit, or they are blind."""
        size, before = np.abs(point.v[self.problem.layout.eta]), np.abs(self._tuned_at)
        steps = self.differences.steps
        too_long = (size > 0) & (size * _OTHER_MAGNITUDE < before) & (size < _OTHER_MAGNITUDE * steps)
        too_short = (size > before * _OTHER_MAGNITUDE) & (size > _OTHER_MAGNITUDE**4 * steps)
        if self.differences.blind or (too_long | too_short).any():
            self.tune_differences(point)

    def data_variation(self, whitener: Whitener) -> float:
        """The whitened length of the data about each output's mean."""
        stacking = self.problem.stacking
        means = stacking.split(self.problem.means)
        return whitener.squares((means - np.nanmean(means, axis=1, keepdims=True)).ravel()) ** 0.5

    def penalty(self, v: Array, with_priors: bool = True) -> Penalty:
        searched, priors = v[self.indices], self.priors
        if not with_priors:
            return Penalty(0.0, np.zeros(len(searched)), np.empty((0, len(searched))))
        log_prior, slope = priors.log_density(searched)
        stiffness = _TIE_BREAK**0.5 / priors.sd
        offset = stiffness * (searched - priors.median)
        factor = np.vstack([priors.curvature_root(searched), np.diag(stiffness)])
        return Penalty(float(offset @ offset - 2 * log_prior), stiffness * offset - slope, factor)

    def cost(self, point: Point, criterion: Criterion) -> float:
        squares = criterion.whitener.squares(self.problem.residual(*point))
        return squares + self.penalty(point.v, criterion.with_priors).value

    def pinned(self, v: Array, downhill: Array) -> Mask:
        """Which searched elements rest on a bound that the descent would cross."""
        searched = v[self.indices]
        return ((searched <= self.low) & (downhill <= 0)) | ((searched >= self.high) & (downhill >= 0))

    def descend(
        self, start: Point, criterion: Criterion, precise: bool = True, across: Array | None = None
    ) -> Optimum:
        """The nearest optimum, by Levenberg–Marquardt inside the bounds.

        With `across`, every step is orthogonal to that vector of the searched elements.
        """
        self.follow_magnitudes(start)
        here = self._evaluated(start, criterion)
        damping = 0.0 if precise else _ROUGH_DAMPING
        for _ in range(_MOST_ITERATIONS if len(self.indices) else 0):
            model = self._gauss_newton(here, criterion, precise, across)
            squares = float(here.white @ here.white)
            # Without priors the cost has no natural unit, so an exact fit is followed down to rounding.
            tolerance = (_PRECISE if precise else _ROUGH) * squares + (
                _PRECISE if criterion.with_priors else 1e-28
            )
            if model.expected_gain < tolerance:
                break
            better, damping = self._damped_step(here, model, damping, criterion, precise)
            gain = here.cost - better.cost
            here = better
            if gain < tolerance:
                break
        return Optimum(*here.point, here.cost)

    def _evaluated(self, point: Point, criterion: Criterion) -> "_Evaluated":
        white = criterion.whitener(self.problem.residual(*point))
        penalty = self.penalty(point.v, criterion.with_priors)
        return _Evaluated(point, white, penalty, float(white @ white + penalty.value))

    def _gauss_newton(
        self, here: "_Evaluated", criterion: Criterion, central: bool, across: Array | None
    ) -> "_GaussNewton":
        J = criterion.whitener(self.jacobian(here.point, central))
        downhill = J.T @ here.white - here.penalty.half_gradient
        J = np.vstack([J, here.penalty.curvature_factor])
        lengths = np.linalg.norm(J, axis=0)
        moving = ~self.pinned(here.point.v, downhill) & (lengths > 0) & np.isfinite(lengths)
        # Columns of unit length make the damping blind to each parameter's units.
        allowed = np.eye(len(lengths))[:, moving] / lengths[moving]
        if across is not None and moving.any():
            allowed = allowed @ null_space((across @ allowed)[None])
        _, singular, axes = np.linalg.svd(np.where(moving, J, 0) @ allowed, full_matrices=False)
        directions = axes @ allowed.T
        return _GaussNewton(directions, directions @ np.where(moving, downhill, 0), singular**2 + 1e-18)

    def _damped_step(
        self, here: "_Evaluated", model: "_GaussNewton", damping: float, criterion: Criterion, central: bool
    ) -> tuple["_Evaluated", float]:
        """A point of lower cost, or `here` if there is none; and the damping to try next."""
        # A first try mostly succeeds, so workers that would be idle may as well start on the next Jacobian.
        has_idle_workers = self.problem.response.workers > len(self.problem.layout.free_eta)
        for attempt in range(_TRIES_SMOOTH if self.differences.smooth else _TRIES_NOISY):
            v = here.point.v.copy()
            v[self.indices] = np.clip(v[self.indices] + model.step(damping), self.low, self.high)
            if has_idle_workers and not attempt:
                self.expect_with_jacobian(v, central)
            point = self.at(v)
            if point is not None:
                trial = self._evaluated(point, criterion)
                if trial.cost < here.cost:
                    return trial, damping / _DAMPING_DOWN
            # Damping below the least curvature would hardly change the step.
            damping = max(_DAMPING_UP * damping, 0.3 * model.curvature[-1], 1e-10)
        return here, damping


class _Slopes(NamedTuple):
    """f's Jacobian, and all that it depends on."""

    eta: Array
    differences: Differences
    central: bool
    slopes: Array


class _Evaluated(NamedTuple):
    point: Point
    white: Array  # the whitened residual
    penalty: Penalty
    cost: float


class _GaussNewton(NamedTuple):
    """The cost's quadratic model, along its principal directions."""

    directions: Array  # one in each row, from the stiffest down
    downhill: Array
    curvature: Array

    @property
    def expected_gain(self) -> float:
        return float(self.downhill @ (self.downhill / self.curvature))

    def step(self, damping: float) -> Array:
        return (self.downhill / (self.curvature + damping)) @ self.directions


def ordinary_criterion(problem: Problem) -> Criterion:
    """Ordinary least squares, with each output in units of its given σ, or else of its sd."""
    v = problem.start.copy()
    v[problem.layout.tau] = 0
    for output in problem.outputs:
        for index, parameter in zip(output.indices.noise, output.noise.parameters, strict=True):
            if problem.layout.is_free[index] or not v[index]:
                v[index] = parameter.typical
    return Criterion(Whitener(problem, v), with_priors=False)
