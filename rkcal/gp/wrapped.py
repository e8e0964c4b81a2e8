"""Python functions as PyTensor operations, for what cannot be written as a graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from rkcal.core import Array


class Wrapped(Op):
    """`function` gives an array of this `shape`. `reverse(input, gradient)` is its pullback."""

    def __init__(self, function: Callable[..., Array], shape: tuple[Any, ...], reverse: Any = None) -> None:
        self.function, self.shape, self.reverse = function, shape, reverse

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [*map(pt.as_tensor, inputs)], [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(self.function(*inputs), dtype=float, order="C")

    def pullback(self, inputs: list[Any], outputs: list[Any], gradients: list[Any]) -> list[Any]:
        return [Wrapped(self.reverse, inputs[0].type.shape)(inputs[0], gradients[0])]

    L_op = pullback
