"""The compiled functions that Python calls. Each is compiled on first use, and cached on disk.

Numba checks a cached function against its own file only, but also keys it on the variables that it closes
over. So each entry closes over a hash of all the compiled sources, and a change in any of them recompiles it.
Arrays must be writable and C-ordered, or they cost a second compilation.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rkcal.compiled import covariance, tape
from rkcal.compiled.caching import cached_entry
from rkcal.compiled.constraints import condition
from rkcal.core import Array, Index, Mask


def _hash_sources() -> int:
    """A hash of every file that holds compiled code, short enough for a 64-bit integer."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return int(digest.hexdigest()[:12], 16)


SOURCES = _hash_sources()


class _Entries(NamedTuple):
    """Each is described where it is defined: in `tape`, `covariance` or `constraints`."""

    forward: Callable[[Index, Array, Array], Array]
    backward: Callable[[Index, Array, Index, Array], Array]
    results_at_each: Callable[[Index, Array, Index, Array], Array]
    discrepancies: Callable[[int, bool, float, Array, Mask, int, Array, Array, Array, Array], None]
    condition_each: Callable[[Array, Array, Array], None]
    factorise: Callable[[Array, Array, Array], None]
    substitute: Callable[[bool, Array, Array], None]


def _entries(sources: int) -> _Entries:
    """The entries, closed over `sources`."""

    @cached_entry()
    def forward(steps: Index, constants: Array, eta: Array) -> Array:
        _ = sources
        return tape.forward(steps, constants, eta)

    @cached_entry()
    def backward(steps: Index, trace: Array, results: Index, results_bar: Array) -> Array:
        _ = sources
        return tape.backward(steps, trace, results, results_bar)

    @cached_entry()
    def results_at_each(steps: Index, constants: Array, results: Index, etas: Array) -> Array:
        _ = sources
        values = np.empty((len(etas), len(results)))
        for m in range(len(etas)):
            trace = tape.forward(steps, constants, etas[m])
            for i in range(len(results)):
                values[m, i] = trace[results[i], tape.VALUE]
        return values

    @cached_entry(nogil=True)
    def discrepancies(
        kernel: int,
        rational: bool,
        nugget: float,
        inputs: Array,
        categorical: Mask,
        n: int,
        thetas: Array,
        taus: Array,
        out: Array,
        geomeans: Array,
    ) -> None:
        _ = sources
        covariance.discrepancies(
            kernel, rational, nugget, inputs, categorical, n, thetas, taus, out, geomeans
        )

    @cached_entry(nogil=True)
    def condition_each(directions: Array, covariances: Array, out: Array) -> None:
        _ = sources
        for m in range(len(out)):
            condition(covariances[m], directions, out[m])

    @cached_entry(nogil=True)
    def factorise(covariances: Array, variances: Array, half_log_determinants: Array) -> None:
        _ = sources
        covariance.factorise(covariances, variances, half_log_determinants)

    @cached_entry(nogil=True)
    def substitute(transposed: bool, factors: Array, rows: Array) -> None:
        _ = sources
        covariance.substitute(transposed, factors, rows)

    return _Entries(forward, backward, results_at_each, discrepancies, condition_each, factorise, substitute)


forward, backward, results_at_each, discrepancies, condition_each, factorise, substitute = _entries(SOURCES)
