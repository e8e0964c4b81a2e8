"""A matrix that is zero beyond w places from its diagonal, at a cost of O(nw²)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import blas, lapack

from rkcal.core import Array
from rkcal.core.kernels import Kernel
from rkcal.solvers.interface import Solver, log_determinant
from rkcal.solvers.structured import TOLERANCE, Structured, recursions

_NARROW = 64  # bands, up to which LAPACK's calls for each row cost more than its arithmetic
_DISTANCES = np.geomspace(1e-2, 1e3, 250)  # among which a kernel's reach is sought


@dataclass(frozen=True, eq=False)
class Banded(Structured):
    bands: Array  # bands[i, j] is the entry (i + j, i), so the transpose is in LAPACK's order

    @classmethod
    def of(cls, kernel: Kernel, times: Array, width: int) -> Self:
        """The correlation matrix of sorted times in units of θ, out to this `bandwidth`."""
        reach = _reach(kernel)
        distances = _following(times, width, times[-1] + 2 * reach) - times[:, None]
        # Farther entries would be subnormal, which is slow.
        return cls(kernel.value(np.minimum(distances, reach) ** 2) * (distances < reach))

    def __len__(self) -> int:
        return len(self.bands)

    @property
    def width(self) -> int:
        return self.bands.shape[1] - 1

    def __matmul__(self, vectors: Array) -> Array:
        return _by_column(lambda one: blas.dsbmv(self.width, 1.0, self.bands.T, one, lower=True), vectors)

    def scaled(self, sd: Array) -> "Banded":
        return Banded(self.bands * sd[:, None] * _following(sd, self.width, 0.0))

    def plus_diagonal(self, variances: Array) -> "Banded":
        bands = self.bands.copy()
        bands[:, 0] += variances
        return Banded(bands)

    def solver(self) -> "BandedSolver":
        return BandedSolver(self.bands.copy())

    def inverse(self, shift: float, scale: float) -> Callable[[Array], Array]:
        bands = scale * self.bands
        bands[:, 0] += shift
        factor = _cholesky(bands)
        return lambda vector: lapack.dpbtrs(factor, vector, lower=True)[0]


class BandedSolver(Solver):
    """From the `bands` of a `Banded`, which are overwritten."""

    def __init__(self, bands: Array) -> None:
        self.factor = _cholesky(bands)
        self.log_determinant = log_determinant(self.factor[0])

    def whiten(self, vectors: Array) -> Array:
        return self._substitute(vectors, "N")

    def back_substitute(self, white: Array) -> Array:
        return self._substitute(white, "T")

    def colour(self, white: Array) -> Array:
        return _by_column(lambda one: blas.dtbmv(len(self.factor) - 1, self.factor, one, lower=True), white)

    def inverse_diagonal(self) -> Array:
        diagonal = np.empty(self.factor.shape[1])
        recursions().banded_inverse_diagonal(np.ascontiguousarray(self.factor.T), diagonal)
        return diagonal

    def _substitute(self, vectors: Array, transpose: str) -> Array:
        return lapack.dtbtrs(self.factor, vectors, uplo="L", trans=transpose)[0] if vectors.size else vectors


def bandwidth(kernel: Kernel, times: Array) -> int:
    """The most later times with which any is correlated by more than `TOLERANCE`. They are sorted, in units of θ."""
    return int(np.max(np.searchsorted(times, times + _reach(kernel), "right") - np.arange(len(times)))) - 1


def _reach(kernel: Kernel) -> float:
    """The distance beyond which the kernel stays below `TOLERANCE`; infinite if it has a long tail."""
    felt = np.flatnonzero(kernel.value(_DISTANCES**2) >= TOLERANCE)
    return float(np.append(_DISTANCES, np.inf)[felt.max(initial=0) + 1])


def _following(values: Array, width: int, padding: float) -> Array:
    """A row for each value, with it and the `width` that follow."""
    return sliding_window_view(np.append(values, np.full(width, padding)), width + 1)


def _cholesky(bands: Array) -> Array:
    if bands.shape[1] <= _NARROW:
        factor, failed = bands.T, not recursions().banded_cholesky(bands)
    else:
        factor, failed = lapack.dpbtrf(bands.T, lower=True, overwrite_ab=True)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return factor


def _by_column(apply: Callable[[Array], Array], vectors: Array) -> Array:
    if vectors.ndim == 1:
        return apply(vectors)
    return np.reshape([apply(vector) for vector in vectors.T], vectors.T.shape).T
