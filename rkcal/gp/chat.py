"""ĉ as a PyTensor operation, beside its reverse."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from rkcal import _compat
from rkcal.core import Array, chat


def c_hat(R: Any) -> Any:
    r"""The weights $\hat c = [(1-\hat\gamma)R + \hat\gamma I]^{-1}\mathbf 1$ of rational kriging.

    γ̂ is the least γ in [0, 1] that keeps every weight at or above λ₁/n. It is found anew at each
    evaluation, and the gradient follows it.

    Parameters
    ----------
    R
        The correlation matrix of distinct sites, nugget included: an array or a PyTensor variable.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A vector, differentiable once with respect to `R`.
    """
    R = pt.as_tensor(R).astype("float64")
    if R.ndim != 2 or len(set(R.type.shape) - {None}) > 1:
        raise ValueError(f"R must be a square matrix, not of shape {R.type.shape}.")
    return _CHat()((R + R.T) / 2)


class _CHat(Op):
    __props__ = ()

    def make_node(self, R: Any) -> Apply:
        return Apply(self, [R], [pt.tensor(dtype="float64", shape=R.type.shape[:1])])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        (R,) = inputs
        outputs[0][0] = chat.c_hat(R).c if np.isfinite(R).all() else np.full(len(R), np.nan)

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        return [args[-1][0][:1]]

    def pullback(self, inputs: list[Any], outputs: list[Any], gradients: list[Any]) -> list[Any]:
        return [_CHatPullback()(inputs[0], gradients[0].astype("float64"))]

    L_op = pullback


class _CHatPullback(Op):
    __props__ = ()

    def make_node(self, R: Any, c_bar: Any) -> Apply:
        return Apply(self, [R, c_bar], [R.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        R, c_bar = inputs
        outputs[0][0] = np.full(R.shape, np.nan)
        if np.isfinite(R).all():
            left, right = chat.c_hat(R).pullback(c_bar)
            outputs[0][0] = left @ right.T

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        return [args[-1][0]]


def _compiled_forms() -> tuple[Any, Any, int]:
    from rkcal.compiled import chat as native
    from rkcal.compiled.entries import SOURCES

    solve, pull = native.c_hat, native.pullback

    def value(R: Array) -> Array:
        return solve(R.copy(), len(R))[0]

    def reverse(R: Array, c_bar: Array) -> Array:
        own = R.copy()
        c, epsilon, top, fall, least = solve(own, len(R))
        x, shift = pull(own, epsilon, fall, least, c_bar.copy())
        for i in range(len(R)):
            for j in range(len(R)):
                own[i, j] = x[i] * c[j] + shift * top[i] * top[j]
        return own

    return value, reverse, SOURCES


_compat.register_numba(_CHat, lambda: _compiled_forms()[::2])
_compat.register_numba(_CHatPullback, lambda: _compiled_forms()[1:])
