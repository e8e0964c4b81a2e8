"""What the rest of rkcal needs to know about one output's measurement error."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from rkcal.core import Array, Index, Mask
from rkcal.core.mixture import centred_quantiles
from rkcal.core.transforms import Transform
from rkcal.model.measurements import Measurements
from rkcal.priors.joint import Joint
from rkcal.solvers.state_space import Autoregression

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

NoiseCovariance = (
    Array | Autoregression
)  # a vector of variances where the errors are independent, else a matrix
NO_LEVEL: Array = np.empty(0)  # in place of f's values: use those of the last `refined`

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, less their whole parts, spread most evenly


class NoiseParameter(NamedTuple):
    """A positive parameter. It is a row of `summary()` and a variable for ArviZ and PyMC, under `name`."""

    name: str
    meaning: str  # for the model's printout
    typical: float  # a plausible value, which sets the range of the search
    information: float = 1.0  # how many measurements bear on it for each site


class WorkingForm(NamedTuple):
    """The noise as normal errors of the sites' means."""

    covariance: NoiseCovariance
    within_sites: float  # the log density of the rows given their sites' means, up to a constant

    @property
    def variances(self) -> Array:
        return np.asarray(self.covariance) if self.covariance.ndim == 1 else self.covariance.diagonal()


class WorkingForms(NamedTuple):
    """`WorkingForm` for many values of the parameters, along the first axis."""

    covariance: Array
    within_sites: Array


class GraphTerm(NamedTuple):
    """`WorkingForm` in PyTensor, with its constant."""

    covariance: "TensorVariable"
    within_sites: "list[TensorVariable]"  # terms to add up; none where the sites' means are all the data


class SitePredictions(NamedTuple):
    """Each site's mean measurement, predicted from the other sites, as (draw, site)."""

    mean: Array
    variance: Array
    level: Array = NO_LEVEL  # f, for a noise that `uses_level`


class SiteFit(NamedTuple):
    """A fit at each of an output's sites."""

    mean: Array  # of reality
    variance: Array
    level: Array  # f


