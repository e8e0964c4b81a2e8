"""The kinds of scalar distribution that can stand behind a `Prior`: one interface, and a class for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rkcal.core import Array
from rkcal.priors import formulas
from rkcal.priors.families import FAMILIES, PROPER_FAMILIES, ProperFamily
from rkcal.priors.formulas import Formula

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

LogDensity = Callable[[float], tuple[float, float]]  # from a value to the log density and its derivative

TRUNCATED = "truncated "  # before a key of `PROPER_FAMILIES`, it names the family of a `Truncated`

_ONE_SD_LEVELS = (0.1587, 0.8413)  # a normal's quantiles at these levels lie one sd from its mean
_SD_LEVELS = np.linspace(0.001, 0.999, 500)  # short of 0 and 1, where quantiles may be infinite
_IMPROPER_SD = 1e12  # stands for infinity, but keeps the arithmetic finite
_IMPROPER_LOG_RANGE = 14  # an improper prior's starting values reach about exp(7), or a thousand


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """The distribution of one number, before any cut to a narrower range."""

    family: str
    parameters: tuple[float, ...]

    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lowest and highest possible values."""

    @abstractmethod
    def quantile(self, levels: Array) -> Array:
        """The inverse of the distribution function, at each level from 0 to 1."""

    @abstractmethod
    def log_pdf(self, values: Array) -> Array:
        """The normalised log density at each value."""

    @abstractmethod
    def __str__(self) -> str:
        """The distribution as summaries and messages show it."""

    @property
    def light_tail(self) -> bool:
        """Whether the upper tail is known to be too steep to sample on a log scale."""
        return False

    @property
    def kinked(self) -> bool:
        """Whether the log density has a corner at its peak, so that curvature says nothing of its width."""
        return self.family in ("laplace", "triangular")

    @property
    def label(self) -> str:
        """The name to store, where `family` does not give one."""
        return ""

    @cached_property
    def formula(self) -> Formula:
        """The log density for `formulas.log_density`: flat, unless the family is built in."""
        return Formula(formulas.FLAT)

    def log_density(self, v: float) -> tuple[float, float]:
        """The log density at v inside the support, up to a constant, and its derivative."""
        return formulas.log_density(*self.formula, v)

    def median(self) -> float:
        """The quantile at one half."""
        return float(self.quantile(np.array(0.5)))

    def spread(self) -> float:
        """Half the width of the central 68%."""
        lower, upper = self.quantile(np.array(_ONE_SD_LEVELS))
        return float(upper - lower) / 2

    def sd(self) -> float:
        """The standard deviation, here estimated from quantiles."""
        return float(self.quantile(_SD_LEVELS).std())


class Fixed(Distribution):
    """A point mass at its one parameter."""

    def support(self) -> tuple[float, float]:
        return self.parameters[0], self.parameters[0]

    def quantile(self, levels: Array) -> Array:
        return np.full_like(levels, self.parameters[0])

    def log_pdf(self, values: Array) -> Array:
        return np.zeros_like(values)

    def __str__(self) -> str:
        return f"fixed at {self.parameters[0]:.6g}"


class BuiltIn(Distribution):
    """A member of one of `FAMILIES`, whose parameters are those of PyMC's random variable."""

    @property
    def keywords(self) -> dict[str, float]:
        """The arguments that build it in PyMC."""
        return FAMILIES[self.family].keywords(*self.parameters)

    @cached_property
    def formula(self) -> Formula:
        return FAMILIES[self.family].formula(*self.parameters)

    def __str__(self) -> str:
        arguments = ", ".join(f"{name}={value:.4g}" for name, value in self.keywords.items())
        return f"{FAMILIES[self.family].title}({arguments})"


class Flat(BuiltIn):
    """An improper constant density. It has no quantiles, so it offers values over many magnitudes instead."""

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def quantile(self, levels: Array) -> Array:
        return np.sinh(_IMPROPER_LOG_RANGE * (levels - 0.5))

    def log_pdf(self, values: Array) -> Array:
        low, _ = self.support()
        return np.where(values < low, -np.inf, 0.0)

    def sd(self) -> float:
        return _IMPROPER_SD


class HalfFlat(Flat):
    """The same, on the positive numbers."""

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def quantile(self, levels: Array) -> Array:
        return np.exp(_IMPROPER_LOG_RANGE * (levels - 0.5))


class Proper(BuiltIn):
    """A built-in distribution that its twin in SciPy describes."""

    @property
    def entry(self) -> ProperFamily:
        """Its family, which is looked up rather than held, because lambdas cannot be pickled."""
        return PROPER_FAMILIES[self.family]

    @property
    def twin_arguments(self) -> tuple[float, ...]:
        """SciPy's shapes, then its loc and scale."""
        return self.entry.twin_arguments(*self.parameters)

    @property
    def light_tail(self) -> bool:
        return self.entry.light_tail

    def support(self) -> tuple[float, float]:
        """The lowest and highest possible values; NaN if the parameters are outside their range."""
        low, high = self.entry.twin.support(*self.twin_arguments)
        keywords = self.keywords
        if "lower" in keywords and not np.isnan(low):  # exactly as given, without SciPy's rounding
            return keywords["lower"], keywords["upper"]
        return float(low), float(high)

    def quantile(self, levels: Array) -> Array:
        return self.entry.twin.ppf(levels, *self.twin_arguments)

    def log_pdf(self, values: Array) -> Array:
        return self.entry.twin.logpdf(values, *self.twin_arguments)

    def sd(self) -> float:
        """The standard deviation where it is finite, else the spread."""
        sd = float(self.entry.twin.std(*self.twin_arguments))
        return sd if np.isfinite(sd) else self.spread()


