"""Record a NumPy f as a tape of scalar operations, which gives exact gradients with nothing to compile.

A `Traced` array holds the tape positions of its elements. So indexing, stacking and reshaping are NumPy's
own, done on the positions, and only arithmetic adds to the tape. A view shares its positions, so writing into
one array changes the others that NumPy would change. Whatever else f tries raises, and f is then a black box.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rkcal.core import Array, Index
from rkcal.simulators.user_state import is_library

# A step names its operation by its index here, which `rkcal.compiled.tape` relies on.
OPERATIONS = (
    *("constant", "add", "subtract", "multiply", "divide", "power", "maximum", "minimum"),
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "arctan", "absolute", "erf", "expm1", "log1p"),
    *("tan", "sinh", "cosh", "arcsin", "arccos", "hypot", "expit"),
)
_LONGEST = 2_000_000  # steps; it bounds the memory and the time that go into recording

# NumPy's and SciPy's other functions, in terms of those operations. A form belongs here only if it keeps every
# digit of the value and of the derivative, over the whole range.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "negative": lambda a: a * -1.0,
    "positive": lambda a: a.copy(),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1.0 / a,
    "fabs": np.abs,
    "float_power": np.power,
    "log10": lambda a: np.log(a) / np.log(10),
    "log2": lambda a: np.log(a) / np.log(2),
    "exp2": lambda a: 2.0**a,
    "deg2rad": lambda a: a * (np.pi / 180),
    "radians": np.deg2rad,
}
# Functions that only move elements: of several arrays, and of one.
_JOINING = (np.stack, np.column_stack, np.concatenate, np.vstack, np.hstack)
_ARRANGING = (np.reshape, np.transpose, np.ravel, np.squeeze, np.broadcast_to, np.atleast_1d, np.expand_dims)
# Library functions that test a type on their caller's behalf.
_TYPE_TESTS = ("__instancecheck__", "isscalar")


class Tape(NamedTuple):
    """Step i applies `steps[i, 0]` to the results of steps `steps[i, 1:]`. The first steps hold η."""

    steps: Index
    constants: Array  # the value of each step that is a constant
    results: Index  # the step that gives each of f's values, as (rows, outputs)


class Recorder:
    """A tape while it is being written. A *position* is the index of a step.

    It raises after `most_operations` on arrays, each of which takes tens of microseconds however small the arrays are.
    """

    def __init__(self, most_operations: float = math.inf) -> None:
        self.most_operations = most_operations
        self.steps: list[Index] = []
        self.constants: list[Array] = []
        self.length = 0

    def append(self, operation: str, a: ArrayLike, b: ArrayLike, constants: ArrayLike = 0.0) -> "Traced":
        """Add a step for each element of the operands, whose positions `a` and `b` are broadcast together."""
        *columns, constants = np.broadcast_arrays(OPERATIONS.index(operation), a, b, constants)
        start = self.length
        self.length += constants.size
        if self.length > _LONGEST or len(self.steps) > self.most_operations:
            raise TypeError("f is too long to trace.")
        self.steps.append(np.column_stack([column.ravel() for column in columns]))
        self.constants.append(constants.ravel())
        return Traced(self, np.arange(start, self.length).reshape(constants.shape))

    def positions(self, value: object) -> Index:
        """Where each element of `value` is on the tape. Plain numbers are added to it as constants."""
        if isinstance(value, Traced):
            if value.recorder is not self:
                raise TypeError("A tracer of another call cannot be traced.")
            return value.positions
        if np.ma.isMaskedArray(value):
            raise TypeError("A masked array cannot be traced.")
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

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """To `isinstance` in the user's code it is what it stands for, so f takes the branch that numbers take."""
        caller = sys._getframe(1)
        while caller.f_code.co_name in _TYPE_TESTS and caller.f_back is not None:
            caller = caller.f_back
        if is_library(caller.f_globals.get("__name__")):
            return Traced
        return np.ndarray if self.ndim else np.float64

    def __array_ufunc__(  # type: ignore[override]
        self, ufunc: np.ufunc, method: str, *inputs: object, out: tuple[object, ...] = (None,)
    ) -> "Traced":
        name = ufunc.__name__
        if method != "__call__":
            raise TypeError(f"{name} cannot be traced in this form.")
        if name == "power" and type(inputs[1]) in (int, float, np.float64) and inputs[1] == 2:
            name = "square"
            inputs = inputs[:1]
        operands = [self.recorder.lift(value) for value in inputs]
        if name in _COMPOSED:
            result = _COMPOSED[name](*operands)
        elif name == "matmul":
            result = _matrix_product(*operands)
        elif name in OPERATIONS:
            # A step always has two operands, so a lone one is given twice.
            result = self.recorder.append(name, operands[0].positions, operands[-1].positions)
        else:
            raise TypeError(f"{name} cannot be traced.")
        return _written(result, out[0])

    def __array_function__(
        self, function: Any, types: object, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> object:
        recorder = self.recorder
        if function in _ARRANGING:
            return Traced(recorder, function(self.positions, *args[1:], **kwargs))
        if function is np.sum:
            return self.sum(*args[1:], **kwargs)
        if function is np.clip:
            return _clipped(*args, **kwargs)
        # `out` and `dtype` would apply to the positions, so the axis is the only option.
        if function in _JOINING and len(args) <= 2 and set(kwargs) <= {"axis"}:
            pieces = [recorder.positions(piece) for piece in args[0]]
            return Traced(recorder, function(pieces, *args[1:], **kwargs))
        if function is np.dot:
            a, b = map(recorder.lift, args)
            return _written(_matrix_product(a, b), **kwargs)
        if function is np.where:
            condition = np.asarray(args[0], bool)  # raises if it depends on η
            return Traced(recorder, np.where(condition, *map(recorder.positions, args[1:])))
        if function is np.polyval:
            coefficients, x = args
            return reduce(lambda total, coefficient: total * x + coefficient, coefficients, 0.0)
        return NotImplemented

    def sum(self, axis: int | None = None) -> "Traced":
        slices = self.positions.ravel() if axis is None else np.moveaxis(self.positions, axis, 0)
        # The sum of a single slice must not be a view of it.
        return reduce(operator.add, (Traced(self.recorder, piece) for piece in slices)).copy()

    def copy(self) -> "Traced":
        return Traced(self.recorder, self.positions.copy())

    def __copy__(self) -> "Traced":
        return self.copy()

    def __deepcopy__(self, memo: object) -> "Traced":
        return self.copy()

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


def _written(result: Traced, out: object = None) -> Traced:
    """`result`, written into `out` if there is one, and so into every view of `out`."""
    if out is None:
        return result
    if not isinstance(out, Traced):
        raise TypeError("An array of numbers cannot hold what depends on a parameter.")
    if not out.ndim:  # a number never changes: `k += 1` only gives the name a new one
        return result
    out.positions[...] = result.positions
    return out


def _matrix_product(a: Traced, b: Traced) -> Traced:
    if not a.ndim or b.ndim not in (1, 2):  # where `dot` and `matmul` differ
        raise TypeError("This matrix product cannot be traced.")
    return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)


def _clipped(value: Any, a_min: Any, a_max: Any, out: object = None) -> Traced:
    raised = np.maximum(value, -np.inf if a_min is None else a_min)
    return _written(np.minimum(raised, np.inf if a_max is None else a_max), out)


def constant_tape(n_parameters: int, values: Array) -> Tape:
    """The tape of an f that has no free parameter, from its (rows, outputs) values."""
    recorder = Recorder()
    recorder.lift(np.zeros(n_parameters))
    return recorder.finish(recorder.positions(values))
