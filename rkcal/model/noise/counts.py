"""Counts, whose mean is reality. The model works with that mean's log."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import betainc, expit, gammainc, gammaincc, gammaln, ndtri

from rkcal.core import Array, Index
from rkcal.core.transforms import Transform
from rkcal.model.noise.interface import NoiseParameter, Predictive
from rkcal.model.noise.latent import LatentNoise, Stage
from rkcal.model.noise.request import FIXED_AT_ONE, ChosenNoise, NoiseRequest, OutputData
from rkcal.model.noise.tails import log_gamma_tail, logit_beta_tail
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_LARGEST_LOG = 40.0  # of a mean. NumPy can draw no larger count.
_LARGEST_EXPONENT = 400.0  # in a density, which must keep falling far beyond that, yet not overflow
_TYPICAL_DISPERSION, _DISPERSION_SD = 10.0, 2.0  # the default prior's median, and the sd of its log
_MEANS = 320  # values of reality that stand for its distribution in a prediction
_BISECTIONS = 22  # of the log of a count, which finds it to a part in 100,000


def _mean(reality: Array) -> Array:
    return np.exp(np.minimum(reality, _LARGEST_LOG))


@dataclass(frozen=True, eq=False)
class CountNoise(LatentNoise, ABC):
    discrete = True

    @classmethod
    def of(cls, data: OutputData) -> Self:
        return cls.started(data.measured, data.censoring, np.ones(len(data.censoring)))

    @abstractmethod
    def at_most(self, y: Array, reality: Array, values: Array) -> Array:
        """The probability of each count from 0 up, or of a lower one."""

    @abstractmethod
    def more_than(self, y: Array, reality: Array, values: Array) -> Array:
        """Its complement, without the rounding."""

    @property
    def observed(self) -> Array:
        return self.measured.readings

    @cached_property
    def widths(self) -> Array:
        return np.exp(-self.measured.values / 2)

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        return (NoiseParameter("sigma", "", 1.0),)

    def first_guess(self, size: float) -> Array:
        return np.array([parameter.typical for parameter in self.parameters])

    def log_tail(self, y: Array, reality: Array, values: Array, errors: Array, side: Index) -> Array:
        at_least = np.where(y > 0, self.more_than(np.maximum(y - 1, 0), reality, values), 1)
        tail = np.where(side < 0, self.at_most(y, reality, values), at_least)
        # Where the tail underflows, its first term is nearly all of it.
        return np.maximum(
            np.log(tail, out=np.full(tail.shape, -np.inf), where=tail > 0),
            self.log_pdf(y, reality, values, errors),
        )

    def graph_tail(
        self, y: Array, reality: "TensorVariable", values: "TensorVariable", errors: Array, side: int
    ) -> "TensorVariable":
        if side < 0:
            return self.graph_split(y, reality, values, side)
        can_fail = np.flatnonzero(y > 0)  # every count is at least zero
        return self.graph_split(y[can_fail] - 1, reality[can_fail], values, side)

    @abstractmethod
    def graph_split(
        self, y: Array, reality: "TensorVariable", values: "TensorVariable", side: int
    ) -> "TensorVariable":
        """In PyTensor, the log of `at_most` for the side −1, and of `more_than` for +1."""

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        return np.zeros((len(draws), len(rows)))

    def sd_at_new(self, draws: Array) -> Array:
        return np.zeros(len(draws))

    def quantiles(self, predictive: Predictive, levels: Array, transform: Transform) -> Array:
        mean, sd, _, draws = predictive.repeated(_MEANS)
        reality = np.nan_to_num(mean + sd * ndtri(Predictive.strata(len(mean)))[:, None])
        low = np.zeros((len(levels), mean.shape[1]))  # of log(1 + count)
        high = low + _LARGEST_LOG
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            enough = [
                self.at_most(y[:, None], reality[..., None], draws).mean(axis=0)[:, 0]
                for y in np.floor(np.expm1(middle))
            ]
            is_above = np.array(enough) >= levels[:, None]
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return np.where(high < _LARGEST_LOG, np.floor(np.expm1(high)), np.inf)

    def describe_priors(self, priors: Joint) -> list[str]:
        return ["", *super().describe_priors(priors)[1:]]


@dataclass(frozen=True)
class Poisson(NoiseRequest):
    """A Poisson count with the mean `reality`. It implies `transform="log"`, and has no σ."""

    name = "poisson"
    takes_sigma = False
    takes_censoring = True
    takes_transforms = (None, "log")
    counts = True

    def _bind(self, data: OutputData) -> ChosenNoise:
        return ChosenNoise(PoissonNoise.of(data), FIXED_AT_ONE)


@dataclass(frozen=True, eq=False)
class PoissonNoise(CountNoise):
    kind = "poisson"
    law = "y ~ Poisson(reality)"

    def log_pdf(self, y: Array, reality: Array, values: Array, errors: Array) -> Array:
        density = y * reality - np.exp(np.minimum(reality, _LARGEST_EXPONENT)) - gammaln(y + 1)
        return density + np.zeros_like(values[..., :1])  # with any leading axes of `values`

    def at_most(self, y: Array, reality: Array, values: Array) -> Array:
        return gammaincc(y + 1, _mean(reality))

    def more_than(self, y: Array, reality: Array, values: Array) -> Array:
        return gammainc(y + 1, _mean(reality))

    def graph_split(
        self, y: Array, reality: "TensorVariable", values: "TensorVariable", side: int
    ) -> "TensorVariable":
        return log_gamma_tail(reality, y + 1, -side)

    def distribution(
        self, reality: "TensorVariable", values: "TensorVariable", errors: Array
    ) -> "TensorVariable":
        import pymc as pm

        return pm.Poisson.dist(pm.math.exp(reality), shape=len(errors))

    def measure(
        self, reality: Array, errors: Array, draws: Array, transform: Transform, rng: np.random.Generator
    ) -> Array:
        return np.where(np.isnan(reality), np.nan, rng.poisson(np.nan_to_num(_mean(reality))))


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A count with the mean μ = `reality` and the variance μ + μ²/dispersion. It implies `transform="log"`.

    Parameters
    ----------
    dispersion
        Its prior. A large value is nearly Poisson. By default LogNormal(log 10, 2).
    """

    dispersion: Any = None

    name = "negative_binomial"

    def _bind(self, data: OutputData) -> ChosenNoise:
        default = Prior.of("lognormal", np.log(_TYPICAL_DISPERSION), _DISPERSION_SD)
        priors = Joint.of([FIXED_AT_ONE, data.prior(self.dispersion, "dispersion", default)])
        return ChosenNoise(NegativeBinomialNoise.of(data), priors)


