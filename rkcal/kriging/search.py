"""Minimise the objective: widely on a few sites, then by Newton steps on more and more of them."""

from collections.abc import Callable

import numpy as np

from rkcal.core import Array
from rkcal.kriging.likelihood import Likelihood, Point, Problem

_FEW = 100  # sites on which an evaluation costs little more than Python's overhead
_MANY = 4000  # sites from which each step takes seconds, and gains little that predictions show
_GROWTH = 4
_TOLERANCE = 0.01
_STARTS = 6  # at unequal θ

Tick = Callable[[], object]  # called at each evaluation


def search(problem: Problem, theta: Array | None, tick: Tick) -> Point:
    """The best θ, unless it is given, and noise. Raises `LinAlgError` if R can never be factorised."""
    n, p = problem.points.shape
    low, high = np.full(p, np.log(min(1e-2, 0.5 * n ** (-1 / p)))), np.full(p, np.log(1e3))
    if theta is not None:
        low = high = np.log(theta)
    if problem.sigma != 0:
        low, high = np.append(low, -40.0), np.append(high, 20.0)
    if (low == high).all():
        return Likelihood(problem, low).point()
    sizes = [n]
    while sizes[0] > 2 * max(_FEW, 5 * p, 2 * problem.basis.shape[1]):
        sizes.insert(0, max(sizes[0] // _GROWTH, _FEW, 5 * p, 2 * problem.basis.shape[1]))
    # Even steps through the ranks of y: a choice that no change of units or order of columns alters.
    ranked = np.argsort(problem.y, kind="stable")
    best, lost = None, True
    for size in sizes:
        part = problem if size == n else problem.subset(ranked[np.linspace(0, n - 1, size).astype(int)])
        descent = _Descent(part, low, high, tick, _TOLERANCE if size == n else 1.0)
        best = descent.run(best.at) if best else None
        if best is None or (lost and size < _MANY / 2):
            best = descent.explore(best, thorough=size == n and size <= 2 * _FEW)
        # Too few sites look like white noise, whose flat objective is no guide for more of them.
        lost = best.value > part.counts.sum() * (np.log(part.y.var() + 1e-300) + 0.5)
    assert best is not None
    return descent.revive(best) if theta is None and n <= _MANY else best


class _Descent:
    """Local searches of one problem inside a box, which share what they have found."""

    def __init__(self, problem: Problem, low: Array, high: Array, tick: Tick, tolerance: float) -> None:
        self.problem, self.low, self.high, self.tick, self.tolerance = problem, low, high, tick, tolerance
        self.minima: list[Point] = []

    def explore(self, best: Point | None, thorough: bool) -> Point:
        """Scan equal θ for all inputs, and descend from each dip and from some unequal θ."""
        problem = self.problem
        p = problem.points.shape[1]
        usual = np.log(0.5 * p**0.5)
        levels = usual + (np.arange(-4, 4.1, 0.4) if p == 1 else np.arange(-3.0, 3.1))
        starts = []
        for noise in [[]] if problem.sigma == 0 else [[-2.0], [-9.0]]:
            grid = np.clip([[level] * p + noise for level in levels], self.low, self.high)
            grid = np.unique(grid, axis=0)
            values = np.array([found.value if found else np.inf for found in map(self.evaluate, grid)])
            # Where the data say nothing, as two points do, the usual θ wins.
            values += 1e-3 * np.abs(grid[:, 0] - usual)
            padded = np.pad(values, 1, constant_values=np.inf)
            dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
            dips = dips[np.argsort(values[dips])][:3]
            starts += list(grid[dips[values[dips] < values.min() + 20]])
        if thorough and p > 1 and starts and self.low[0] < self.high[0]:
            # Dealt out by each input's tie with y, so that the order of the columns does not matter.
            order = np.argsort(np.abs(problem.y @ (problem.points - 0.5) ** 3))
            for shift in np.random.default_rng(0).normal(0, 1.2, (_STARTS, p)):
                starts.append(starts[0].copy())
                starts[-1][order] = usual + 0.5 + shift
        for start in starts:
            found = self.run(np.clip(start, self.low, self.high))
            if found and (best is None or found.value < best.value - self.tolerance):
                best = found
        if best is None:
            raise np.linalg.LinAlgError
        return best

    def revive(self, best: Point) -> Point:
        """Try a shorter θ for each input that is all but switched off: a weak effect hides behind a ridge."""
        p = self.problem.points.shape[1]
        shorter = np.sort(best.at[:p])[(p - 1) // 2] + np.log(4)
        for j in np.flatnonzero(best.at[:p] > shorter + 1):
            at = best.at.copy()
            at[j] = shorter
            probe = self.evaluate(at)
            if probe and probe.value < best.value + 10:
                del probe
                found = self.run(at)
                best = found if found and found.value < best.value else best
        return best

    def evaluate(self, at: Array) -> Likelihood | None:
        self.tick()
        try:
            return Likelihood(self.problem, at)
        except np.linalg.LinAlgError:
            return None

    def run(self, start: Array) -> Point | None:
        """A trust-region Newton descent. The last step's change of gradient corrects the Hessian."""
        found = self.evaluate(start)
        if found is None:
            return None
        best, (gradient, hessian), radius = found.point(), found.derivatives(), 1.5
        n = len(self.problem.y)
        tolerance = self.tolerance * max(1, n / _FEW)
        for _ in range(60):
            low, high = np.maximum(self.low - best.at, -radius), np.minimum(self.high - best.at, radius)
            step = _box_step(gradient, hessian, low, high)
            promised = -step @ (gradient + hessian @ step / 2)
            if promised < tolerance / 10:
                break
            del found  # two sets of matrices at once would double the memory
            found = self.evaluate(best.at + step)
            gain = best.value - found.value if found else -np.inf
            if gain < promised / 4:
                radius = np.abs(step).max() / (2 if gain > 0 else 3)
            elif gain > promised / 2:
                radius = min(2 * radius, 2.0)
            if found is None or not gain > 0:
                continue
            best = found.point()
            if max(gain, promised) < tolerance or n > _MANY:
                break
            if any(m.value <= best.value and np.abs(m.at - best.at).max() < 0.3 for m in self.minima):
                break
            previous, (gradient, hessian) = gradient, found.derivatives()
            change, expected = gradient - previous, hessian @ step
            if change @ step > 0.1 * (expected @ step) > 0:
                hessian += np.outer(change, change) / (change @ step)
                hessian -= np.outer(expected, expected) / (expected @ step)
        self.minima.append(best)
        return best


def _box_step(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """The least of a convex quadratic in a box that holds 0, by an active set."""
    hessian = hessian + np.diag(1e-6 * np.abs(hessian.diagonal()) + 1e-7)
    step = np.zeros(len(gradient))
    free = ((low < 0) | (gradient < 0)) & ((high > 0) | (gradient > 0)) & (low < high)
    for _ in range(3 * len(step)):
        move = np.zeros(len(step))
        move[free] = -np.linalg.solve(hessian[free][:, free], (gradient + hessian @ step)[free])
        room = np.where(move > 0, high - step, low - step) / np.where(move == 0, np.nan, move)
        room[move == 0] = np.inf
        k = room.argmin()
        step += min(room[k], 1) * move
        if room[k] < 1:
            step[k], free[k] = (high if move[k] > 0 else low)[k], False
            continue
        slope = gradient + hessian @ step
        pull = np.where(free | (low == high), 0, np.where(step >= high, slope, -slope))
        if pull.max() <= 0:
            break
        free[pull.argmax()] = True
    return step
