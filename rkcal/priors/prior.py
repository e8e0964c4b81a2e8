"""The prior of one number."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rkcal.core import Array
from rkcal.priors import formulas
from rkcal.priors.families import FAMILIES


@dataclass(frozen=True, eq=False)
class Prior:
    """One of `FAMILIES`; "fixed" at its one parameter; or "other", whose parameters are its quantiles."""

    family: str
    parameters: tuple[float, ...]
    low: float
    high: float
    label: str = ""  # how an "other" prior prints
    dist: Any = None  # its PyMC distribution, and its log density and slope. A saved file keeps neither.
    density: Callable[[float], tuple[float, float]] | None = None

    @classmethod
    def of(cls, family: str, *parameters: float) -> "Prior":
        parameters = tuple(map(float, parameters))
        if family == "fixed":
            return cls(family, parameters, parameters[0], parameters[0])
        known = FAMILIES[family]
        low, high = -np.inf, np.inf
        if known.twin is not None:
            low, high = known.twin.support(*known.twin_arguments(*parameters))
        bounds = known.keywords(*parameters)
        if "lower" in bounds and not np.isnan(low):  # exactly as given, without SciPy's rounding
            low, high = bounds["lower"], bounds["upper"]
        return cls(family, parameters, 0.0 if family.startswith("half") else float(low), float(high))

    @property
    def fixed(self) -> bool:
        return self.family == "fixed"

    @property
    def proper(self) -> bool:
        return not self.family.endswith("flat")

    def within(self, low: float, high: float = np.inf) -> "Prior":
        """This prior cut to a range. `quantile` and `sd` still describe the whole."""
        return self if self.fixed else replace(self, low=max(low, self.low), high=min(high, self.high))

    def quantile(self, u: Any) -> Array:
        """An improper prior has none, so it gets values over many magnitudes, to search from."""
        u = np.asarray(u, dtype=float)
        if self.family in ("fixed", "other"):
            return np.interp(u, np.linspace(0, 1, len(self.parameters)), self.parameters)
        if not self.proper:
            return (np.sinh if self.family == "flat" else np.exp)(14 * (u - 0.5))
        if self.family == "uniform":
            return self.parameters[0] + u * (self.parameters[1] - self.parameters[0])
        known = FAMILIES[self.family]
        u = (1 + u) / 2 if self.family == "halfstudentt" else u
        return known.twin.ppf(u, *known.twin_arguments(*self.parameters))

    @cached_property
    def median(self) -> float:
        return float(self.quantile(0.5))

    @cached_property
    def spread(self) -> float:
        """Half the width of the central 68%: a finite scale for any prior."""
        return float(np.diff(self.quantile([0.1587, 0.8413]))[0]) / 2

    @cached_property
    def sd(self) -> float:
        """The standard deviation where it is finite, else `spread`; huge for an improper prior."""
        if not self.proper:
            return 1e12
        if self.family in ("fixed", "other", "halfstudentt"):
            return float(self.quantile(np.linspace(0.001, 0.999, 500)).std())
        known = FAMILIES[self.family]
        sd = float(known.twin.std(*known.twin_arguments(*self.parameters)))
        return sd if np.isfinite(sd) else self.spread

    @cached_property
    def formula(self) -> tuple[int, float, float, float]:
        known = FAMILIES.get(self.family)
        given = list(known.formula(*self.parameters)) if known else [formulas.FLAT]
        form, a, b, c = [*given, 0, 0, 0][:4]
        return int(form), float(a), float(b), float(c)

    def log_density(self, v: float) -> tuple[float, float]:
        """Up to a constant, with its slope."""
        return self.density(v) if self.density else formulas.log_density(*self.formula, v)

    @cached_property
    def link(self) -> tuple[int, float, float]:
        """A link g, an origin and a scale, such that origin + scale · g(u) covers the support."""
        if np.isfinite(self.low) and np.isfinite(self.high):
            return formulas.LOGIT, self.low, self.high - self.low
        scale = self.spread if self.proper else 1.0
        if np.isinf(self.low) and np.isinf(self.high):
            return formulas.IDENTITY, self.median, scale
        kind = formulas.SOFTPLUS if self.family in FAMILIES and FAMILIES[self.family].light else formulas.LOG
        return (kind, self.low, scale) if np.isfinite(self.low) else (kind, self.high, -scale)

    def unconstrain(self, v: float) -> float:
        kind, origin, scale = self.link
        g = (v - origin) / scale
        if kind == formulas.IDENTITY:
            return g
        g = max(g, 1e-200)
        if kind == formulas.LOGIT:
            return float(np.log(g / max(1 - g, 1e-15)))
        return float(np.log(g) if kind == formulas.LOG else g + np.log(-np.expm1(-g)))

    def __str__(self) -> str:
        if self.family in ("fixed", "other"):
            return self.label or f"fixed at {self.parameters[0]:.6g}"
        known = FAMILIES[self.family]
        keywords = known.keywords(*self.parameters)
        if self.family == "uniform":
            digits = 12 if self.spread < 1e-4 * abs(self.median) else 6
            return f"Uniform({keywords['lower']:.{digits}g}, {keywords['upper']:.{digits}g})"
        return f"{known.title}({', '.join(f'{name}={value:.4g}' for name, value in keywords.items())})"

    def state(self) -> list[Any]:
        return [self.family, list(self.parameters), self.low, self.high, self.label]

    @classmethod
    def restore(cls, state: list[Any]) -> "Prior":
        family, parameters, *rest = state
        return cls(family, tuple(parameters), *rest)
