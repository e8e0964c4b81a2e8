"""The values of η at which a sampler's form of f must match f: where the posterior lies."""

import numpy as np

from rkcal.core import Array
from rkcal.core.threads import blas_threads
from rkcal.inference.modes import Modes, find_modes, level_probes
from rkcal.model.problem import Problem
from rkcal.simulators.interface import NO_PROBES, Probes

# In sds from a mode. The largest is there because a form that is wrong in a tail keeps the draws out of it.
_DISTANCES = (-8, -4, -2, -1, 1, 2, 4, 8)
_LEVEL_DRAWS = 20
_SPREAD_DRAWS = 100  # a region with 3% of the posterior holds one of them 19 times in 20


def around_modes(modes: Modes) -> Probes:
    """Each heavy mode, and points out to its far tails along each parameter and each principal axis."""
    problem = modes.problem
    if problem.grouped:
        return level_probes(modes)
    layout = problem.layout
    free = layout.free_eta
    etas = []
    for mode in [mode for mode, _ in modes.heavy()] or [modes.best]:
        centre = mode.v[layout.eta]
        etas.append(centre)
        factor = mode.covariance_factor[: len(free)]  # the free η come first
        if not len(free) or not np.isfinite(factor).all():
            continue
        axes, lengths, _ = np.linalg.svd(factor, full_matrices=False)
        directions = np.vstack([(axes * lengths).T, np.diag(mode.sd[: len(free)])])
        offsets = np.zeros((len(directions), len(centre)))
        offsets[:, free] = directions
        for distance in _DISTANCES:
            etas.extend(centre + distance * offsets)
    low, high = problem.priors.bounds
    inside = np.array(etas)
    inside[:, free] = np.clip(inside[:, free], low[free], high[free])
    return problem.probes(inside, modes.best.v)


def around_posterior(problem: Problem) -> Probes:
    """As `around_modes`, but it searches for them first. There are no probes if that fails."""
    try:
        with blas_threads(0), np.errstate(all="ignore"):
            return around_modes(find_modes(problem.fresh()))
    except ValueError:  # the user may be about to add what makes the model sound
        return NO_PROBES


def among_draws(problem: Problem, v: Array) -> Probes:
    """Draws spread through the chains `v`, and the extreme ones in each parameter and each principal axis."""
    flat = v.reshape(-1, v.shape[-1])
    etas = flat[:, problem.layout.eta]
    if problem.grouped:  # each probe tries all the levels
        spread = etas[np.linspace(0, len(etas) - 1, _LEVEL_DRAWS).astype(int)]
        return problem.probes(
            np.vstack([spread, etas.min(axis=0), etas.max(axis=0)]), np.median(flat, axis=0)
        )
    sd = etas.std(axis=0)
    standard = (etas - etas.mean(axis=0)) / np.where(sd > 0, sd, 1)
    _, axes = np.linalg.eigh(standard.T @ standard)
    scores = np.hstack([standard, standard @ axes])
    spread = np.linspace(0, len(etas) - 1, _SPREAD_DRAWS).astype(int)
    chosen = np.concatenate([spread, scores.argmin(axis=0), scores.argmax(axis=0)])
    return problem.probes(etas[chosen], np.median(flat, axis=0))
