"""Independent normal errors: of one unknown size, known for each row, or absent."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import chdtrc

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
    WorkingForms,
)
from rkcal.priors.joint import Joint

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_LEAST_ERROR = 1e-9  # of sd(y): what a known error of zero counts as, so that its weight is finite
_NEXT_TO_ZERO = 1e-3  # known errors below this share of the next larger one are stand-ins for zero
_TINY_ERROR = 1e-4  # of sd(y): but only if they are below this as well
# Replicates contradict a given σ if they scatter this many times as much, with a p-value below the second.
_EXCESS_SCATTER = 3
_SCATTER_P_VALUE = 1e-6


class Replicates(NamedTuple):
    """The rows reduced to their sites, so that the cost of inference follows the sites and not the rows."""

    means: Array
    weight: Array  # the sum of the rows' weights at each site
    squares: Array  # each site's weighted sum of squares about its mean
    pure_error_freedom: float  # rows less sites
    pure_error_squares: float


@dataclass(frozen=True, eq=False)
class NormalNoise(Noise):
    """Each row's variance is σ²/weight. Here every weight is 1."""

    kind = "normal"
    law = "ε ~ N(0, σ²)"
    independent = True

    @cached_property
    def weight(self) -> Array:
        return np.ones(len(self.measured.rows))

    @cached_property
    def replicates(self) -> Replicates:
        measured = self.measured
        site, values = measured.site_of_row, measured.values
        weight = measured.site_sums(self.weight)
        # Averaging the offsets from one row of each site keeps equal values exactly equal to their mean.
        anchors = values[np.unique(site, return_index=True)[1]]
        means = anchors + measured.site_sums(self.weight * (values - anchors[site])) / weight
        squares = measured.site_sums(self.weight * (values - means[site]) ** 2)
        return Replicates(means, weight, squares, float(len(values) - len(means)), float(squares.sum()))

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        rows_per_site = len(self.measured.rows) / len(self.measured.sites)
        return (NoiseParameter("sigma", "size of the noise", self.measured.scale, rows_per_site),)

    def first_guess(self, size: float) -> Array:
        replicates = self.replicates
        if replicates.pure_error_squares:
            size = (replicates.pure_error_squares / replicates.pure_error_freedom) ** 0.5
        return np.array([size])

    @property
    def site_means(self) -> Array:
        return self.replicates.means

    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm:
        (sigma,) = values
        return WorkingForm(sigma**2 / self.replicates.weight, float(self._within_sites(sigma)))

    def working_forms(self, draws: Array, level: Array = NO_LEVEL) -> WorkingForms:
        return WorkingForms(draws**2 / self.replicates.weight, self._within_sites(draws[:, 0]))

    def _variances(self, draws: Array, level: Array) -> Array:
        """Of a row of unit weight, at each site or at all, with any leading axes of `draws`."""
        return draws**2

    @cached_property
    def _rows_at_sites(self) -> Index:
        return np.bincount(self.measured.site_of_row)

    def log_sites(self, reality: Array, draws: Array, level: Array) -> Array:
        replicates, variances = self.replicates, self._variances(draws, level)
        squares = replicates.weight * (replicates.means - reality) ** 2 + replicates.squares
        return -(squares / variances + self._rows_at_sites * np.log(variances)) / 2

    def _within_sites(self, sigma: Array) -> Array:
        replicates = self.replicates
        return -replicates.pure_error_freedom * np.log(sigma) - replicates.pure_error_squares / (2 * sigma**2)

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        (sigma,) = values
        replicates = self.replicates
        between_sites = 2 * sigma * covariance_bar @ (1 / replicates.weight)
        within_sites = (replicates.pure_error_squares / sigma**2 - replicates.pure_error_freedom) / sigma
        return np.array([between_sites + within_sites])

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        import pytensor.tensor as pt

        sigma = values[0]
        replicates = self.replicates
        variances = sigma**2 / replicates.weight
        if not replicates.pure_error_freedom:
            return GraphTerm(variances, [])
        within_sites = (np.log(self.weight).sum() - np.log(replicates.weight).sum()) / 2
        within_sites -= replicates.pure_error_freedom * pt.log(2 * np.pi * sigma**2) / 2
        within_sites -= replicates.pure_error_squares / (2 * sigma**2)
        return GraphTerm(variances, [within_sites])

    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        return self._held_out(draws**2, sites, rows, whole_sites)

    def _held_out(self, noise: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        """`noise` is the variance of a row of unit weight, for each draw and perhaps each row."""
        measured, replicates = self.measured, self.replicates
        site = measured.site_of_row[rows]
        y, weight, site_weight = measured.values[rows], self.weight[rows], replicates.weight[site]
        # The true value at each row's site, given the other sites.
        mean = sites.mean[:, site]
        variance = np.maximum(sites.variance[:, site] - noise / site_weight, 0)
        if whole_sites:
            log_density = log_normal(replicates.means[site] - mean, variance + noise / site_weight)
            log_density += self._within_each_site(noise, site)
            return HeldOut(mean, np.sqrt(variance + noise / weight), log_density)
        # The site's other rows update that.
        other_weight = site_weight - weight
        other_residuals = site_weight * (replicates.means[site] - mean) - weight * (y - mean)
        gain = variance / (variance * other_weight + noise)
        mean = mean + np.where(other_weight > 0, gain * other_residuals, 0)
        variance = gain * noise + noise / weight
        return HeldOut(mean, np.sqrt(variance), log_normal(y - mean, variance))

    def log_within_sites(self, draws: Array, level: Array) -> Array:
        return self._within_each_site(self._variances(draws, level), np.arange(len(self.measured.sites)))

    def _within_each_site(self, noise: Array, site: Index) -> Array:
        """The log density of each site's rows given their mean, for each draw's σ²."""
        measured, replicates = self.measured, self.replicates
        freedom = np.bincount(measured.site_of_row)[site] - 1
        jacobian = measured.site_sums(np.log(self.weight))[site] - np.log(replicates.weight[site])
        return (jacobian - freedom * np.log(2 * np.pi * noise) - replicates.squares[site] / noise) / 2

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        return np.broadcast_to(draws[:, :1], (len(draws), len(rows)))

    def sd_at_new(self, draws: Array) -> Array:
        return draws[:, 0]

    def row_errors(self, values: Array) -> RowErrors:
        return RowErrors(self.measured.rows, self.measured.values, values[0] / np.sqrt(self.weight))

    def doubts(self, values: Array, priors: Joint, suffix: str) -> list[str]:
        (sigma,) = values
        freedom = self.replicates.pure_error_freedom
        if len(priors.free) or not sigma or not freedom:
            return []
        chi_squared = self.replicates.pure_error_squares / sigma**2
        excess = (chi_squared / freedom) ** 0.5
        if excess <= _EXCESS_SCATTER or chdtrc(freedom, chi_squared) >= _SCATTER_P_VALUE:
            return []
        return [
            f"Replicates scatter {excess:.0f} times as much as the given sigma{suffix} allows, so the "
            "intervals are too narrow. Check its units, or use sigma=None to estimate it."
        ]


@dataclass(frozen=True, eq=False)
class KnownErrors(NormalNoise):
    """Each row's weight is 1/error², and σ is fixed at 1."""

    errors: Array  # for every row of y; NaN in its gaps

    kind = "known"

    @cached_property
    def weight(self) -> Array:
        return np.maximum(self.errors[self.measured.rows], _LEAST_ERROR * self.measured.scale) ** -2.0

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        """A gap takes the root mean square of the errors."""
        errors = np.where(np.isnan(self.errors), np.sqrt(np.nanmean(self.errors**2)), self.errors)
        return np.broadcast_to(errors[rows], (len(draws), len(rows)))

    def sd_at_new(self, draws: Array) -> Array:
        raise ValueError("The data had known errors for each row, so an observation at new x needs sigma=.")

    def exact_rows(self) -> Index:
        """Those whose error is zero, or is cut off from the larger errors by a wide gap, as 1e-9 from 1."""
        rows = self.measured.rows
        errors = self.errors[rows]
        levels = np.unique(errors)
        below_gap = levels[:-1][levels[:-1] < _NEXT_TO_ZERO * levels[1:]]
        # A gap can also part real errors, such as those of two instruments, or a huge one that mutes a row.
        tiny = below_gap[below_gap < _TINY_ERROR * self.measured.scale]
        return rows[errors <= tiny.max(initial=0)]

    def describe_priors(self, priors: Joint) -> list[str]:
        return ["known for each row"]

    def given(self) -> dict[str, Array]:
        return {"errors": self.errors}


@dataclass(frozen=True, eq=False)
class ExactData(NormalNoise):
    """σ is fixed at 0. Replicates are copies of each other, so they count as one measurement."""

    kind = "exact"

    def _within_sites(self, sigma: Array) -> Array:
        return np.zeros_like(sigma)

    def log_within_sites(self, draws: Array, level: Array) -> Array:
        return Noise.log_within_sites(self, draws, level)

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        return np.zeros(1)

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        return super().graph_term(values, level)._replace(within_sites=[])

    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        site = self.measured.site_of_row[rows]
        mean, variance = sites.mean[:, site], sites.variance[:, site]
        return HeldOut(mean, np.sqrt(variance), log_normal(self.measured.values[rows] - mean, variance))

    def row_errors(self, values: Array) -> RowErrors:
        first = np.sort(np.unique(self.measured.site_of_row, return_index=True)[1])
        return RowErrors(
            self.measured.rows[first],
            self.measured.values[first],
            np.full(len(first), _LEAST_ERROR * self.measured.scale),
        )


def log_normal(residual: Array, variance: Array) -> Array:
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2
