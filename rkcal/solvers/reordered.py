"""A solver that needs the rows in an order of its own."""

from collections.abc import Callable

import numpy as np

from rkcal.core import Array, Index
from rkcal.solvers.interface import Solver


class Reordered(Solver):
    """`inner` factorises C[`order`][:, `order`]. Each whitened value goes back to its own row."""

    def __init__(self, inner: Solver, order: Index) -> None:
        self.inner = inner
        self.order = order
        self.log_determinant = inner.log_determinant

    def whiten(self, vectors: Array) -> Array:
        return self._through(self.inner.whiten, vectors)

    def back_substitute(self, white: Array) -> Array:
        return self._through(self.inner.back_substitute, white)

    def colour(self, white: Array) -> Array:
        return self._through(self.inner.colour, white)

    def inverse_diagonal(self) -> Array:
        return self._through(lambda _: self.inner.inverse_diagonal(), np.empty(len(self.order)))

    def _through(self, apply: Callable[[Array], Array], vectors: Array) -> Array:
        found = np.empty(vectors.shape)
        found[self.order] = apply(vectors[self.order])
        return found


def in_order(inner: Solver, order: Index) -> Solver:
    return inner if np.all(order[1:] > order[:-1]) else Reordered(inner, order)
