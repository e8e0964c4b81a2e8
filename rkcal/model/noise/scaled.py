"""Errors that are σ times a standard variable: Student's t, or a normal one of which some readings are censored."""

from abc import ABC
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import gammaincinv, gammaln, log_ndtr, stdtr

from rkcal._tables import Table
from rkcal.core import Array, Index
from rkcal.core.transforms import Transform
from rkcal.model.noise.interface import NoiseParameter, Predictive
from rkcal.model.noise.latent import LatentNoise
from rkcal.model.noise.normal import NormalNoise, log_normal
from rkcal.model.noise.request import FIXED_AT_ONE, ChosenNoise, NoiseRequest, OutputData
from rkcal.model.noise.tails import student_tail
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_FIRST_FREEDOM = 4.0
_LEAST_WEIGHT = 0.6  # as a share of EM's: with less, the iteration would overshoot
_SCALES = 1024  # normals of different widths, whose mixture stands for a t in a prediction


@dataclass(frozen=True, eq=False)
class ScaledNoise(LatentNoise, ABC):
    @classmethod
    def of(cls, data: OutputData) -> tuple[Self, Joint]:
        """The noise, and σ's prior."""
        if not isinstance(data.sigma, Table):
            alike = np.ones(len(data.censoring))
            return cls.started(data.measured, data.censoring, alike), data.sigma_prior()
        errors = data.sigma.values[data.measured.rows, 0]
        if not errors.all():
            raise ValueError(
                f"sigma is zero in {data.rows(np.flatnonzero(errors == 0))}, but Student-t errors and censored "
                "readings need some noise in every row."
            )
        return cls.started(data.measured, data.censoring, errors), FIXED_AT_ONE

    @property
    def _errors_known(self) -> bool:
        return bool(np.any(self.widths != 1))

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        rows_per_site = len(self.measured.rows) / len(self.measured.sites)
        return (NoiseParameter("sigma", "size of the noise", self.measured.scale, rows_per_site),)

    def first_guess(self, size: float) -> Array:
        """From the replicates, if there are any: the sites' means alone may be fitted exactly."""
        return NormalNoise(self.measured).first_guess(size)

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        """σ times each row's error. A gap takes their root mean square."""
        measured = np.isin(rows, self.measured.rows)
        errors = np.where(
            measured, self.errors[np.where(measured, rows, 0)], np.sqrt(np.mean(self.widths**2))
        )
        return draws[:, :1] * errors

    def sd_at_new(self, draws: Array) -> Array:
        if self._errors_known:
            raise ValueError(
                "The data had known errors for each row, so an observation at new x needs sigma=."
            )
        return draws[:, 0]

    def describe_priors(self, priors: Joint) -> list[str]:
        sigma, *others = super().describe_priors(priors)
        return ["known for each row" if self._errors_known else sigma, *others]


@dataclass(frozen=True, eq=False)
class CensoredNormal(ScaledNoise):
    kind = "censored normal"
    law = "ε ~ N(0, σ²)"

    def log_pdf(self, y: Array, reality: Array, values: Array, errors: Array) -> Array:
        return log_normal(y - reality, (values[..., :1] * errors) ** 2)

    def log_tail(self, y: Array, reality: Array, values: Array, errors: Array, side: Index) -> Array:
        return log_ndtr(side * (reality - y) / (values[..., :1] * errors))

    def distribution(
        self, reality: "TensorVariable", values: "TensorVariable", errors: Array
    ) -> "TensorVariable":
        import pymc as pm

        return pm.Normal.dist(reality, values[0] * errors, shape=len(errors))

    def graph_tail(
        self, y: Array, reality: "TensorVariable", values: "TensorVariable", errors: Array, side: int
    ) -> "TensorVariable":
        import pymc as pm

        return pm.logcdf(pm.Normal.dist(), side * (reality - y) / (values[0] * errors))


@dataclass(frozen=True)
class StudentT(NoiseRequest):
    """σ times a Student-t, independently for each row. Its heavy tails keep outliers from swaying the fit.

    Parameters
    ----------
    df
        The prior of the degrees of freedom. By default Gamma(2, 0.1) (Juárez and Steel 2010).
    """

    df: Any = None

    name = "student"
    takes_known_errors = True
    takes_censoring = True

    def _bind(self, data: OutputData) -> ChosenNoise:
        noise, sigma = StudentNoise.of(data)
        return ChosenNoise(noise, Joint.of([sigma, data.prior(self.df, "df", Prior.of("gamma", 2, 10))]))


@dataclass(frozen=True, eq=False)
class StudentNoise(ScaledNoise):
    kind = "student"
    law = "ε ~ σ · Student-t(df)"
    takes_outliers = True

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        return (*super().parameters, NoiseParameter("df", "its degrees of freedom", _FIRST_FREEDOM))

    def first_guess(self, size: float) -> Array:
        return np.append(super().first_guess(size), _FIRST_FREEDOM)

    def log_pdf(self, y: Array, reality: Array, values: Array, errors: Array) -> Array:
        scale, df = values[..., :1] * errors, values[..., 1:]
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df * scale**2) / 2
        return constant - (df + 1) / 2 * np.log1p((y - reality) ** 2 / (df * scale**2))

    def log_tail(self, y: Array, reality: Array, values: Array, errors: Array, side: Index) -> Array:
        tail = stdtr(values[..., 1:], side * (reality - y) / (values[..., :1] * errors))
        return np.log(np.maximum(tail, np.finfo(float).tiny))

    def curvatures(self, exact: Array, reality: Array, values: Array) -> Array:
        """EM's weights, scaled so that their mean is Fisher's information."""
        scale, df = values[0] * self.widths, values[1]
        weights = (df + 1) / (df * scale**2 + (self.observed - reality) ** 2)
        satisfied = self.censored * (reality - self.observed) > 0
        return np.where(satisfied, exact, weights * max((df + 1) / (df + 3), _LEAST_WEIGHT))

    def distribution(
        self, reality: "TensorVariable", values: "TensorVariable", errors: Array
    ) -> "TensorVariable":
        import pymc as pm

        return pm.StudentT.dist(values[1], mu=reality, sigma=values[0] * errors, shape=len(errors))

    def graph_tail(
        self, y: Array, reality: "TensorVariable", values: "TensorVariable", errors: Array, side: int
    ) -> "TensorVariable":
        return student_tail((y - reality) / (values[0] * errors), values[1], side)

    def standard_errors(self, draws: Array, inputs: Array, rows: Index, rng: np.random.Generator) -> Array:
        return rng.standard_t(draws[:, 1:], (len(draws), len(inputs)))

    def quantiles(self, predictive: Predictive, levels: Array, transform: Transform) -> Array:
        mean, sd, noise_sd, draws = predictive.repeated(_SCALES)
        df = draws[..., 1]
        precisions = gammaincinv(df / 2, Predictive.strata(len(mean))[:, None]) / (df / 2)
        return super().quantiles(
            Predictive(mean, sd, noise_sd / np.sqrt(precisions), draws), levels, transform
        )
