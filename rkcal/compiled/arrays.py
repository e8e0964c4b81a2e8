"""Loops that stand in for NumPy's functions, which Numba compiles slowly."""

import numpy as np

from rkcal.compiled import compiled
from rkcal.core import Array


@compiled
def dot(a: Array, b: Array) -> float:
    """The inner product of `a` with the leading part of `b`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def add(target: Array, factor: float, source: Array) -> None:
    """Add `factor` times the leading part of `source` to `target`."""
    for i in range(len(target)):
        target[i] += factor * source[i]


@compiled
def filled(n: int, value: float) -> Array:
    """A new vector of n copies of `value`."""
    out = np.empty(n)
    for i in range(n):
        out[i] = value
    return out


@compiled
def transposed(A: Array) -> Array:
    """A C-ordered copy of Aᵀ."""
    out = np.empty((A.shape[1], A.shape[0]))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            out[j, i] = A[i, j]
    return out
