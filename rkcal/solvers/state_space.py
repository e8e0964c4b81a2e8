"""The covariance of a state-space model, factorised row by row as a Kalman filter does, at a cost of O(n · states²).

Below the diagonal, the entry (i, j) is uᵢᵀ Aᵢ ⋯ Aⱼ₊₁ vⱼ. The first states are Markov: Aᵢ multiplies them by a small
lower triangular matrix. Any others are the coefficients of a window of basis functions, which Aᵢ only shifts along.
The Cholesky factor has the same form (Eidelman and Gohberg 1999; Foreman-Mackey et al. 2017).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rkcal.core import Array, Index, Mask
from rkcal.solvers.interface import Solver, log_determinant
from rkcal.solvers.structured import Structured, recursions

WINDOW = 24  # basis functions that meet at a point, where they are local
LARGEST_EXPONENT = 200  # beyond it a product of two correlations would be subnormal, and those are slow

# The coefficients of 1, t and t²/2 in the polynomial that multiplies exp(−t), where t = √(2 · states − 1) d.
MATERN = {"exponential": (1.0,), "matern32": (1.0, 1.0), "matern52": (1.0, 1.0, 2 / 3)}


class _Factor(NamedTuple):
    """D of LDLᵀ, and what stands in L for v."""

    pivots: Array
    gains: Array


@dataclass(frozen=True, eq=False)
class StateSpace(Structured):
    """Every array has an entry for each row."""

    diagonal: Array
    u: Array
    v: Array
    transitions: Array  # of the Markov states, from the row before
    shifts: Index  # of the window, from the row before

    @classmethod
    def matern(cls, name: str, times: Array) -> Self:
        """The exact correlation matrix of sorted times in units of θ."""
        n, states = len(times), len(MATERN[name])
        steps = np.minimum(np.diff(times, prepend=times[0]) * (2 * states - 1) ** 0.5, LARGEST_EXPONENT)
        transitions, term = np.zeros((n, states, states)), np.exp(-steps)
        u, v = np.empty((n, states)), np.zeros((n, states))
        v[:, 0] = 1
        for power, coefficient in enumerate(MATERN[name]):
            u[:, power] = coefficient
            for state in range(power, states):
                transitions[:, state, state - power] = term
            term = term * steps / (power + 1)
        return cls(np.ones(n), u, v, transitions, np.zeros(n, np.intp))

    @classmethod
    def autoregressive(cls, sd: Array, decays: Array) -> Self:
        """Of errors with these sds, each of which has the correlation `decays` with the one before."""
        column = np.array(sd[:, None], order="C")
        return cls(
            sd**2, column, column, np.array(decays[:, None, None], order="C"), np.zeros(len(sd), np.intp)
        )

    def __len__(self) -> int:
        return len(self.diagonal)

    @property
    def sizes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The `chain` and `states` of the compiled loops, which are compiled anew for each pair."""
        markov, width = self.transitions.shape[1], self.u.shape[1]
        return (0,) * markov, (0,) * width if width - markov in (0, WINDOW) else ()

    def __add__(self, other: "StateSpace") -> "StateSpace":
        """Only the second may have a window."""
        own, total = self.transitions.shape[1], self.transitions.shape[1] + other.transitions.shape[1]
        transitions = np.zeros((len(self), total, total))
        transitions[:, :own, :own], transitions[:, own:, own:] = self.transitions, other.transitions
        u, v = np.hstack([self.u, other.u]), np.hstack([self.v, other.v])
        return StateSpace(self.diagonal + other.diagonal, u, v, transitions, other.shifts)

    def __matmul__(self, vectors: Array) -> Array:
        below = self._swept(recursions().lower, self.v, False, vectors)
        above = self._swept(recursions().upper, self.v, False, vectors)
        return (below.T + above.T + (self.diagonal - 2) * vectors.T).T  # each triangle had a unit diagonal

    def scaled(self, sd: Array) -> "StateSpace":
        u = self.u * sd[:, None]
        v = u if self.v is self.u else self.v * sd[:, None]
        return StateSpace(self.diagonal * sd**2, u, v, self.transitions, self.shifts)

    def plus_diagonal(self, variances: Array) -> "StateSpace":
        return StateSpace(self.diagonal + variances, self.u, self.v, self.transitions, self.shifts)

    def solver(self) -> "StateSpaceSolver":
        return StateSpaceSolver(self)

    def inverse(self, shift: float, scale: float) -> Callable[[Array], Array]:
        pivots, gains = replace(self, diagonal=shift + scale * self.diagonal)._factor(scale)

        def solve(vector: Array) -> Array:
            halfway = self._swept(recursions().lower, gains, True, vector)
            halfway /= pivots
            return self._swept(recursions().upper, gains, True, halfway)

        return solve

    def variances_given(self, observed: Mask) -> Array:
        """Of each row, given the `observed` ones. Those rows' own entries mean nothing."""
        factor = self._factor(1.0, observed)
        return factor.pivots - self._from_later_rows(factor, observed)

    def _factor(self, scale: float, observed: Mask | None = None) -> _Factor:
        """With the entries off the diagonal multiplied by `scale`."""
        factor = _Factor(self.diagonal.copy(), np.empty(self.u.shape))
        observed = np.ones(len(self), bool) if observed is None else observed
        if not recursions().factorise(
            *self.sizes, self.transitions, self.shifts, self.u, self.v, float(scale), observed, *factor
        ):
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        return factor

    def _swept(self, triangle: Callable[..., None], v: Array, invert: bool, vectors: Array) -> Array:
        rows = np.array(vectors.T, float, order="C")
        triangle(*self.sizes, self.transitions, self.shifts, self.u, v, invert, rows.reshape(-1, len(self)))
        return rows.T

    def _from_later_rows(self, factor: _Factor, observed: Mask) -> Array:
        out = np.empty(len(self))
        recursions().from_later_rows(
            *self.sizes, self.transitions, self.shifts, self.u, observed, *factor, out
        )
        return out


class StateSpaceSolver(Solver):
    """Its L is the Cholesky factor, so `whiten` gives the Kalman filter's standardised innovations."""

    def __init__(self, matrix: StateSpace) -> None:
        self.matrix = matrix
        self.factor = matrix._factor(1.0)
        self.sd = np.sqrt(self.factor.pivots)
        self.log_determinant = log_determinant(self.sd)

    def whiten(self, vectors: Array) -> Array:
        white = self.matrix._swept(recursions().lower, self.factor.gains, True, vectors)
        np.divide(white.T, self.sd, out=white.T)
        return white

    def back_substitute(self, white: Array) -> Array:
        return self.matrix._swept(recursions().upper, self.factor.gains, True, (white.T / self.sd).T)

    def colour(self, white: Array) -> Array:
        return self.matrix._swept(recursions().lower, self.factor.gains, False, (white.T * self.sd).T)

    def inverse_diagonal(self) -> Array:
        return 1 / self.factor.pivots + self.matrix._from_later_rows(self.factor, np.ones(len(self.sd), bool))


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The covariance σ² exp(−|Δt|) of errors along a line. NumPy takes it for the matrix, which it then builds."""

    sigma: float
    order: Index  # that sorts the errors by t
    steps: Array  # in t, from the error before in that order; at most `LARGEST_EXPONENT`

    ndim = 2

    def diagonal(self) -> Array:
        return np.full(len(self.order), self.sigma**2)

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        t = np.empty(len(self.order))
        t[self.order] = np.cumsum(self.steps)
        lags = np.abs(t[:, None] - t)
        return self.sigma**2 * np.exp(-lags, where=lags < LARGEST_EXPONENT / 2, out=np.zeros(lags.shape))
