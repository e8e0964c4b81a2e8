"""A correlation matrix as ΦΦᵀ, with few columns in Φ or few entries in each of its rows.

Woodbury's identity then moves the work for ĉ to the small or banded matrix ΦᵀΦ.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from rkcal.core import Array, Index
from rkcal.core.kernels import Kernel
from rkcal.solvers.banded import Banded
from rkcal.solvers.state_space import WINDOW, StateSpace
from rkcal.solvers.structured import TOLERANCE, by_inverse_iteration, recursions

# Between the centres of local basis functions, in units of θ. With `WINDOW`, it keeps within `TOLERANCE`.
_SPACING = 1 / 3.3
_FIRST_CAPACITY = 32  # columns of a pivoted factor


class LowRank(StateSpace):
    """A state-space model whose states are the coefficients of Φ's columns, so that u = v holds Φ's entries."""

    @classmethod
    def _of(cls, features: Array, shifts: Index) -> Self:
        return cls(np.ones(len(features)), features, features, np.empty((len(features), 0, 0)), shifts)

    @classmethod
    def pivoted(cls, kernel: Kernel, points: Array, most_rank: int) -> Self | None:
        """By pivoted Cholesky, for points in units of θ. None if the rank is too high."""
        columns, left_over = np.empty((min(_FIRST_CAPACITY, most_rank), len(points))), np.ones(len(points))
        inputs = np.array(points.T, order="C")
        for rank in range(most_rank):
            pivot = left_over.argmax()
            if left_over[pivot] < TOLERANCE:
                return cls._of(np.array(columns[:rank].T, order="C"), np.zeros(len(points), np.intp))
            if rank == len(columns):
                columns = np.concatenate([columns, np.empty((min(rank, most_rank - rank), len(points)))])
            correlations = kernel.value(np.sum((inputs - inputs[:, pivot, None]) ** 2, axis=0))
            columns[rank] = (correlations - columns[:rank, pivot] @ columns[:rank]) / left_over[pivot] ** 0.5
            left_over -= columns[rank] ** 2
        return None

    @classmethod
    def gaussian(cls, times: Array) -> Self:
        """For the Gaussian kernel at sorted times in units of θ, whatever their range.

        exp(−(s − t)²) is 2/√π times the integral over c of exp(−2(s − c)²) exp(−2(t − c)²). The trapezoidal rule
        with a spacing h has the relative error 2 exp(−π²/4h²), and only the nearest centres c count.
        """
        positions = times / _SPACING
        features = np.empty((len(times), WINDOW))
        offsets = positions - np.floor(positions) + (WINDOW // 2 - 1)
        recursions().bumps(offsets, 2 * _SPACING**2, (2 * _SPACING / np.pi**0.5) ** 0.5, features)
        return cls._of(features, window_shifts(times))

    @cached_property
    def _starts(self) -> Index:
        """The first column of each row's window. Columns that no window covers are left out."""
        return np.cumsum(self.shifts)

    @property
    def rank(self) -> int:
        return int(self._starts[-1]) + self.u.shape[1]

    @cached_property
    def _gram(self) -> Banded:
        bands = np.zeros((self.rank, self.u.shape[1]))
        recursions().gram(self.u, self._starts, bands)
        return Banded(bands)

    def _project(self, vector: Array) -> Array:
        coefficients = np.zeros(self.rank)
        recursions().project(self.sizes[1], self.u, self._starts, np.ascontiguousarray(vector), coefficients)
        return coefficients

    def _combine(self, coefficients: Array) -> Array:
        vector = np.empty(len(self))
        recursions().combine(self.sizes[1], self.u, self._starts, coefficients, vector)
        return vector

    def __matmul__(self, vectors: Array) -> Array:
        return self._combine(self._project(vectors)) if vectors.ndim == 1 else super().__matmul__(vectors)

    def inverse(self, shift: float, scale: float) -> Callable[[Array], Array]:
        if shift <= 0:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        solve = self._gram.inverse(shift, scale)
        return lambda vector: (vector - self._combine(scale * solve(self._project(vector)))) / shift

    def largest_eigenvalue(self, row_sums: Array) -> float:
        return by_inverse_iteration(self._gram, self._project(row_sums), row_sums.max())


def window_shifts(times: Array) -> Index:
    """How many local basis functions come into the window at each of these sorted times, in units of θ."""
    cells = np.floor(times / _SPACING)
    return np.minimum(np.diff(cells, prepend=cells[0]), WINDOW).astype(np.intp)
