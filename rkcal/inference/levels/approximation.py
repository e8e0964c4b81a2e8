"""The draws of `fit()` where there are levels, and whether they can stand for the posterior."""

import numpy as np
from scipy.special import ndtr, ndtri

from rkcal.core import Array
from rkcal.inference.laplace import SHAPE
from rkcal.inference.levels.coordinates import Coordinates
from rkcal.inference.marginal import Mode
from rkcal.inference.posterior import Approximate
from rkcal.model.problem import Problem

_PROBES = 16
_TOLERABLE = 1.0  # the χ² that f's curvature may add for each parameter, at a typical draw
_LEAST_CUT = 1e-6  # of a marginal's mass beyond its bounds


def level_draws(problem: Problem, mode: Mode, shape: tuple[int, int] = SHAPE) -> Array:
    """v as (chain, draw, element): normal in w, in mirrored pairs. The same call gives the same draws.

    Hardly any draw would keep hundreds of values inside their bounds at once, so each marginal is cut on its own.
    """
    coordinates = Coordinates(problem)
    centre = coordinates.of(mode.v)
    factor = mode.covariance_factor / coordinates.stretch(centre)[:, None]
    rng = np.random.default_rng(0)
    half = rng.standard_normal((shape[0] * shape[1] // 2, len(centre))) @ factor.T
    offsets = rng.permutation(np.vstack([half, -half]))
    sd = np.linalg.norm(factor, axis=1)
    below, above = (ndtr((bound - centre) / sd) for bound in (coordinates.low, coordinates.high))
    cut = above - below < 1 - _LEAST_CUT
    offsets[:, cut] = sd[cut] * ndtri(below[cut] + (above - below)[cut] * ndtr(offsets[:, cut] / sd[cut]))
    return coordinates.put(centre + offsets, mode.v).reshape(*shape, -1)


def is_nearly_linear(posterior: Approximate) -> bool:
    """Whether f keeps near its tangent over the draws, beside the noise."""
    problem, excess = posterior.problem, []
    for draw in range(_PROBES):
        values = problem.f(posterior.flat[draw])
        excess.append(
            np.inf if values is None else posterior.whitener.squares(values - posterior.values(draw))
        )
    return bool(np.median(excess) <= _TOLERABLE * max(len(problem.layout.free_eta), 1))
