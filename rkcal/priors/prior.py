"""The prior of one number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from rkcal.core import Array
from rkcal.priors import formulas
from rkcal.priors.distributions import Distribution, Empirical, named_distribution
from rkcal.priors.families import IMPROPER_FAMILIES
from rkcal.priors.formulas import Formula, Link

# How near a link's value may come to 0 and to 1, so that a bound itself maps to a finite number.
_NEAREST_TO_ZERO = 1e-200
_NEAREST_TO_ONE = 1e-15


@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution, and the range from `low` to `high` that inference may explore.

    The range is the distribution's support unless `within` has cut it. A cut changes only `low`, `high` and
    the link: quantiles, moments and densities always describe the whole distribution.
    """

    distribution: Distribution
    low: float
    high: float

    @classmethod
    def of(cls, family: str, *parameters: float) -> "Prior":
        """A member of one of `FAMILIES`, or with "fixed", a value that is held fixed."""
        return cls.uncut(named_distribution(family, tuple(map(float, parameters))))

    @classmethod
    def uncut(cls, distribution: Distribution) -> "Prior":
        """The prior whose range is the distribution's whole support."""
        return cls(distribution, *distribution.support())

    def within(self, low: float, high: float = np.inf) -> "Prior":
        """This prior with its range cut to [low, high]. A fixed prior stays as it is."""
        if self.fixed:
            return self
        return replace(self, low=max(low, self.low), high=min(high, self.high))

    @property
    def family(self) -> str:
        """A key of `FAMILIES`, such a key after "truncated ", "fixed", or "other" for any other."""
        return self.distribution.family

    @property
    def parameters(self) -> tuple[float, ...]:
        """The family's parameters, the fixed value, or the quantiles of an "other" prior."""
        return self.distribution.parameters

    @property
    def fixed(self) -> bool:
        """Whether the number is held at one value."""
        return self.family == "fixed"

    @property
    def proper(self) -> bool:
        """Whether the prior has a finite mass."""
        return self.family not in IMPROPER_FAMILIES

    @property
    def compilable(self) -> bool:
        """Whether `formula` describes the density, so that compiled code can evaluate it."""
        return self.family != "other"

    def quantile(self, u: ArrayLike) -> Array:
        """The quantiles at levels u. An improper prior gives values over many magnitudes, to search from."""
        return self.distribution.quantile(np.asarray(u, dtype=float))

    @cached_property
    def median(self) -> float:
        """The quantile at one half."""
        return self.distribution.median()

    @cached_property
    def spread(self) -> float:
        """Half the width of the central 68%: a finite scale for any prior."""
        return self.distribution.spread()

    @cached_property
    def sd(self) -> float:
        """The standard deviation where it is finite, else `spread`; huge for an improper prior."""
        return self.distribution.sd()

    @property
    def formula(self) -> Formula:
        """The arguments for `formulas.log_density`. It is flat if the prior is not `compilable`."""
        return self.distribution.formula

    def log_density(self, v: float) -> tuple[float, float]:
        """The log density at v inside the support, up to a constant, and its derivative.

        An "other" prior that was restored from a file has no density, and raises a ValueError.
        """
        return self.distribution.log_density(v)

    def log_pdf(self, values: Array) -> Array:
        """The normalised log density of the uncut prior at each value, as `pm.logp` gives it.

        A fixed prior gives 0, as does an improper one inside its support. An "other" prior that was restored
        from a file has no density, and raises a ValueError.
        """
        return self.distribution.log_pdf(np.asarray(values, dtype=float))

    @cached_property
    def link(self) -> Link:
        """The map from the real line, where samplers move, onto the range from `low` to `high`."""
        bounded_below = np.isfinite(self.low)
        bounded_above = np.isfinite(self.high)
        if bounded_below and bounded_above:
            return Link(formulas.LOGIT, self.low, self.high - self.low)
        scale = self.spread if self.proper else 1.0
        if not bounded_below and not bounded_above:
            return Link(formulas.IDENTITY, self.median, scale)
        kind = formulas.SOFTPLUS if self.distribution.light_tail else formulas.LOG
        if bounded_below:
            return Link(kind, self.low, scale)
        return Link(kind, self.high, -scale)

    def unconstrain(self, v: float) -> float:
        """The point on the real line that `link` maps to v."""
        kind, origin, scale = self.link
        g = (v - origin) / scale
        if kind == formulas.IDENTITY:
            return g
        g = max(g, _NEAREST_TO_ZERO)
        if kind == formulas.LOGIT:
            return float(np.log(g / max(1 - g, _NEAREST_TO_ONE)))
        if kind == formulas.LOG:
            return float(np.log(g))
        return float(g + np.log(-np.expm1(-g)))  # log(exp(g) − 1), without overflow

    def __str__(self) -> str:
        return str(self.distribution)

    def state(self) -> list[object]:
        """The stored form, ready for JSON: family, parameters, low, high and label."""
        return [self.family, list(self.parameters), self.low, self.high, self.distribution.label]

    @classmethod
    def restore(cls, state: Sequence[object]) -> "Prior":
        """The prior that `state` stored. An "other" prior comes back with quantiles but no density."""
        family, parameters, low, high, label = cast(tuple[str, list[float], float, float, str], state)
        if family == "other":
            return cls.uncut(Empirical(family, tuple(parameters), label, (low, high)))
        return cls(named_distribution(family, tuple(parameters)), low, high)
