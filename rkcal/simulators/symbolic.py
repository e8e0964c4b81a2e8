"""An f that is written in PyTensor, or that happens to accept PyTensor's variables.

PyTensor is slow to import, so each function here imports it only when it is called.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from rkcal import _compat
from rkcal.core import Array
from rkcal.simulators.function import Function
from rkcal.simulators.graph_cache import GraphCache
from rkcal.simulators.levels import LevelFunction
from rkcal.simulators.returned import as_columns
from rkcal.simulators.tracing import Recorder, Traced

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# PyTensor's operations that move elements about without arithmetic.
_ARRANGING = ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "SpecifyShape")


class _Returned(NamedTuple):
    """The variables that f returns, and their keys if it returns a dict."""

    variables: list["TensorVariable"]
    keys: list[object] | None

    def filled_with(self, values: Sequence[object]) -> object:
        """One value for each variable, in the form that f returned."""
        return values[0] if self.keys is None else dict(zip(self.keys, values, strict=True))


@dataclass(frozen=True, eq=False)
class SymbolicFunction(Function):
    """An f that returns PyTensor variables even when it is given numbers."""

    symbolic: ClassVar[bool] = True

    cache: GraphCache = field(default_factory=GraphCache)  # shared with its copies

    def strict(self, rows: Array) -> Callable[[Array], Array]:
        """As for any f, but run by PyTensor's Python interpreter, so that nothing is compiled."""
        eta = _eta_variable(self)
        returned = _call(self, rows, eta)
        run = self.cache.function(eta, returned.variables)
        return lambda values: as_columns(returned.filled_with(run(values)), len(rows), self.outputs).values

    def traced(self, rows: Array, eta: Traced) -> object:
        """Walk f's graph with a traced η, so that it lands on the same kind of tape as a NumPy f."""
        eta_variable = _eta_variable(self)
        returned = _call(self, rows, eta_variable)
        known: dict[TensorVariable, object] = {eta_variable: eta}

        def evaluate(variable: "TensorVariable") -> object:
            if variable not in known:
                inputs = [evaluate(one) for one in variable.owner.inputs] if variable.owner else []
                if any(isinstance(one, Traced) for one in inputs):
                    known[variable] = _trace_operation(variable, inputs, eta.recorder)
                else:
                    known[variable] = _compat.perform(variable, inputs)
            return known[variable]

        return returned.filled_with([evaluate(variable) for variable in returned.variables])


def graph(function: Function, rows: Array, eta: "TensorVariable") -> "TensorVariable":
    """f on these rows as a (rows, outputs) matrix in terms of the variable `eta`."""
    import pytensor.tensor as pt

    if isinstance(function, LevelFunction):
        experiments = function.experiments(rows)
        parts = [graph(function.one, rows[own], eta[elements]) for own, elements in experiments]
        return pt.concatenate(parts)[np.argsort(np.concatenate([one.rows for one in experiments]))]
    returned = _call(function, rows, eta)
    outputs = function.outputs or ()
    shape = (len(rows), len(outputs))
    if returned.keys is None:
        return returned.variables[0].reshape(shape)
    columns = returned.variables
    if set(outputs) <= set(returned.keys):
        columns = [columns[returned.keys.index(name)] for name in outputs]
    return pt.stack([column.ravel() for column in columns], axis=1).reshape(shape)


def _eta_variable(function: Function) -> "TensorVariable":
    import pytensor.tensor as pt

    return pt.tensor("eta", dtype="float64", shape=(len(function.parameters.priors),))


def _call(function: Function, rows: Array, eta: "TensorVariable") -> _Returned:
    import pytensor.tensor as pt

    returned = function.raw(rows, eta)
    if isinstance(returned, Mapping):
        return _Returned([pt.as_tensor(one) for one in returned.values()], list(returned))
    if isinstance(returned, np.ndarray) and returned.dtype == object:
        returned = returned.tolist()
    return _Returned([pt.as_tensor(returned)], None)


def _trace_operation(variable: "TensorVariable", inputs: list[Any], recorder: Recorder) -> object:
    """The value of `variable`, from the values of its operation's inputs, of which some are traced."""
    op = variable.owner.op
    kind = type(op).__name__
    if kind == "Elemwise":
        name = op.scalar_op.nfunc_spec[0].rpartition(".")[2]
        # PyTensor's sums and products take any number of operands.
        if name in ("sum", "add"):
            return reduce(np.add, inputs)
        if name in ("prod", "multiply"):
            return reduce(np.multiply, inputs)
        library = np if hasattr(np, name) else special
        return getattr(library, name)(*inputs)
    if kind == "Sum":
        axes = range(inputs[0].ndim) if op.axis is None else op.axis
        return reduce(Traced.sum, sorted(axes, reverse=True), inputs[0])
    if kind == "Dot":
        return np.matmul(*inputs)
    if kind == "MakeVector":
        return recorder.lift(inputs)
    if kind == "Join":
        # The axis is an attribute or the first input, depending on PyTensor's version.
        if hasattr(op, "axis"):
            return np.concatenate(inputs, axis=int(op.axis))
        return np.concatenate(inputs[1:], axis=int(inputs[0]))
    if kind == "Shape" or kind in _ARRANGING:
        result = _compat.perform(variable, [inputs[0].positions.astype(float), *inputs[1:]])
        return result if kind == "Shape" else Traced(recorder, result.astype(np.intp))
    raise TypeError(f"{op} cannot be traced.")
