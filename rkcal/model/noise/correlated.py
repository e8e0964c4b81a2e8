"""Normal errors that are correlated between rows: along one input, or by a covariance that the user knows."""

from abc import ABC
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rkcal._feedback import listing
from rkcal.core import Array, Index
from rkcal.model.noise.interface import (
    NO_LEVEL,
    GraphTerm,
    HeldOut,
    Noise,
    NoiseParameter,
    RowErrors,
    SitePredictions,
    WorkingForm,
)
from rkcal.model.noise.normal import log_normal
from rkcal.model.noise.request import ChosenNoise, NoiseRequest, OutputData
from rkcal.model.quantities import in_unit_of
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_LENGTH_SD = 1.5  # of the default prior's log
_LARGEST_EXPONENT = 200  # beyond it a correlation would be subnormal, and those are slow


@dataclass(frozen=True)
class Correlated(NoiseRequest):
    """Normal errors with the covariance σ² exp(−|Δt| / length): AR(1), at any spacing.

    Parameters
    ----------
    length
        The prior of the correlation length, in t's unit. By default LogNormal with an sd of 1.5, whose median
        is half the geometric mean of t's range and its median spacing.
    along
        The name of the column t, or its position. It is needed if x has several.
    """

    length: Any = None
    along: Any = None

    name = "correlated"

    def _bind(self, data: OutputData) -> ChosenNoise:
        if data.x is None:
            raise ValueError("noise='correlated' is correlated along an input, but x is None.")
        column, measured = self._column(data.x.names), data.measured
        t = measured.inputs[measured.site_of_row, column]
        distinct, counts = np.unique(t, return_counts=True)
        if counts.max() > 1 or len(t) < 2:
            raise ValueError(
                f"noise='correlated' needs a different {data.x.names[column]} in each row, but "
                f"{data.rows(np.flatnonzero(t == distinct[counts.argmax()]))} would have one and the same error. "
                "Average them, or give the time at which each was measured."
            )
        median = np.sqrt(np.ptp(t) * np.median(np.diff(distinct))) / 2
        given = in_unit_of(self.length, "length", data.x, column)
        length = data.prior(given, "length", Prior.of("lognormal", np.log(median), _LENGTH_SD))
        return ChosenNoise(
            CorrelatedNoise(measured, np.array([column])), Joint.of([data.sigma_prior(), length])
        )

    def _column(self, names: list[str]) -> int:
        if self.along is None and len(names) == 1:
            return 0
        if str(self.along) in names:
            return names.index(str(self.along))
        if isinstance(self.along, int) and 0 <= self.along < len(names):
            return self.along
        raise ValueError(
            f"Correlated(along={self.along!r}) must name the column of x along which the errors are correlated. "
            f"Choose from {listing(map(repr, names))}."
        )


@dataclass(frozen=True, eq=False)
class DenseNoise(Noise, ABC):
    """Errors whose working form is a matrix. Each site's mean is left out, or checked, as one measurement."""

    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        site = self.measured.site_of_row[rows]
        mean, variance = sites.mean[:, site], sites.variance[:, site]
        return HeldOut(mean, np.sqrt(variance), log_normal(self.site_means[site] - mean, variance))

    def row_errors(self, values: Array) -> RowErrors:
        first = np.sort(np.unique(self.measured.site_of_row, return_index=True)[1])
        site = self.measured.site_of_row[first]
        sd = np.sqrt(self.working_form(values).covariance.diagonal())
        return RowErrors(self.measured.rows[first], self.site_means[site], sd[site])


@dataclass(frozen=True, eq=False)
class CorrelatedNoise(DenseNoise):
    along: Index  # the column of x, alone

    kind = "correlated"
    law = "ε ~ N(0, σ² exp(−|Δt| / length))"

    @cached_property
    def _distances(self) -> Array:
        t = self.measured.inputs[:, self.along]
        return np.abs(t - t.T)

    @cached_property
    def _spacing(self) -> float:
        return float(np.median(np.diff(np.sort(self.measured.inputs[:, self.along[0]]))))

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        sigma = NoiseParameter("sigma", "size of the noise", self.measured.scale)
        return sigma, NoiseParameter("length", "its correlation length", self._spacing / 10)

    def first_guess(self, size: float) -> Array:
        return np.array([size, 2 * self._spacing])

    @cached_property
    def site_means(self) -> Array:
        return self.measured.site_sums(self.measured.values)

    def _correlation(self, length: float) -> Array:
        return np.exp(-np.minimum(self._distances / length, _LARGEST_EXPONENT))

    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm:
        sigma, length = values
        return WorkingForm(sigma**2 * self._correlation(length), 0.0)

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        sigma, length = values
        weighted = covariance_bar * self._correlation(length)
        return np.array(
            [2 * sigma * weighted.sum(), np.sum(weighted * self._distances) * (sigma / length) ** 2]
        )

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        import pytensor.tensor as pt

        return GraphTerm(values[0] ** 2 * pt.exp(-self._distances / values[1]), [])

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        return np.broadcast_to(draws[:, :1], (len(draws), len(rows)))

    def sd_at_new(self, draws: Array) -> Array:
        return draws[:, 0]

    def standard_errors(self, draws: Array, inputs: Array, rows: Index, rng: np.random.Generator) -> Array:
        t, position = np.unique(inputs[:, self.along[0]], return_inverse=True)
        errors = rng.standard_normal((len(draws), len(t)))
        for i, gap in enumerate(np.diff(t), 1):
            carried = np.exp(-gap / draws[:, 1])
            errors[:, i] = carried * errors[:, i - 1] + np.sqrt(1 - carried**2) * errors[:, i]
        return errors[:, position]

    def given(self) -> dict[str, Array]:
        return {"along": np.asarray(self.along)}
