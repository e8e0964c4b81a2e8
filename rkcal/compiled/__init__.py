"""Numba forms of what a sampler does most often: compiled once for all models, cached on disk, and free of the GIL.

They build and factorise dense covariances, and run tapes of f. This is only an accelerator, and tests hold it to
the NumPy form. Python calls it through `entries`.

Conventions:

- `x_bar` is a gradient with respect to `x`.
- A symmetric or triangular matrix is stored as its lower half. Its upper half is uninitialised.

The first compilation is a wait for every new user, and three rules keep it short:

- Plain loops and direct LAPACK calls stand in for NumPy's functions, which Numba compiles slowly.
- Each function sees one type signature. Arrays are writable and C-ordered, and no integer or boolean
  constant is passed as an argument, because Numba compiles the callee anew for each such literal.
- A function with one caller is `inlined` where it would otherwise add a level of calls.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba

from rkcal.compiled.interpreted import interpreted

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# `NUMBA_DISABLE_JIT=1` turns it off. Tapes then run as Python, but code that calls LAPACK cannot
# run at all, so its callers must take the NumPy form.
JIT_ENABLED = not numba.config.DISABLE_JIT

# Enough to vectorise sums, but without the flags that assume away NaN and inf, which signal failure here.
FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function that only compiled code calls. Division by zero gives inf or NaN, as in NumPy."""
    if not JIT_ENABLED:
        return interpreted(function)
    compiler = numba.njit(
        error_model="numpy", fastmath=FAST_MATH, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )
    return cast("Callable[_Arguments, _Result]", compiler(function))


def inlined(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function as part of its caller, with the caller's options.

    Each level of true calls has LLVM optimise all that is below it again.
    """
    if not JIT_ENABLED:
        return interpreted(function)
    return cast("Callable[_Arguments, _Result]", numba.njit(inline="always")(function))
