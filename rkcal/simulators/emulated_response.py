"""An emulator on fixed rows of x, as a differentiable function of η.

The stacked values are linear in the components' scores, so their moments follow from the scores' own.
A name that ends in `_bar` is a gradient with respect to that name.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rkcal.core import Array, Index
from rkcal.kriging.slice import Slice
from rkcal.simulators.differences import Differences
from rkcal.simulators.fitted_emulator import FittedEmulator
from rkcal.simulators.interface import DifferentiableResponse, Moments

# A `Slice` is the quickest way to the scores. But it holds a correlation for each pair of its rows, and for
# each row, run and component, so these bound one that is built only for values or a Jacobian.
_SLICE_ROWS = 300
_SLICE_CORRELATIONS = 2**20
_SLICE_LARGEST_INPUT = 1e50  # beyond it a slice's squared distances may overflow
# Far from the runs a huge covariance of low rank would drown the noise in rounding.
_DIAGONAL_INFLATION = 1 + 1e-11


class Stacking(NamedTuple):
    """Where each stacked value comes from in the emulator."""

    kriging_rows: Array  # the inputs at which scores are needed; one empty row if they depend on η alone
    row: Index  # each value's row among those
    column: Index  # each value's column of the components' loadings

    def points(self, parameters: Array) -> Array:
        """The kriging's X: its rows, each followed by the emulator's parameters."""
        return np.hstack([self.kriging_rows, np.tile(parameters, (len(self.kriging_rows), 1))])


class EmulatedResponse(DifferentiableResponse):
    """`parameters` are the indices in η of the emulator's own.

    Whatever grows with the square of the rows is built only when a covariance is first wanted.
    """

    def __init__(self, emulator: FittedEmulator, stacking: Stacking, parameters: Index) -> None:
        self._models = emulator.models
        self._components = emulator.components
        self._stacking = stacking
        self._parameters = parameters
        self._centre = emulator.components.centre[stacking.column]
        self._loadings = emulator.components.loadings[:, stacking.column]

        n_rows = len(stacking.kriging_rows)
        runs = [len(model.points) for model in self._models]
        self._rows_per_slice = min(_SLICE_ROWS, max(_SLICE_CORRELATIONS // sum(runs), 1))
        moderate = bool(np.all(np.abs(stacking.kriging_rows) < _SLICE_LARGEST_INPUT))
        self._suits_one_slice = n_rows <= self._rows_per_slice and moderate

    def values(self, eta: Array) -> Array:
        if not self._suits_one_slice:
            return self.values_in_bounded_memory(eta)
        return self._from_scores(self._slice.tangent(eta[self._parameters])[0])

    def values_in_bounded_memory(self, eta: Array) -> Array:
        """The same as `values`, with nothing built or kept for another η."""
        points = self._stacking.points(eta[self._parameters])
        return self._from_scores(np.array([model.predict(points, spread=False)[0] for model in self._models]))

    def jacobian(self, eta: Array, values: Array, differences: Differences) -> Array:
        score_slopes = self._score_slopes(eta[self._parameters])[:, self._stacking.row]
        jacobian = np.zeros((len(self._centre), len(eta)))
        jacobian[:, self._parameters] = np.einsum("kv,kvj->vj", self._loadings, score_slopes)
        return jacobian[:, differences.priors.free]

    def covariance(self, eta: Array) -> Array:
        return self._from_score_covariances(self._slice(eta[self._parameters], False)[1])

    def moments(self, eta: Array) -> Moments:
        scores, score_covariances, score_pullback = self._slice(eta[self._parameters])
        maps = self._component_maps
        score_map = self._score_map

        def pullback(values_bar: Array, covariance_bar: Array) -> Array:
            n_components, _, n_rows = maps.shape
            half_mapped = (score_map.T @ covariance_bar).reshape(n_components, n_rows, -1)
            eta_bar = np.zeros(len(eta))
            eta_bar[self._parameters] = score_pullback(values_bar @ maps, half_mapped @ maps)
            return eta_bar

        values = self._centre + score_map @ scores.ravel()
        return Moments(values, self._from_score_covariances(score_covariances), pullback)

    @cached_property
    def _slice(self) -> Slice:
        return Slice(self._models, self._stacking.kriging_rows)

    @cached_property
    def _component_maps(self) -> Array:
        """As (component, stacked value, kriging row): the matrix from each component's scores to the values."""
        selection = np.eye(len(self._stacking.kriging_rows))[self._stacking.row]
        return self._loadings[:, :, None] * selection

    @cached_property
    def _score_map(self) -> Array:
        """Those matrices side by side, for all the scores as one vector."""
        return np.hstack(list(self._component_maps))

    @cached_property
    def _leftover(self) -> Array:
        """The covariance of what the components miss, which is independent between distinct kriging rows."""
        kriging_rows, row, column = self._stacking
        site = np.zeros_like(row)
        if kriging_rows.size:
            site = np.unique(kriging_rows, axis=0, return_inverse=True)[1][row]
        cut = self._components.cut[:, column]
        unseen = np.where(column == column[:, None], self._components.unseen[column], 0.0)
        return np.where(site == site[:, None], cut.T @ cut + unseen, 0.0)

    def _score_slopes(self, parameters: Array) -> Array:
        """As (component, kriging row, parameter). Many rows go in blocks, unless their slice exists already."""
        rows = self._stacking.kriging_rows
        step = self._rows_per_slice
        if len(rows) <= step or "_slice" in vars(self):
            return self._slice.tangent(parameters)[1]
        blocks = (Slice(self._models, rows[start : start + step]) for start in range(0, len(rows), step))
        return np.concatenate([block.tangent(parameters)[1] for block in blocks], axis=1)

    def _from_scores(self, scores: Array) -> Array:
        """The stacked values, from scores as (component, kriging row)."""
        if scores.shape[1] == 1:
            return self._centre + scores[:, 0] @ self._loadings
        return self._centre + (scores[:, self._stacking.row] * self._loadings).sum(axis=0)

    def _from_score_covariances(self, covariances: Array) -> Array:
        """The values' covariance, from each component's between the kriging's rows."""
        score_map = self._score_map
        half_mapped = (self._component_maps @ covariances).transpose(1, 0, 2).reshape(score_map.shape)
        return self._with_leftover(half_mapped @ score_map.T)

    def _with_leftover(self, covariance: Array) -> Array:
        """Complete the components' covariance, in place."""
        covariance += self._leftover
        covariance.flat[:: len(covariance) + 1] *= _DIAGONAL_INFLATION
        return covariance
