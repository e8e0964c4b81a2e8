"""ĉ and its gradient as PyTensor operations, each with a Python, a Numba and a JAX form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

from rkcal import _compat
from rkcal.core import Array, chat

if TYPE_CHECKING:
    import jax
    from numpy.typing import ArrayLike

_Shape = tuple[TensorVariable, ...]


def c_hat(R: ArrayLike | TensorVariable) -> TensorVariable:
    r"""The weights $\hat c = [(1-\hat\gamma)R + \hat\gamma I]^{-1}\mathbf 1$ of rational kriging.

    γ̂ is the least γ in [0, 1] that keeps every weight at or above λ₁/n. It is found anew at each
    evaluation, and the gradient follows it. It works under PyTensor's C, Numba and JAX backends.

    Parameters
    ----------
    R
        The correlation matrix of distinct sites, nugget included: an array or a PyTensor variable.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A vector, differentiable once with respect to `R`.
    """
    matrix = pt.as_tensor(R).astype("float64")
    known_lengths = set(matrix.type.shape) - {None}
    if matrix.ndim != 2 or len(known_lengths) > 1:
        raise ValueError(f"R must be a square matrix, not of shape {matrix.type.shape}.")
    # The gradient of _CHat holds only for symmetric changes to R. Averaging here makes it hold for any.
    return _CHat()((matrix + matrix.T) / 2)


class _CHat(Op):
    """From a symmetric R to ĉ. If R is not finite then ĉ is NaN, so that a sampler rejects the point."""

    __props__ = ()

    def make_node(self, R: TensorVariable) -> Apply:
        return Apply(self, [R], [pt.tensor(dtype="float64", shape=R.type.shape[:1])])

    def perform(self, node: Apply, inputs: list[Array], outputs: _compat.OutputStorage) -> None:
        (R,) = inputs
        if np.isfinite(R).all():
            outputs[0][0] = chat.c_hat(R).c
        else:
            outputs[0][0] = np.full(len(R), np.nan)

    def perform_jax(self, R: jax.Array) -> jax.Array:
        from rkcal.gp import jax_chat

        return jax_chat.c_hat(R)

    def infer_shape(self, *arguments: Sequence[_Shape]) -> list[_Shape]:
        (R_shape,) = arguments[-1]  # what comes before the inputs' shapes depends on PyTensor's version
        return [R_shape[:1]]

    def pullback(
        self, inputs: list[TensorVariable], outputs: list[TensorVariable], gradients: list[TensorVariable]
    ) -> list[TensorVariable]:
        (R,) = inputs
        (c_bar,) = gradients
        return [_CHatPullback()(R, c_bar.astype("float64"))]

    L_op = pullback  # PyTensor 2's name for it


class _CHatPullback(Op):
    """From R and a gradient with respect to ĉ, `c_bar`, to the gradient with respect to R."""

    __props__ = ()

    def make_node(self, R: TensorVariable, c_bar: TensorVariable) -> Apply:
        return Apply(self, [R, c_bar], [R.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: _compat.OutputStorage) -> None:
        R, c_bar = inputs
        if np.isfinite(R).all():
            left, right = chat.c_hat(R).pullback(c_bar)
            outputs[0][0] = left @ right.T
        else:
            outputs[0][0] = np.full(R.shape, np.nan)

    def perform_jax(self, R: jax.Array, c_bar: jax.Array) -> jax.Array:
        from rkcal.gp import jax_chat

        return jax_chat.pullback(jax_chat.solve(R), c_bar)

    def infer_shape(self, *arguments: Sequence[_Shape]) -> list[_Shape]:
        R_shape, _ = arguments[-1]  # what comes before the inputs' shapes depends on PyTensor's version
        return [R_shape]


# The Numba forms copy their inputs, because PyTensor may pass arrays that are read-only or not contiguous.


def _numba_c_hat() -> tuple[Callable[..., Array], int]:
    """The Numba form of `_CHat`, and the version of the compiled code that it calls."""
    from rkcal.compiled.chat import c_hat as solve
    from rkcal.compiled.entries import SOURCES

    def weights(R: Array) -> Array:
        return solve(R.copy(), len(R))[0]

    return weights, SOURCES


def _numba_pullback() -> tuple[Callable[..., Array], int]:
    """The Numba form of `_CHatPullback`, and the version of the compiled code that it calls."""
    from rkcal.compiled.chat import c_hat as solve
    from rkcal.compiled.chat import pullback
    from rkcal.compiled.entries import SOURCES

    def gradient(R: Array, c_bar: Array) -> Array:
        n = len(R)
        contiguous = R.copy()
        c, epsilon, top_vector, c_slope, least_index = solve(contiguous, n)
        left, top_weight = pullback(contiguous, epsilon, c_slope, least_index, c_bar.copy())
        R_bar = contiguous  # the copy has served, so its memory holds the result
        for i in range(n):
            for j in range(n):
                R_bar[i, j] = left[i] * c[j] + top_weight * top_vector[i] * top_vector[j]
        return R_bar

    return gradient, SOURCES


_compat.register_numba(_CHat, _numba_c_hat)
_compat.register_numba(_CHatPullback, _numba_pullback)
_compat.register_jax(_CHat)
_compat.register_jax(_CHatPullback)
