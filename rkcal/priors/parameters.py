"""The simulator's parameters η: one flat vector inside rkcal, but named and shaped arguments to f."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from rkcal.core import Array
from rkcal.priors.joint import Joint, JointState

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Shape = tuple[int, ...]


class ParametersState(TypedDict):
    """The stored form of `Parameters`."""

    priors: JointState
    shapes: list[tuple[str, Shape]]
    named: bool


@dataclass(frozen=True, eq=False)
class Parameters:
    """The prior of η as one flat vector, and how to hand that vector to f."""

    priors: Joint
    shapes: dict[str, Shape]  # of each of f's arguments after x, in the vector's order
    named: bool  # whether f takes them as keywords; if not, it takes one positional argument

    @property
    def names(self) -> list[str]:
        """A name for each element, such as "g" or "k[0,1]"; or its position, unless `named`."""
        if not self.named:
            return [str(i) for i in range(len(self.priors))]
        names = []
        for name, shape in self.shapes.items():
            for index in np.ndindex(shape):
                subscript = ",".join(map(str, index))
                names.append(f"{name}[{subscript}]" if shape else name)
        return names

    @property
    def whole_numbers(self) -> list[str]:
        """The names of f's scalar arguments that are held fixed at a whole number."""
        names = []
        start = 0
        for name, shape in self.shapes.items():
            if not shape and self.priors.each[start].fixed and self.priors.median[start] % 1 == 0:
                names.append(name)
            start += math.prod(shape)
        return names

    def arguments(
        self, eta: "Array | TensorVariable", integers: Collection[str] = ()
    ) -> tuple[tuple[object, ...], dict[str, object]]:
        """Cut a vector, of numbers or of symbols, into f's positional and keyword arguments after x.

        Those named in `integers`, which must be among `whole_numbers`, become Python's own integers.
        """
        pieces: dict[str, object] = {}
        start = 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            pieces[name] = eta[start : start + size].reshape(shape) if shape else eta[start]
            if name in integers:
                pieces[name] = int(self.priors.median[start])
            start += size
        if self.named:
            return (), pieces
        return tuple(pieces.values()), {}

    def describe(self, eta: Array) -> str:
        """One value of η for a message, such as "k=1.5, g=9.8"."""
        labels = self.names if self.named else [f"eta[{name}]" for name in self.names]
        return ", ".join(f"{label}={value:.6g}" for label, value in zip(labels, eta, strict=True))

    def state(self) -> ParametersState:
        """The stored form, ready for JSON."""
        return {"priors": self.priors.state(), "shapes": list(self.shapes.items()), "named": self.named}

    @classmethod
    def restore(cls, state: ParametersState) -> "Parameters":
        """The parameters that `state` stored."""
        shapes = {name: tuple(shape) for name, shape in state["shapes"]}  # JSON turns tuples into lists
        return cls(Joint.restore(state["priors"]), shapes, state["named"])
