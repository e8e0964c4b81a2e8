"""Local minimisation of the kriging objective, by Newton steps in a box-shaped trust region."""

import numpy as np

from rkcal.core import Array, Tick
from rkcal.kriging.correlation import Correlation, Form
from rkcal.kriging.likelihood import KrigingEstimate, KrigingProblem, Objective
from rkcal.kriging.objectives import objective_at

FEW_SITES = 100  # up to here an evaluation costs little more than Python's overhead
MANY_SITES = 4000  # from here each dense step takes seconds, and gains little that predictions show

_MOST_STEPS = 60
# Half-widths of the region in log θ. A quadratic model is no guide over more than a factor of about 7.
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 2.0
_SAME_BASIN = 0.3  # a descent this near a better known minimum, in log θ, would only find it again
_LEAST_CURVATURE = 0.1  # a step that shows less of the expected curvature could make the Hessian singular
# A ridge on the Hessian, since an input that is switched off has no curvature.
_RELATIVE_RIDGE = 1e-6
_ABSOLUTE_RIDGE = 1e-7


class TrustRegion:
    """Descents on one problem between the bounds `low` and `high`, which share the minima they find.

    `tolerance` is the least fall of the objective that matters. `tick` is called at each evaluation.
    """

    def __init__(
        self, problem: KrigingProblem, low: Array, high: Array, tick: Tick, tolerance: float
    ) -> None:
        self.problem = problem
        self.low = low
        self.high = high
        self.tick = tick
        self.tolerance = tolerance
        self.minima: list[KrigingEstimate] = []

    def evaluate(self, at: Array) -> Objective[Correlation] | None:
        """The objective, or None where the covariance cannot be factorised."""
        self.tick()
        try:
            return objective_at(self.problem, at)
        except np.linalg.LinAlgError:
            return None

    def value(self, at: Array) -> float:
        """The objective's value alone, which is infinite where the covariance cannot be factorised."""
        objective = self.evaluate(at)
        return np.inf if objective is None else objective.value

    def descend(self, start: Array) -> KrigingEstimate | None:
        """The local minimum below `start`, or None if the objective cannot be evaluated there."""
        objective = self.evaluate(start)
        if objective is None:
            return None
        best = objective.estimate()
        gradient, hessian = objective.derivatives()
        radius = _FIRST_RADIUS
        n = len(self.problem.y)
        tolerance = self.tolerance * max(1, n / FEW_SITES)  # the objective grows in proportion to n
        one_step = n > MANY_SITES and self.problem.form is not Form.LINE
        for _ in range(_MOST_STEPS):
            low = np.maximum(self.low - best.at, -radius)
            high = np.minimum(self.high - best.at, radius)
            step = _minimise_quadratic(gradient, hessian, low, high)
            predicted_fall = float(-step @ (gradient + hessian @ step / 2))
            if predicted_fall < tolerance / 10:
                break
            del objective  # two sets of matrices at once would double the memory
            objective = self.evaluate(best.at + step)
            fall = -np.inf if objective is None else best.value - objective.value
            radius = _next_radius(radius, step, fall, predicted_fall)
            if objective is None or not fall > 0:
                continue
            best = objective.estimate()
            if max(fall, predicted_fall) < tolerance or one_step or self._near_known_minimum(best):
                break
            previous_gradient = gradient
            gradient, hessian = objective.derivatives()
            _bfgs_update(hessian, step, gradient - previous_gradient)
        self.minima.append(best)
        return best

    def _near_known_minimum(self, estimate: KrigingEstimate) -> bool:
        return any(
            known.value <= estimate.value and np.abs(known.at - estimate.at).max() < _SAME_BASIN
            for known in self.minima
        )


def _next_radius(radius: float, step: Array, fall: float, predicted_fall: float) -> float:
    """Shrink the region after a step that the quadratic model predicted badly, and widen it after a good one."""
    if fall < predicted_fall / 4:
        return np.abs(step).max() / (2 if fall > 0 else 3)
    if fall > predicted_fall / 2:
        return min(2 * radius, _LARGEST_RADIUS)
    return radius


def _bfgs_update(hessian: Array, step: Array, change: Array) -> None:
    """Correct `hessian` in place, so that it reproduces the gradient's `change` over the last step."""
    expected = hessian @ step
    if change @ step > _LEAST_CURVATURE * (expected @ step) > 0:
        hessian += np.outer(change, change) / (change @ step)
        hessian -= np.outer(expected, expected) / (expected @ step)


def _minimise_quadratic(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """The step that minimises a convex quadratic in a box that holds 0, by the active-set method."""
    hessian = hessian + np.diag(_RELATIVE_RIDGE * np.abs(hessian.diagonal()) + _ABSOLUTE_RIDGE)
    step = np.zeros(len(gradient))
    free = ((low < 0) | (gradient < 0)) & ((high > 0) | (gradient > 0)) & (low < high)
    for _ in range(3 * len(step)):
        move = np.zeros(len(step))
        move[free] = -np.linalg.solve(hessian[free][:, free], (gradient + hessian @ step)[free])
        # The share of the move that each coordinate can take before it meets a bound.
        room = np.where(move > 0, high - step, low - step) / np.where(move == 0, np.nan, move)
        room[move == 0] = np.inf
        blocked = room.argmin()
        step += min(room[blocked], 1) * move
        if room[blocked] < 1:
            step[blocked] = high[blocked] if move[blocked] > 0 else low[blocked]
            free[blocked] = False
            continue
        # Release the bound coordinate that is pulled inwards the hardest, if any is.
        slope = gradient + hessian @ step
        inward_pull = np.where(free | (low == high), 0, np.where(step >= high, slope, -slope))
        if inward_pull.max() <= 0:
            break
        free[inward_pull.argmax()] = True
    return step
