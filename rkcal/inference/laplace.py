"""The normal approximation that `fit()` returns, and draws from it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from rkcal.core import Array
from rkcal.inference.marginal import Mode
from rkcal.model.covariance import Whitener
from rkcal.model.problem import Problem

SHAPE = (4, 1000)  # chains and draws, as `sample()` gives by default

_REJECTION_ROUNDS = 30
_GIBBS_SWEEPS = 30
_FARTHEST = 8  # in sds; the normal distribution function is 1 beyond, to rounding


@dataclass(frozen=True, eq=False)
class NormalApproximation:
    """The free η and β, which are `Layout.linearised`, are jointly normal. The hyperparameters are fixed."""

    v: Array  # the mode
    covariance_factor: Array
    values: Array  # f on the sites at v
    slopes: Array  # their derivative in the free η
    steps: Array  # for finite differences of f
    geomean: Array  # ν/τ for each output

    @classmethod
    def at(cls, problem: Problem, mode: Mode, whitener: Whitener) -> Self:
        """Add to a mode the β that were integrated out. `whitener` is at the mode."""
        layout = problem.layout
        v = mode.v.copy()
        searched = layout.positions(layout.searched, layout.linearised)
        factor = np.zeros((len(layout.linearised),) * 2)
        factor[np.ix_(searched, searched)] = mode.covariance_factor
        for covariance in whitener.blocks if len(layout.integrated) else ():
            gls, block = covariance.gls, covariance.block
            own = layout.positions(block.beta, layout.linearised)
            v[block.beta] = gls.coefficients((problem.means - mode.values)[block.stacked])
            factor[np.ix_(own, searched)] = -gls.coefficients(
                mode.jacobian[block.stacked] @ mode.covariance_factor
            )
            factor[np.ix_(own, own)] = np.linalg.inv(gls.trend_factor)
        slopes = mode.jacobian[:, layout.positions(layout.free_eta, layout.searched)]
        return cls(v, factor, mode.values, slopes, mode.differences.steps, np.array(whitener.geomeans))

    def draws(self, problem: Problem) -> Array:
        """v as (chain, draw, element), cut to the priors' support. The same call gives the same draws."""
        indices = problem.layout.linearised
        low, high = (bound[indices] - self.v[indices] for bound in problem.priors.bounds)
        offsets = truncated_normal(
            self.covariance_factor, low, high, int(np.prod(SHAPE)), np.random.default_rng(0)
        )
        v = np.tile(self.v, (len(offsets), 1))
        v[:, indices] += offsets
        return v.reshape(*SHAPE, -1)


def truncated_normal(factor: Array, low: Array, high: Array, size: int, rng: np.random.Generator) -> Array:
    """Draws of `factor` z inside a box that holds 0: by rejection, and by Gibbs sweeps for what that leaves."""
    z = np.zeros((size, len(factor)))
    outside = np.arange(size)
    for _ in range(_REJECTION_ROUNDS):
        z[outside] = rng.standard_normal((len(outside), len(factor)))
        offsets = z[outside] @ factor.T
        outside = outside[((offsets < low) | (offsets > high)).any(axis=1)]
        if not len(outside):
            break
    if len(outside):
        z[outside] = _gibbs(factor, low, high, len(outside), rng)
    return np.clip(z @ factor.T, low, high)


def _gibbs(factor: Array, low: Array, high: Array, size: int, rng: np.random.Generator) -> Array:
    """Draws of z, from a start just inside the box."""
    margin = np.minimum(np.linalg.norm(factor, axis=1) / 100, (high - low) / 2)
    z = np.tile(np.linalg.solve(factor, np.clip(0, low + margin, high - margin)), (size, 1))
    for j in list(range(len(factor))) * _GIBBS_SWEEPS:
        z[:, j] = 0
        moved = factor[:, j] != 0
        room = np.array([low, high])[:, None] - z @ factor.T
        lower, upper = np.sort(room[..., moved] / factor[moved, j], axis=0)
        first = ndtr(lower.max(axis=1).clip(-_FARTHEST, _FARTHEST))
        last = ndtr(upper.min(axis=1).clip(-_FARTHEST, _FARTHEST))
        z[:, j] = ndtri(first + (last - first) * rng.random(size))
    return z
