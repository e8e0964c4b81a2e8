"""Normal errors whose whole covariance the user knows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve, lapack

from rkcal._tables import Table, read_table
from rkcal.core import Array, Index
from rkcal.model.layout import spans
from rkcal.model.noise.correlated import DenseNoise
from rkcal.model.noise.interface import (
    NO_LEVEL,
    GraphTerm,
    HeldOut,
    NoiseParameter,
    SitePredictions,
    WorkingForm,
)
from rkcal.model.noise.request import FIXED_AT_ONE, ChosenNoise, NoiseRequest, OutputData
from rkcal.priors.joint import Joint

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_SYMMETRY = 1e-6  # in correlation: a matrix that was printed to a file may differ from its transpose by this


@dataclass(frozen=True, eq=False)
class Known(NoiseRequest):
    """Normal errors with this covariance, on the scale of any transform. There is no σ.

    Parameters
    ----------
    covariance
        A matrix over y's rows, which then holds for each output on its own. Or one over y's measured values, row by
        row, which can correlate the outputs. A DataFrame that has y's row labels is put in their order.
    """

    covariance: Any

    name = "Known"
    takes_sigma = False

    def _bind(self, data: OutputData) -> ChosenNoise:
        return self._bind_all([data], [data.column])[0]

    def _bind_all(self, outputs: list[OutputData], columns: list[int]) -> list[ChosenNoise]:
        """The noises of these outputs, whose rows are reduced to their sites' means by generalised least squares."""
        matrix = self._matrix(outputs[0].y, columns)
        measured = [data.measured for data in outputs]
        sites_of_each = spans(len(one.sites) for one in measured)
        site = np.concatenate(
            [own.start + one.site_of_row for own, one in zip(sites_of_each, measured, strict=True)]
        )
        y = np.concatenate([one.values for one in measured])
        reduced = _reduced(y, site, matrix, _cholesky(matrix, outputs))
        rows_of_each = spans(len(one.rows) for one in measured)
        noises = [
            KnownCovariance(
                measured=one,
                sites=one.sites,
                means=reduced.means[sites],
                covariance=reduced.covariance[sites],
                offset=np.array([sites.start]),
                rows=one.rows,
                of_rows=matrix[rows, rows],
                within_each_site=np.array([reduced.within_sites / len(reduced.means)]),
            )
            for one, sites, rows in zip(measured, sites_of_each, rows_of_each, strict=True)
        ]
        return [ChosenNoise(noise, FIXED_AT_ONE) for noise in noises]

    def _matrix(self, y: Table, columns: list[int]) -> Array:
        """Over the measured values of these columns, one column after another."""
        given = self.covariance
        if isinstance(given, pd.DataFrame) and y.indexed and y.index.is_unique:
            labelled = y.index.isin(given.index).all() and y.index.isin(given.columns).all()
            given = given.loc[y.index, y.index] if labelled else given
        table = read_table(given, "covariance")
        table.refuse_units("Known takes plain numbers, in the square of y's unit")
        table.require_finite()
        matrix, is_measured = table.values, ~np.isnan(y.values[:, columns])
        column, row = np.nonzero(is_measured.T)
        if matrix.shape == (len(row),) * 2:
            position = (np.cumsum(is_measured) - 1).reshape(is_measured.shape)[row, column]
            return matrix[np.ix_(position, position)]
        if matrix.shape == (len(is_measured),) * 2:
            return matrix[np.ix_(row, row)] * (column[:, None] == column)
        values = f", or its {len(row)} measured values" if len(row) != len(is_measured) else ""
        raise ValueError(
            f"The covariance has the shape {matrix.shape}, but it must be square, over y's {len(is_measured)} "
            f"rows{values}. Rows that are masked, or empty in x and y, do not count."
            + (" A list of errors goes in sigma=." if matrix.shape[1] == 1 else "")
        )


class _Reduced(NamedTuple):
    means: Array  # of the sites
    covariance: Array  # of those means
    within_sites: float  # the log density of the rows given them


def _reduced(y: Array, site: Index, matrix: Array, factor: Array) -> _Reduced:
    """Generalised least squares, for rows at these sites whose covariance `matrix` has this lower factor."""
    membership = np.eye(site.max() + 1)[site]
    freedom = len(y) - membership.shape[1]
    if not freedom:
        order = np.argsort(site)
        return _Reduced(y[order], matrix[np.ix_(order, order)], 0.0)
    weighted = cho_solve((factor, True), membership)
    covariance = np.linalg.inv(membership.T @ weighted)
    means = covariance @ (y @ weighted)
    scatter = y - means[site]
    squares = scatter @ cho_solve((factor, True), scatter)
    log_ratio = 2 * np.log(factor.diagonal()).sum() - np.linalg.slogdet(covariance)[1]
    return _Reduced(means, covariance, -(squares + log_ratio + freedom * np.log(2 * np.pi)) / 2)


