"""Record a NumPy f as a tape of scalar operations, which gives exact gradients with nothing to compile.

A `Traced` array holds the tape positions of its elements. So indexing, stacking and reshaping are NumPy's
own, done on the positions, and only arithmetic adds to the tape. Whatever else f tries raises, and f is
then a black box.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rkcal.core import Array, Index

OPERATIONS = (
    *("constant", "add", "subtract", "multiply", "divide", "power", "maximum", "minimum"),
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "arctan", "absolute", "erf", "expm1", "log1p"),
)
_LONGEST = 2_000_000

_COMPOSED: dict[str, Callable[..., Any]] = {
    "negative": lambda a: a * -1.0,
    "positive": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1.0 / a,
    "fabs": np.abs,
    "float_power": np.power,
    "log10": lambda a: np.log(a) / np.log(10),
    "log2": lambda a: np.log(a) / np.log(2),
    "exp2": lambda a: 2.0**a,
    "tan": lambda a: np.sin(a) / np.cos(a),
    "sinh": lambda a: (np.expm1(a) - np.expm1(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "arcsin": lambda a: np.arctan(a / np.sqrt(1 - a * a)),
    "arccos": lambda a: np.pi / 2 - np.arcsin(a),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": np.deg2rad,
    "expit": lambda a: (1 + np.tanh(a / 2)) / 2,
}
_JOINING = (np.stack, np.column_stack, np.concatenate, np.vstack, np.hstack)
_ARRANGING = (np.reshape, np.transpose, np.ravel, np.squeeze, np.broadcast_to, np.atleast_1d, np.expand_dims)


class Tape(NamedTuple):
    """Step i applies `steps[i, 0]` to the results of steps `steps[i, 1:]`. The first steps hold η."""

    steps: Index
    constants: Array
    results: Index  # (rows, outputs)


class Recorder:
    def __init__(self) -> None:
        self.steps: list[Index] = []
        self.constants: list[Array] = []
        self.length = 0

    def append(self, operation: str, a: Any, b: Any, constants: Any = 0.0) -> "Traced":
        *columns, constants = np.broadcast_arrays(OPERATIONS.index(operation), a, b, constants)
        start, self.length = self.length, self.length + constants.size
        if self.length > _LONGEST:
            raise TypeError("f is too long to trace.")
        self.steps.append(np.column_stack([column.ravel() for column in columns]))
        self.constants.append(constants.ravel())
        return Traced(self, np.arange(start, self.length).reshape(constants.shape))

    def positions(self, value: Any) -> Index:
        if isinstance(value, Traced):
            return value.positions
        if isinstance(value, list | tuple):
            return np.array([self.positions(item) for item in value])
        array = np.asarray(value)
        if array.dtype == object:
            items = [item if isinstance(item, Traced) else float(item) for item in array.flat]
            return self.positions(items).reshape(array.shape)
        return self.append("constant", 0, 0, array.astype(float, casting="same_kind")).positions

    def lift(self, value: Any) -> "Traced":
        return Traced(self, self.positions(value))

    def structure(self, returned: Any) -> Any:
        """What f returned, with positions in place of values."""
        if isinstance(returned, Mapping | pd.DataFrame):
            return {name: self.positions(returned[name]) for name in returned}
        return self.positions(returned)

    def finish(self, results: Any) -> Tape:
        steps = np.concatenate(self.steps).astype(np.intp)
        return Tape(steps, np.concatenate(self.constants), np.ascontiguousarray(results, dtype=np.intp))


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    __pandas_priority__ = 10_000

    def __init__(self, recorder: Recorder, positions: Any) -> None:
        self.recorder, self.positions = recorder, np.asarray(positions)
        self.shape, self.ndim, self.size = self.positions.shape, self.positions.ndim, self.positions.size

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None) -> "Traced":
        name, recorder = ufunc.__name__, self.recorder
        if method != "__call__" or (out is not None and not isinstance(out[0], Traced)):
            raise TypeError(f"{name} cannot be traced in this form.")
        if name == "power" and isinstance(inputs[1], int | float) and inputs[1] == 2:
            name, inputs = "square", inputs[:1]
        operands = [recorder.lift(value) for value in inputs]
        if name in _COMPOSED:
            return _COMPOSED[name](*operands)
        if name == "matmul":
            a, b = operands
            return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)
        return recorder.append(name, operands[0].positions, operands[-1].positions)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        recorder = self.recorder
        if function in _JOINING or function in _ARRANGING:
            first = [*map(recorder.positions, args[0])] if function in _JOINING else self.positions
            return Traced(recorder, function(first, *args[1:], **kwargs))
        if function is np.where:
            return Traced(recorder, np.where(np.asarray(args[0], bool), *map(recorder.positions, args[1:])))
        if function is np.clip:
            value, low, high = args
            return np.minimum(
                np.maximum(value, -np.inf if low is None else low), np.inf if high is None else high
            )
        if function is np.polyval:
            return reduce(lambda total, term: total * args[1] + term, args[0], 0.0)
        if function is np.sum:
            return self.sum(*args[1:], **kwargs)
        return np.matmul(*args) if function is np.dot else NotImplemented

    def sum(self, axis: int | None = None) -> "Traced":
        slices = self.positions.ravel() if axis is None else np.moveaxis(self.positions, axis, 0)
        return reduce(operator.add, (Traced(self.recorder, piece) for piece in slices))

    def reshape(self, *shape: Any) -> "Traced":
        return Traced(self.recorder, self.positions.reshape(*shape))

    @property
    def T(self) -> "Traced":
        return Traced(self.recorder, self.positions.T)

    def __getitem__(self, index: Any) -> "Traced":
        return Traced(self.recorder, self.positions[index])

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("A branch on a parameter cannot be traced.")


def constant_tape(q: int, values: Array) -> Tape:
    """The tape of an f that has no free parameter."""
    recorder = Recorder()
    recorder.lift(np.zeros(q))
    return recorder.finish(recorder.positions(values))
