"""The loops over rows behind the structured solvers. `solvers/state_space.py` defines their symbols.

Two arguments are tuples of which only the length counts: `chain` gives the number of Markov states, and `states` the
number of all states, or is empty if that varies. A tuple's length is part of its type, so Numba unrolls those loops.
"""

import numpy as np

from rkcal.compiled import inlined
from rkcal.compiled.caching import cached_entry
from rkcal.core import Array, Index, Mask

Length = tuple[int, ...]

_entry = cached_entry(nogil=True, vectorised=True)


@inlined
def _advance(state: Array, k: int, width: int, transitions: Array, shifts: Index, i: int) -> None:
    """Multiply by Aᵢ in place. Its Markov part is lower triangular, so the last state goes first."""
    for a in range(k - 1, -1, -1):
        total = 0.0
        for b in range(a + 1):
            total += transitions[i, a, b] * state[b]
        state[a] = total
    if width > k and shifts[i]:
        for a in range(k, width):
            state[a] = state[a + shifts[i]] if a + shifts[i] < width else 0.0


@inlined
def _retreat(state: Array, k: int, width: int, transitions: Array, shifts: Index, i: int) -> None:
    """Multiply by Aᵢᵀ in place."""
    for a in range(k):
        total = 0.0
        for b in range(a, k):
            total += transitions[i, b, a] * state[b]
        state[a] = total
    if width > k and shifts[i]:
        for a in range(width - 1, k - 1, -1):
            state[a] = state[a - shifts[i]] if a - shifts[i] >= k else 0.0


@inlined
def _dot(rows: Array, i: int, state: Array, width: int) -> float:
    total = 0.0
    for a in range(width):
        total += rows[i, a] * state[a]
    return total


@_entry
def factorise(
    chain: Length,
    states: Length,
    transitions: Array,
    shifts: Index,
    u: Array,
    v: Array,
    scale: float,
    observed: Mask,
    pivots: Array,
    gains: Array,
) -> bool:
    """LDLᵀ of a matrix whose diagonal comes in `pivots`, and whose other entries are multiplied by `scale`.

    `pivots` becomes D, and L has the form of the matrix with `gains` for v. Later rows are not conditioned on one
    that is not `observed`, whose gain is left undivided by its pivot. False unless the matrix is positive definite.
    """
    k, width = len(chain), len(states) or u.shape[1]
    explained = np.zeros(
        (width, width)
    )  # the part of the state's covariance that the earlier rows account for
    gain = np.zeros(width)
    for i in range(len(pivots)):
        if k or shifts[i]:
            for a in range(width):
                _advance(explained[a], k, width, transitions, shifts, i)
            for a in range(width):
                _advance(explained[:, a], k, width, transitions, shifts, i)
        for a in range(width):
            gain[a] = _dot(u, i, explained[a], width)
        pivot = pivots[i] - _dot(u, i, gain, width)
        pivots[i] = pivot
        if observed[i] and not pivot > 0:
            return False
        weight = 1 / pivot if observed[i] else 1.0
        for a in range(width):
            gain[a] = scale * v[i, a] - gain[a]
            gains[i, a] = gain[a] * weight
        if observed[i]:
            for a in range(width):
                weighted = gain[a] * weight
                for b in range(width):
                    explained[a, b] += weighted * gain[b]
    return True


@_entry
def lower(
    chain: Length,
    states: Length,
    transitions: Array,
    shifts: Index,
    u: Array,
    v: Array,
    invert: bool,
    vectors: Array,
) -> None:
    """Multiply each row of `vectors`, in place, by the lower triangle with a unit diagonal, or by its inverse."""
    k, width = len(chain), len(states) or u.shape[1]
    for vector in vectors:
        state = np.zeros(width)
        for i in range(len(vector)):
            _advance(state, k, width, transitions, shifts, i)
            given, carried = vector[i], _dot(u, i, state, width)
            found = given - carried if invert else given + carried
            vector[i] = found
            source = found if invert else given
            for a in range(width):
                state[a] += v[i, a] * source


@_entry
def upper(
    chain: Length,
    states: Length,
    transitions: Array,
    shifts: Index,
    u: Array,
    v: Array,
    invert: bool,
    vectors: Array,
) -> None:
    """As `lower`, with the transpose."""
    k, width = len(chain), len(states) or u.shape[1]
    for vector in vectors:
        state = np.zeros(width)
        for i in range(len(vector) - 1, -1, -1):
            given, carried = vector[i], _dot(v, i, state, width)
            found = given - carried if invert else given + carried
            vector[i] = found
            source = found if invert else given
            for a in range(width):
                state[a] += u[i, a] * source
            _retreat(state, k, width, transitions, shifts, i)


