"""What the rest of rkcal needs to know about one output's measurement error."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from rkcal.core import Array, Index
from rkcal.model.measurements import Measurements
from rkcal.priors.joint import Joint

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


class NoiseParameter(NamedTuple):
    """A positive parameter. It is a row of `summary()` and a variable for ArviZ and PyMC, under `name`."""

    name: str
    meaning: str  # for the model's printout
    typical: float  # a plausible value, which sets the range of the search
    information: float = 1.0  # how many measurements bear on it for each site


class WorkingForm(NamedTuple):
    """The noise as normal errors of the sites' means."""

    covariance: Array  # a vector of variances where the errors are independent, else a matrix
    within_sites: float  # the log density of the rows given their sites' means, up to a constant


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


class HeldOut(NamedTuple):
    """Some measurements, each predicted without itself or without its whole site, as (draw, row)."""

    mean: Array
    sd: Array
    log_density: Array  # of all that is left out with the row


class RowErrors(NamedTuple):
    """The rows that count as measurements of their own."""

    rows: Index  # of y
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

    @property
    @abstractmethod
    def parameters(self) -> tuple[NoiseParameter, ...]: ...

    @abstractmethod
    def first_guess(self, size: float) -> Array:
        """Where the search should start, if the noise's sd is about `size`."""

    @property
    @abstractmethod
    def site_means(self) -> Array:
        """One number for each site, which holds all that the site's rows say of the true value there."""

    @abstractmethod
    def working_form(self, values: Array) -> WorkingForm: ...

    def working_forms(self, draws: Array) -> WorkingForms:
        """A noise overrides this only for speed."""
        return WorkingForms(*map(np.array, zip(*map(self.working_form, draws), strict=True)))

    @abstractmethod
    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        """The log likelihood's gradient in `values`, the share of `within_sites` included.

        `covariance_bar` is the gradient with respect to the working form's covariance, in its shape.
        """

    @abstractmethod
    def graph_term(self, values: "TensorVariable") -> GraphTerm:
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

    def standard_errors(self, draws: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """Errors of unit variance at these rows of x, drawn jointly for each draw, as (draw, row)."""
        return rng.standard_normal((len(draws), len(inputs)))

    def row_errors(self, values: Array) -> RowErrors:
        """For the checks of the fit, which take replicates to be independent and weighted by 1/sd²."""
        rows = self.measured.rows
        return RowErrors(rows, self.sd_at_data(values[None], rows)[0])

    def exact_rows(self) -> Index:
        """The rows of y that count as exact, among others that do not."""
        return np.empty(0, np.intp)

    def describe_priors(self, priors: Joint) -> list[str]:
        """Each parameter's prior, for the model's printout."""
        return [str(prior) for prior in priors.each]

    def doubts(self, values: Array, priors: Joint, suffix: str) -> list[str]:
        """Warnings that the data contradict this noise. `suffix` names the output, if there are several."""
        return []

    def state(self) -> dict[str, Array]:
        """The arrays that `restore` needs."""
        return {}

    @classmethod
    def restore(cls, measured: Measurements, state: dict[str, Array]) -> Self:
        return cls(measured, **state)
