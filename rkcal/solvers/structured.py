"""What a symmetric matrix with structure offers, without ever being built."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType

import numpy as np

from rkcal.core import Array
from rkcal.solvers.interface import Solver

TOLERANCE = 1e-11  # on each entry of a correlation matrix that a structure stands for

_MARGIN = 1e-8  # relative: it keeps a bound on the spectrum clear of `TOLERANCE` and of rounding
_SETTLED = 1e-7  # an eigenvector's relative residual. The eigenvalue's error is about its square.
_MOST_SHIFTS = 100
_STEPS_FOR_A_SHIFT = 2


class Structured(ABC):
    """Every `vectors` argument is one vector, or a matrix with one in each column."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __matmul__(self, vectors: Array) -> Array: ...

    @abstractmethod
    def scaled(self, sd: Array) -> "Structured":
        """diag(`sd`) times the matrix times diag(`sd`)."""

    @abstractmethod
    def plus_diagonal(self, variances: Array) -> "Structured": ...

    @abstractmethod
    def solver(self) -> Solver:
        """Raises `LinAlgError` unless the matrix is positive definite."""

    @abstractmethod
    def inverse(self, shift: float, scale: float) -> Callable[[Array], Array]:
        """What solves with `shift` · I + `scale` · the matrix, for one vector. It raises as `solver` does."""

    def largest_eigenvalue(self, row_sums: Array) -> float:
        """Of a matrix with no negative entry, and these sums."""
        return by_inverse_iteration(self, row_sums, row_sums.max())


def by_inverse_iteration(matrix: Structured, vector: Array, bound: float) -> float:
    """The largest eigenvalue, from a guess at its eigenvector and a bound above it.

    A shift μ is above the spectrum exactly if μI less the matrix can be factorised. So the shifts close in from above,
    and the iteration cannot settle on another eigenvalue. Lanczos steps would need ever more as θ shortens.
    """
    low, high = 0.0, bound * (1 + _MARGIN)
    solve, overshot = matrix.inverse(high, -1.0), False
    vector = vector / np.linalg.norm(vector)
    for _ in range(_MOST_SHIFTS):
        for _ in range(_STEPS_FOR_A_SHIFT):
            image = solve(vector)
            length = float(np.linalg.norm(image))
            image /= length
            cosine = float(vector @ image)
            estimate = high - cosine / length
            residual = float(np.linalg.norm(vector - cosine * image)) / length
            vector = image
            if residual < _SETTLED * estimate:
                return estimate
        low = max(low, estimate)
        shift = estimate + residual
        if overshot or not low < shift < high:
            shift = (low + high) / 2
        try:
            solve, high, overshot = matrix.inverse(shift, -1.0), shift, False
        except np.linalg.LinAlgError:
            low, overshot = shift, True
    return low


def recursions() -> ModuleType:
    """The compiled loops. Numba is slow to import, and small problems do without it."""
    from rkcal.compiled import recursions

    return recursions