@_entry
def from_later_rows(
    chain: Length,
    states: Length,
    transitions: Array,
    shifts: Index,
    u: Array,
    observed: Mask,
    pivots: Array,
    gains: Array,
    out: Array,
) -> None:
    """gᵀNg for each row's gain g, where N is the precision that the later rows give the state (de Jong 1989).

    An observed row's entry on the inverse's diagonal is that plus 1/pivot. Another's variance is its pivot less that.
    """
    k, width = len(chain), len(states) or u.shape[1]
    precision = np.zeros((width, width))
    image = np.zeros(width)
    for i in range(len(out) - 1, -1, -1):
        for a in range(width):
            image[a] = _dot(gains, i, precision[a], width)
        out[i] = _dot(gains, i, image, width)
        if observed[i]:
            half = (out[i] + 1 / pivots[i]) / 2
            for a in range(width):
                image[a] -= half * u[i, a]
            for a in range(width):
                of_u, of_image = u[i, a], image[a]
                for b in range(width):
                    precision[a, b] -= of_u * image[b] + of_image * u[i, b]
        if k or shifts[i]:
            for a in range(width):
                _retreat(precision[a], k, width, transitions, shifts, i)
            for a in range(width):
                _retreat(precision[:, a], k, width, transitions, shifts, i)


@_entry
def bumps(offsets: Array, sharpness: float, height: float, out: Array) -> None:
    """out[i, j] = `height` · exp(−`sharpness` (offsets[i] − j)²), with two exponentials for each row."""
    slowing = np.exp(-2 * sharpness)
    for i in range(len(offsets)):
        value = height * np.exp(-sharpness * offsets[i] ** 2)
        ratio = np.exp(sharpness * (2 * offsets[i] - 1))
        for j in range(out.shape[1]):
            out[i, j] = value
            value *= ratio
            ratio *= slowing


@_entry
def combine(states: Length, features: Array, starts: Index, coefficients: Array, out: Array) -> None:
    """Φ times `coefficients`, where row i of Φ has `features[i]` from its column `starts[i]` on."""
    width = len(states) or features.shape[1]
    for i in range(len(out)):
        out[i] = _dot(features, i, coefficients[starts[i] :], width)


@_entry
def project(states: Length, features: Array, starts: Index, vector: Array, out: Array) -> None:
    """Add Φᵀ times `vector` to `out`."""
    width = len(states) or features.shape[1]
    for i in range(len(vector)):
        window, weight = out[starts[i] :], vector[i]
        for a in range(width):
            window[a] += features[i, a] * weight


@_entry
def gram(features: Array, starts: Index, bands: Array) -> None:
    """Add ΦᵀΦ to `bands`, which are laid out as in `Banded`."""
    width, first = features.shape[1], 0
    while first < len(starts):
        end = first + 1
        while end < len(starts) and starts[end] == starts[first]:
            end += 1
        products = features[first:end].T @ features[first:end]
        for a in range(width):
            for b in range(a, width):
                bands[starts[first] + a, b - a] += products[a, b]
        first = end


@_entry
def banded_cholesky(bands: Array) -> bool:
    """In place, laid out as in `Banded`. False unless the matrix is positive definite."""
    n, width = bands.shape
    column = np.zeros(2 * width)  # the padding lets every update run over a whole row, which vectorises
    for i in range(n):
        if not bands[i, 0] > 0:
            return False
        scale = 1 / np.sqrt(bands[i, 0])
        for a in range(width):
            column[a] = bands[i, a] = bands[i, a] * scale
        for a in range(1, min(width, n - i)):
            row, below, weight = bands[i + a], column[a:], column[a]
            for b in range(width):
                row[b] -= weight * below[b]
    return True


@_entry
def banded_inverse_diagonal(factor: Array, out: Array) -> None:
    """From a Cholesky factor that is laid out as in `Banded`, by the recursion of Takahashi, Fagan and Chen (1973)."""
    width = factor.shape[1]
    inverse = np.zeros((width, width))  # among the latest rows, each at its number modulo the width
    column = np.zeros(width)
    for i in range(len(out) - 1, -1, -1):
        own = i % width
        for offset in range(width):
            column[(i + offset) % width] = factor[i, offset] / factor[i, 0] if i + offset < len(out) else 0.0
        column[own] = 0
        entries = -(inverse @ column)
        entries[own] = 1 / factor[i, 0] ** 2 - entries @ column
        for a in range(width):
            inverse[own, a] = inverse[a, own] = entries[a]
        out[i] = entries[own]
