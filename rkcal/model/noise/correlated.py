"""Normal errors that are correlated between rows: along one input, or by a covariance that the user knows."""

from abc import ABC
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rkcal._feedback import listing
from rkcal._tables import Table
from rkcal.core import Array, Index, Mask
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
from rkcal.solvers.state_space import LARGEST_EXPONENT, Autoregression

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_LENGTH_SD = 1.5  # of the default prior's log


@dataclass(frozen=True)
class Correlated(NoiseRequest):
    """Normal errors with the covariance σ² exp(−|Δt| / length): AR(1), at any spacing.

    The levels of a column that `per` or `pooled` names have independent errors. So have those of any category, if
    their times coincide.

    Parameters
    ----------
    length
        The prior of the correlation length, in t's unit. By default LogNormal with an sd of 1.5, whose median
        is half the geometric mean of t's range and its median spacing.
    along
        The name of the column t, or its position. It is needed if x has several that are not categories.
    """

    length: Any = None
    along: Any = None

    name = "correlated"

    def _bind(self, data: OutputData) -> ChosenNoise:
        if data.x is None:
            raise ValueError("noise='correlated' is correlated along an input, but x is None.")
        column, measured = self._column(data.x), data.measured
        inputs = measured.inputs[measured.site_of_row]
        t, within = inputs[:, column], data.grouped_by
        if len(np.unique(inputs[:, [*within, column]], axis=0)) < len(t):
            within = np.flatnonzero(data.x.categorical)
        _, of_row, counts = np.unique(
            inputs[:, [*within, column]], axis=0, return_inverse=True, return_counts=True
        )
        if counts.max() > 1 or not np.ptp(t):
            raise ValueError(
                f"noise='correlated' needs a different {data.x.names[column]} in each row, but "
                f"{data.rows(np.flatnonzero(of_row == counts.argmax()))} would have one and the same error. "
                "Average them, or give the time at which each was measured."
            )
        noise = CorrelatedNoise(measured, np.array([column]), within)
        given = in_unit_of(self.length, "length", data.x, column)
        length = data.prior(given, "length", noise.default_length)
        return ChosenNoise(noise, Joint.of([data.sigma_prior(), length]))

    def _column(self, x: Table) -> int:
        names, numeric = x.names, np.flatnonzero(~x.categorical)
        if self.along is None and len(numeric) == 1:
            return int(numeric[0])
        for j in numeric.tolist():
            if str(self.along) == names[j] or (str(self.along) not in names and self.along == j):
                return j
        names = [names[j] for j in numeric]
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
        sd = np.sqrt(self.working_form(values).variances)
        return RowErrors(self.measured.rows[first], self.site_means[site], sd[site])


@dataclass(frozen=True, eq=False)
class CorrelatedNoise(DenseNoise):
    along: Index  # the column of x, alone
    within: Index = field(
        default_factory=lambda: np.empty(0, np.intp)
    )  # categories whose levels are independent

    kind = "correlated"
    law = "ε ~ N(0, σ² exp(−|Δt| / length))"

    @cached_property
    def _distances(self) -> Array:
        t = self.measured.inputs[:, self.along]
        return np.abs(t - t.T)

    def _series(self, inputs: Array) -> Index:
        """A number for each row, which is the same where their errors are correlated."""
        return (
            np.unique(inputs[:, self.within], axis=0, return_inverse=True)[1]
            if len(self.within)
            else np.zeros(len(inputs), np.intp)
        )

    def _gaps(self, inputs: Array) -> tuple[Array, Index]:
        """The steps in t between the distinct rows, which are infinite between series; and each row's place."""
        keys = np.column_stack([self._series(inputs), inputs[:, self.along[0]]])
        distinct, position = np.unique(keys, axis=0, return_inverse=True)
        new_series, gaps = np.diff(distinct, axis=0).T
        return np.where(new_series, np.inf, gaps), position

    @cached_property
    def spacing(self) -> float:
        gaps = self._gaps(self.measured.inputs)[0]
        return float(np.median(gaps[np.isfinite(gaps)])) if np.isfinite(gaps).any() else 1.0

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        sigma = NoiseParameter("sigma", "size of the noise", self.measured.scale)
        return sigma, NoiseParameter("length", "its correlation length", self.spacing / 10)

    @property
    def default_length(self) -> Prior:
        median = np.sqrt(np.ptp(self.measured.inputs[:, self.along]) * self.spacing) / 2
        return Prior.of("lognormal", np.log(median), _LENGTH_SD)

    def between(self, values: Array, a: Index, b: Index) -> Array:
        (sigma, length), inputs = values, self.measured.inputs
        t, series = inputs[:, self.along[0]], self._series(inputs)
        return sigma**2 * np.exp(-np.abs(t[a, None] - t[b]) / length) * (series[a, None] == series[b])

    def edges(self, seen: Mask) -> Mask:
        position = self._gaps(self.measured.inputs)[1]
        in_order = np.pad(seen[np.argsort(position)], 1, constant_values=True)
        return seen & ~(in_order[:-2] & in_order[2:])[position]

    def first_guess(self, size: float) -> Array:
        return np.array([size, 2 * self.spacing])

    @cached_property
    def site_means(self) -> Array:
        return self.measured.site_sums(self.measured.values)

    @cached_property
    def _together(self) -> Array:
        series = self._series(self.measured.inputs)
        return (series[:, None] == series).astype(float) if series.any() else np.ones(())

    @cached_property
    def _chain(self) -> tuple[Index, Array]:
        """The sites in order of series and time, and the gap before each."""
        gaps, position = self._gaps(self.measured.inputs)
        return np.argsort(position), np.append(np.inf, gaps)

    def is_markov(self, inputs: Index) -> bool:
        one_series = bool(np.isfinite(self._chain[1][1:]).all())
        return not len(inputs) or (one_series and np.array_equal(inputs, self.along))

    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm:
        (sigma, length), (order, gaps) = values, self._chain
        return WorkingForm(Autoregression(sigma, order, np.minimum(gaps / length, LARGEST_EXPONENT)), 0.0)

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        sigma, length = values
        weighted = covariance_bar * np.asarray(self.working_form(np.array([1.0, length])).covariance)
        return np.array(
            [2 * sigma * weighted.sum(), np.sum(weighted * self._distances) * (sigma / length) ** 2]
        )

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        import pytensor.tensor as pt

        return GraphTerm(values[0] ** 2 * self._together * pt.exp(-self._distances / values[1]), [])

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        return np.broadcast_to(draws[:, :1], (len(draws), len(rows)))

    def sd_at_new(self, draws: Array) -> Array:
        return draws[:, 0]

    def standard_errors(self, draws: Array, inputs: Array, rows: Index, rng: np.random.Generator) -> Array:
        gaps, position = self._gaps(inputs)
        errors = rng.standard_normal((len(draws), len(gaps) + 1))
        for i, gap in enumerate(gaps, 1):
            carried = np.exp(-gap / draws[:, 1])
            errors[:, i] = carried * errors[:, i - 1] + np.sqrt(1 - carried**2) * errors[:, i]
        return errors[:, position]

    def given(self) -> dict[str, Array]:
        return {"along": np.asarray(self.along), "within": np.asarray(self.within)}
