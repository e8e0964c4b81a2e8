"""Pass many arrays through one C pointer, as a table with a row for the address and shape of each."""

from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from rkcal.compiled import compiled, inlined
from rkcal.core import Array, Index

_TABLE_WIDTH = 3
_ADDRESS, _LENGTH, _WIDTH = range(_TABLE_WIDTH)


def address_table(arrays: Sequence[Array | Index]) -> Index:
    """The table for these C-ordered vectors and matrices, which the caller must keep alive."""
    table = np.empty((len(arrays), _TABLE_WIDTH), np.intp)
    for entry, array in zip(table, arrays, strict=True):
        entry[_ADDRESS] = array.ctypes.data
        entry[_LENGTH] = len(array)
        entry[_WIDTH] = array.shape[1] if array.ndim > 1 else 1
    return table


@intrinsic
def _pointer(typing: Context, address: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
    """An integer as a void pointer."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


@inlined
def table_at(pointer: types.RawPointer, length: int) -> Index:
    """The first `length` entries of the table at `pointer`."""
    return numba.carray(pointer, (length, _TABLE_WIDTH), np.intp)


@compiled
def vector(entry: Index) -> Array:
    """A view of the vector of floats that an entry of a table describes."""
    return numba.carray(_pointer(entry[_ADDRESS]), (entry[_LENGTH],), np.float64)


@compiled
def matrix(entry: Index) -> Array:
    """The same for a matrix of floats."""
    return numba.carray(_pointer(entry[_ADDRESS]), (entry[_LENGTH], entry[_WIDTH]), np.float64)


@compiled
def index_vector(entry: Index) -> Index:
    """The same for a vector of integers."""
    return numba.carray(_pointer(entry[_ADDRESS]), (entry[_LENGTH],), np.intp)


@inlined
def index_matrix(entry: Index) -> Index:
    """The same for a matrix of integers."""
    return numba.carray(_pointer(entry[_ADDRESS]), (entry[_LENGTH], entry[_WIDTH]), np.intp)