class Uniform(Proper):
    """The commonest prior, whose quantiles are too simple to pay for a call into SciPy."""

    def quantile(self, levels: Array) -> Array:
        lower, upper = self.parameters
        return lower + levels * (upper - lower)

    def __str__(self) -> str:
        lower, upper = self.parameters
        narrow = self.spread() < 1e-4 * abs(self.median())  # six digits would barely tell the ends apart
        digits = 12 if narrow else 6
        return f"Uniform({lower:.{digits}g}, {upper:.{digits}g})"


class Folded(Proper):
    """The absolute value of a twin that is symmetric about zero."""

    def support(self) -> tuple[float, float]:
        _, high = super().support()
        return 0.0, high

    def quantile(self, levels: Array) -> Array:
        return super().quantile((1 + levels) / 2)

    def log_pdf(self, values: Array) -> Array:
        return np.where(values < 0, -np.inf, np.log(2) + super().log_pdf(values))

    def sd(self) -> float:
        return Distribution.sd(self)  # the twin's is that of the unfolded distribution


class Truncated(Distribution):
    """A `Proper` distribution between two bounds inside its support, which are the last two parameters."""

    @cached_property
    def base(self) -> Proper:
        """The distribution before truncation."""
        family = self.family.removeprefix(TRUNCATED)
        return _PROPER_CLASSES.get(family, Proper)(family, self.parameters[:-2])

    @cached_property
    def _in_upper_tail(self) -> bool:
        """Whether to count probability from the top, since the distribution function rounds to 1 there."""
        low, _ = self.support()
        return bool(self.base.entry.twin.cdf(low, *self.base.twin_arguments) > 0.5)

    @cached_property
    def _twin_levels(self) -> Array:
        """The twin's probability below each bound, or above each if `_in_upper_tail`."""
        twin = self.base.entry.twin
        probability = twin.sf if self._in_upper_tail else twin.cdf
        return probability(self.support(), *self.base.twin_arguments)

    @property
    def light_tail(self) -> bool:
        return self.base.light_tail

    @property
    def kinked(self) -> bool:
        return self.base.kinked

    @cached_property
    def formula(self) -> Formula:
        return self.base.formula

    def support(self) -> tuple[float, float]:
        return self.parameters[-2], self.parameters[-1]

    def quantile(self, levels: Array) -> Array:
        twin = self.base.entry.twin
        inverse = twin.isf if self._in_upper_tail else twin.ppf
        first, last = self._twin_levels
        return np.clip(inverse(first + levels * (last - first), *self.base.twin_arguments), *self.support())

    def log_pdf(self, values: Array) -> Array:
        low, high = self.support()
        whole = self.base.entry.twin.logpdf(values, *self.base.twin_arguments)
        return np.where((values < low) | (values > high), -np.inf, whole - np.log(np.ptp(self._twin_levels)))

    def __str__(self) -> str:
        low, high = self.support()
        return f"Truncated({self.base}, lower={low:.6g}, upper={high:.6g})"


@dataclass(frozen=True, eq=False)
class Empirical(Distribution):
    """A distribution outside `FAMILIES`, known by its parameters alone: quantiles at evenly spaced levels.

    This is all that a file keeps of a `FromPyMC`. Asking for its density raises a ValueError.
    """

    title: str
    ends: tuple[float, float]  # of the support

    @property
    def label(self) -> str:
        return self.title

    def support(self) -> tuple[float, float]:
        return self.ends

    def quantile(self, levels: Array) -> Array:
        return np.interp(levels, np.linspace(0, 1, len(self.parameters)), self.parameters)

    def log_density(self, v: float) -> tuple[float, float]:
        raise self._no_density()

    def log_pdf(self, values: Array) -> Array:
        raise self._no_density()

    def _no_density(self) -> ValueError:
        return ValueError(
            f"The {self.title} prior was loaded from a file, where its density is not stored: only its "
            "quantiles are. Use the result from before it was saved, or run the calibration again."
        )

    def __str__(self) -> str:
        return self.title


class Density(Protocol):
    """PyMC's log density of one number, in each form that rkcal needs."""

    def with_slope(self, v: float) -> tuple[float, float]:
        """The log density at one value, and its derivative."""

    def at(self, values: Array) -> Array:
        """The log density at each value."""

    def graph(self, value: "TensorVariable") -> "TensorVariable":
        """The log density at a symbolic scalar."""


@dataclass(frozen=True, eq=False)
class FromPyMC(Empirical):
    """Any other PyMC distribution, with quantiles from its draws and a density from its `logp`."""

    draws: Array
    density: Density

    def log_density(self, v: float) -> tuple[float, float]:
        return self.density.with_slope(v)

    def log_pdf(self, values: Array) -> Array:
        low, high = self.ends
        return np.where((values < low) | (values > high), -np.inf, self.density.at(values))


_PROPER_CLASSES: dict[str, type[Proper]] = {"uniform": Uniform, "halfstudentt": Folded}
_CLASSES: dict[str, type[Distribution]] = {
    "fixed": Fixed,
    "flat": Flat,
    "half_flat": HalfFlat,
    **_PROPER_CLASSES,
}


def named_distribution(family: str, parameters: tuple[float, ...]) -> Distribution:
    """The distribution with these parameters, for "fixed", a key of `FAMILIES`, or a truncated family."""
    if family.startswith(TRUNCATED):
        return Truncated(family, parameters)
    return _CLASSES.get(family, Proper)(family, parameters)