@dataclass(frozen=True, eq=False)
class NegativeBinomialNoise(PoissonNoise):
    kind = "negative binomial"
    law = "y ~ NegativeBinomial(reality, dispersion)"

    @cached_property
    def widths(self) -> Array:
        return np.sqrt(np.exp(-self.measured.values) + 1 / _TYPICAL_DISPERSION)

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        return (*super().parameters, NoiseParameter("dispersion", "of the counts", _TYPICAL_DISPERSION))

    def variances(self, draws: Array) -> Array:
        if self.stage is not Stage.FIRST:
            return super().variances(draws)
        return (np.exp(-self.site_means) + 1 / draws[:, 1:]) / np.bincount(self.measured.site_of_row)

    def log_pdf(self, y: Array, reality: Array, values: Array, errors: Array) -> Array:
        size = values[..., 1:]
        odds = reality - np.log(size)
        return (
            gammaln(y + size) - gammaln(size) - gammaln(y + 1) + y * odds - (y + size) * np.logaddexp(0, odds)
        )

    def at_most(self, y: Array, reality: Array, values: Array) -> Array:
        return betainc(values[..., 1:], y + 1, expit(np.log(values[..., 1:]) - reality))

    def more_than(self, y: Array, reality: Array, values: Array) -> Array:
        return betainc(y + 1, values[..., 1:], expit(reality - np.log(values[..., 1:])))

    def graph_split(
        self, y: Array, reality: "TensorVariable", values: "TensorVariable", side: int
    ) -> "TensorVariable":
        import pytensor.tensor as pt

        return logit_beta_tail(pt.log(values[1]) - reality, values[1], y + 1, side)

    def distribution(
        self, reality: "TensorVariable", values: "TensorVariable", errors: Array
    ) -> "TensorVariable":
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=pm.math.exp(reality), alpha=values[1], shape=len(errors))

    def measure(
        self, reality: Array, errors: Array, draws: Array, transform: Transform, rng: np.random.Generator
    ) -> Array:
        gains = rng.gamma(draws[:, 1:], 1 / draws[:, 1:], reality.shape)
        return super().measure(
            reality + np.log(np.maximum(gains, np.finfo(float).tiny)), errors, draws, transform, rng
        )
