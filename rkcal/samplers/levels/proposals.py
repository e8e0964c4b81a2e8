"""Proposals for each level's own values, once the tangent has made those nearly standard normal.

Arrays are (chain, level, parameter).
"""

from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Mask
from rkcal.core.student import FREEDOM, log_sum_exp

WALK_SPREAD = 0.8  # the sd of the log of a step's size
_WALKING, _HOPPING = 0.2, 0.1  # the shares of random walks, and of hops to a level's other optimum
_PLAIN_PARTS, _PLAIN_SHARES = (1.0, 4.0), (0.4, 0.1)  # the widths of the parts that are centred on zero
_LEARNT_PARTS, _LEARNT_WIDTH = 16, 0.7


class Proposed(NamedTuple):
    standard: Array
    log_ratio: Array  # of the reverse proposal's density over its own, for each level
    hopping: Mask  # a random choice of levels that may hop instead


class LevelProposal:
    """Mostly a fresh draw from a mixture of Student-t distributions, and else a random walk."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.centres = np.zeros((len(_PLAIN_PARTS), *shape))
        self.widths = np.array(_PLAIN_PARTS)
        self.shares = np.array(_PLAIN_SHARES) / sum(_PLAIN_SHARES)
        self.seen: list[Array] = []

    def learn(self) -> None:
        """Add parts at the points that were `seen`, each the farthest from those before, to cover skew and tails."""
        if not self.seen:
            return
        points, self.seen = np.concatenate(self.seen), []
        centres, levels = [np.zeros(points.shape[1:])] * len(_PLAIN_PARTS), np.arange(points.shape[1])
        distances = np.sum(points**2, axis=2)
        for _ in range(_LEARNT_PARTS):
            centres.append(points[distances.argmax(axis=0), levels])
            distances = np.minimum(distances, np.sum((points - centres[-1]) ** 2, axis=2))
        self.centres = np.array(centres)
        self.widths = np.append(_PLAIN_PARTS, np.full(_LEARNT_PARTS, _LEARNT_WIDTH))
        self.shares = np.append(
            _PLAIN_SHARES, np.full(_LEARNT_PARTS, (1 - sum(_PLAIN_SHARES)) / _LEARNT_PARTS)
        )

    def _log_density(self, standard: Array) -> Array:
        k, offsets = standard.shape[-1], standard - self.centres[:, None]
        squares = np.einsum("pclk,pclk->pcl", offsets, offsets) / (FREEDOM * self.widths[:, None, None] ** 2)
        heights = np.log(self.shares) - k * np.log(self.widths)
        return log_sum_exp(heights[:, None, None] - (FREEDOM + k) / 2 * np.log1p(squares))

    def __call__(self, standard: Array, rng: np.random.Generator) -> Proposed:
        shape = standard.shape[:-1]
        normal, kind = rng.standard_normal(standard.shape), rng.random(shape)
        part = np.searchsorted(self.shares.cumsum()[:-1], rng.random(shape))
        sizes = self.widths[part] * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, shape))
        fresh = self.centres[part, np.arange(shape[1])] + sizes[..., None] * normal
        walked = standard + normal * rng.lognormal(0, WALK_SPREAD, shape)[..., None]
        of_old, of_fresh = np.split(self._log_density(np.concatenate([standard, fresh])), 2)
        walking = kind < _WALKING
        return Proposed(
            np.where(walking[..., None], walked, fresh),
            np.where(walking, 0, of_old - of_fresh),
            kind > 1 - _HOPPING,
        )
