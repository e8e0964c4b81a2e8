"""Move a cloud of points to a density, and choose where runs would teach most about it."""

from collections.abc import Callable

import numpy as np

from rkcal.core import Array, Index

LogDensity = Callable[[Array], Array]  # of unconstrained points, one in each row

_STEPS, _STEPS_BETWEEN_CULLS = 36, 8
_STEP_SPREAD = 0.8  # the sd of the log of a step's size
_JITTER = 0.05  # of a step, so that a flat cloud can thicken
_CULLED_BELOW = 6  # times the sd that the log density has under a normal posterior
_CLIMBING_STEPS, _FIRST_STEP = 60, 0.3
_GROWTH, _SHRINKAGE = 1.5, 0.9  # of a climber's step; they balance when a fifth succeed


def moved(points: Array, log_density: LogDensity, groups: int, rng: np.random.Generator) -> Array:
    """By differential evolution (ter Braak 2006). Points take the `groups` in turn, each with its own density.

    A point that lags far behind its group is replaced by another. That gives up exactness, which a design can spare.
    """
    (count, dimensions), points = points.shape, points.copy()
    heights, group = log_density(points), np.arange(count) % groups
    for step in range(_STEPS):
        if step % _STEPS_BETWEEN_CULLS == _STEPS_BETWEEN_CULLS // 2:
            best = np.quantile(np.maximum(heights, -1e300).reshape(-1, groups), 0.8, axis=0)[group]
            lagging = heights < best - dimensions / 2 - _CULLED_BELOW * (dimensions / 2) ** 0.5
            for index in np.flatnonzero(lagging):
                donor = rng.choice(np.flatnonzero(~lagging & (group == group[index])))
                points[index], heights[index] = points[donor], heights[donor]
        differences = points[rng.permutation(count)] - points[rng.permutation(count)]
        differences += _JITTER * points.std(axis=0) * rng.standard_normal(points.shape) * (step % 4 == 0)
        trials = points + differences * rng.lognormal(0, _STEP_SPREAD, (count, 1)) / dimensions**0.5
        offered = log_density(trials)
        accepted = offered + rng.exponential(size=count) > heights
        points[accepted], heights[accepted] = trials[accepted], offered[accepted]
    return points


def climbed(points: Array, log_density: LogDensity, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each point on its own way uphill, by random steps; and the heights reached."""
    points, heights = points.copy(), log_density(points)
    sizes = np.tile(_FIRST_STEP * points.std(axis=0) / points.shape[1] ** 0.5, (len(points), 1))
    for _ in range(_CLIMBING_STEPS):
        trials = points + sizes * rng.standard_normal(points.shape)
        offered = log_density(trials)
        better = offered > heights
        points[better], heights[better] = trials[better], offered[better]
        sizes *= np.where(better, _GROWTH, _SHRINKAGE)[:, None]
    return points, heights


def most_informative(covariance: Array, weights: Array, count: int, first: int | None = None) -> Index:
    """The points at which runs would most reduce the weighted sum of all the variances, chosen one by one."""
    covariance = covariance.copy()
    chosen: list[int] = []
    least = 1e-9 * covariance.diagonal() + 1e-300
    for turn in range(min(count, len(weights))):
        variances = np.maximum(covariance.diagonal(), least)
        gains = np.where(covariance.diagonal() > least, weights @ covariance**2 / variances, 0)
        gains[chosen] = -1
        index = first if first is not None and not turn else int(gains.argmax())
        chosen.append(index)
        covariance -= np.outer(covariance[index], covariance[index]) / variances[index]
    return np.array(chosen, np.intp)
