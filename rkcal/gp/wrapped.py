"""Python functions as PyTensor operations, for what cannot be written as a graph.

These are a black-box simulator, an emulator and a user's kernel. Every backend calls back into Python.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

from rkcal import _compat
from rkcal.core import Array

if TYPE_CHECKING:
    import jax
    from numpy.typing import ArrayLike

# nutpie and JAX run chains in threads, and the user's code need not be thread-safe. All operations share one
# lock, since several may call the same code, and since a lock kept on an operation could not be pickled.
_USER_CODE_LOCK = threading.RLock()


class Wrapped(Op):
    """A Python function of arrays as an operation.

    Parameters
    ----------
    function
        Maps the values of the inputs to one array. The same inputs must always give the same result.
    shape
        The shape of that array. None stands for a length that is not known, which JAX does not allow.
    reverse
        For a function of one input, `reverse(input, gradient)` maps a gradient with respect to the result
        to the gradient with respect to the input. Without it the operation cannot be differentiated.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        shape: tuple[int | None, ...],
        reverse: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.function = function
        self.shape = shape
        self.reverse = reverse

    def make_node(self, *inputs: ArrayLike | TensorVariable) -> Apply:
        variables = [pt.as_tensor(value) for value in inputs]
        return Apply(self, variables, [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: list[Array], outputs: _compat.OutputStorage) -> None:
        outputs[0][0] = _call(self.function, *inputs)

    def perform_jax(self, *inputs: jax.Array) -> jax.Array:
        import jax

        if None in self.shape:
            raise NotImplementedError(
                f"JAX must know the shape of a black box's result in advance, but it is {self.shape}. "
                "Use nutpie's Numba backend, or Calibration.sample()."
            )
        forward = partial(_call_from_jax, self.function, self.shape)
        reverse = self.reverse
        if reverse is None:
            return forward(*inputs)

        def forward_with_input(value: jax.Array) -> tuple[jax.Array, jax.Array]:
            return forward(value), value

        def backward(value: jax.Array, gradient: jax.Array) -> tuple[jax.Array]:
            return (_call_from_jax(reverse, value.shape, value, gradient).astype(value.dtype),)

        differentiable = jax.custom_vjp(lambda value: forward(value))
        differentiable.defvjp(forward_with_input, backward)
        (value,) = inputs
        return differentiable(jax.numpy.asarray(value))

    def pullback(
        self, inputs: list[TensorVariable], outputs: list[TensorVariable], gradients: list[TensorVariable]
    ) -> list[TensorVariable]:
        if self.reverse is None:
            return [grad_not_implemented(self, index, value) for index, value in enumerate(inputs)]
        (value,) = inputs
        (gradient,) = gradients
        return [_WrappedPullback(self.reverse, value.type.shape)(value, gradient)]

    L_op = pullback  # PyTensor 2's name for it


class _WrappedPullback(Wrapped):
    """A `reverse` function. Its result has its first input's shape, which JAX knows even if PyTensor does not."""

    def perform_jax(self, *inputs: jax.Array) -> jax.Array:
        return _call_from_jax(self.function, np.shape(inputs[0]), *inputs)


def _call(function: Callable[..., Array], *inputs: Array) -> Array:
    """Call the function while no other thread does. The result is copied, in case the function reuses it."""
    with _USER_CODE_LOCK:
        return np.array(function(*inputs), dtype=float, order="C")


def _call_from_jax(
    function: Callable[..., Array], shape: tuple[int | None, ...], *inputs: jax.Array
) -> jax.Array:
    """Call the function from JAX's compiled code. Under `vmap` it is called once for each member of the batch."""
    import jax

    def on_host(*values: jax.Array) -> Array:
        # Copying may wait for JAX, so it is done before the lock is taken. It also makes the arrays writable.
        arrays = [np.array(value) for value in values]
        return _call(function, *arrays)

    result = jax.ShapeDtypeStruct(shape, np.float64)
    return jax.pure_callback(on_host, result, *inputs, vmap_method="sequential")


_compat.register_jax(Wrapped)
