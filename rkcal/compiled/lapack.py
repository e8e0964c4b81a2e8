"""SciPy's BLAS and LAPACK on C-ordered arrays.

Fortran sees the transpose of such an array, so what is the lower half here is the upper half there.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import get_cython_function_address, intrinsic

from rkcal.compiled import compiled
from rkcal.core import Array

# Fortran's one-letter options.
_UPPER = ord("U")
_LEFT = ord("L")
_TRANSPOSE = ord("T")
_NO_TRANSPOSE = ord("N")
_NON_UNIT_DIAGONAL = ord("N")


def _routine(library: str, name: str, arguments: int) -> types.ExternalFunction:
    """A routine that takes so many pointers, linked by name: code that held its address could not be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"rkcal_{name}", address)
    return types.ExternalFunction(f"rkcal_{name}", types.void(*[types.voidptr] * arguments))


_potrf = _routine("lapack", "dpotrf", arguments=5)
_trsm = _routine("blas", "dtrsm", arguments=11)
_gemm = _routine("blas", "dgemm", arguments=13)
_symv = _routine("blas", "dsymv", arguments=10)


@intrinsic
def _ref(typing: Context, value: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
    """A pointer to a copy of a number, for Fortran. The low bytes of an integer serve as an int or a char."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return types.voidptr(value), build


@compiled
def cholesky(A: Array) -> bool:
    """Replace A by L, where LLᵀ = A. Returns whether A is positive definite; if not, A is spoilt."""
    n = _ref(len(A))
    info = np.empty(1, np.int32)
    _potrf(_ref(_UPPER), n, A.ctypes, n, info.ctypes)
    return info[0] == 0


@compiled
def solve_rows(L: Array, B: Array, transposed: bool) -> None:
    """Replace each row b of B by L⁻¹b, or by L⁻ᵀb if `transposed`."""
    n = _ref(len(L))
    form = _ref(_NO_TRANSPOSE if transposed else _TRANSPOSE)
    diagonal = _ref(_NON_UNIT_DIAGONAL)
    _trsm(_ref(_LEFT), _ref(_UPPER), form, diagonal, n, _ref(len(B)), _ref(1.0), L.ctypes, n, B.ctypes, n)


@compiled
def symmetric_product(A: Array, x: Array, out: Array) -> None:
    """Write Ax into `out`, for the leading block of the symmetric A that fits x."""
    n = _ref(len(x))
    step = _ref(1)
    _symv(_ref(_UPPER), n, _ref(1.0), A.ctypes, _ref(len(A)), x.ctypes, step, _ref(0.0), out.ctypes, step)


@compiled
def product(A: Array, B: Array) -> Array:
    """AB for full matrices, which Fortran computes as BᵀAᵀ."""
    out = np.empty((len(A), B.shape[1]))
    m = _ref(B.shape[1])
    n = _ref(len(A))
    k = _ref(A.shape[1])
    plain = _ref(_NO_TRANSPOSE)
    _gemm(plain, plain, m, n, k, _ref(1.0), B.ctypes, m, A.ctypes, k, _ref(0.0), out.ctypes, m)
    return out
