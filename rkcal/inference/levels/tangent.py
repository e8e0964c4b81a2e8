"""The model with f replaced by its tangent in w, and each prior by a normal one. Given the hyperparameters, w is
then normal, as in the mixed-effects step of Lindstrom and Bates (1990).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rkcal.core import Array, Index
from rkcal.inference.least_squares import Point
from rkcal.inference.levels.coordinates import Coordinates
from rkcal.inference.levels.equations import Arrow


class Rows(NamedTuple):
    """A sparse matrix with as many entries in every row, of which some may be zero."""

    columns: Index
    slopes: Array

    def matrix(self, width: int) -> csr_array:
        rows = np.indices(self.columns.shape)[0]
        kept = self.slopes != 0
        return csr_array((self.slopes[kept], (rows[kept], self.columns[kept])), (len(self.slopes), width))


class Equations(NamedTuple):
    """MΔ = `downhill` gives the step from the tangent's point to the mean of w. There is a row for each case."""

    entries: Array
    downhill: Array


def arrow_for(coordinates: Coordinates) -> Arrow:
    """Only independent errors leave the levels' blocks apart. The common parameters come last."""
    factors = [factor.positions for factor in coordinates.factors]
    none = np.empty((0, 0), np.intp)
    blocks = factors.pop(0) if factors and not coordinates.problem.matrix_size else none
    levels = np.concatenate([none.ravel(), *(positions.ravel() for positions in factors)])
    common = np.setdiff1d(np.arange(coordinates.size), np.append(blocks, levels))
    return Arrow(blocks, np.append(levels, common))


class Tangent:
    """At `point`, where `rows` are the slopes of f and the trend in w."""

    def __init__(self, coordinates: Coordinates, arrow: Arrow, point: Point, rows: Rows) -> None:
        self.coordinates = coordinates
        self.arrow = arrow
        self.point = point
        self.rows = rows
        self.w = coordinates.of(point.v)
        self.J = rows.matrix(coordinates.size)
        problem = coordinates.problem
        self.residual = np.where(problem.observed, problem.residual(*point), 0)
        self.offsets = coordinates.offsets(self.w)
        # A population is one more row for each level, whose residual is its offset from the centre.
        has_centre = coordinates.centres >= 0
        of_levels = Rows(
            np.column_stack([coordinates.pooled, np.maximum(coordinates.centres, 0)]),
            np.column_stack([np.ones(len(has_centre)), -1.0 * has_centre]),
        )
        self.population_slopes = of_levels.matrix(coordinates.size)
        self._population_pull = -self.population_slopes.T.multiply(self.offsets).tocsr()
        self.population_products = arrow.products(*of_levels)
        self._own_slopes, curvatures = coordinates.own_derivatives(self.w)
        everything = np.arange(coordinates.size)
        self.diagonal = arrow.slots(everything, everything)
        self._own_entries = np.zeros(arrow.length)
        self._own_entries[self.diagonal] = curvatures
        coupling = coordinates.priors.coupling
        if coupling is not None:
            self._own_entries[arrow.border_start :] += coupling[np.ix_(arrow.border, arrow.border)].ravel()

    @cached_property
    def data_products(self) -> csr_array:
        return self.arrow.products(*self.rows)

    @cached_property
    def _diagonal_population_products(self) -> csr_array:
        return self.population_products[self.diagonal]

    @cached_property
    def _data_pull(self) -> csr_array:
        return self.J.T.multiply(self.residual).tocsr()

    @cached_property
    def vectors(self) -> Array:
        """Stacked ones, in rows: the slope in each element of the border, and then the residual."""
        return np.vstack([self.J.toarray().T[self.arrow.border], self.residual])

    def with_weights(self, weights: Array, v: Array) -> Equations:
        """For independent errors, whose stacked `weights` are 1/variance, and v's spreads."""
        return self._with_priors((self.data_products @ weights.T).T, (self._data_pull @ weights.T).T, v)

    def with_whitened(self, white: Array, v: Array) -> Equations:
        """For any errors, given the whitened `vectors`. All of w must be in the border."""
        products = white[:, :-1] @ white.mT
        downhill = np.empty((len(white), self.coordinates.size))
        downhill[:, self.arrow.border] = products[..., -1]
        return self._with_priors(products[..., :-1].reshape(len(white), self.arrow.length), downhill, v)

    def prior_precisions(self, v: Array) -> Array:
        """The priors' part of M's diagonal, as w, for each row of v."""
        precisions = v[:, self.coordinates.spreads].T ** -2.0
        return (self._diagonal_population_products @ precisions).T + self._own_entries[self.diagonal]

    def _with_priors(self, entries: Array, downhill: Array, v: Array) -> Equations:
        precisions = v[:, self.coordinates.spreads].T ** -2.0
        return Equations(
            entries + (self.population_products @ precisions).T + self._own_entries,
            downhill + (self._population_pull @ precisions).T + self._own_slopes,
        )
