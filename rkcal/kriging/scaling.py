"""The choices of the scaling s(x) = c₀ + r(x)ᵀc, each with its gradient with respect to R."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from rkcal.core import Array
from rkcal.core.chat import c_hat
from rkcal.solvers import DenseSolver

# Where correlations vanish the top eigenvalue is repeated. A trace of 11ᵀ picks the positive vector.
_TIE_BREAK = 1e-12
_LEAST_WEIGHT = 1e-30  # keeps log s finite
_EIGENVALUE_MARGIN = 1e-12  # keeps λI − A positive definite despite rounding


@dataclass(frozen=True, eq=False)
class Scaling:
    """The weights of s(x) for one correlation matrix R."""

    weights: Array  # c₀, then c
    # From the gradient with respect to the weights to that with respect to R, as `left @ right.T`.
    # None where the weights are constants, or R is not a dense matrix.
    pullback: Callable[[Array], tuple[Array, Array]] | None = None
    gamma: float | None = None  # γ̂, which only ĉ has

    @classmethod
    def stationary(cls, sites: int) -> "Scaling":
        """s(x) = 1: ordinary kriging."""
        return cls(np.append(1.0, np.zeros(sites)))


def _stationary(R: Array) -> Scaling:
    return Scaling.stationary(len(R))


def _hat(R: Array) -> Scaling:
    """c = ĉ."""
    found = c_hat(R)
    return Scaling(np.append(0.0, found.c), lambda weights_bar: found.pullback(weights_bar[1:]), found.gamma)


def _perron(R: Array) -> Scaling:
    """c is the top eigenvector of R."""
    top, top_pullback = _top_eigenvector(R)

    def pullback(weights_bar: Array) -> tuple[Array, Array]:
        return top_pullback(weights_bar[1:])[:, None], top[:, None]

    return Scaling(np.append(0.0, top), pullback)


def _generalized(R: Array) -> Scaling:
    """(c₀, c) is the top eigenvector of R bordered by ones, with 1ᵀR⁻¹1 in the corner."""
    ones = np.ones(len(R))
    w = DenseSolver(R.copy()).solve(ones)
    top, top_pullback = _top_eigenvector(np.block([[w.sum(), ones], [ones[:, None], R]]))

    def pullback(weights_bar: Array) -> tuple[Array, Array]:
        left = top_pullback(weights_bar)
        through_corner = -left[0] * top[0] * w  # the corner's gradient with respect to R is −wwᵀ
        return np.column_stack([left[1:], through_corner]), np.column_stack([top[1:], w])

    return Scaling(top, pullback)


def _top_eigenvector(A: Array) -> tuple[Array, Callable[[Array], Array]]:
    """A positive matrix's unit top eigenvector v, and the map from v's gradient to u, where A's is uvᵀ."""
    n = len(A)
    A = A + _TIE_BREAK
    values, vectors = eigh(A, subset_by_index=(n - 1, n - 1), driver="evx")
    top = np.abs(vectors[:, 0]) + _LEAST_WEIGHT

    def pullback(top_bar: Array) -> Array:
        # u = (λI − A)⁺ v̄. Adding vvᵀ fills the null space, so that Cholesky's factorisation serves.
        shifted = np.outer(top, top) - A
        shifted.flat[:: n + 1] += values[0] * (1 + _EIGENVALUE_MARGIN)
        return DenseSolver(shifted).solve(top_bar - top * (top @ top_bar))

    return top, pullback


SCALINGS = {None: _stationary, "hat": _hat, "perron": _perron, "generalized": _generalized}
