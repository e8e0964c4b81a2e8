"""Every row's residual at one representative point of a posterior, in two forms.

With the hyperparameters fixed and f replaced by its tangent, the rows are normal with a linear mean and a
covariance V. Let W be a square matrix with WᵀW = V⁻¹, and let B be an orthonormal basis of W times the slopes
in η and β. Integrating those parameters out leaves the precision P = Wᵀ(I − BBᵀ)W. For the rows' errors e,

- the *whitened* residuals u = (I − BBᵀ)We are those of an ordinary regression with unit variance, and
- the *leave-one-out* residual of row i is (Pe)ᵢ/Pᵢᵢ, with variance 1/Pᵢᵢ (Sundararajan and Keerthi 2001).

Leaving a row out is adding a parameter for it alone, which is one more column of B. Neither W nor P is ever built.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack, solve_triangular

from rkcal.core import Array, Index
from rkcal.inference.posterior import Approximate, Posterior
from rkcal.model.covariance import Whitener
from rkcal.model.layout import spans
from rkcal.model.problem import Problem
from rkcal.simulators.differences import Differences

_STEP = 0.1  # of the posterior's sd: short enough for a tangent, and long enough to rise above f's own noise
_DEPENDENT = 1e-7  # a direction of unit vectors with a smaller singular value is only rounding
# The slopes of so many levels' values are made orthonormal through their inner products, which is far quicker.
_MANY, _DEPENDENT_SQUARED = 100, 1e-11
_UNPREDICTABLE = 1e-8  # of a row's precision: if the parameters leave less, the other rows say nothing of it


class _Tangent(NamedTuple):
    """f on the sites near one v, and the covariance there."""

    v: Array
    values: Array
    slopes: Array  # in the free η
    whitener: Whitener


class RowWhitener:
    """W, for the rows of all the outputs, one output after another.

    A row's whitened value is its standardised deviation from its site's mean, plus its share of that mean's
    whitened value. Without a discrepancy the sum is just the row over its sd.
    """

    def __init__(self, problem: Problem, v: Array, whitener: Whitener) -> None:
        self.blocks = whitener.blocks
        self.size = problem.stacking.size
        errors = [output.noise.row_errors(v[output.indices.noise]) for output in problem.outputs]
        self.spans = spans(len(own.rows) for own in errors)  # of the outputs
        self.rows = np.concatenate([own.rows for own in errors])  # of y
        self.observed = np.concatenate([own.observed for own in errors])
        self.sd = np.concatenate([own.sd for own in errors])  # of the noise
        self.columns = np.repeat(np.arange(len(errors)), [len(own.rows) for own in errors])
        self.stacked = problem.stacking.of(self.columns, problem.sites.of_row[self.rows])
        weight = self.sd**-2.0
        self.share = weight / self._site_sums(weight)[self.stacked]  # of each row in its site's mean

    def __call__(self, by_row: Array) -> Array:
        """W times a vector."""
        means = self._site_sums(self.share * by_row)
        return (by_row - means[self.stacked]) / self.sd + self.of_sites(means)

    def of_sites(self, stacked: Array) -> Array:
        """W times a vector, or one in each column, that has the same value in all the rows of a site."""
        white = np.zeros(stacked.shape)
        for one in self.blocks:
            white[one.block.stacked] = one.solver.whiten(stacked[one.block.stacked])
        return (white[self.stacked].T * np.sqrt(self.share)).T

    def transposed(self, white: Array) -> Array:
        """Wᵀ times a vector."""
        root = np.sqrt(self.share)
        by_site = self._site_sums(root * white)
        within_sites = (white - root * by_site[self.stacked]) / self.sd
        for one in self.blocks:
            by_site[one.block.stacked] = one.solver.back_substitute(by_site[one.block.stacked])
        return within_sites + self.share * by_site[self.stacked]

    @cached_property
    def precision(self) -> Array:
        """The diagonal of V⁻¹."""
        by_site = np.zeros(self.size)
        for one in self.blocks:
            by_site[one.block.stacked] = one.solver.inverse_diagonal()
        return (1 - self.share) / self.sd**2 + self.share**2 * by_site[self.stacked]

    def _site_sums(self, by_row: Array) -> Array:
        return np.bincount(self.stacked, by_row, self.size).astype(float)


class Regression(NamedTuple):
    """Independent normal values of one variance, less their projection on an orthonormal basis."""

    residuals: Array
    basis: Array

    @classmethod
    def of(cls, values: Array, directions: Array) -> Self:
        """`directions` has columns of length 1 at most, which need not be independent."""
        basis = _orthonormal(directions)
        return cls(values - basis @ (basis.T @ values), basis)

    @property
    def freedom(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]


@dataclass(frozen=True, eq=False)
class Residuals:
    """Every array has an element for each of `whitener`'s rows."""

    v: Array
    whitener: RowWhitener
    observed: Array
    model: Array  # f and the trend
    white: Array  # u
    basis: Array  # B
    precision: Array  # the diagonal of P

    @cached_property
    def sd(self) -> Array:
        """Of each row, given the others. NaN where they say nothing of it, or it is already left out."""
        predictable = self.precision > _UNPREDICTABLE * self.whitener.precision
        return np.where(predictable, self.precision, np.nan) ** -0.5

    @cached_property
    def standardised(self) -> Array:
        """Each row's leave-one-out residual over its `sd`."""
        return self.whitener.transposed(self.white) * self.sd

    @property
    def predicted(self) -> Array:
        """Each row, from the others."""
        return self.observed - self.standardised * self.sd

    def without(self, position: int) -> Self:
        """The residuals of a fit, at the same hyperparameters, that lacks the row at this position."""
        unit = np.zeros(len(self.white))
        unit[position] = 1
        direction = self.whitener(unit)
        direction -= self.basis @ (self.basis.T @ direction)
        direction /= np.linalg.norm(direction)
        return replace(
            self,
            white=self.white - direction * (direction @ self.white),
            basis=np.column_stack([self.basis, direction]),
            precision=self.precision - self.whitener.transposed(direction) ** 2,
        )

    def freedom(self, span: slice) -> float:
        """The expected sum of squares of these whitened residuals. Outputs share the cost of η."""
        return float(len(self.white[span]) - np.sum(self.basis[span] ** 2))

    def regression(self, positions: Index) -> Regression:
        """Some whitened residuals, as if the parameters were fitted to those alone."""
        if len(positions) == len(self.white):
            return Regression(self.white[positions], self.basis[positions])
        return Regression.of(self.white[positions], self.basis[positions])


