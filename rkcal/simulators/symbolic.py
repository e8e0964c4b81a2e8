"""An f that is written in PyTensor, or that happens to accept PyTensor's variables."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from rkcal import _compat
from rkcal.core import Array
from rkcal.simulators.function import Function, as_columns
from rkcal.simulators.tracing import Traced

_ARRANGING = ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "SpecifyShape")


def _pieces(function: Function, rows: Array, eta: Any) -> tuple[list[Any], Callable[[Any], Any]]:
    """The variables that f returns, and how to put their values back into the same form."""
    returned = function.raw(rows, eta)
    if isinstance(returned, Mapping):
        return [*map(pt.as_tensor, returned.values())], lambda values: dict(
            zip(returned, values, strict=True)
        )
    if isinstance(returned, np.ndarray) and returned.dtype == object:
        returned = returned.tolist()
    return [pt.as_tensor(returned)], lambda values: values[0]


def _vector(function: Function) -> Any:
    return pt.tensor("eta", dtype="float64", shape=(len(function.parameters.priors),))


def interpreter(function: Function, rows: Array) -> Callable[[Array], Array]:
    """f on these rows as a function of η, run by PyTensor's Python interpreter, so nothing is compiled."""
    eta = _vector(function)
    pieces, assemble = _pieces(function, rows, eta)
    run = _compat.interpreted([eta], pieces)
    return lambda values: as_columns(assemble(run(values)), len(rows), function.outputs)[0]


def graph(function: Function, rows: Array, eta: Any) -> Any:
    """f on these rows as a (rows, outputs) matrix in terms of the variable `eta`."""
    pieces, assemble = _pieces(function, rows, eta)
    named, outputs = assemble(pieces), function.outputs or ()
    if isinstance(named, dict):
        columns = [named[name] for name in outputs] if set(outputs) <= set(named) else pieces
        named = pt.stack([column.ravel() for column in columns], axis=1)
    return named.reshape((len(rows), len(outputs)))


def replay(function: Function, rows: Array, traced: Traced) -> Any:
    """Walk f's graph with a traced η, so that it lands on the same tape as a NumPy f."""
    eta, recorder = _vector(function), traced.recorder
    pieces, assemble = _pieces(function, rows, eta)
    known: dict[Any, Any] = {eta: traced}

    def value(variable: Any) -> Any:
        if variable not in known:
            node = variable.owner
            inputs = [value(one) for one in node.inputs] if node else []
            if not any(isinstance(one, Traced) for one in inputs):
                known[variable] = _compat.perform(variable, inputs)
            else:
                known[variable] = apply(variable, inputs)
        return known[variable]

    def apply(variable: Any, inputs: list[Any]) -> Any:
        op = variable.owner.op
        kind = type(op).__name__
        if kind == "Elemwise":
            name = op.scalar_op.nfunc_spec[0].rpartition(".")[2]
            ufunc = getattr(np, name, None) or getattr(special, name)
            if name in ("sum", "prod", "add", "multiply"):
                return reduce(np.add if name in ("sum", "add") else np.multiply, inputs)
            return ufunc(*inputs)
        if kind == "Sum":
            axes = range(inputs[0].ndim) if op.axis is None else op.axis
            return reduce(Traced.sum, sorted(axes, reverse=True), inputs[0])
        if kind == "Dot":
            return np.matmul(*inputs)
        if kind == "MakeVector":
            return recorder.lift(inputs)
        if kind == "Join":
            axis = int(op.axis) if hasattr(op, "axis") else int(inputs.pop(0))
            return np.concatenate(inputs, axis=axis)
        if kind in (*_ARRANGING, "Shape"):
            moved = _compat.perform(variable, [inputs[0].positions.astype(float), *inputs[1:]])
            return moved if kind == "Shape" else Traced(recorder, moved.astype(np.intp))
        raise TypeError(f"{op} cannot be traced.")

    return assemble([value(piece) for piece in pieces])