def _cholesky(matrix: Array, outputs: list[OutputData]) -> Array:
    """The lower factor. Raises `ValueError`, with the row, unless it is a covariance."""
    places = [(data, position) for data in outputs for position in range(len(data.measured.rows))]

    def place(number: int) -> str:
        data, position = places[number]
        return data.rows([position]) + (f" of {data.y.names[data.column]}" if len(outputs) > 1 else "")

    sd = np.sqrt(np.abs(matrix.diagonal()))
    excess = np.abs(matrix - matrix.T) - _SYMMETRY * np.outer(sd, sd)
    if excess.max() > 0:
        i, j = divmod(int(excess.argmax()), len(matrix))
        raise ValueError(
            f"The covariance is not symmetric: between {place(i)} and {place(j)} it has both {matrix[i, j]:.6g} "
            f"and {matrix[j, i]:.6g}."
        )
    factor, failed_at = lapack.dpotrf(matrix, lower=True)
    if failed_at:
        raise ValueError(
            f"The covariance is not positive definite: given the rows before it, {place(failed_at - 1)} has no "
            "variance left. If this is only the systematic part, add the rows' own variances to its diagonal."
        )
    return factor


@dataclass(frozen=True, eq=False)
class KnownCovariance(DenseNoise):
    """σ is fixed at 1. The arrays are of all the output's sites and rows, even if `measured` has fewer."""

    sites: Index
    means: Array
    covariance: Array  # between those means and the means of every output that is correlated with it
    offset: Index  # alone: where its own sites begin among those
    rows: Index  # of y
    of_rows: Array  # their covariance
    within_each_site: Array  # alone: each site's even share of the rows' log density given the means

    kind = "known covariance"
    law = "ε ~ N(0, a known covariance)"

    @cached_property
    def _kept(self) -> Index:
        return np.searchsorted(self.sites, self.measured.sites)

    @property
    def parameters(self) -> tuple[NoiseParameter, ...]:
        return (NoiseParameter("sigma", "size of the noise", 1.0),)

    def first_guess(self, size: float) -> Array:
        return np.ones(1)

    @property
    def site_means(self) -> Array:
        return self.means[self._kept]

    @cached_property
    def _own(self) -> Array:
        return self.covariance[np.ix_(self._kept, self.offset + self._kept)]

    @property
    def with_other_outputs(self) -> Array:
        others = self.covariance.copy()
        others[:, self.offset + np.arange(len(self.sites))] = 0
        return others if others.any() else others[:, :0]

    @property
    def leaves_out_rows(self) -> bool:
        return len(self.rows) == len(self.sites)

    def working_form(self, values: Array, level: Array = NO_LEVEL) -> WorkingForm:
        return WorkingForm(self._own, 0.0)

    def pullback(self, values: Array, covariance_bar: Array) -> Array:
        return np.zeros(1)

    def graph_term(self, values: "TensorVariable", level: "TensorVariable") -> GraphTerm:
        import pytensor.tensor as pt

        # An output without replicates has its share too, if another output has them.
        share = self.within_each_site[0] * len(self.sites)
        return GraphTerm(pt.as_tensor(self._own), [pt.as_tensor(share)] if share else [])

    def held_out(self, draws: Array, sites: SitePredictions, rows: slice, whole_sites: bool) -> HeldOut:
        """Replicates can be left out only together, and each then gets an equal share of the density."""
        found, site = super().held_out(draws, sites, rows, whole_sites), self.measured.site_of_row[rows]
        sharing = 1 if whole_sites else np.bincount(self.measured.site_of_row)[site]
        about_mean = np.maximum(self.of_rows.diagonal()[rows] - self._own.diagonal()[site], 0)
        log_density = (found.log_density + self.within_each_site) / sharing
        return found._replace(sd=np.sqrt(found.sd**2 + about_mean), log_density=log_density)

    def _positions(self, rows: Index) -> Index:
        """Of these rows of y in `of_rows`; −1 for a gap or a new row."""
        return np.where(np.isin(rows, self.rows), np.searchsorted(self.rows, rows), -1)

    def sd_at_data(self, draws: Array, rows: Index) -> Array:
        """A gap takes the root mean square of the errors."""
        variances = np.append(self.of_rows.diagonal(), self.of_rows.diagonal().mean())
        return np.broadcast_to(np.sqrt(variances[self._positions(rows)]), (len(draws), len(rows)))

    def sd_at_new(self, draws: Array) -> Array:
        raise ValueError("The data had a known covariance, so an observation at new x needs sigma=.")

    def standard_errors(self, draws: Array, inputs: Array, rows: Index, rng: np.random.Generator) -> Array:
        factor = np.linalg.cholesky(self.of_rows) / np.sqrt(self.of_rows.diagonal())[:, None]
        at_data, positions = rng.standard_normal((len(draws), len(factor))) @ factor.T, self._positions(rows)
        return np.where(positions < 0, rng.standard_normal((len(draws), len(rows))), at_data[:, positions])

    def describe_priors(self, priors: Joint) -> list[str]:
        return ["known, with its correlations"]

    def given(self) -> dict[str, Array]:
        names = ("sites", "means", "covariance", "offset", "rows", "of_rows", "within_each_site")
        return {name: getattr(self, name) for name in names}
