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
from numpy.typing import ArrayLike

from rkcal.core import Array, Index

# A step names its operation by its index here, which `rkcal.compiled.tape` relies on.
OPERATIONS = (
    *("constant", "add", "subtract", "multiply", "divide", "power", "maximum", "minimum"),
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "arctan", "absolute", "erf", "expm1", "log1p"),
)
_LONGEST = 2_000_000  # steps; it bounds the memory and the time that go into recording

# NumPy's and SciPy's other functions, in terms of those operations.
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
# Functions that only move elements: of several arrays, and of one.
_JOINING = (np.stack, np.column_stack, np.concatenate, np.vstack, np.hstack)
_ARRANGING = (np.reshape, np.transpose, np.ravel, np.squeeze, np.broadcast_to, np.atleast_1d, np.expand_dims)


class Tape(NamedTuple):
    """Step i applies `steps[i, 0]` to the results of steps `steps[i, 1:]`. The first steps hold η."""

    steps: Index
    constants: Array  # the value of each step that is a constant
    results: Index  # the step that gives each of f's values, as (rows, outputs)


class Recorder:
    """A tape while it is being written. A *position* is the index of a step."""

    def __init__(self) -> None:
        self.steps: list[Index] = []
        self.constants: list[Array] = []
        self.length = 0

    def append(self, operation: str, a: ArrayLike, b: ArrayLike, constants: ArrayLike = 0.0) -> "Traced":
        """Add a step for each element of the operands, whose positions `a` and `b` are broadcast together."""
        *columns, constants = np.broadcast_arrays(OPERATIONS.index(operation), a, b, constants)
        start = self.length
        self.length += constants.size
        if self.length > _LONGEST:
            raise TypeError("f is too long to trace.")
        self.steps.append(np.column_stack([column.ravel() for column in columns]))
        self.constants.append(constants.ravel())
        return Traced(self, np.arange(start, self.length).reshape(constants.shape))

    def positions(self, value: object) -> Index:
        """Where each element of `value` is on the tape. Plain numbers are added to it as constants."""
        if isinstance(value, Traced):
            return value.positions
        if isinstance(value, list | tuple):
            return np.array([self.positions(item) for item in value])
        array = np.asarray(value)
        if array.dtype == object:
            items = [item if isinstance(item, Traced) else float(item) for item in array.flat]
            return self.positions(items).reshape(array.shape)
        return self.append("constant", 0, 0, array.astype(float, casting="same_kind")).positions

    def lift(self, value: object) -> "Traced":
        """Numbers, traced arrays or any nesting of them, as one traced array."""
        return Traced(self, self.positions(value))

    def structure(self, returned: object) -> object:
        """What f returned, with positions in place of values."""
        if isinstance(returned, Mapping | pd.DataFrame):
            return {name: self.positions(returned[name]) for name in returned}
        return self.positions(returned)

    def finish(self, results: ArrayLike) -> Tape:
        """The tape so far, with f's values at the positions `results`."""
        steps = np.concatenate(self.steps).astype(np.intp)
        return Tape(steps, np.concatenate(self.constants), np.ascontiguousarray(results, dtype=np.intp))


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """What f gets in place of an array of numbers that depend on η."""

    __pandas_priority__ = 10_000  # above pandas' own, so that `series * traced` comes here

    def __init__(self, recorder: Recorder, positions: ArrayLike) -> None:
        self.recorder = recorder
        self.positions = np.asarray(positions)
        self.shape = self.positions.shape
        self.ndim = self.positions.ndim
        self.size = self.positions.size

    def __array_ufunc__(  # type: ignore[override]
        self, ufunc: np.ufunc, method: str, *inputs: object, out: tuple[object, ...] | None = None
    ) -> "Traced":
        name = ufunc.__name__
        recorder = self.recorder
        if method != "__call__" or (out is not None and not isinstance(out[0], Traced)):
            raise TypeError(f"{name} cannot be traced in this form.")
        if name == "power" and isinstance(inputs[1], int | float) and inputs[1] == 2:
            name = "square"
            inputs = inputs[:1]
        operands = [recorder.lift(value) for value in inputs]
        if name in _COMPOSED:
            return _COMPOSED[name](*operands)
        if name == "matmul":
            a, b = operands
            return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)
        # A step always has two operands, so a lone one is given twice.
        return recorder.append(name, operands[0].positions, operands[-1].positions)

    def __array_function__(
        self, function: Any, types: object, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> object:
        recorder = self.recorder
        if function in _JOINING:
            pieces = [recorder.positions(piece) for piece in args[0]]
            return Traced(recorder, function(pieces, *args[1:], **kwargs))
        if function in _ARRANGING:
            return Traced(recorder, function(self.positions, *args[1:], **kwargs))
        if function is np.where:
            condition = np.asarray(args[0], bool)  # raises if it depends on η
            return Traced(recorder, np.where(condition, *map(recorder.positions, args[1:])))
        if function is np.clip:
            value, low, high = args
            raised = np.maximum(value, -np.inf if low is None else low)
            return np.minimum(raised, np.inf if high is None else high)
        if function is np.polyval:
            coefficients, x = args
            return reduce(lambda total, coefficient: total * x + coefficient, coefficients, 0.0)
        if function is np.sum:
            return self.sum(*args[1:], **kwargs)
        return np.matmul(*args) if function is np.dot else NotImplemented

    def sum(self, axis: int | None = None) -> "Traced":
        slices = self.positions.ravel() if axis is None else np.moveaxis(self.positions, axis, 0)
        return reduce(operator.add, (Traced(self.recorder, piece) for piece in slices))

    def reshape(self, *shape: int) -> "Traced":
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


def constant_tape(n_parameters: int, values: Array) -> Tape:
    """The tape of an f that has no free parameter, from its (rows, outputs) values."""
    recorder = Recorder()
    recorder.lift(np.zeros(n_parameters))
    return recorder.finish(recorder.positions(values))
