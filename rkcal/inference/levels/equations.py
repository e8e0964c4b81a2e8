"""Normal equations in the shape of an arrow: a small block for each level, and a border for all the rest.

With the levels' values first, the precision and its Cholesky factor are

    M = [A  B]      L = [L₁  0 ]      L₁L₁ᵀ = A,   X = L₁⁻¹B,   L₂L₂ᵀ = D − XᵀX
        [Bᵀ D]          [Xᵀ  L₂]

A is block diagonal, so everything costs time in proportion to the levels. Arrays have a first axis for several
matrices at once, and vectors keep the order of w.
"""

import numpy as np
from scipy.sparse import csr_array

from rkcal.core import Array, Index

_RIDGE = 1e-12  # relative; it keeps a matrix positive definite through rounding


class Arrow:
    """Where the entries of M lie in a flat vector. `blocks` is (level, parameter), and `border` has all others."""

    def __init__(self, blocks: Index, border: Index) -> None:
        self.blocks = blocks
        self.border = border
        self._rank = np.argsort(np.append(blocks, border))
        self._width = blocks.shape[1] + len(border)  # of a row of [A B], without its zeros
        self.border_start = blocks.size * self._width
        self.length = self.border_start + len(border) ** 2

    def slots(self, first: Index, second: Index) -> Index:
        """Of the entries at these positions in w; −1 for those of Bᵀ. Two in blocks must be of one level."""
        i, j = np.broadcast_arrays(self._rank[first], self._rank[second])
        in_blocks, (_, k) = self.blocks.size, self.blocks.shape
        upper = i * self._width + np.where(j < in_blocks, j % max(k, 1), k + j - in_blocks)
        corner = self.border_start + (i - in_blocks) * len(self.border) + j - in_blocks
        return np.where(i < in_blocks, upper, np.where(j < in_blocks, -1, corner))

    def products(self, columns: Index, slopes: Array) -> csr_array:
        """The map from the weights of sparse rows to the entries of M. Each row has these `slopes` in its `columns`."""
        products = slopes[:, :, None] * slopes[:, None]
        slots = self.slots(columns[:, :, None], columns[:, None])
        kept = (slots >= 0) & (products != 0)
        return csr_array((products[kept], (slots[kept], np.nonzero(kept)[0])), (self.length, len(slopes)))

    def parts(self, entries: Array) -> tuple[Array, Array, Array]:
        """A as (…, level, k, k), B as (…, level, k, border), and D. They are views."""
        count, m = len(entries), len(self.border)
        upper = entries[:, : self.border_start].reshape(count, *self.blocks.shape, self._width)
        k = self.blocks.shape[1]
        return upper[..., :k], upper[..., k:], entries[:, self.border_start :].reshape(count, m, m)


class ArrowFactor:
    """L, for each row of `entries`. Raises `LinAlgError` unless all are positive definite."""

    def __init__(self, arrow: Arrow, entries: Array) -> None:
        self.arrow = arrow
        self.entries = entries
        A, B, D = arrow.parts(entries)
        self._L1 = np.linalg.cholesky(A * (1 + _RIDGE * np.eye(A.shape[-1])))
        self._L1_inverse = np.linalg.inv(self._L1)
        self._X = (self._L1_inverse @ B).reshape(len(entries), arrow.blocks.size, len(arrow.border))
        self._L2 = np.linalg.cholesky(D * (1 + _RIDGE * np.eye(D.shape[-1])) - self._X.mT @ self._X)
        self._L2_inverse = np.linalg.inv(self._L2)
        self.log_determinant = 2 * np.log(np.einsum("clii->cli", self._L1)).sum(axis=(1, 2))
        self.log_determinant += 2 * np.log(np.einsum("cii->ci", self._L2)).sum(axis=1)

    def _split(self, vectors: Array) -> tuple[Array, Array]:
        return vectors[:, self.arrow.blocks.ravel(), None], vectors[:, self.arrow.border, None]

    def _joined(self, of_blocks: Array, of_border: Array) -> Array:
        vectors = np.empty((len(of_border), of_blocks.shape[1] + of_border.shape[1]))
        vectors[:, self.arrow.blocks.ravel()] = of_blocks[..., 0]
        vectors[:, self.arrow.border] = of_border[..., 0]
        return vectors

    def _by_level(self, matrices: Array, of_blocks: Array) -> Array:
        return (matrices @ of_blocks.reshape(len(of_blocks), *self.arrow.blocks.shape, 1)).reshape(
            of_blocks.shape
        )

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹v."""
        first, second = self._split(vectors)
        first = self._by_level(self._L1_inverse, first)
        return self._joined(first, self._L2_inverse @ (second - self._X.mT @ first))

    def colour(self, vectors: Array) -> Array:
        """Lv."""
        first, second = self._split(vectors)
        return self._joined(self._by_level(self._L1, first), self._X.mT @ first + self._L2 @ second)

    def back_substitute(self, vectors: Array) -> Array:
        """L⁻ᵀv, which turns standard normal vectors into ones with the precision M."""
        first, second = self._split(vectors)
        second = self._L2_inverse.mT @ second
        return self._joined(self._by_level(self._L1_inverse.mT, first - self._X @ second), second)

    def standardise(self, vectors: Array) -> Array:
        """Lᵀv."""
        first, second = self._split(vectors)
        return self._joined(self._by_level(self._L1.mT, first) + self._X @ second, self._L2.mT @ second)

    def log_determinant_gradient(self) -> Array:
        """That of log|M| in its entries: M⁻¹ where M is not zero, with B counted twice."""
        gradient = np.empty(self.entries.shape)
        A, B, D = self.arrow.parts(gradient)
        regression = self._L1_inverse.mT @ self._X.reshape(B.shape)
        D[...] = self._L2_inverse.mT @ self._L2_inverse
        B[...] = -2 * regression @ D[:, None]
        A[...] = self._L1_inverse.mT @ self._L1_inverse - B @ regression.mT / 2
        return gradient
