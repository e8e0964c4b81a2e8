"""A second scale for each level's values, on which f is nearly linear.

A discrepancy that the levels share can absorb a change of f that is common to them all. So the posterior has a long
ridge, which is straight in f, and is curved on the population's scale unless f is linear there. On the *bent* scale
u = (exp(κ Δw) − 1) / κ, with κ = f″/f′, it is straight again. For a log scale and an f that is linear in the value
itself, κ is 1, and u is that value.

The levels also make up for a change in a common parameter. If that is bounded on both sides, f is far more nearly
linear in its value than in its logit, so on the bent scale the levels follow the value.
"""

from collections.abc import Callable

import numpy as np

from rkcal.core import Array
from rkcal.inference.levels.tangent import Tangent
from rkcal.priors.groups import Scale

_STEP = 0.5  # for differences, in sds given all else
_NEGLIGIBLE = 1e-8  # a κ Δw below which both scales are the same to rounding


def curvatures(tangent: Tangent, sd: Array, f: Callable[[Array], Array], weights: Array) -> Array:
    """κ for each element of w, by least squares over its level's rows; zero for the common ones, or where f fails.

    `f` takes rows of w. `weights` is stacked, and puts the outputs on one footing.
    """
    found = np.zeros(len(sd))
    for factor in tangent.coordinates.factors:
        for positions in factor.positions.T:
            step = np.zeros(len(sd))
            step[positions] = _STEP * sd[positions]
            below, middle, above = f(tangent.w + np.outer([-1, 0, 1], step))
            first, second = (above - below) / 2, above + below - 2 * middle
            ratio = (factor.members @ (weights * first * second)) / (factor.members @ (weights * first**2))
            found[positions] = np.where(np.isfinite(ratio), ratio / step[positions], 0)
    return found


def bent(offsets: Array, bends: Array) -> Array:
    """u, from Δw and κ."""
    turn = bends * offsets
    return np.divide(np.expm1(turn), bends, offsets.copy(), where=np.abs(turn) > _NEGLIGIBLE)


def unbent(u: Array, bends: Array) -> Array:
    """Δw, which is not finite for a u beyond the scale's end."""
    turn = bends * u
    return np.divide(np.log1p(turn), bends, u.copy(), where=np.abs(turn) > _NEGLIGIBLE)


class BoundedCommons:
    """The common parameters of f that are on a logit scale in w."""

    def __init__(self, tangent: Tangent) -> None:
        space = tangent.coordinates
        self.w = tangent.w
        self.is_level = np.zeros(space.size, bool)
        for factor in space.factors:
            self.is_level[factor.positions] = True
        common = np.setdiff1d(np.flatnonzero(~self.is_level), space.centres)
        scales = {int(i): Scale.of(space.priors.each[i]) for i in common}
        self.scales = {i: scale for i, scale in scales.items() if scale.name == "logit"}

    def straightened(self, offsets: Array) -> Array:
        """Δw, in which each of theirs is replaced by the change of its value, in the same units at the tangent."""
        found = offsets.copy()
        for i, scale in self.scales.items():
            here = self.w[[i]]
            change = scale.inverse(here + offsets[:, i]) - scale.inverse(here)
            found[:, i] = change / np.exp(scale.log_slope(here))
        return found
