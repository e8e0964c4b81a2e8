"""Least squares in η, under any metric: finite differences, a bounded descent, and a global search."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from rkcal.calibration.errors import Metric
from rkcal.calibration.problem import Problem
from rkcal.core import Array
from rkcal.core.sequence import sobol

Call = Callable[[Array], Array | None]

# A pull to the prior's centre, in χ² per prior variance. It settles flat directions, and moves nothing else.
_TIE_BREAK = 1e-7
_LEVELS = (np.arange(64) + 0.5) / 64


def difference(problem: Problem, f: Call, eta: Array, value: Array, j: int, step: float, both: bool) -> Array:
    """∂f/∂ηⱼ without leaving the prior's support, one-sided where f fails on the other side."""
    low, high = (bound[j] for bound in problem.priors.bounds)
    ends: list[tuple[float, Array]] = []
    for move in (step, -step) if high - eta[j] > eta[j] - low else (-step, step):
        moved = eta.copy()
        moved[j] = min(max(eta[j] + move, low), high)
        if (both or not ends) and moved[j] != eta[j] and (found := f(moved)) is not None:
            ends.append((moved[j], found))
    if not ends:
        return np.zeros_like(value)
    (a, at_a), (b, at_b) = (*ends, (eta[j], value))[:2]
    return (at_a - at_b) / (a - b)


def slopes(problem: Problem, f: Call, v: Array, value: Array, steps: Array, both: bool = True) -> Array:
    """f's derivative with respect to each free η."""
    eta, free = v[: problem.q], problem.parameters.priors.free
    columns = [difference(problem, f, eta, value, j, steps[j], both) for j in free]
    return np.array(columns).reshape(len(free), len(value)).T


