"""Parameters with a value for each level of a column: what users ask for, and the scale of a population."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit, ndtr

from rkcal.core import Array
from rkcal.priors.prior import Prior

_SCORES = np.linspace(-6, 6, 241)  # normal scores, over which a prior's sd on another scale is integrated
_NEAREST = 1e-300  # to a bound, so that the bound itself has a finite coordinate
_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Per:
    """A value for each level of a column."""

    column: Any
    prior: Any

    def __post_init__(self) -> None:
        column, name = self.column, f"rkcal.{type(self).__name__.lower()}"
        if isinstance(self.prior, str):
            raise TypeError(
                f"{name} takes the column first and then the prior, as in {name}({self.prior!r}, (0, 1))."
            )
        if isinstance(column, list | set):
            raise TypeError(
                f"{name} takes the name of one column, and has no nested or crossed levels. For a value for each "
                "combination, name the innermost column, or join the labels in a new one."
            )
        if not isinstance(column, Hashable) or hasattr(column, "to_numpy"):
            own = getattr(column, "name", None)
            example = f", such as {own!r}," if isinstance(own, str) and own else ","
            raise TypeError(f"{name} takes the name of a column of x{example} and not the column's values.")


@dataclass(frozen=True)
class Pooled(Per):
    """The same, drawn from one population."""

    spread: Any = None


def per(column: Any, prior: Any) -> Per:
    """In `eta` or as `sigma`: a value for each level of a column of x, each with this prior.

    f is then called once for each level, on that level's rows and with that level's scalars.

    Parameters
    ----------
    column
        The column's name, or its position. It is a category, even if it holds numbers.
    prior
        The prior of each value. For `sigma`, None gives the default.
    """
    return Per(column, prior)


def pooled(column: Any, prior: Any, spread: Any = None) -> Pooled:
    """As `per`, but the values are drawn from one population, so that each level learns from the others.

    The population is normal on PyMC's unconstrained scale for `prior`: the value itself, its log, or its
    logit between the bounds.

    Parameters
    ----------
    column
        The column's name, or its position. It is a category, even if it holds numbers.
    prior
        The prior of the population's centre.
    spread
        The prior of its sd, on that scale. By default half-normal, with `prior`'s own sd there.
    """
    return Pooled(column, prior, spread)


class Scale(NamedTuple):
    """PyMC's map from a range onto the real line: the identity, a log, or a logit."""

    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, prior: Prior) -> "Scale":
        return cls(*prior.distribution.support())

    @property
    def name(self) -> str | None:
        return (None, "log", "logit")[int(np.isfinite(self).sum())]

    def forward(self, values: Array) -> Array:
        if self.name is None:
            return values
        above = np.log(np.maximum(values - self.low, _NEAREST)) if np.isfinite(self.low) else 0
        below = np.log(np.maximum(self.high - values, _NEAREST)) if np.isfinite(self.high) else 0
        return np.asarray(above - below)

    def inverse(self, u: Array) -> Array:
        if self.name == "logit":
            return self.low + (self.high - self.low) * expit(u)
        if np.isfinite(self.low):
            return self.low + np.exp(np.minimum(u, _LARGEST_LOG))
        return self.high - np.exp(np.minimum(-u, _LARGEST_LOG)) if self.name else u

    def log_slope(self, u: Array) -> Array:
        """Of `inverse`."""
        if self.name == "logit":
            return np.log(self.high - self.low) + log_expit(u) + log_expit(-u)
        if self.name is None:
            return np.zeros(np.shape(u))
        return u if np.isfinite(self.low) else -u

    def sd(self, prior: Prior) -> float:
        """A prior's own, on this scale."""
        if self.name is None:
            return prior.sd
        u = self.forward(prior.quantile(ndtr(_SCORES)))
        weights = np.exp(-(_SCORES**2) / 2)
        return float(np.sqrt(np.cov(u, aweights=weights, ddof=0)))
