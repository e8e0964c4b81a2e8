"""The whole log posterior in one call that never touches Python, so that chains really run in parallel.

C can pass only an address, so the model's arrays are listed in a table of addresses and shapes.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from rkcal.compiled import compiled, space, tape
from rkcal.compiled.lapack import add, dot, filled
from rkcal.compiled.likelihood import likelihood
from rkcal.core import Array

_SHARED, _EACH = 8, 8  # the table's rows for the whole model, and for each output


class Packed:
    """`layout` is as in `space`. Each output has what `likelihood` takes, and then its sites' means, their
    places on the tape, the basis of a sampled trend, and the places in v of β and θ.
    """

    def __init__(self, layout: Any, steps: Any, constants: Array, q: int, outputs: list[Any]) -> None:
        self.counts = np.zeros(2 + q)  # draws made, failures of f, and the η of the first
        arrays = [self.counts, np.array([len(outputs)]), *layout, steps, constants]
        for (*options, inputs, G, basis, weight, spare, scatter), *data, beta, theta in outputs:
            arrays += [
                np.array([*options, spare, scatter, beta, theta], float),
                inputs,
                G,
                basis,
                weight,
                *data,
            ]
        self.arrays = [np.ascontiguousarray(array) for array in arrays]
        self.table = np.array([(array.ctypes.data, *array.shape, 1)[:3] for array in self.arrays], np.intp)


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


@compiled
def _vector(row: Any) -> Array:
    return numba.carray(_pointer(row[0]), (row[1],), np.float64)


@compiled
def _matrix(row: Any) -> Array:
    return numba.carray(_pointer(row[0]), (row[1], row[2]), np.float64)


@compiled
def _index(row: Any) -> Any:
    return numba.carray(_pointer(row[0]), (row[1],), np.intp)


@compiled
def count_draw(address: Any) -> None:
    _vector(numba.carray(address, (1, 3), np.intp)[0])[0] += 1


@numba.njit(inline="always")  # each level of calls has LLVM optimise all that is below it again
def log_density(address: Any, z: Array, gradient: Array, out: Any) -> int:
    """Returns 0, or a positive number, which nutpie takes as a density of zero."""
    table = numba.carray(address, (_SHARED, 3), np.intp)
    counts, outputs = _vector(table[0]), _index(table[1])[0]
    table = numba.carray(address, (_SHARED + _EACH * outputs, 3), np.intp)
    layout = (_vector(table[2]), _index(table[3]), _matrix(table[4]), _matrix(table[5]))
    steps, q = numba.carray(_pointer(table[6, 0]), (table[6, 1], 3), np.intp), len(counts) - 2
    v, value, chain = space.constrain(layout, z)
    if not math.isfinite(value):
        return 4
    trace, v_bar = tape.forward(steps, _vector(table[7]), v[:q]), filled(len(v), 0.0)
    for k in range(outputs):
        rows = table[_SHARED + _EACH * k :]
        numbers, inputs, means = _vector(rows[0]), _matrix(rows[1]), _vector(rows[5])
        results, trend = _index(rows[6]), _matrix(rows[7])
        options = (int(numbers[0]), numbers[1] > 0, int(numbers[2]), numbers[3])
        output = (
            *options,
            inputs,
            _matrix(rows[2]),
            _matrix(rows[3]),
            _vector(rows[4]),
            numbers[4],
            numbers[5],
        )
        beta, first = int(numbers[6]), int(numbers[7])
        residual, last = np.empty(len(means)), first + len(inputs) + 2
        for i in range(len(means)):
            residual[i] = means[i] - trace[results[i], 0]
            if not math.isfinite(residual[i]):
                for j in range(0 if counts[1] else q):
                    counts[2 + j] = v[j]
                counts[1] += 1
                return 4
        for j in range(len(trend)):
            add(residual, -v[beta + j], trend[j])
        found = likelihood(output, v[first:last], residual, np.empty((0, 0)), v_bar[first:last])
        value += found[0]
        add(v_bar[:q], 1.0, tape.backward(steps, trace, results, found[1]))
        for j in range(len(trend)):
            v_bar[beta + j] = dot(trend[j], found[1])
    z_bar = space.pullback(layout, chain, v_bar)
    for i in range(len(z)):
        gradient[i] = z_bar[i]
    out[0] = value
    return 0 if math.isfinite(value + dot(z_bar, z_bar)) else 4
