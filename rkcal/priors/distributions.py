"""The kinds of scalar distribution that can stand behind a `Prior`: one interface, and a class for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rkcal.core import Array
from rkcal.priors import formulas
from rkcal.priors.families import FAMILIES, PROPER_FAMILIES, ProperFamily
from rkcal.priors.formulas import Formula

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

LogDensity = Callable[[float], tuple[float, float]]  # from a value to the log density and its derivative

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
    def _entry(self) -> ProperFamily:
        # Looked up rather than held, because the table's lambdas cannot be pickled.
        return PROPER_FAMILIES[self.family]

    @property
    def _twin_arguments(self) -> tuple[float, ...]:
        return self._entry.twin_arguments(*self.parameters)

    @property
    def light_tail(self) -> bool:
        return self._entry.light_tail

    def support(self) -> tuple[float, float]:
        """The lowest and highest possible values; NaN if the parameters are outside their range."""
        low, high = self._entry.twin.support(*self._twin_arguments)
        keywords = self.keywords
        if "lower" in keywords and not np.isnan(low):  # exactly as given, without SciPy's rounding
            return keywords["lower"], keywords["upper"]
        return float(low), float(high)

    def quantile(self, levels: Array) -> Array:
        return self._entry.twin.ppf(levels, *self._twin_arguments)

    def log_pdf(self, values: Array) -> Array:
        return self._entry.twin.logpdf(values, *self._twin_arguments)

    def sd(self) -> float:
        """The standard deviation where it is finite, else the spread."""
        sd = float(self._entry.twin.std(*self._twin_arguments))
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


@dataclass(frozen=True, eq=False)
class Empirical(Distribution):
    """A distribution outside `FAMILIES`, known by its parameters alone: quantiles at evenly spaced levels.

    This is all that a file keeps of a `FromPyMC`. Its `log_density` is flat.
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

    def log_pdf(self, values: Array) -> Array:
        raise ValueError(
            f"The {self.title} prior was loaded from a file, where its density is not stored: only its "
            "quantiles are. Use the result from before it was saved, or run the calibration again."
        )

    def __str__(self) -> str:
        return self.title


@dataclass(frozen=True, eq=False)
class FromPyMC(Empirical):
    """Any other PyMC distribution, with quantiles from its draws and a density from its `logp`."""

    dist: "TensorVariable"
    normalised_log_density: LogDensity

    def log_density(self, v: float) -> tuple[float, float]:
        return self.normalised_log_density(v)

    def log_pdf(self, values: Array) -> Array:
        found = [self.normalised_log_density(v)[0] for v in values.ravel().tolist()]
        return np.reshape(found, values.shape)


_SPECIAL_CLASSES: dict[str, type[Distribution]] = {
    "fixed": Fixed,
    "flat": Flat,
    "half_flat": HalfFlat,
    "uniform": Uniform,
    "halfstudentt": Folded,
}


def named_distribution(family: str, parameters: tuple[float, ...]) -> Distribution:
    """The distribution with these parameters, for "fixed" or a key of `FAMILIES`."""
    if family in _SPECIAL_CLASSES:
        return _SPECIAL_CLASSES[family](family, parameters)
    return Proper(family, parameters)