def residuals_of(posterior: Posterior) -> Residuals | None:
    """At the mode after `fit()`, and else at a central draw. None if f or the covariance fails there."""
    problem = posterior.problem
    tangent = _at_mode(posterior) if isinstance(posterior, Approximate) else _at_central_draw(posterior)
    if tangent is None:
        return None
    whitener = RowWhitener(problem, tangent.v, tangent.whitener)
    observed = whitener.observed
    model = (tangent.values + problem.trend_at(problem.basis, tangent.v))[whitener.stacked]
    free_beta = np.concatenate([problem.layout.searched_beta, problem.layout.integrated])
    slopes = whitener.of_sites(np.hstack([tangent.slopes, problem.trend_slopes(problem.basis, free_beta)]))
    lengths = np.linalg.norm(slopes, axis=0)
    usable = np.isfinite(lengths) & (lengths > 0)
    white, basis = Regression.of(whitener(observed - model), slopes[:, usable] / lengths[usable])
    precision = whitener.precision - sum(whitener.transposed(column) ** 2 for column in basis.T)
    return Residuals(tangent.v, whitener, observed, model, white, basis, precision)


def orderings(problem: Problem, rows: Index, observed: Array) -> dict[str | None, Index]:
    """The ways to put these rows of y in sequence: by each input's name, and under None their own order.

    Their own order is left out if an input gives it too, or if the rows were sorted by what was `observed`.
    """
    found: dict[str | None, Index] = {}
    sites = problem.sites.of_row[rows]
    # Ties are shuffled, since the user may have sorted them by y.
    shuffled = np.random.default_rng(0).permutation(len(rows))
    is_new = True
    numeric = [] if problem.x is None else [j for j in problem.sites.varying if j not in problem.x.categories]
    for column in numeric:
        assert problem.x is not None
        name, along = problem.x.names[column], problem.sites.rows[sites, column]
        found[name] = shuffled[np.argsort(along[shuffled], kind="stable")]
        steps = np.diff(along)
        if np.all(steps > 0) or np.all(steps < 0):
            is_new = False
    if is_new and not _sorted_by_value(sites, observed):
        found[None] = np.arange(len(rows))
    return found


def _sorted_by_value(sites: Index, observed: Array) -> bool:
    """Whether the values only rise or only fall: within each site if there are replicates, else overall."""
    by_site = np.argsort(sites, kind="stable")
    replicate = np.diff(sites[by_site]) == 0
    steps = np.diff(observed[by_site])[replicate]
    # A few replicates are in order by chance, and have little effect if it is by design.
    if len(steps) < len(observed) / 4:
        steps = np.diff(observed)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _at_mode(posterior: Approximate) -> _Tangent:
    normal = posterior.normal
    return _Tangent(posterior.centre, normal.values, normal.slopes, posterior.whitener)


def _at_central_draw(posterior: Posterior) -> _Tangent | None:
    """The draw nearest to the medians, which themselves may lie off a curved ridge or between modes."""
    problem, draws = posterior.problem, posterior.flat
    layout = problem.layout
    lower, median, upper = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    sd = (upper - lower) / 2
    moving = layout.sampled[sd[layout.sampled] > 0]
    v = draws[np.argmin(np.sum(((draws - median)[:, moving] / sd[moving]) ** 2, axis=1))]
    values = problem.f(v)
    if values is None:
        return None
    differences = Differences(problem.priors.take(layout.all_eta), _STEP * sd[layout.eta])
    slopes = problem.response.jacobian(v[layout.eta], values, differences)
    try:
        return _Tangent(v, values, slopes, Whitener.at(problem, v, integrate=False))
    except np.linalg.LinAlgError:
        return None


def _orthonormal(directions: Array) -> Array:
    if not directions.size:
        return directions[:, :0]
    if directions.shape[1] > _MANY:
        factor, pivots, rank, _ = lapack.dpstrf(directions.T @ directions, tol=_DEPENDENT_SQUARED, lower=True)
        return solve_triangular(factor[:rank, :rank], directions[:, pivots[:rank] - 1].T, lower=True).T
    left, singular, _ = np.linalg.svd(directions, full_matrices=False)
    return left[:, singular > _DEPENDENT]