class Predictive(NamedTuple):
    """An equal mixture, as (component, point), of a normal plus the noise."""

    mean: Array
    sd: Array
    noise_sd: Array
    draws: Array  # the noise's parameters, along a further axis

    def repeated(self, least: int) -> "Predictive":
        """The same mixture with at least so many components."""
        return Predictive(*(np.repeat(array, -(-least // len(array)), axis=0) for array in self))

    @staticmethod
    def strata(count: int) -> Array:
        """Evenly spread probabilities, in an order that is unrelated to the components'."""
        ranks = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
        return (ranks + 0.5) / count


class HeldOut(NamedTuple):
    """Some measurements, each predicted without itself or without its whole site, as (draw, row)."""

    mean: Array
    sd: Array
    log_density: Array  # of all that is left out with the row
    noise_sd: Array | float = 0.0  # of any noise that `sd` does not include


class RowErrors(NamedTuple):
    """The rows that count as measurements of their own."""

    rows: Index  # of y
    observed: Array  # as if the errors were normal
    sd: Array  # of each; positive


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    """The error of one output's measurements.

    `values` is always a vector of the noise's own parameters, in the order of `parameters`, and `draws` has
    such a vector in each row. `dataclasses.replace(noise, measured=...)` must give the same noise on fewer rows.
    """

    measured: Measurements

    kind: ClassVar[str]  # its name in a stored result
    law: ClassVar[str]  # for the model's printout
    independent: ClassVar[bool] = False  # whether its working form's covariance is a vector
    uses_level: ClassVar[bool] = False  # whether that covariance depends on f at the sites, its `level`
    latent: ClassVar[bool] = False  # whether it is a `LatentNoise`, whose working form is only approximate
    discrete: ClassVar[bool] = False  # whether y is a count, so that the transform is of reality alone
    takes_outliers: ClassVar[bool] = False

    @property
    @abstractmethod
    def parameters(self) -> tuple[NoiseParameter, ...]: ...

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @abstractmethod
    def first_guess(self, size: float) -> Array:
        """Where the search should start, if the noise's sd is about `size`."""

    @property
    @abstractmethod
    def site_means(self) -> Array:
        """One number for each site, which holds all that the site's rows say of the true value there."""

    @abstractmethod
    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm: ...

    def working_forms(self, draws: Array, level: Array = NO_LEVEL) -> WorkingForms:
        """A noise overrides this for speed, or if it `uses_level`."""
        return WorkingForms(*map(np.array, zip(*map(self.working_form, draws), strict=True)))

    def is_markov(self, inputs: Index) -> bool:
        """Whether its working form is a vector, or an `Autoregression` that is in order of these columns of x."""
        return self.independent

    @abstractmethod
    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        """The log likelihood's gradient in `values`, the share of `within_sites` included.

        `covariance_bar` is the gradient with respect to the working form's covariance, in its shape.
        """

    @abstractmethod
    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        """Called inside the `pm.Model`, so it may add variables of its own."""

    @abstractmethod
    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        """Leave out each of these `rows` of `measured` in turn, alone or with the rest of its site."""

    @abstractmethod
    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        """The sd of a repeat of these rows of y, which may be gaps, as (draw, row)."""

    @abstractmethod
    def sd_at_new(self, draws: Array) -> Array:
        """The sd of a measurement at a new x, for each draw. Raises `ValueError` if only the user can know."""

    def log_sites(self, reality: Array, draws: Array, level: Array) -> Array:
        """The log likelihood of each site's rows, up to a constant, as (draw, site). Only if it is `independent`."""
        raise NotImplementedError

    def log_within_sites(self, draws: Array, level: Array) -> Array:
        """The whole log density of each site's rows given their mean, as (draw, site).

        It is not for a `latent` noise, or one that cannot leave out rows.
        """
        return np.zeros((len(draws), len(self.measured.sites)))

    def with_level(self, sd: Array, draws: Array, level: Array) -> Array:
        """Either of those sds, as (draw, row), completed by f's values there if the noise `uses_level`."""
        return sd

    def standard_errors(self, draws: Array, inputs: Array, rows: Index, rng: np.random.Generator) -> Array:
        """Errors of unit size at these rows of x, drawn jointly, as (draw, row). `rows` are of y, or −1 if new."""
        return rng.standard_normal((len(draws), len(inputs)))

    def measure(
        self, reality: Array, errors: Array, draws: Array, transform: Transform, rng: np.random.Generator
    ) -> Array:
        """Readings in the user's units, from reality and the scaled `standard_errors`, as (draw, row)."""
        return transform.inverse(reality + errors)

    def quantiles(self, predictive: Predictive, levels: Array, transform: Transform) -> Array:
        """Of a reading, in the user's units, as (level, point)."""
        return transform.inverse(
            centred_quantiles(predictive.mean, np.hypot(predictive.sd, predictive.noise_sd), levels)
        )

    def below(self, held_out: HeldOut, draws: Array, rows: slice | Index) -> Array:
        """The probability of a lower reading than each of these `rows` of `measured`, as (draw, row)."""
        return ndtr((self.measured.values[rows] - held_out.mean) / held_out.sd)

    def refined(self, values: Array, fit: SiteFit) -> Self:
        """The noise whose working form suits this fit, if that form depends on one."""
        return self

    def between(self, values: Array, a: Index, b: Index) -> Array:
        """The working form's covariance between two sets of its sites. Only if it is not `independent`."""
        return np.asarray(self.working_form(values).covariance)[np.ix_(a, b)]

    def edges(self, seen: Mask) -> Mask:
        """Some of the `seen` sites, whose errors hold all that the seen ones say of the others'."""
        return seen

    def anew(self, measured: Measurements) -> Self:
        """The same noise on some of its rows, without all that `refined` has taught it."""
        return replace(self, measured=measured)

    def suited_like(self, other: Self, level: Array) -> Self:
        """With the working form of a fit to some of its rows, whose noise is `other` and whose f is `level`."""
        return self

    def given_reality(self) -> Self:
        """The noise that conditions on a sampler's draws: a `latent` one has drawn reality itself."""
        return self

    def following_sigma(self) -> Self:
        """The noise whose working form a sampler corrects, if it is `latent`."""
        return self

    @property
    def censored(self) -> Index:
        """For each measured row: −1 or +1 if the true reading is at or beyond the given one, and else 0."""
        return np.zeros(len(self.measured.rows), np.intp)

    @property
    def with_other_outputs(self) -> Array:
        """The covariance of its sites' means with those of all outputs, its own left at zero; or no columns."""
        return np.empty((len(self.measured.sites), 0))

    @property
    def leaves_out_rows(self) -> bool:
        """Whether `held_out` can part a row from its replicates."""
        return True

    def row_errors(self, values: Array) -> RowErrors:
        """For the checks of the fit, which take replicates to be independent and weighted by 1/sd²."""
        rows = self.measured.rows
        return RowErrors(rows, self.measured.values, self.sd_at_data(values[None], rows)[0])

    def exact_rows(self) -> Index:
        """The rows of y that count as exact, among others that do not."""
        return np.empty(0, np.intp)

    def describe_priors(self, priors: Joint) -> list[str]:
        """Each parameter's prior, for the model's printout."""
        return [str(prior) for prior in priors.each]

    def doubts(self, values: Array, priors: Joint, suffix: str) -> list[str]:
        """Warnings that the data contradict this noise. `suffix` names the output, if there are several."""
        return []

    def given(self) -> dict[str, Array]:
        """The arrays that come from the user's arguments."""
        return {}

    def state(self) -> dict[str, Array]:
        """The arrays that `restore` needs."""
        return self.given()

    @classmethod
    def restore(cls, measured: Measurements, state: dict[str, Array]) -> Self:
        return cls(measured, **state)
