"""The compiled functions that Python calls."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numba
import numpy as np

from rkcal.core import Array, Index
from rkcal.native import compiled, tape
from rkcal.native.lapack import add, dot, filled
from rkcal.native.likelihood import likelihood
from rkcal.priors import formulas

_link, _log_density = compiled(formulas.link), compiled(formulas.log_density)


@compiled
def _constrain(space: Any, z: Array) -> tuple[Array, float, Array]:
    """From the sampler's coordinates: the values, the log prior, and rows of dv/du and d(log prior)/du."""
    start, free, table, whitening = space
    v, chain, total = filled(len(start), 0.0), np.empty((2, len(z))), 0.0
    add(v, 1.0, start)
    for i in range(len(z)):
        row = table[i]  # link, origin, scale, the centre of u, low, high, and the density's form, a, b and c
        g, slope, bend = _link(int(row[0]), row[3] + dot(whitening[i], z))
        v[free[i]] = value = row[1] + row[2] * g
        density, pull = _log_density(int(row[6]), row[7], row[8], row[9], value)
        total += density + math.log(slope) if row[4] <= value <= row[5] else math.nan
        chain[0, i] = row[2] * slope
        chain[1, i] = pull * chain[0, i] + bend
    return v, total, chain


@compiled
def _chain(space: Any, chain: Array, v_bar: Array) -> Array:
    _, free, _, whitening = space
    z_bar = filled(len(free), 0.0)
    for i in range(len(free)):
        add(z_bar, v_bar[free[i]] * chain[0, i] + chain[1, i], whitening[i])
    return z_bar


def _build(sources: int) -> tuple[Any, ...]:
    """Numba's cache watches only this file, but keys on closures too, so each entry mentions `sources`."""

    def entry(function: Any) -> Any:
        try:
            return numba.njit(function, cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
        except RuntimeError:  # there is nowhere to write a cache
            return numba.njit(function, nogil=True, error_model="numpy")

    @entry
    def constrain(space: Any, z: Array) -> Any:
        _ = sources
        return _constrain(space, z)

    @entry
    def forward(steps: Index, constants: Array, eta: Array) -> Array:
        _ = sources
        return tape.forward(steps, constants, eta)

    @entry
    def backward(steps: Index, trace: Array, results: Index, results_bar: Array) -> Array:
        _ = sources
        return tape.backward(steps, trace, results, results_bar)

    @entry
    def output_likelihood(output: Any, hyper: Array, residual: Array, extra: Array, hyper_bar: Array) -> Any:
        _ = sources
        return likelihood(output, hyper, residual, extra, hyper_bar)

    @entry
    def posterior(space: Any, recorded: Any, output: Any, means: Array, z: Array) -> tuple[float, Array]:
        """The whole log density of a model with one output, a taped f, and no sampled trend."""
        _ = sources
        steps, constants, results, q, first = recorded
        v, prior, chain = _constrain(space, z)
        trace = tape.forward(steps, constants, v[:q])
        residual, v_bar = np.empty(len(means)), filled(len(v), 0.0)
        for i in range(len(means)):
            residual[i] = means[i] - trace[results[i], 0]
            if not math.isfinite(residual[i]):
                return math.nan if math.isfinite(prior) else -math.inf, z
        found = likelihood(output, v[first:], residual, np.empty((0, 0)), v_bar[first:])
        add(v_bar[:q], 1.0, tape.backward(steps, trace, results, found[1]))
        value = prior + found[0]
        return value if math.isfinite(value) else -math.inf, _chain(space, chain, v_bar)

    return constrain, forward, backward, output_likelihood, posterior


_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(formulas.__file__)]
_DIGEST = hashlib.sha256(b"".join(file.read_bytes() for file in _FILES)).hexdigest()
constrain, forward, backward, output_likelihood, posterior = _build(int(_DIGEST[:12], 16))
