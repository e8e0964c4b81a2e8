"""The compiled functions that Python and nutpie call."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types

from rkcal.compiled import fused, space, tape
from rkcal.compiled.likelihood import likelihood
from rkcal.core import Array, Index
from rkcal.priors import formulas

_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(formulas.__file__)]
SOURCES = int(hashlib.sha256(b"".join(file.read_bytes() for file in _FILES)).hexdigest()[:12], 16)


def _cached(compiler: Callable[..., Any], *signature: Any, **options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return compiler(*signature, cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # there is nowhere to write a cache
            return compiler(*signature, error_model="numpy", **options)(function)

    return decorate


def _for_python(sources: int) -> tuple[Any, ...]:
    """Numba's cache watches only this file, but keys on closures too, so each entry mentions `sources`."""
    entry = _cached(numba.njit, no_cfunc_wrapper=True)

    @entry
    def constrain(layout: Any, z: Array) -> Any:
        _ = sources
        return space.constrain(layout, z)

    @entry
    def forward(steps: Index, constants: Array, eta: Array) -> Array:
        _ = sources
        return tape.forward(steps, constants, eta)

    @entry
    def backward(steps: Index, trace: Array, results: Index, results_bar: Array) -> Array:
        _ = sources
        return tape.backward(steps, trace, results, results_bar)

    @_cached(numba.njit, nogil=True, no_cfunc_wrapper=True)
    def output_likelihood(output: Any, hyper: Array, residual: Array, extra: Array, hyper_bar: Array) -> Any:
        _ = sources
        return likelihood(output, hyper, residual, extra, hyper_bar)

    return constrain, forward, backward, output_likelihood


constrain, forward, backward, output_likelihood = _for_python(SOURCES)


@cache
def callbacks(sources: int = SOURCES) -> tuple[Any, Any]:
    """The two C functions that nutpie calls. Their last argument is the address of a `fused.Packed` table."""
    size, doubles = types.uint64, types.CPointer(types.double)

    @_cached(numba.cfunc, types.int64(size, doubles, doubles, doubles, types.voidptr))
    def log_density(n: int, z: Any, gradient: Any, value: Any, table: Any) -> int:
        _ = sources
        return fused.log_density(table, numba.carray(z, (n,)), numba.carray(gradient, (n,)), value)

    @_cached(numba.cfunc, types.int64(size, size, doubles, doubles, types.voidptr))
    def keep(n: int, m: int, z: Any, out: Any, table: Any) -> int:
        _ = sources
        for i in range(n):
            out[i] = z[i]
        fused.count_draw(table)
        return 0

    return log_density, keep
