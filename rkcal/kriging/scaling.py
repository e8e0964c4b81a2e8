"""The choices of the scaling s(x) = c₀ + r(x)ᵀc, each with its gradient with respect to R."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from rkcal.core import Array
from rkcal.core.chat import c_hat
from rkcal.core.gaussian import Gaussian

Pullback = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Scaling:
    weights: Array  # c₀, then c
    pullback: Pullback | None = None  # from the weights' gradient to R's, as `left @ right.T`
    gamma: float | None = None


def _stationary(R: Array) -> Scaling:
    return Scaling(np.append(1.0, np.zeros(len(R))))


def _hat(R: Array) -> Scaling:
    found = c_hat(R)
    return Scaling(np.append(0.0, found.c), lambda bar: found.pullback(bar[1:]), found.gamma)


def _perron(R: Array) -> Scaling:
    top, pullback = _top_eigenvector(R)
    return Scaling(np.append(0.0, top), lambda bar: (pullback(bar[1:])[:, None], top[:, None]))


def _generalized(R: Array) -> Scaling:
    ones = np.ones(len(R))
    w = Gaussian(R.copy()).solve(ones)
    top, pullback = _top_eigenvector(np.block([[w.sum(), ones], [ones[:, None], R]]))

    def through_corner(bar: Array) -> tuple[Array, Array]:
        left = pullback(bar)
        return np.column_stack([left[1:], -left[0] * top[0] * w]), np.column_stack([top[1:], w])

    return Scaling(top, through_corner)


def _top_eigenvector(A: Array) -> tuple[Array, Callable[[Array], Array]]:
    """A positive matrix's unit top eigenvector v, and the map from v's gradient to u, where A's is uvᵀ."""
    n = len(A)
    # Where correlations vanish the top eigenvalue is repeated; a trace of 11ᵀ picks the positive vector.
    A = A + 1e-12
    values, vectors = eigh(A, subset_by_index=(n - 1, n - 1), driver="evx")
    top = np.abs(vectors[:, 0]) + 1e-30

    def pullback(bar: Array) -> Array:
        gap = np.outer(top, top) - A
        gap.flat[:: n + 1] += values[0] * (1 + 1e-12)
        return Gaussian(gap).solve(bar - top * (top @ bar))

    return top, pullback


SCALINGS = {None: _stationary, "hat": _hat, "perron": _perron, "generalized": _generalized}