class Surface:
    """The residual of the sites' means as a function of the searched places of v."""

    def __init__(self, problem: Problem, tick: Callable[[], Any] = lambda: None) -> None:
        self.problem, self.places, self.tick = problem, problem.searched, tick
        self.priors = priors = problem.priors.take(self.places)
        self.low, self.high = priors.bounds
        self.free = problem.parameters.priors.free
        self.trend_slopes = problem.trend_slopes(problem.basis, self.places[len(self.free) :])
        self.steps = np.array([1e-4 * prior.spread for prior in problem.parameters.priors.each])
        self.observed = np.isfinite(problem.means)
        self.smooth = True  # whether f's noise is negligible
        self.jumpy: list[int] = []  # the η in which f has no derivative
        count = min(max(64 * len(self.free), 128), 1024, max(32, 20_000_000 // len(problem.means)))
        self.unit = sobol(count, len(self.places)) if len(self.free) else np.full((1, len(self.places)), 0.5)
        self.screen: list[tuple[Array, Array | None]] = []

    def f(self, eta: Array) -> Array | None:
        self.tick()
        return self.problem.f(eta)

    def residual(self, v: Array, value: Array) -> Array:
        problem = self.problem
        return problem.means - value - (problem.trend_at(problem.basis, v) if problem.trend.terms else 0)

    def jacobian(self, v: Array, value: Array, both: bool = True) -> Array:
        if self.problem.emulated:
            exact = self.problem.moments.tangent(v[: self.problem.q])[1]
            return np.hstack([exact[:, self.free], self.trend_slopes])
        return np.hstack([slopes(self.problem, self.f, v, value, self.steps, both), self.trend_slopes])

    def tune_steps(self, v: Array, value: Array) -> None:
        """Shrink each step until the derivative stops settling: a solver's noise needs a long one."""
        eta, self.smooth, self.jumpy = v[: self.problem.q], True, []
        felt = 1e-6 * np.linalg.norm(self.problem.means[self.observed])
        for j, prior in zip(self.free, self.priors.each, strict=False):
            best, self.steps[j] = 0.5, 0.3 * prior.spread
            first = previous = difference(self.problem, self.f, eta, value, j, self.steps[j], True)[
                self.observed
            ]
            for step in 0.3 * prior.spread * 10.0 ** -np.arange(1, 11):
                slope = difference(self.problem, self.f, eta, value, j, step, True)[self.observed]
                change = np.linalg.norm(slope - previous) / (np.linalg.norm(previous) + 1e-300)
                if change >= best and (best < 0.1 or not slope.any()):
                    break
                if change < best:
                    best, self.steps[j] = change, step * (3 if change < 1e-3 else 10)
                if change < 1e-6:
                    break
                previous = slope
            self.smooth &= bool(best < 1e-4)
            if best == 0.5 and np.linalg.norm(first) * prior.spread > felt:
                self.jumpy.append(j)

    def penalty(self, v: Array, weight: float) -> tuple[float, Array, Array]:
        """−2 log prior times `weight`, half its gradient, and a root of half its Hessian."""
        phi, priors = v[self.places], self.priors
        if not weight:
            return 0.0, np.zeros(len(phi)), np.empty((0, len(phi)))
        density, pull = priors.log_density(phi)
        weak = _TIE_BREAK**0.5 / priors.sd
        offset = weak * (phi - priors.median)
        root = np.vstack([priors.curvature_root(phi), np.diag(weak)])
        return offset @ offset - 2 * density, weak * offset - pull, root

    def pinned(self, v: Array, downhill: Array) -> Any:
        phi = v[self.places]
        return ((phi <= self.low) & (downhill <= 0)) | ((phi >= self.high) & (downhill >= 0))

    def descend(
        self, v: Array, value: Array, metric: Metric, weight: float, precise: bool = True
    ) -> tuple[Array, Array, float]:
        """Levenberg–Marquardt inside the bounds. Returns v, f there, and the cost."""
        white, penalty = metric(self.residual(v, value)), self.penalty(v, weight)
        cost, damping = white @ white + penalty[0], 0.0 if precise else 1e-3
        for _ in range(200 if len(self.places) else 0):
            J = metric(self.jacobian(v, value, precise))
            downhill = J.T @ white - penalty[1]
            J = np.vstack([J, penalty[2]])
            size = np.linalg.norm(J, axis=0)
            moving = ~self.pinned(v, downhill) & (size > 0) & np.isfinite(size)
            if not moving.any():
                break
            _, singular, axes = np.linalg.svd(J[:, moving] / size[moving], full_matrices=False)
            along, curvature = axes @ (downhill[moving] / size[moving]), singular**2 + 1e-18
            tolerance = (1e-13 if precise else 1e-7) * (white @ white) + (1e-13 if weight else 1e-28)
            if along @ (along / curvature) < tolerance:
                break
            for _ in range(12 if self.smooth else 6):
                trial = v.copy()
                trial[self.places[moving]] += (along / (curvature + damping)) @ axes / size[moving]
                trial[self.places] = np.clip(trial[self.places], self.low, self.high)
                found = self.f(trial[: self.problem.q])
                if found is not None:
                    new_white, new_penalty = metric(self.residual(trial, found)), self.penalty(trial, weight)
                    if (gain := cost - new_white @ new_white - new_penalty[0]) > 0:
                        break
                damping = max(8 * damping, 0.3 * curvature[-1], 1e-10)
            else:
                break
            v, value, white, penalty, cost, damping = (
                trial,
                found,
                new_white,
                new_penalty,
                cost - gain,
                damping / 6,
            )
            if gain < tolerance:
                break
        return v, value, float(white @ white + penalty[0])

    def screened(self, template: Array, metric: Metric) -> tuple[list[int], Array, list[Any], Array]:
        """The points of a screen over the prior at which f works: their numbers, v, f, and sums of squares."""
        if not self.screen:
            for phi in np.clip(self.priors.from_unit(self.unit), self.low, self.high):
                v = self.problem.start.copy()
                v[self.places] = phi
                self.screen.append((phi, self.f(v[: self.problem.q])))
        alive = [i for i, (_, value) in enumerate(self.screen) if value is not None]
        starts = np.tile(template, (len(alive), 1))
        starts[:, self.places] = np.reshape(
            [self.screen[i][0] for i in alive], (len(alive), len(self.places))
        )
        values: list[Any] = [self.screen[i][1] for i in alive]
        if not alive:
            raise ValueError(f"f failed all over eta's prior: {self.problem.simulator.tally.first}.")
        residuals = np.column_stack(
            [self.residual(v, value) for v, value in zip(starts, values, strict=True)]
        )
        return alive, starts, values, np.nan_to_num(np.sum(metric(residuals) ** 2, axis=0), nan=np.inf)

    def optima(self, template: Array, metric: Metric, weight: float) -> list[tuple[Array, Array, float]]:
        """The distinct local optima, best first, from the lowest points of the screen."""
        alive, starts, values, costs = self.screened(template, metric)
        if weight and any(prior.family != "uniform" for prior in self.priors.each):
            costs -= [2 * self.priors.log_density(v[self.places])[0] for v in starts]
        order = np.argsort(costs, kind="stable")
        if not weight:
            self.tune_steps(starts[order[0]], values[order[0]])
        # A point starts a descent if no better one is near it.
        unit, q = self.unit[alive][order], len(self.free)
        nearest = np.where(np.tri(len(unit), k=-1), cdist(unit[:, :q], unit[:, :q]), np.inf).min(axis=1)
        lone = nearest > min(2.5 / len(self.unit) ** (1 / max(q, 1)), 0.15 * q**0.5)
        found: list[tuple[Array, Array, float]] = []
        repeats = 0
        for i in order[lone][: 6 + 6 * q]:
            optimum = self.descend(starts[i], values[i], metric, weight, precise=False)
            same = [k for k, other in enumerate(found) if self.connected(optimum, other, metric, weight)]
            found = [other for k, other in enumerate(found) if k not in same] + [
                min([optimum, *(found[k] for k in same)], key=lambda one: one[2])
            ]
            found.sort(key=lambda one: one[2])
            repeats += bool(same)
            if repeats >= 3 + 2 * (len(found) - 1) * q:  # new optima have stopped turning up
                break
        return found

    def connected(self, a: Any, b: Any, metric: Metric, weight: float) -> bool:
        """Whether two optima have no hill between them, or lie on one curved ridge of equal fits."""
        if np.all(
            np.abs(a[0] - b[0])[self.places] <= 1e-4 * np.minimum(self.priors.sd, 1 + abs(a[0][self.places]))
        ):
            return True
        highest = max(a[2], b[2])
        slack = (1e-5 if self.smooth else 1e-2) * abs(highest) + (0.05 if weight else 1e-12)
        for share in (0.5, 0.2, 0.8):
            v = a[0] + share * (b[0] - a[0])
            value = self.f(v[: self.problem.q])
            white = np.full(1, np.inf) if value is None else metric(self.residual(v, value))
            if white @ white + self.penalty(v, weight)[0] > highest + slack:
                break
        else:
            return True
        if len(self.places) < 2 or np.sum(metric(a[1] - b[1]) ** 2) > slack:
            return False
        J = metric(self.jacobian(a[0], a[1]))
        size = np.linalg.norm(J, axis=0)
        return bool(np.linalg.matrix_rank(J[:, size > 0] / size[size > 0], tol=1e-6) < np.sum(size > 0))


def plain_metric(problem: Problem) -> Metric:
    """That of ordinary least squares, with each output in units of its sd or its known errors."""
    v = problem.start.copy()
    for output in problem.outputs:
        known = problem.priors.each[output.sigma].fixed and v[output.sigma] > 0
        v[output.tau], v[output.sigma] = 0, v[output.sigma] if known else output.scale
    return Metric(problem, v)


def least_squares(surface: Surface) -> list[tuple[Array, Array, float]]:
    """The local optima of ordinary least squares inside the priors' support, with the best one polished."""
    problem, metric = surface.problem, plain_metric(surface.problem)
    optima = surface.optima(problem.start, metric, 0)
    surface.tune_steps(*optima[0][:2])
    v, value, cost = surface.descend(*optima[0][:2], metric, 0)
    for j in surface.jumpy * 2:  # a descent cannot cross a plateau
        for trial in np.tile(v, (64, 1)) + np.outer(
            problem.priors.each[j].quantile(_LEVELS) - v[j], np.eye(len(v))[j]
        ):
            found = surface.f(trial[: problem.q])
            if found is not None and (new := np.sum(metric(surface.residual(trial, found)) ** 2)) < cost:
                v, value, cost = trial, found, new
        v, value, cost = surface.descend(v, value, metric, 0)
    return [(v, value, cost), *optima[1:]]
