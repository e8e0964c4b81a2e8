"""SciPy's BLAS and LAPACK on C-ordered arrays. A symmetric or triangular matrix is its lower half."""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from rkcal.compiled import compiled
from rkcal.core import Array

_U, _L, _N, _T = b"ULNT"


def _routine(library: str, name: str, arguments: int) -> Any:
    """Linked by name: code that held the routine's address could not be cached."""
    binding.add_symbol(f"rkcal_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return types.ExternalFunction(f"rkcal_{name}", types.void(*[types.voidptr] * arguments))


_potrf, _potri = _routine("lapack", "dpotrf", 5), _routine("lapack", "dpotri", 5)
_trsm, _gemm = _routine("blas", "dtrsm", 11), _routine("blas", "dgemm", 13)
_symv = _routine("blas", "dsymv", 10)


@intrinsic
def _at(typing: Any, value: Any) -> Any:
    """A pointer to a number, for Fortran. The low bytes of an integer serve as an int or a char."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), build


@compiled
def cholesky(A: Array) -> bool:
    info = np.empty(1, np.int32)
    _potrf(_at(_U), _at(len(A)), A.ctypes, _at(len(A)), info.ctypes)
    return info[0] == 0


@compiled
def invert(root: Array) -> None:
    """Turn a Cholesky factor into the inverse of its matrix."""
    _potri(_at(_U), _at(len(root)), root.ctypes, _at(len(root)), _at(0))


@compiled
def solve_rows(root: Array, B: Array, sign: float) -> None:
    """Replace each row b of B by L⁻¹b, or for a negative `sign` by L⁻ᵀb."""
    n, how = _at(len(root)), _at(_N if sign < 0 else _T)
    _trsm(_at(_L), _at(_U), how, _at(_N), n, _at(len(B)), _at(1.0), root.ctypes, n, B.ctypes, n)


@compiled
def symmetric_product(A: Array, x: Array, out: Array) -> None:
    """out = Ax, for the leading block of A that fits x."""
    one = _at(1)
    _symv(_at(_U), _at(len(x)), _at(1.0), A.ctypes, _at(len(A)), x.ctypes, one, _at(0.0), out.ctypes, one)


@compiled
def product(A: Array, B: Array) -> Array:
    rows, inner = A.shape
    out = np.empty((rows, B.shape[1]))
    m, k, no = _at(B.shape[1]), _at(inner), _at(_N)
    _gemm(no, no, m, _at(rows), k, _at(1.0), B.ctypes, m, A.ctypes, k, _at(0.0), out.ctypes, m)
    return out


@compiled
def transposed(A: Array) -> Array:
    out = np.empty((A.shape[1], A.shape[0]))
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            out[j, i] = A[i, j]
    return out


@compiled
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@compiled
def filled(n: int, value: float) -> Array:
    out = np.empty(n)
    for i in range(n):
        out[i] = value
    return out
