"""Normal errors that grow with the model's value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rkcal.core import Array
from rkcal.model.measurements import Measurements
from rkcal.model.noise.interface import (
    NO_LEVEL,
    GraphTerm,
    HeldOut,
    NoiseParameter,
    RowErrors,
    SiteFit,
    SitePredictions,
    WorkingForm,
    WorkingForms,
)
from rkcal.model.noise.normal import NormalNoise
from rkcal.model.noise.request import ChosenNoise, NoiseRequest, OutputData
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_KAPPA_SCALE, _TYPICAL_KAPPA = 0.5, 0.1
# Of the median size of y, so that a reading near zero does not start with all the weight.
_LEAST_FIRST_LEVEL = 0.01
_LEAST_FIRST_SIGMA = 0.01  # of the noise's whole size


@dataclass(frozen=True)
class Proportional(NoiseRequest):
    """Normal errors with the variance σ² + (κ f)². Use `sigma=0` for purely relative ones.

    Parameters
    ----------
    kappa
        The prior of the relative error κ. By default HalfNormal(0.5).
    """

    kappa: Any = None

    name = "proportional"
    takes_transforms = (None,)
    takes_zero_sigma = True
    needs_f = True

    def _bind(self, data: OutputData) -> ChosenNoise:
        kappa = data.prior(self.kappa, "kappa", Prior.of("halfnormal", 0, _KAPPA_SCALE))
        return ChosenNoise(
            ProportionalNoise.started(data.measured), Joint.of([data.sigma_prior(zero_allowed=True), kappa])
        )


@dataclass(frozen=True, eq=False)
class ProportionalNoise(NormalNoise):
    level: Array  # f by site, as far as it is known: the working form uses it unless it is given f's values

    kind = "proportional"
    law = "ε ~ N(0, σ² + (κ f)²)"
    uses_level = True

    @classmethod
    def started(cls, measured: Measurements) -> Self:
        """With the measurements in place of f."""
        sizes = np.abs(NormalNoise(measured).site_means)
        level = np.zeros(measured.sites.max() + 1)
        level[measured.sites] = np.maximum(sizes, _LEAST_FIRST_LEVEL * (np.median(sizes) or measured.scale))
        return cls(measured, level)

    def anew(self, measured: Measurements) -> Self:
        return self.started(measured)

    def suited_like(self, other: Self, level: Array) -> Self:
        return self.refined(NO_LEVEL, SiteFit(NO_LEVEL, NO_LEVEL, level))

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        (sigma,) = super().parameters
        return sigma, NoiseParameter("kappa", "its share of f", _TYPICAL_KAPPA, sigma.information)

    def first_guess(self, size: float) -> Array:
        (size,) = super().first_guess(size)
        levels = np.abs(self.level[self.measured.sites])
        kappa = size / max(float(np.sqrt(np.mean(levels**2))), size)
        return np.array([min(size, max(kappa * levels.min(), _LEAST_FIRST_SIGMA * size)), kappa])

    @cached_property
    def _freedom(self) -> Array:
        return self.replicates.weight - 1

    def _variances(self, draws: Array, level: Array) -> Array:
        """Of one row at each site, with any leading axes of `draws`."""
        level = level if level.size else self.level[self.measured.sites]
        return draws[..., :1] ** 2 + (draws[..., 1:] * level) ** 2

    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm:
        covariance, within_sites = self.working_forms(values, level)
        return WorkingForm(covariance, float(within_sites))

    def working_forms(self, draws: Array, level: Array = NO_LEVEL) -> WorkingForms:
        variances = self._variances(draws, level)
        within_sites = -(np.log(variances) @ self._freedom + (1 / variances) @ self.replicates.squares) / 2
        return WorkingForms(variances / self.replicates.weight, within_sites)

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        variances, replicates = self._variances(values, NO_LEVEL), self.replicates
        variances_bar = covariance_bar / replicates.weight
        variances_bar += (replicates.squares / variances - self._freedom) / (2 * variances)
        return 2 * values * [variances_bar.sum(), variances_bar @ self.level[self.measured.sites] ** 2]

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        import pytensor.tensor as pt

        variances, replicates = values[0] ** 2 + (values[1] * level) ** 2, self.replicates
        terms = self._freedom * pt.log(2 * np.pi * variances) + replicates.squares / variances
        within_sites = -(terms.sum() + np.log(replicates.weight).sum()) / 2
        return GraphTerm(variances / replicates.weight, [within_sites] if self._freedom.any() else [])

    def refined(self, values: Array, fit: SiteFit) -> Self:
        level = self.level.copy()
        level[self.measured.sites] = fit.level
        return replace(self, level=level)

    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        noise = self._variances(draws, sites.level)[:, self.measured.site_of_row[rows]]
        return self._held_out(noise, sites, rows, whole_sites)

    def with_level(self, sd: Array, draws: Array, level: Array) -> Array:
        return np.hypot(sd, draws[:, 1:] * level)

    def row_errors(self, values: Array) -> RowErrors:
        sd = np.sqrt(self._variances(values, NO_LEVEL))[self.measured.site_of_row]
        return RowErrors(self.measured.rows, self.measured.values, sd)

    def doubts(self, values: Array, priors: Joint, suffix: str) -> list[str]:
        return []

    def state(self) -> dict[str, Array]:
        return {"level": self.level}
