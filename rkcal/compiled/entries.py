"""The compiled functions that Python and nutpie call. Each is compiled on first use, and cached on disk.

Numba checks a cached function against its own file only, but also keys it on the variables that it closes
over. So each entry closes over a hash of all the compiled sources, and a change in any of them recompiles it.

Records cross between Python and Numba as plain tuples, which Numba recognises and builds faster.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numba
from numba import types
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher

from rkcal.compiled import fused, tape
from rkcal.compiled.caching import cached_callback, cached_entry
from rkcal.compiled.likelihood import likelihood
from rkcal.compiled.records import Constrained, OutputModel, OutputTerm, Space
from rkcal.compiled.space import constrain as constrain_in_numba
from rkcal.core import Array, Index
from rkcal.priors import formulas


def _hash_sources() -> int:
    """A hash of every file that holds compiled code, short enough for a 64-bit integer."""
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(formulas.__file__)]
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return int(digest.hexdigest()[:12], 16)


SOURCES = _hash_sources()


class _Entries(NamedTuple):
    """The compiled halves of this module's functions of the same names."""

    constrain: Dispatcher
    forward: Dispatcher
    backward: Dispatcher
    output_likelihood: Dispatcher


def _entries(sources: int) -> _Entries:
    """The entries for Python, closed over `sources`. Slicing a record with `[:]` makes it a plain tuple."""

    @cached_entry()
    def constrain(fields: Space, z: Array) -> tuple[object, ...]:
        _ = sources
        return constrain_in_numba(Space(*fields), z)[:]

    @cached_entry()
    def forward(steps: Index, constants: Array, eta: Array) -> Array:
        _ = sources
        return tape.forward(steps, constants, eta)

    @cached_entry()
    def backward(steps: Index, trace: Array, results: Index, results_bar: Array) -> Array:
        _ = sources
        return tape.backward(steps, trace, results, results_bar)

    @cached_entry(nogil=True)
    def output_likelihood(
        fields: OutputModel, v: Array, residual: Array, extra: Array, v_bar: Array
    ) -> tuple[object, ...]:
        _ = sources
        return likelihood(OutputModel(*fields), v, residual, extra, v_bar)[:]

    return _Entries(constrain, forward, backward, output_likelihood)


_ENTRIES = _entries(SOURCES)

# These take and return only arrays, as `tape.forward` and `tape.backward` describe.
forward: Callable[[Index, Array, Array], Array] = _ENTRIES.forward
backward: Callable[[Index, Array, Index, Array], Array] = _ENTRIES.backward


def constrain(space: Space, z: Array) -> Constrained:
    """The parameters at the sampler's coordinates z, with their log prior and its derivatives."""
    return Constrained._make(_ENTRIES.constrain(tuple(space), z))


def output_likelihood(
    model: OutputModel, v: Array, residual: Array, extra: Array, v_bar: Array
) -> OutputTerm:
    """One output's log likelihood at the whole parameter vector `v`.

    `residual` is the sites' means less f and any sampled trend. `extra` is a further covariance of the
    sites, such as an emulator's, or has shape (0, 0). If the value is finite, its gradient with respect to
    θ, τ and σ is added into `v_bar`. Arrays that are not writable and C-ordered cost a second compilation.
    """
    return OutputTerm._make(_ENTRIES.output_likelihood(tuple(model), v, residual, extra, v_bar))


@cache
def callbacks(sources: int = SOURCES) -> tuple[CFunc, CFunc]:
    """The two C functions that nutpie calls: the log density, and the one that stores and counts a draw.

    The last argument of each is the address of a `fused.FusedModel.table`.
    """
    size = types.uint64
    doubles = types.CPointer(types.double)

    @cached_callback(types.int64(size, doubles, doubles, doubles, types.voidptr))
    def log_density(
        n: int, z: types.CPointer, gradient: types.CPointer, value: types.CPointer, table: types.RawPointer
    ) -> int:
        _ = sources
        return fused.log_density(table, numba.carray(z, (n,)), numba.carray(gradient, (n,)), value)

    @cached_callback(types.int64(size, size, doubles, doubles, types.voidptr))
    def store_draw(
        n: int, n_out: int, z: types.CPointer, out: types.CPointer, table: types.RawPointer
    ) -> int:
        _ = sources
        for i in range(n):
            out[i] = z[i]
        fused.count_draw(table)
        return fused.SUCCESS

    return log_density, store_draw
